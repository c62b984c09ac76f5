"""One sweep of alternating least squares, for each kind of sparse array."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sktucker._tensor.additive import centred_tucker
from sktucker._tensor.dimensions import n_parameters
from sktucker._tensor.products import (
    Array,
    Shape,
    Tucker,
    expand,
    mode_product,
    project,
    sum_of_squares,
    unfold,
)
from sktucker._tensor.sparse.array import SparseArray
from sktucker._tensor.sparse.core_equations import (
    CoreScaling,
    mode_grams,
    slice_weights,
    solve_core,
)
from sktucker._tensor.sparse.effects import (
    Effects,
    average_within,
    effects_at,
    effects_squares,
    summed_to,
)
from sktucker._tensor.sparse.products import cell_means, projected, row_equations
from sktucker._tensor.sparse.spectral import Unfoldings
from sktucker._tensor.stopping import RESOLUTION

_BACKFITS = 20


class SparseFit(NamedTuple):
    """Orthonormal factors, a core and any effects, with their residual sum of squares."""

    tucker: Tucker
    effects: Effects
    residual: float

    def centred(self) -> "SparseFit":
        """Return the same fit, with the effects holding whatever means they can."""
        tucker, means = centred_tucker(self.tucker, self.effects)
        effects = {modes: own + means.get(modes, 0.0) for modes, own in self.effects.items()}
        return SparseFit(tucker, effects, self.residual)


class Fitter(ABC):
    """Improves fits of one array."""

    def __init__(self, array: SparseArray) -> None:
        self.array, self.cells, self._missing = array, array.cells, np.isnan(array.values)
        self.total = sum_of_squares(array.values[~self._missing])

    @abstractmethod
    def effects_alone(self, effects: Effects) -> Effects:
        """Fit effects of the given shapes with no Tucker part."""

    @abstractmethod
    def with_best_core(self, tucker: Tucker, effects: Effects) -> SparseFit:
        """Improve the core, and then the effects."""

    @abstractmethod
    def sweep(self, fit: SparseFit, shrink: bool) -> SparseFit:
        """Improve each factor and then the rest. ``shrink`` holds back rows that few cells fix."""

    @abstractmethod
    def residual(self, tucker: Tucker, effects: Effects) -> float:
        """Return the observed cells' sum of squares about a fit."""

    @abstractmethod
    def leftover(self, tucker: Tucker, effects: Effects) -> Array:
        """Return values at the listed cells in which further components would show."""

    def widened(self, factors: list[Array], leftover: Array, rank: Shape) -> list[Array]:
        """Add columns to the factors."""
        return self._unfoldings.widened(factors, leftover, rank)

    @cached_property
    def _unfoldings(self) -> Unfoldings:
        return Unfoldings(self.cells, self.array.lists_observed)

    def means(self, tucker: Tucker, effects: Effects) -> Array:
        """Return a fit at the listed cells."""
        return np.asarray(cell_means(tucker, self.cells) + effects_at(effects, self.cells))


def fitter_of(array: SparseArray) -> Fitter:
    """Return the fitter that suits an array's fill."""
    return ObservedCells(array) if array.lists_observed else ZeroFilled(array)


def zero_tucker(shape: Shape) -> Tucker:
    """Return an array of zeros."""
    return Tucker(np.zeros([1] * len(shape)), [np.zeros((size, 1)) for size in shape])


def _with_factor(tucker: Tucker, mode: int, rows: Array) -> Tucker:
    """Replace a factor by any matrix, and return to an orthonormal one."""
    factor, triangle = np.linalg.qr(rows)
    factors = [*tucker.factors[:mode], factor, *tucker.factors[mode + 1 :]]
    return Tucker(mode_product(tucker.core, triangle, mode), factors)


class ObservedCells(Fitter):
    """The other cells are missing, so each row of a factor has equations of its own.

    They get the ridge that rows of unit mean square would. It pulls toward zero if they are to
    shrink, and else toward where they are, which leaves the least-squares solutions as they are.
    """

    def __init__(self, array: SparseArray) -> None:
        super().__init__(array)
        self._ones, self._counts = np.ones(len(self.cells)), slice_weights(self.cells, 1.0)

    def effects_alone(self, effects: Effects) -> Effects:
        rest = self.array.values - effects_at(effects, self.cells)
        for _ in range(_BACKFITS):
            effects = self._backfit(effects, rest)
        return effects

    def _backfit(self, effects: Effects, rest: Array) -> Effects:
        """Move each term's means out of a residual, in place."""
        effects = dict(effects)
        for modes in effects:
            means = self.cells.sums(rest, modes) / np.maximum(self.cells.sums(1.0, modes), 1)
            rest -= self.cells.pick(means)
            effects[modes] = effects[modes] + means
        return effects

    def with_best_core(self, tucker: Tucker, effects: Effects) -> SparseFit:
        (core, factors), centred = tucker, self.array.values - effects_at(effects, self.cells)
        ridge, prior_eigenvalues = (
            RESOLUTION * len(centred) / self.array.size,
            list(map(np.ones, core.shape)),
        )
        scaling = CoreScaling.of(mode_grams(factors, self._counts), prior_eigenvalues, 1 / ridge)
        natural = projected(factors, self.cells, centred, core)
        limits = {"error": 0.0, "fraction": 0.05}
        step = solve_core(factors, self.cells, scaling, ridge, natural, max_iter=10, **limits)
        tucker = Tucker(core + step, factors)
        rest = centred - cell_means(tucker, self.cells)
        return SparseFit(tucker, self._backfit(effects, rest), sum_of_squares(rest))

    def sweep(self, fit: SparseFit, shrink: bool) -> SparseFit:
        tucker, shape = fit.tucker, self.array.shape
        centred = self.array.values - effects_at(fit.effects, self.cells)
        freedom = max(len(centred) - n_parameters(shape, tucker.core.shape), len(centred) / 10)
        noise_variance = max(fit.residual, RESOLUTION * self.total) / freedom
        for mode, size in enumerate(shape):
            slices, ridge = unfold(tucker.core, mode), noise_variance * size
            if size > len(slices):
                naturals, grams = row_equations(
                    slices, tucker.factors, self.cells, mode, centred, self._ones
                )
                naturals += 0.0 if shrink else ridge * tucker.factors[mode]
                grams += ridge * np.eye(len(slices))
                tucker = _with_factor(
                    tucker, mode, np.linalg.solve(grams, naturals[..., None])[..., 0]
                )
        return self.with_best_core(tucker, fit.effects)

    def residual(self, tucker: Tucker, effects: Effects) -> float:
        return sum_of_squares(self.leftover(tucker, effects))

    def leftover(self, tucker: Tucker, effects: Effects) -> Array:
        return np.asarray(self.array.values - self.means(tucker, effects))


class ZeroFilled(Fitter):
    """The other cells are zero, so all rows share their equations. Missing cells are refilled."""

    def _filled(self, tucker: Tucker, effects: Effects) -> Array:
        values, gaps = self.array.values.copy(), self._gaps.cells
        values[self._missing] = cell_means(tucker, gaps) + effects_at(effects, gaps)
        return values

    @cached_property
    def _gaps(self) -> SparseArray:
        return self.array.subset(self._missing)

    def effects_alone(self, effects: Effects) -> Effects:
        nothing = zero_tucker(self.array.shape)
        for _ in range(_BACKFITS if len(self._gaps.values) else 1):
            effects = self._backfit(nothing, effects, self._filled(nothing, effects))
        return effects

    def _backfit(self, tucker: Tucker, effects: Effects, values: Array) -> Effects:
        effects = dict(effects)
        for modes, own in effects.items():
            averaged = [
                factor if mode in modes else factor.mean(axis=0, keepdims=True)
                for mode, factor in enumerate(tucker.factors)
            ]
            means = self.cells.sums(values, modes) * (own.size / self.array.size)
            means -= expand(tucker.core, averaged)
            effects[modes] = own + means - sum(average_within(e, modes) for e in effects.values())
        return effects

    def with_best_core(self, tucker: Tucker, effects: Effects) -> SparseFit:
        values, factors = self._filled(tucker, effects), tucker.factors
        core = projected(factors, self.cells, values) - _projected_effects(effects, factors)
        tucker = Tucker(core, factors)
        effects = self._backfit(tucker, effects, values)
        return SparseFit(tucker, effects, self.residual(tucker, effects))

    def sweep(self, fit: SparseFit, shrink: bool) -> SparseFit:
        tucker, values = fit.tucker, self._filled(fit.tucker, fit.effects)
        for mode, size in enumerate(self.array.shape):
            slices, others = unfold(tucker.core, mode), set(range(tucker.core.ndim)) - {mode}
            if size > len(slices):
                naturals = row_equations(slices, tucker.factors, self.cells, mode, values, None)[0]
                for effect in fit.effects.values():
                    partial = project(effect, summed_to(effect, tucker.factors), sorted(others))
                    naturals -= unfold(partial, mode) @ slices.T
                inverse = np.linalg.pinv(slices @ slices.T, rcond=1e-14, hermitian=True)
                tucker = _with_factor(tucker, mode, naturals @ inverse)
        return self.with_best_core(tucker, fit.effects)

    def residual(self, tucker: Tucker, effects: Effects) -> float:
        means, shape = self.means(tucker, effects), self.array.shape
        overlap = np.sum(tucker.core * _projected_effects(effects, tucker.factors))
        whole = sum_of_squares(tucker.core) + 2 * overlap + effects_squares(effects, shape)
        at_zeros = max(float(whole) - sum_of_squares(means), 0.0)
        return at_zeros + sum_of_squares((self.array.values - means)[~self._missing])

    def leftover(self, tucker: Tucker, effects: Effects) -> Array:
        return self._filled(tucker, effects)


def _projected_effects(effects: Effects, factors: list[Array]) -> Array | float:
    modes = range(len(factors))
    return sum((project(own, summed_to(own, factors), modes) for own in effects.values()), 0.0)
