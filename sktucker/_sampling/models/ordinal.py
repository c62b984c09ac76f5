"""The rank likelihood as a chain sees it: a latent normal array, of which only the order is seen.

No order changes when a variable is shifted, so draws are reported about each variable's mean. With
additive terms, each variable has an intercept with a flat prior, which is never reported.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property, partial
from math import sqrt

import numpy as np
from numpy.random import Generator

from sktucker._sampling.latent.ordering import Ordering, normal_scores
from sktucker._sampling.latent.segments import update_free_segments
from sktucker._sampling.latent.serial import update_serial_latent
from sktucker._sampling.latent.sorted_cells import SortedCells
from sktucker._sampling.latent.variables import Cuts, cut_points, update_latent
from sktucker._sampling.models.model import TuckerModel
from sktucker._sampling.models.probit_start import probit_fit
from sktucker._sampling.models.sampler import Sampler
from sktucker._sampling.models.traced_cells import ordered_cells
from sktucker._sampling.runner.factored_draws import MeanParts
from sktucker._sampling.runner.model import Draw
from sktucker._sampling.term_names import INTERCEPT
from sktucker._sampling.terms.design import TermPriors
from sktucker._sampling.terms.state import ChainState
from sktucker._sampling.tucker.contractions import mean_as_pair
from sktucker._sampling.tucker.start import (
    noise_after_refit,
    rough_fit,
    rounds_until_settled,
    scattered_state,
)
from sktucker._sampling.tucker.state import State
from sktucker._sampling.tucker.sweep import LONGEST_PERIOD
from sktucker._tensor.dimensions import limited, stages_below
from sktucker._tensor.first_guess import with_first_guess
from sktucker._tensor.hooi import hooi
from sktucker._tensor.products import Array, Shape, Tucker, skinny_product
from sktucker._tensor.sparse.cells import Cells

# A coefficient is normal, with an sd of 30 innovations for each sd of its covariate. A
# flat prior would be improper for a covariate that separates the categories.
ORDINAL_PRIORS = TermPriors(coef_precision=30.0**-2)
# Cut-points move slowly and cost a pass over the data, so only one draw in this many gives them.
# Under serial noise every draw does, since they then shift quickly, along with the predictions.
_CUT_EVERY = 5
# With this fraction of cells missing or in their largest category, normal scores start poorly.
_PROBIT_FRACTION = 0.5
# The rank of the fit with no terms that gives a pilot run its first latent array.
_FIRST_RANK = 3
# A chain's first noise is as large as the normal scores, and drowns the weak components of precise
# data. So after a few sweeps, which learn the transformation, least squares finds them again.
_MOST_REFITS, _SWEEPS_BEFORE_REFIT = 12, 8


@dataclass(frozen=True)
class _OrdinalAugmentation(ABC):
    """The variables are the slices of a mode, or else there is one, the whole array.

    Each update first returns to unit noise. The order does not change with the scale, so drawing a
    noise variance under the prior 1 / sigma, as the sweep has just done, and dividing by its root
    is a generalised Gibbs step on the group of rescalings.
    """

    variable_mode: int | None
    cuts: Cuts

    @property
    def n_kept_cuts(self) -> int:
        return len(self.cuts.kept)

    @abstractmethod
    def _cut_points(self, filled: Array) -> Array: ...

    def report(self, sampler: Sampler, state: ChainState, number: int, draw: Draw) -> Draw:
        """Add the mean and the cut-points about each variable's mean, and those means."""
        mean, means = sampler.centred_mean(state, self.variable_mode)
        averaged = draw.averaged
        draw.traced.pop(INTERCEPT, None)
        averaged["variable_means"] = (
            means - averaged.pop(INTERCEPT).ravel() if INTERCEPT in averaged else means
        )
        if number % _CUT_EVERY == 0 or sampler.is_serial:
            averaged["cuts"] = self._cut_points(state.filled) - means[self.cuts.variables]
        return Draw(mean, draw.core, draw.traced, averaged)

    def factored(self, sampler: Sampler, state: ChainState) -> tuple[MeanParts, Array]:
        mean, means = sampler.centred_parts(state, self.variable_mode)
        cuts = self._cut_points(state.filled) - means[self.cuts.variables]
        return mean.parts, cuts[self.cuts.kept]

    def latent_values(self, sampler: Sampler, filled: Array) -> Array:
        return filled

    def with_latent_values(self, sampler: Sampler, latent: Array) -> Array:
        return np.array(latent)


@dataclass(frozen=True)
class OrdinalOnEveryCell(_OrdinalAugmentation):
    """Every cell has a latent value. The variables are in mode 0 or, as times, in the last."""

    ordering: Ordering
    # With the variables first.
    shape: Shape

    @property
    def n_variable_means(self) -> int:
        return len(self.ordering.cells)

    @property
    def period(self) -> int:
        """The number of sweeps for each fresh draw: more, the more cells are tied."""
        return round(
            np.interp(self.ordering.uninformative_fraction() ** 2, [0, 1], [5, LONGEST_PERIOD])
        )

    def starts(self, model: TuckerModel, rank: Shape, rngs: list[Generator]) -> list[ChainState]:
        if model.terms:
            return model.sampler.starts(model, rank, rngs)
        variance, rng = 1.0, rngs[0]
        fit, latent = self._point_fit(rank, rng)
        most = 0 if self._needs_probit_start else _MOST_REFITS
        # The noise is always 1, so it falls only in relation to the latent array.
        for _ in rounds_until_settled(lambda: 1 / (1 + latent.var()), most):
            state = self._plain_start(model, fit, variance, latent, rng)
            model.run_for_start(state, _SWEEPS_BEFORE_REFIT, rng)
            fit, residual = rough_fit(latent, rank, rng)
            variance = noise_after_refit(1.0, fit, residual, latent.size)
        arrays = [*(latent.copy() for _ in rngs[1:]), latent]
        return list(map(partial(self._plain_start, model, fit, variance), arrays, rngs))

    def first_array(self, model: TuckerModel, rng: Generator) -> Array:
        fit, latent = self._point_fit(limited(self.shape, _FIRST_RANK), rng)
        self._spread(scattered_state(fit, 1.0, model.prior, rng), latent, rng)
        return np.ascontiguousarray(np.moveaxis(latent, 0, self.variable_mode or 0))

    def _plain_start(
        self, model: TuckerModel, fit: Tucker, noise_variance: float, latent: Array, rng: Generator
    ) -> ChainState:
        """Scatter a Tucker part about a point fit, and draw the latent array in place."""
        state = model.state(scattered_state(fit, noise_variance, model.prior, rng), {}, latent)
        state.total = self._spread(state.tucker, latent, rng)
        return state

    def _spread(self, tucker: State, latent: Array, rng: Generator) -> float:
        """Tied cells start at one value, and take a few passes to spread over their category."""
        for _ in range(1 if self.ordering.largest.max() == 1 else 5):
            total = self._update_plain(tucker, latent, False, rng)
        return total

    @property
    def _needs_probit_start(self) -> bool:
        return self.ordering.uninformative_fraction() >= _PROBIT_FRACTION

    def _point_fit(self, rank: Shape, rng: Generator) -> tuple[Tucker, Array]:
        """Return a fit, and a latent array in the data's order and on the fit's scale."""
        scores = normal_scores(self.ordering).reshape(self.shape)
        missing = np.isnan(scores)
        scores[missing] = 0.0
        if self._needs_probit_start:
            tucker, shifts = probit_fit(self.ordering, scores, rank, rng)
            scores.reshape(len(shifts), -1)[:] += shifts[:, None]
            return tucker, scores
        gaps = missing if missing.any() else None
        scores = with_first_guess(scores, gaps, (1,) * len(rank), rng)
        # A few rough stages suffice here. The chain starts with noise as large as the scores, under
        # which it soon forgets this fill.
        for lower in [] if gaps is None else stages_below(rank, above=1):
            hooi(scores, gaps, lower, rng, max_iter=10, tol=1e-3)
        return hooi(scores, gaps, rank, rng, max_iter=20, tol=1e-4).tucker, scores

    def update(
        self, sampler: Sampler, state: ChainState, number: int, reflect: bool, rng: Generator
    ) -> None:
        if not state.has_terms:
            state.total = self._update_plain(state.tucker, state.filled, reflect, rng)
            return
        _return_to_unit_noise(state)
        if not reflect or sampler.is_serial:
            sampler.update_missing(state, reflect, rng)
        if sampler.is_serial:
            variance = state.tucker.noise_variance
            diagonal, coupling = (band / variance for band in state.noise.serial.precision)
            arrays = state.filled, state.mean(), self._flat_cells, bool(self.variable_mode)
            update_serial_latent(*arrays, self.ordering, (diagonal, coupling), reflect, number, rng)
        else:
            mean = state.mean().reshape(self.ordering.cells.shape)
            update_latent(state.filled, mean, 1.0, self.ordering, reflect, rng)

    def _update_plain(self, tucker: State, latent: Array, reflect: bool, rng: Generator) -> float:
        """With no terms, rescale and move the array in one pass. Return its sum of squares."""
        scale = 1 / sqrt(tucker.noise_variance)
        mean = _MeanByVariable(*mean_as_pair(tucker.core, tucker.factors), len(self.ordering.cells))
        tucker.core, tucker.noise_variance = scale * tucker.core, 1.0
        return update_latent(latent, mean, scale, self.ordering, reflect, rng)

    def _cut_points(self, filled: Array) -> Array:
        by_variable = np.ascontiguousarray(filled.T) if self.variable_mode else filled
        return cut_points(by_variable, self.ordering, self.cuts)

    def traced_cells(self, sampler: Sampler) -> Cells:
        variables, cells = np.divmod(ordered_cells(self.ordering), self.ordering.cells.shape[1])
        return Cells.at(sampler.shape, self._flat(variables, cells))

    @cached_property
    def _flat_cells(self) -> Array:
        cells = self.ordering.cells
        return self._flat(np.arange(len(cells), dtype=np.uint32)[:, np.newaxis], cells)

    def _flat(self, variables: Array, cells: Array) -> Array:
        """Return the flat index in the whole array of a variable's cell."""
        n_variables, size = self.ordering.cells.shape
        return cells * n_variables + variables if self.variable_mode else variables * size + cells


@dataclass(frozen=True)
class OrdinalOnSortedCells(_OrdinalAugmentation):
    """Only the listed cells have latent values. The variables are in mode 0."""

    order: SortedCells

    @property
    def n_variable_means(self) -> int:
        return len(self.order.categories)

    def starts(self, model: TuckerModel, rank: Shape, rngs: list[Generator]) -> list[ChainState]:
        return model.sampler.starts(model, rank, rngs)

    def first_array(self, model: TuckerModel, rng: Generator) -> Array:
        return self.order.normal_scores()

    def update(
        self, sampler: Sampler, state: ChainState, number: int, reflect: bool, rng: Generator
    ) -> None:
        _return_to_unit_noise(state)
        update_free_segments(state.filled[:, 0], state.mean()[:, 0], self.order.segments, rng)

    def _cut_points(self, filled: Array) -> Array:
        return self.order.cut_points(filled[:, 0], self.cuts)

    def traced_cells(self, sampler: Sampler) -> Cells:
        return sampler.traced_cells()


def _return_to_unit_noise(state: ChainState) -> None:
    scale = 1 / sqrt(state.tucker.noise_variance * state.noise.inflation)
    state.rescale(scale)
    state.filled *= scale


@dataclass(frozen=True)
class _MeanByVariable:
    """Builds the mean, left @ right, a few variables at a time."""

    left: Array
    right: Array
    n_variables: int

    def __getitem__(self, group: slice) -> Array:
        rows = len(self.left) // self.n_variables
        mean = skinny_product(self.left[group.start * rows : group.stop * rows], self.right)
        return mean.reshape(group.stop - group.start, -1)
