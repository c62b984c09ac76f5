"""The extended model of data with normal noise."""

from dataclasses import dataclass
from math import prod

import numpy as np
from numpy.random import Generator

from sktucker._sampling.latent.runs import Runs
from sktucker._sampling.models.extended import ExtendedModel
from sktucker._sampling.models.gaussian import gaussian_period
from sktucker._sampling.models.pilot import pilot_starts
from sktucker._sampling.models.traced_cells import observed_cells
from sktucker._sampling.runner.dense_mean import DenseMean, DenseMeanRecorder
from sktucker._sampling.runner.model import Draw
from sktucker._sampling.terms.design import Design, TermPriors, build_terms
from sktucker._sampling.terms.state import ExtendedState
from sktucker._sampling.tucker.state import Prior
from sktucker._tensor.products import Array, Shape
from sktucker._tensor.stopping import RESOLUTION

# A slice's noise variance stays above about this share of its squared spread.
UNIT_FLOOR = 1e-10


@dataclass(frozen=True)
class ExtendedGaussianModel(ExtendedModel):
    """Data with NaN in their missing cells, and a first guess that broadcasts against them."""

    data: Array
    guess: Array

    def starts(self, rank: Shape, rngs: list[Generator]) -> list[ExtendedState]:
        return pilot_starts(self, rank, rngs)

    def first_array(self, rng: Generator) -> Array:
        return np.where(self.missing, self.guess, self.data)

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
    """Set up the model under priors that follow the data's units, and their origin if it is free.

    The noise has the invariant prior but for a floor, or a proper one if it is ``saturated``.
    """
    units = tuple(design.noise_modes.values())[:1]
    others = tuple(mode for mode in range(data.ndim) if mode not in units)
    centres = np.nanmean(data, axis=others, keepdims=True)
    spreads = _spreads(data, centres if design.level == units else 0.0, centres, others)
    spreads[design.constant] *= UNIT_FLOOR**0.5
    n_cells, n_missing = prod(data.shape[mode] for mode in others), int(design.missing.sum())
    shape, share = (
        (0.5 / spreads.size,) * 2
        if saturated
        else (0.0, n_cells / 2 * (UNIT_FLOOR if units else RESOLUTION))
    )
    priors = TermPriors(unit_shape=shape, unit_spreads=spreads, unit_floor=share)
    noise_prior = (0.0, 0.0) if units else (shape, share * spreads.item() ** 2)
    return ExtendedGaussianModel(
        design.missing,
        Runs.of(design.missing),
        build_terms(design, priors),
        design.gaps is not None,
        Prior.named(prior, data.size, *noise_prior),
        gaussian_period(n_missing, data.size - n_missing),
        data,
        centres,
    )


def _spreads(data: Array, origins: Array | float, centres: Array, axes: Shape) -> Array:
    """Return each slice's root mean square about its origin. A constant one has its size."""
    spreads, sizes = (
        np.sqrt(np.nanmean((data - origins) ** 2, axis=axes)).ravel(),
        np.abs(centres).ravel(),
    )
    spreads = np.where(spreads > 1e-14 * sizes, spreads, sizes)
    return np.where(spreads > 0, spreads, np.exp(np.log(spreads[spreads > 0]).mean()))
