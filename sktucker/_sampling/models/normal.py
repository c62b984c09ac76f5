"""The normal likelihood as a chain sees it: the data are the array, but for their missing cells."""

from dataclasses import dataclass, field
from math import prod

import numpy as np
from numpy.random import Generator

from sktucker._sampling.models.gibbs import PlainGibbs
from sktucker._sampling.models.model import TuckerModel
from sktucker._sampling.models.normal_priors import gaussian_priors, plain_prior
from sktucker._sampling.models.sampler import Sampler
from sktucker._sampling.runner.factored_draws import MeanParts
from sktucker._sampling.runner.model import Draw
from sktucker._sampling.terms.design import Design, build_terms
from sktucker._sampling.terms.state import ChainState
from sktucker._sampling.tucker.sweep import LONGEST_PERIOD
from sktucker._tensor.products import Array, Shape
from sktucker._tensor.sparse.cells import Cells


@dataclass(frozen=True)
class NormalAugmentation:
    """``guess`` broadcasts against the grid's matrix, and is where missing cells start."""

    guess: Array = field(default_factory=lambda: np.zeros(1))
    n_variable_means = n_kept_cuts = 0

    def starts(self, model: TuckerModel, rank: Shape, rngs: list[Generator]) -> list[ChainState]:
        return model.sampler.starts(model, rank, rngs)

    def first_array(self, model: TuckerModel, rng: Generator) -> Array:
        sampler = model.sampler
        matrix = sampler.data.reshape(-1, sampler.grid.shape[-1])
        return sampler.filled_with(np.broadcast_to(self.guess, matrix.shape).flat[sampler.missing])

    def update(
        self, sampler: Sampler, state: ChainState, number: int, reflect: bool, rng: Generator
    ) -> None:
        sampler.update_missing(state, reflect, rng)

    def report(self, sampler: Sampler, state: ChainState, number: int, draw: Draw) -> Draw:
        """Add the mean, and the marginal noise variance."""
        variance = state.tucker.noise_variance * state.noise.inflation
        traced = {"noise_variance": variance, **draw.traced}
        return Draw(sampler.mean(state), draw.core, traced, draw.averaged)

    def factored(self, sampler: Sampler, state: ChainState) -> tuple[MeanParts, None]:
        return sampler.parts(state), None

    def traced_cells(self, sampler: Sampler) -> Cells:
        return sampler.traced_cells()

    def latent_values(self, sampler: Sampler, filled: Array) -> Array:
        return filled.take(sampler.missing)

    def with_latent_values(self, sampler: Sampler, latent: Array) -> Array:
        return sampler.filled_with(latent)


def plain_normal_model(sampler: PlainGibbs, rank: Shape, prior_name: str) -> TuckerModel:
    """Set up the paper's model, under its priors in the data's units."""
    n_observed = prod(sampler.shape) - len(sampler.missing)
    prior = plain_prior(prior_name, sampler.shape, rank, n_observed, sampler.total)
    return TuckerModel(sampler, NormalAugmentation(), [], prior, gibbs_period(sampler))


def normal_model(
    sampler: Sampler, design: Design, prior_name: str, period: int, is_saturated: bool
) -> TuckerModel:
    """Set up the model with a design's terms."""
    matrix = sampler.data.reshape(-1, sampler.grid.shape[-1])
    priors = gaussian_priors(matrix, design, prior_name, is_saturated)
    terms = build_terms(design, priors.terms)
    return TuckerModel(sampler, NormalAugmentation(priors.centres), terms, priors.tucker, period)


def gibbs_period(sampler: Sampler) -> int:
    """Return the number of sweeps for each fresh draw: more, the more cells are missing."""
    n_missing = len(sampler.missing)
    return min(1 + 5 * n_missing // (prod(sampler.shape) - n_missing), LONGEST_PERIOD)
