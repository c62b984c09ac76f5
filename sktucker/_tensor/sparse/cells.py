"""A list of some of an array's cells."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

from sktucker._tensor.products import Array, Shape, Tucker, blocks, expand

# A Tucker array is built whole if it has at most this many cells for each one that is wanted. That
# is far cheaper for each cell than a product of its own.
_CELLS_FOR_ONE = 16


@dataclass(frozen=True)
class Cells:
    """``coords`` has a row for each mode, and a column for each cell."""

    shape: Shape
    # Unsigned indices spare the compiled loops a check for negative ones.
    coords: Array

    @classmethod
    def of(cls, shape: Shape, coords: Any) -> "Cells":
        """Copy indices that are within bounds, given as `numpy.nonzero` gives them."""
        return cls(shape, np.array(coords, np.uint32, order="C").reshape(len(shape), -1))

    @classmethod
    def at(cls, shape: Shape, flat: Array) -> "Cells":
        """List the cells at flat indices."""
        return cls.of(shape, np.unravel_index(flat, shape))

    def __len__(self) -> int:
        return self.coords.shape[1]

    def flat(self, modes: Sequence[int] | None = None) -> Array:
        """Return each cell's flat index in an array of the given modes (default: all)."""
        flat = np.zeros(len(self), np.int64)
        for mode in range(len(self.shape)) if modes is None else modes:
            flat *= self.shape[mode]
            flat += self.coords[mode]
        return flat

    def along(self, mode: int | None) -> Array:
        """Return each cell's slice of a mode. With no mode, all are in one."""
        return np.zeros(len(self), np.uint32) if mode is None else self.coords[mode]

    def subset(self, chosen: Array | slice) -> "Cells":
        """Return some of the cells."""
        return Cells(self.shape, np.ascontiguousarray(self.coords[:, chosen]))

    def joined(self, other: "Cells") -> "Cells":
        """Return these cells, and then others."""
        return Cells(self.shape, np.hstack([self.coords, other.coords]))

    def transposed(self, axes: Sequence[int]) -> "Cells":
        """Return the same cells of the transposed array."""
        return Cells(tuple(self.shape[axis] for axis in axes), self.coords[list(axes)])

    def shifted(self, mode: int, step: int, wraps: bool = False) -> "Cells":
        """Return the cells so many slices along a mode, which stop at its ends or wrap round."""
        coords, size = self.coords.copy(), self.shape[mode]
        moved = coords[mode].astype(np.int64) + step
        coords[mode] = moved % size if wraps else moved.clip(0, size - 1)
        return Cells(self.shape, coords)

    def pick(self, array: Array) -> Array:
        """Read an array that broadcasts against the whole. Any further axes must come first."""
        own = array.shape[-len(self.shape) :]
        table = array.reshape(*array.shape[: -len(own)], prod(own))
        return table.take(self.flat([k for k, size in enumerate(own) if size > 1]), axis=-1)

    def sums(self, values: Array | float, modes: Shape) -> Array:
        """Sum a value a cell within each slice of some modes, to broadcast against the whole."""
        shape = [size if mode in modes else 1 for mode, size in enumerate(self.shape)]
        weights = np.broadcast_to(values, len(self))
        return np.bincount(self.flat(sorted(modes)), weights, prod(shape)).reshape(shape)


def picked(array: Array, cells: Cells | None) -> Array:
    """Read an array at some cells, or leave it to broadcast against all."""
    return array if cells is None else cells.pick(array)


def tucker_values(tucker: Tucker, cells: Cells | None) -> Array:
    """Return a Tucker array at some cells or all, without the compiler that a faster way needs."""
    if cells is None or prod(cells.shape) <= _CELLS_FOR_ONE * len(cells):
        return picked(expand(*tucker), cells)
    values, (core, factors) = np.empty(len(cells)), tucker
    for part in blocks(len(cells), core.size // len(core)):
        partial = factors[0][cells.coords[0, part]] @ core.reshape(len(core), -1)
        for factor, rows in zip(factors[1:], cells.coords[1:, part], strict=True):
            partial = np.einsum(
                "cj,cjk->ck", factor[rows], partial.reshape(len(rows), factor.shape[1], -1)
            )
        values[part] = partial[:, 0]
    return values
