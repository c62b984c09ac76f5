"""The paper's Gibbs sampler with no terms, on a dense array, on non-zero cells or on chunks.

With no terms the mean is never built, and a sweep needs only projections of the array.
"""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from math import sqrt
from typing import Any

import numpy as np
from numpy.random import Generator

from sktucker._sampling.integrated.scarce_slices import ScarceSlices
from sktucker._sampling.latent.missing import update_missing
from sktucker._sampling.models.model import TuckerModel
from sktucker._sampling.models.sampler import NO_VALUES, Sampler
from sktucker._sampling.models.traced_cells import observed_cells
from sktucker._sampling.runner.factored_mean import FactoredMean, FactoredMeanRecorder
from sktucker._sampling.runner.model import MeanRecorder
from sktucker._sampling.terms.grid import Grid
from sktucker._sampling.terms.state import ChainState
from sktucker._sampling.tucker.cached_projection import caching_pays, update_factors_cached
from sktucker._sampling.tucker.contractions import cheapest_order, mean_as_pair
from sktucker._sampling.tucker.factors import update_factors, update_modes
from sktucker._sampling.tucker.frame_rows import move_frame
from sktucker._sampling.tucker.start import scattered_state
from sktucker._sampling.tucker.state import Prior
from sktucker._sampling.tucker.sweep import update_given_factors
from sktucker._tensor.chunked import Chunked
from sktucker._tensor.first_guess import with_first_guess
from sktucker._tensor.hooi import hooi
from sktucker._tensor.products import Array, Shape, Tucker, project, sum_of_squares, unfold
from sktucker._tensor.sparse.array import SparseArray
from sktucker._tensor.sparse.cells import Cells
from sktucker._tensor.sparse.fitters import ZeroFilled
from sktucker._tensor.sparse.least_squares import first_fit, staged_fit
from sktucker._tensor.sparse.products import cell_means, projected, row_equations

NO_CELLS = np.empty(0, np.int64)
_ROUGHLY: dict[str, Any] = {"max_iter": 20, "tol": 1e-4}


@dataclass(frozen=True)
class PlainGibbs(Sampler):
    """A storage supplies a least-squares start, and the factors' update."""

    # The observed cells' sum of squares.
    total: float

    @abstractmethod
    def _least_squares(self, rank: Shape, rng: Generator) -> tuple[Tucker, float, Array]:
        """Return a rough fit, its residual, and the array that it fills in."""

    @abstractmethod
    def _update_factors(self, state: ChainState, reflect: bool, rng: Generator) -> Array:
        """Move each factor, and return the array projected on them all."""

    @cached_property
    def _n_cells(self) -> int:
        return int(np.prod(self.shape))

    def starts(self, model: TuckerModel, rank: Shape, rngs: list[Generator]) -> list[ChainState]:
        """Scatter a state for each generator about the least-squares fit."""
        fit, residual, filled = self._least_squares(rank, rngs[0])
        noise_variance = (residual + 2 * model.prior.noise_scale) / self._n_cells
        states = [scattered_state(fit, noise_variance, model.prior, rng) for rng in rngs]
        return [
            model.state(own, {}, filled.copy() if k else filled) for k, own in enumerate(states)
        ]

    def update_tucker(self, state: ChainState, prior: Prior, reflect: bool, rng: Generator) -> None:
        if (total := state.total) is None:
            total = sum_of_squares(state.filled) if state.filled.size else self.total
        projection = self._update_factors(state, reflect, rng)
        update_given_factors(state.tucker, projection, total, self._n_cells, prior, reflect, rng)


class DenseGibbs(PlainGibbs):
    """Reports the mean as the product of two narrow matrices."""

    @classmethod
    def of(cls, data: Array, missing: Array | None) -> "DenseGibbs":
        # Summed here, on one BLAS thread, so that its rounding is the same on any number of cores.
        total = sum_of_squares(data if missing is None else data[~missing])
        cells = NO_CELLS if missing is None else np.flatnonzero(missing)
        return cls(Grid(data.shape), data, cells, total, scarce=ScarceSlices.of(missing))

    @classmethod
    def of_latent(cls, missing: Array) -> "DenseGibbs":
        """Return the sampler of an array whose every cell the likelihood draws."""
        return cls(Grid(missing.shape), NO_VALUES, NO_CELLS, 0.0, scarce=ScarceSlices.of(missing))

    def _least_squares(self, rank: Shape, rng: Generator) -> tuple[Tucker, float, Array]:
        gaps = np.isnan(self.data) if len(self.missing) else None
        filled = with_first_guess(self.data, gaps, rank, rng)
        fit = hooi(filled, gaps, rank, rng, **_ROUGHLY)
        return fit.tucker, fit.residual, NO_VALUES if gaps is None else filled

    def _update_factors(self, state: ChainState, reflect: bool, rng: Generator) -> Array:
        tucker = state.tucker
        if state.filled.size:
            return update_factors(tucker, state.filled.reshape(self.grid.shape), reflect, rng)
        if not caching_pays(self.grid.shape, tucker.core.shape):
            return update_factors(tucker, self.data, reflect, rng)
        whole, state.projection = update_factors_cached(
            tucker, self.data, state.projection, reflect, rng
        )
        return whole

    def update_missing(self, state: ChainState, reflect: bool, rng: Generator) -> None:
        if len(self.missing):
            tucker = state.tucker
            state.pair, sd = mean_as_pair(tucker.core, tucker.factors), sqrt(tucker.noise_variance)
            update_missing(state.filled, self.missing, state.pair, sd, reflect, rng)

    def filled_with(self, drawn: Array) -> Array:
        return super().filled_with(drawn) if len(self.missing) else NO_VALUES

    def recorder(self, traced: Cells, keeps_draws: bool, is_warm_up: bool) -> MeanRecorder:
        return FactoredMeanRecorder(self.shape, traced.flat(), takes_moments=not is_warm_up)

    def mean(self, state: ChainState) -> FactoredMean:
        core = state.tucker.core
        left, right = state.pair or mean_as_pair(core, state.tucker.factors)
        return FactoredMean(left, right, sum_of_squares(core))

    def centred_mean(self, state: ChainState, mode: int | None) -> tuple[Any, Array]:
        """The mode must be 0, so that each row of the left matrix lies in one slice."""
        core, factors = state.tucker.core, state.tucker.factors
        averages = [factor.mean(axis=0)[:, None] for factor in factors]
        means = factors[0] @ project(core, averages, range(1, core.ndim)).ravel()
        means = means.mean(keepdims=True) if mode is None else means
        left, right, total, _ = self.mean(state)
        total -= sum_of_squares(means) * (self._n_cells // len(means))
        return FactoredMean(left, right, total, np.repeat(means, len(left) // len(means))), means


class ChunkedGibbs(PlainGibbs):
    """Takes the projections of a complete Dask array chunk by chunk."""

    @classmethod
    def of(cls, array: Chunked) -> "ChunkedGibbs":
        return cls(Grid(array.shape), array, NO_CELLS, array.survey.sum_of_squares)

    def _least_squares(self, rank: Shape, rng: Generator) -> tuple[Tucker, float, Array]:
        return *hooi(self.data, None, rank, rng, **_ROUGHLY)[:2], NO_VALUES

    def _update_factors(self, state: ChainState, reflect: bool, rng: Generator) -> Array:
        tucker, rank = state.tucker, state.tucker.core.shape
        for group in self.data.groups(rank):
            modes = tuple(mode for mode in cheapest_order(self.shape, rank) if mode in group)
            partial = self.data.projected(tucker.factors, group)
            projection = update_modes(tucker, modes, partial, tucker.core, reflect, rng)
        return projection

    def update_missing(self, state: ChainState, reflect: bool, rng: Generator) -> None:
        """None is missing."""

    def filled_with(self, drawn: Array) -> Array:
        return NO_VALUES


@dataclass(frozen=True)
class NonZeroGibbs(PlainGibbs):
    """Zeros add nothing to a projection, so only the other cells are on the grid."""

    cells: Cells

    @classmethod
    def of(cls, array: SparseArray) -> "NonZeroGibbs":
        missing, total = np.isnan(array.values), sum_of_squares(np.nan_to_num(array.values))
        return cls(
            Grid.sparse(array.cells), array.values, np.flatnonzero(missing), total, array.cells
        )

    @cached_property
    def _gaps(self) -> Cells:
        return self.cells.subset(self.missing)

    def _least_squares(self, rank: Shape, rng: Generator) -> tuple[Tucker, float, Array]:
        fitter = ZeroFilled(SparseArray(self.cells, self.data, 0.0))
        fit = staged_fit(fitter, first_fit(fitter, None), rank)
        return fit.tucker, fit.residual, fitter.leftover(fit.tucker, {})

    def _update_factors(self, state: ChainState, reflect: bool, rng: Generator) -> Array:
        tucker, values = state.tucker, state.filled.reshape(-1)
        for mode, factor in enumerate(tucker.factors):
            if len(factor) > factor.shape[1]:
                slices = unfold(tucker.core, mode) / tucker.noise_variance
                natural = row_equations(slices, tucker.factors, self.cells, mode, values, None)[0]
                tucker.factors[mode] = move_frame(factor.T, natural.T, reflect, rng).T
        return projected(tucker.factors, self.cells, values)

    def update_missing(self, state: ChainState, reflect: bool, rng: Generator) -> None:
        tucker, values = state.tucker, state.filled.reshape(-1)
        means = cell_means(Tucker(tucker.core, tucker.factors), self._gaps)
        if reflect:
            values[self.missing] = 2 * means - values[self.missing]
        else:
            values[self.missing] = rng.normal(means, sqrt(tucker.noise_variance))

    def traced_cells(self) -> Cells:
        return Cells.at(self.shape, observed_cells(self._n_cells, self._gaps.flat()))
