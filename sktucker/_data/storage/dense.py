"""Every cell, in memory."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from math import isfinite, prod
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.random import Generator

from sktucker._data.labels import Labels
from sktucker._data.limits import check_cell_count, check_visited
from sktucker._data.memory import require_memory
from sktucker._data.storage.base import (
    Covariates,
    EffectModes,
    Effects,
    SampleFunction,
    Storage,
    fingerprint,
    first_marked,
    infinite_cell,
    rows_of,
)
from sktucker._tensor.additive import additive_fit, effects_alone, split_additive
from sktucker._tensor.best_fit import best_fit
from sktucker._tensor.empty_slices import EmptySlices
from sktucker._tensor.first_guess import with_first_guess
from sktucker._tensor.hooi import LeastSquaresFit, hooi
from sktucker._tensor.hosvd import fixed_generator
from sktucker._tensor.products import Array, Shape, blocks, sum_of_squares
from sktucker._tensor.rank import NoiseTest, noise_test
from sktucker._tensor.sparse.array import SparseArray
from sktucker._tensor.sparse.cells import Cells
from sktucker._tensor.spreads import apparent_units_mode

if TYPE_CHECKING:
    from sktucker._data.storage.sparse import ObservedStorage
    from sktucker._sampling.latent.sorted_cells import Variable
    from sktucker._sampling.models.gibbs import PlainGibbs

# Past this sum of squares, a sum of a few cells could overflow in single precision.
_LARGEST_SINGLE = 1e70
# Samples that have to be built are scored about so many cells at a time.
_PART_CELLS = 2**21


@dataclass(frozen=True)
class DenseStorage(Storage):
    """NaN is missing. A complete array may be in single precision."""

    name = "dense"
    n_inspected = 2**15
    array: Array
    labels: Labels
    # None if no cell is missing.
    missing: Array | None
    _total: float

    @classmethod
    def of(cls, array: Array, labels: Labels) -> DenseStorage:
        """Find the missing cells. A complete array is read once."""
        with np.errstate(over="ignore", invalid="ignore"):
            total = sum_of_squares(array)
            array = array if total < _LARGEST_SINGLE else _in_double(array)
            missing = None if isfinite(total) else find_missing(array)
            if missing is not None:
                flat, gaps = array.reshape(-1), missing.reshape(-1)
                parts = (np.where(gaps[part], 0.0, flat[part]) for part in blocks(len(flat), 1))
                total = sum(map(sum_of_squares, parts))
        return cls(array, labels, missing, total)

    @property
    def sum_of_squares(self) -> float:
        return self._total

    @property
    def n_observed(self) -> int:
        return self.array.size - (0 if self.missing is None else int(self.missing.sum()))

    @property
    def is_complete(self) -> bool:
        return self.missing is None

    def dense(self, need: str = "") -> DenseStorage:
        return self

    def observed(self, need: str = "") -> ObservedStorage:
        from sktucker._data.storage.sparse import ObservedStorage

        cause = f"a list of {self.n_observed:,} observed cells. Keep fewer labels."
        require_memory({cause: self.n_observed * (16 + 12 * len(self.shape))})
        array = SparseArray.observed_in(np.asarray(self.array, float))
        return ObservedStorage(array, self.labels, self._total)

    def in_memory(self, need: str) -> DenseStorage:
        return replace(self, array=_in_double(self.array))

    def divided(self, units: Array) -> DenseStorage:
        return self.of(self.array / units, self.labels)

    def without(self, cells: Cells, hidden: Array) -> DenseStorage:
        array = self.array.copy()
        array.put(cells.flat()[hidden], np.nan)
        return self.of(array, self.labels)

    def hiding(self, empty: EmptySlices) -> DenseStorage:
        return self.of(np.where(empty.marks(None, first_mode=1), np.nan, self.array), self.labels)

    def part(self, kept: list[Array], labels: Labels | None = None) -> DenseStorage:
        is_whole = tuple(map(len, kept)) == self.shape
        array = self.array if is_whole else self.array[np.ix_(*kept)]
        return self.of(_in_double(array), labels or Labels.blank(len(kept)))

    def fingerprint(self) -> str:
        return fingerprint(self.array)

    def values_at(self, cells: Cells) -> Array:
        return np.asarray(cells.pick(self.array), float)

    def stored_sample(self, size: int) -> tuple[Cells, Array]:
        chosen = observed_among(self.array, size)
        return Cells.at(self.shape, chosen), self.array.take(chosen)

    def observed_along(self, modes: Shape) -> tuple[Cells, Array]:
        seen = np.broadcast_to(True if self.missing is None else ~self.missing, self.shape)
        counts = seen.sum(axis=self._others(modes), keepdims=True)
        return Cells.of(self.shape, np.nonzero(counts)), counts[counts > 0]

    def seen_along(self, modes: Shape) -> Array:
        missing = np.zeros([1] * len(self.shape), bool) if self.missing is None else self.missing
        return np.asarray(~missing.all(axis=self._others(modes), keepdims=True))

    def first_observed(self, marked: Array) -> Shape | None:
        return first_marked(marked if self.missing is None else marked & ~self.missing)

    def variables(self, axes: Shape, n_variables: int) -> Iterator[Variable]:
        from sktucker._sampling.latent.sorted_cells import Variable

        array, size = self.array.transpose(axes), self.array.size // n_variables
        for v, values in enumerate(array[np.newaxis] if n_variables == 1 else array):
            yield Variable(np.arange(v * size, (v + 1) * size), values.ravel(), 0)

    def ranges(self, mode: int) -> tuple[Array, Array]:
        others = self._others((mode,))
        return np.fmin.reduce(self.array, others), np.fmax.reduce(self.array, others)

    def spreads(self) -> dict[int, float]:
        values = np.ma.masked_invalid(np.asarray(self.array, float))
        return {k: float(values.var(axis=k).mean()) for k, n in enumerate(self.shape) if n > 1}

    def units_mode(self) -> int | None:
        return apparent_units_mode(self.array)

    def least_squares(
        self, effects: EffectModes, rank: Shape, rng: Generator, **options: Any
    ) -> tuple[LeastSquaresFit, Effects]:
        if effects is None:
            total = self._total if self.missing is None else None
            return best_fit(self.array, self.missing, rank, rng, total=total, **options), {}
        fit, additive = additive_fit(self.array, self.missing, effects, rank, rng, **options)
        return fit, split_additive(additive, effects)

    def rough_fit(
        self, effects: EffectModes, rank: Shape, **options: Any
    ) -> tuple[LeastSquaresFit, Effects]:
        if effects is not None:
            return super().rough_fit(effects, rank, **options)
        filled = with_first_guess(self.array, self.missing, rank, rng := fixed_generator())
        return hooi(filled, self.missing, rank, rng, **options), {}

    def sum_about(self, effects: Effects) -> float:
        fitted = sum(effects.values(), np.zeros(self.shape)).reshape(-1)
        values = self.array.reshape(-1)
        return sum(float(np.nansum((values[p] - fitted[p]) ** 2)) for p in blocks(len(values), 1))

    def effects_residual(self, effects: list[Shape]) -> float:
        return self.sum_about({(): effects_alone(self.array, self.missing, effects)})

    def noise_test(self, effects: EffectModes) -> NoiseTest:
        if effects is None:
            return noise_test(self.array, self.missing)
        left = self.array - effects_alone(self.array, self.missing, effects)
        return noise_test(left, self.missing)

    def largest_rank(self) -> Shape:
        return self.shape

    def plain_gibbs(self) -> PlainGibbs:
        from sktucker._sampling.models.gibbs import DenseGibbs

        return DenseGibbs.of(self.array, self.missing)

    def map_samples(
        self, function: SampleFunction, covariates: Covariates, whole_series: bool
    ) -> Array:
        if self.array.dtype == float:
            return function(self, covariates)
        return map_in_parts(self, lambda rows: self.array[rows], function, covariates)

    def _others(self, modes: Shape) -> Shape:
        return tuple(mode for mode in range(self.array.ndim) if mode not in modes)


def map_in_parts(
    data: Storage, build: Callable[[slice], Array], function: SampleFunction, covariates: Covariates
) -> Array:
    """Apply a function to samples that are made dense a few at a time."""
    check_visited(data.shape, "Scoring samples")
    parts = [
        apply_to_part(function, data.labels, build(rows), rows_of(covariates, rows), rows.start)
        for rows in blocks(data.shape[0], prod(data.shape[1:]), _PART_CELLS)
    ]
    return np.concatenate(parts)


def apply_to_part(
    function: SampleFunction, labels: Labels, part: Array, covariates: Covariates, start: int
) -> Array:
    """Apply a function to a run of samples, of which the first is number ``start``."""
    try:
        return function(DenseStorage.of(np.ascontiguousarray(part, float), labels), covariates)
    except ValueError as error:
        raise ValueError(f"Counting from sample {start}: {error}") from None


def observed_among(values: Array, size: int) -> Array:
    """Return the flat indices of those of a fixed random sample of values that are not NaN."""
    chosen = fixed_generator().choice(values.size, min(values.size, size), replace=False)
    return chosen[~np.isnan(values.take(chosen))]


def find_missing(values: Array, name: str = "X") -> Array | None:
    """Return where the NaN are, or None if there are none. Infinity is refused."""
    with np.errstate(over="ignore", invalid="ignore"):
        if isfinite(sum_of_squares(values)):
            return None
    if np.isinf(values).any():
        raise infinite_cell(name, first_marked(np.isinf(values)))
    missing = np.isnan(values)
    return missing if missing.any() else None


def _in_double(values: Array) -> Array:
    if values.dtype != float:
        check_cell_count(values.shape)
    return np.asarray(values, float)
