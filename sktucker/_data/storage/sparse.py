"""A list of cells, beside which all others are missing, or all are zero.

The fits import their modules when they run, as those load the compiler.
"""

from __future__ import annotations

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import prod
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.random import Generator

from sktucker._data.labels import Labels
from sktucker._data.limits import check_cell_count
from sktucker._data.storage.base import (
    Covariates,
    EffectModes,
    Effects,
    SampleFunction,
    Storage,
    fingerprint,
    first_marked,
    infinite_cell,
    some_of,
)
from sktucker._data.storage.dense import DenseStorage, map_in_parts, observed_among
from sktucker._tensor.empty_slices import EmptySlices
from sktucker._tensor.hooi import LeastSquaresFit
from sktucker._tensor.hosvd import fixed_generator
from sktucker._tensor.products import Array, Shape, sum_of_squares
from sktucker._tensor.sparse.array import SparseArray
from sktucker._tensor.sparse.cells import Cells

if TYPE_CHECKING:
    from sktucker._sampling.latent.sorted_cells import Variable
    from sktucker._sampling.models.gibbs import PlainGibbs

_SAMPLED_ZEROS = 2**20
# Missing cells are sought among all at random, with so many tries for each that is wanted.
_TRIES = 8


def sparse_storage(array: SparseArray, labels: Labels) -> Storage:
    """Return the storage that suits an array's fill value. Infinity is refused."""
    if (infinite := np.isinf(array.values)).any():
        raise infinite_cell("X", tuple(map(int, array.cells.coords[:, infinite.argmax()])))
    with np.errstate(over="ignore"):
        total = sum_of_squares(np.nan_to_num(array.values))
    return (ObservedStorage if array.lists_observed else NonZeroStorage)(array, labels, total)


@dataclass(frozen=True)
class _SparseStorage(Storage):
    array: SparseArray
    labels: Labels
    _total: float

    @property
    def sum_of_squares(self) -> float:
        return self._total

    @property
    def n_observed(self) -> int:
        return self.array.n_observed

    @property
    def n_stored(self) -> int:
        return len(self.array.values)

    def dense(self, need: str = "") -> DenseStorage:
        check_cell_count(self.shape, f"{need} needs every cell in memory.")
        return DenseStorage.of(self.array.toarray(), self.labels)

    def divided(self, units: Array) -> Storage:
        values = self.array.values / self.array.cells.pick(units)
        return sparse_storage(replace(self.array, values=values), self.labels)

    def part(self, kept: list[Array], labels: Labels | None = None) -> Storage:
        coords = self.array.cells.coords
        inside = self.array.subset(np.all(list(map(np.isin, coords, kept)), axis=0))
        cells = Cells.of(
            tuple(map(len, kept)), list(map(np.searchsorted, kept, inside.cells.coords))
        )
        return sparse_storage(replace(inside, cells=cells), labels or Labels.blank(len(kept)))

    def fingerprint(self) -> str:
        cells = hashlib.sha256(self.array.cells.coords.data).hexdigest()
        return f"{self.array.fill} {cells} {fingerprint(self.array.values)}"

    def values_at(self, cells: Cells) -> Array:
        stored, wanted = self.array.cells.flat(), cells.flat()
        order = stored.argsort(kind="stable")
        nearest = order[np.searchsorted(stored, wanted, sorter=order).clip(max=len(stored) - 1)]
        return np.where(stored[nearest] == wanted, self.array.values[nearest], self.array.fill)

    def stored_sample(self, size: int) -> tuple[Cells, Array]:
        chosen = observed_among(self.array.values, size)
        return self.array.cells.subset(chosen), self.array.values[chosen]

    def variables(self, axes: Shape, n_variables: int) -> Iterator[Variable]:
        from sktucker._sampling.latent.sorted_cells import Variable

        array, size = self.array.transpose(axes), self.array.size // n_variables
        flat = array.cells.flat()
        ends = np.searchsorted(flat, size * np.arange(n_variables + 1))
        for v, own in enumerate(map(slice, ends[:-1], ends[1:])):
            values = array.values[own]
            n_zeros = size - len(values) if self.n_implicit_zeros else 0
            if 0 < n_zeros <= len(values):
                # These zeros may not be the modal category, so they are listed too.
                whole = np.zeros(size)
                whole[flat[own] - v * size] = values
                yield Variable(np.arange(v * size, (v + 1) * size), whole, 0)
            else:
                yield Variable(flat[own], values, n_zeros)

    def ranges(self, mode: int) -> tuple[Array, Array]:
        least, greatest = np.full((2, self.shape[mode]), self.array.fill)
        np.fmin.at(least, self.array.cells.coords[mode], self.array.values)
        np.fmax.at(greatest, self.array.cells.coords[mode], self.array.values)
        return least, greatest

    def least_squares(
        self, effects: EffectModes, rank: Shape, rng: Generator, **options: Any
    ) -> tuple[LeastSquaresFit, Effects]:
        from sktucker._tensor.sparse.least_squares import sparse_least_squares

        return sparse_least_squares(self.array, effects, rank, **options)

    def refit(
        self, earlier: tuple[LeastSquaresFit, Effects], rank: Shape
    ) -> tuple[LeastSquaresFit, Effects]:
        from sktucker._tensor.sparse.least_squares import continued_fit

        return continued_fit(self.array, earlier[0].tucker, earlier[1], rank)

    def sum_about(self, effects: Effects) -> float:
        from sktucker._tensor.sparse.fitters import fitter_of, zero_tucker

        return fitter_of(self.array).residual(zero_tucker(self.shape), effects)

    def effects_residual(self, effects: list[Shape]) -> float:
        from sktucker._tensor.sparse.least_squares import effects_residual

        return effects_residual(self.array, effects)

    def map_samples(
        self, function: SampleFunction, covariates: Covariates, whole_series: bool
    ) -> Array:
        array = self.array
        return map_in_parts(self, lambda rows: array.samples(rows).toarray(), function, covariates)


class ObservedStorage(_SparseStorage):
    """The cells that are not listed are missing."""

    name = "observed"
    solves_by_row = True

    def observed(self, need: str = "") -> ObservedStorage:
        return self

    def without(self, cells: Cells, hidden: Array) -> Storage:
        return sparse_storage(self.array.subset(~hidden), self.labels)

    def hiding(self, empty: EmptySlices) -> Storage:
        return self.without(self.array.cells, empty.marks(self.array.cells, first_mode=1))

    def observed_values(self, need: str) -> tuple[Cells | None, Array]:
        return self.array.cells, self.array.values

    def observed_sample(self, size: int) -> tuple[Cells, Array]:
        chosen = some_of(self.n_stored, size)
        return self.array.cells.subset(chosen), self.array.values[chosen]

    def _missing_cells(self, size: int) -> Array:
        flat = some_of(prod(self.shape), _TRIES * size)
        return flat[np.isnan(self.values_at(Cells.at(self.shape, flat)))]

    def observed_along(self, modes: Shape) -> tuple[Cells, Array]:
        return _one_of_each_slice(self.array.cells, modes)

    def seen_along(self, modes: Shape) -> Array:
        return np.asarray(self.array.cells.sums(1.0, modes) > 0)

    def first_observed(self, marked: Array) -> Shape | None:
        found = first_marked(self.array.cells.pick(marked))
        return None if found is None else tuple(map(int, self.array.cells.coords[:, found[0]]))

    def spreads(self) -> dict[int, float]:
        """Fibres have too few cells here, so take the variance of all."""
        return {0: float(self.array.values.var())}

    def map_samples(
        self, function: SampleFunction, covariates: Covariates, whole_series: bool
    ) -> Array:
        if whole_series or self.is_complete:
            return super().map_samples(function, covariates, whole_series)
        return function(self, covariates)


class NonZeroStorage(_SparseStorage):
    """The cells that are not listed are zero. A listed NaN is missing."""

    name = "nonzero"

    @property
    def n_implicit_zeros(self) -> int:
        return self.array.size - self.n_stored

    def _missing_cells(self, size: int) -> Array:
        return self.array.cells.subset(np.isnan(self.array.values)).flat()

    def observed_along(self, modes: Shape) -> tuple[Cells, Array]:
        """Count the stored cells, and a sample of zeros that stands for all."""
        cells = self.array.cells
        flat = fixed_generator().integers(self.array.size, size=_SAMPLED_ZEROS)
        zeros = Cells.at(self.shape, flat[~np.isin(flat, cells.flat())])
        return _one_of_each_slice(cells.subset(~np.isnan(self.array.values)).joined(zeros), modes)

    def seen_along(self, modes: Shape) -> Array:
        n_missing = self.array.cells.sums(np.isnan(self.array.values), modes)
        return np.asarray(n_missing < prod(self.shape) // n_missing.size)

    def spreads(self) -> dict[int, float]:
        """Return none. They serve to find an offset, which so many zeros rule out."""
        return {}

    def plain_gibbs(self) -> PlainGibbs:
        from sktucker._sampling.models.gibbs import NonZeroGibbs

        return NonZeroGibbs.of(self.array)


def _one_of_each_slice(cells: Cells, modes: Shape) -> tuple[Cells, Array]:
    _, first, counts = np.unique(cells.flat(modes), return_index=True, return_counts=True)
    return cells.subset(first), counts
