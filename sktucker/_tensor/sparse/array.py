"""An array in which most cells share one value, with the few NumPy methods that reading needs."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import isnan, prod

import numpy as np

from sktucker._tensor.products import Array, Shape
from sktucker._tensor.sparse.cells import Cells


@dataclass(frozen=True)
class SparseArray:
    """The cells that differ from ``fill``, each once and in C order. NaN is missing."""

    cells: Cells
    values: Array
    fill: float

    @classmethod
    def of(cls, cells: Cells, values: Array, fill: float) -> "SparseArray":
        """Sort distinct cells, and drop those that hold the fill."""
        kept = np.flatnonzero(~np.isnan(values) if isnan(fill) else values != fill)
        kept = kept[np.argsort(cells.flat()[kept], kind="stable")]
        return cls(cells.subset(kept), values[kept], fill)

    @classmethod
    def observed_in(cls, array: Array) -> "SparseArray":
        """List the observed cells of a dense array."""
        flat = np.flatnonzero(~np.isnan(array))
        return cls(Cells.at(array.shape, flat), array.take(flat), np.nan)

    @property
    def shape(self) -> Shape:
        return self.cells.shape

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return prod(self.shape)

    @property
    def lists_observed(self) -> bool:
        """Whether the cells left out are missing."""
        return isnan(self.fill)

    @property
    def n_observed(self) -> int:
        n_held = len(self.values) if self.lists_observed else self.size
        return n_held - int(np.isnan(self.values).sum())

    def __len__(self) -> int:
        return self.shape[0]

    def __sub__(self, other: Array) -> "SparseArray":
        """Subtract an array that broadcasts against this one, whose other cells must be missing."""
        return SparseArray(self.cells, self.values - self.cells.pick(other), self.fill)

    def toarray(self) -> Array:
        """Return every cell."""
        array = np.full(self.shape, self.fill)
        array.put(self.cells.flat(), self.values)
        return array

    def subset(self, chosen: Array) -> "SparseArray":
        """Keep some of the listed cells. The others take the fill."""
        return SparseArray(self.cells.subset(chosen), self.values[chosen], self.fill)

    def samples(self, rows: slice) -> "SparseArray":
        """Return a run of mode 0's slices."""
        own = slice(
            *np.searchsorted(self.cells.coords[0], np.array([rows.start, rows.stop], np.uint32))
        )
        coords = self.cells.coords[:, own].copy()
        coords[0] -= rows.start
        cells = Cells((rows.stop - rows.start, *self.shape[1:]), coords)
        return SparseArray(cells, self.values[own], self.fill)

    def transpose(self, axes: Sequence[int]) -> "SparseArray":
        """Put the modes in another order."""
        if list(axes) == sorted(axes):
            return self
        return SparseArray.of(self.cells.transposed(axes), self.values, self.fill)

    def take(self, order: Array, axis: int) -> "SparseArray":
        """Permute a mode's slices."""
        coords = self.cells.coords.copy()
        coords[axis] = np.argsort(order)[coords[axis]]
        return SparseArray.of(Cells(self.shape, coords), self.values, self.fill)

    def reshape(self, shape: Shape) -> "SparseArray":
        """Fold the same cells into another shape."""
        if shape == self.shape:
            return self
        return SparseArray(Cells.at(shape, self.cells.flat()), self.values, self.fill)
