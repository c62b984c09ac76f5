"""The extended model of data with normal noise."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from sktucker._sampling.latent.runs import Runs
from sktucker._sampling.models.extended import ExtendedModel
from sktucker._sampling.models.gaussian import gaussian_period
from sktucker._sampling.models.gaussian_priors import gaussian_priors
from sktucker._sampling.models.pilot import pilot_starts
from sktucker._sampling.models.traced_cells import observed_cells
from sktucker._sampling.runner.dense_mean import DenseMean, DenseMeanRecorder
from sktucker._sampling.runner.model import Draw
from sktucker._sampling.terms.design import Design, build_terms
from sktucker._sampling.terms.state import ExtendedState
from sktucker._tensor.products import Array, Shape


@dataclass(frozen=True)
class ExtendedGaussianModel(ExtendedModel):
    """Data with NaN in their missing cells, and a first guess that broadcasts against them."""

    data: Array
    guess: Array

    def starts(self, rank: Shape, rngs: list[Generator]) -> list[ExtendedState]:
        return pilot_starts(self, rank, rngs)

    def first_array(self, rng: Generator) -> Array:
        rows = -1, self.shape[-1]
        return np.where(self.missing.reshape(rows), self.guess, self.data.reshape(rows))

    def update_array(
        self, state: ExtendedState, number: int, reflect: bool, rng: Generator
    ) -> None:
        self.update_missing(state, reflect, rng)

    def draw(self, state: ExtendedState, number: int) -> Draw:
        """Report the mean, the terms, and the marginal noise variance."""
        offsets = map(np.zeros, state.filled.shape)
        draw = self.report(
            state, DenseMean(state.mean(), next(offsets), next(offsets), state.predictions)
        )
        variance = state.tucker.noise_variance * state.noise.inflation
        return draw._replace(traced={"noise_variance": variance, **draw.traced})

    def mean_recorder(self) -> DenseMeanRecorder:
        return DenseMeanRecorder(
            self.shape, observed_cells(self.data.size, np.flatnonzero(self.missing))
        )

    def _unseen(self, filled: Array) -> Array:
        return np.asarray(filled).reshape(self.shape)[self.missing]

    def _with_unseen(self, unseen: Array) -> Array:
        filled = np.array(self.data)
        filled[self.missing] = unseen
        return filled


def extended_gaussian_model(
    data: Array, design: Design, prior: str, saturated: bool
) -> ExtendedGaussianModel:
    """Set up the model of a dense array."""
    n_missing = int(design.missing.sum())
    priors = gaussian_priors(data.reshape(-1, data.shape[-1]), design, prior, saturated)
    return ExtendedGaussianModel(
        design.missing,
        Runs.of(design.missing),
        build_terms(design, priors.terms),
        design.gaps is not None,
        priors.tucker,
        gaussian_period(n_missing, data.size - n_missing),
        data,
        priors.centres,
    )
