"""The array as the terms see it: a matrix whose rows run along the last mode."""

from dataclasses import dataclass
from math import prod
from typing import NamedTuple

import numpy as np

from sktucker._tensor.products import Array, Shape, Tucker, matrix_pair, skinny_product
from sktucker._tensor.sparse.cells import Cells
from sktucker._tensor.sparse.products import cell_means


@dataclass(frozen=True)
class Grid:
    """Every row, or else a list of cells, each a row along a further, last mode of size 1."""

    shape: Shape
    cells: Cells | None = None

    @classmethod
    def sparse(cls, cells: Cells) -> "Grid":
        return cls((*cells.shape, 1), cells)

    @property
    def data_shape(self) -> Shape:
        """The shape without any further mode."""
        return self.shape if self.cells is None else self.cells.shape

    def by_row(self, array: Array) -> Array:
        """Return the entry for each row, of an array that broadcasts against all modes but one."""
        if self.cells is None:
            return np.broadcast_to(array, self.shape[:-1]).flatten()
        return self.cells.pick(array)

    def row_index(self, part: Shape) -> Array:
        """Return, for each row, the row of a part that broadcasts to the grid."""
        return self.by_row(np.arange(prod(part[:-1]), dtype=np.uint32).reshape(part[:-1]))

    def merged(self, part: Shape) -> tuple["Grid", Array]:
        """Return a grid with one of each set of rows that a part makes alike, and each row's."""
        if self.cells is None:
            return Grid((*part[:-1], self.shape[-1])), self.row_index(part)
        flat = self.cells.flat([mode for mode, size in enumerate(part[:-1]) if size > 1])
        _, first, rows = np.unique(flat, return_index=True, return_inverse=True)
        return Grid.sparse(self.cells.subset(first)), rows.astype(np.uint32)

    def by_row_and_column(
        self, vectors: dict[int, Array], empty: float = 1.0
    ) -> tuple[Array, Array]:
        """Multiply vectors along some modes into one for the rows and one for the columns.

        Where there is none, the entries are ``empty``.
        """
        last = len(self.shape) - 1
        parts = [self.along(v, mode).ravel() for mode, v in vectors.items() if mode < last]
        n_rows = prod(self.shape[:-1]) if self.cells is None else len(self.cells)
        rows = prod(parts[1:], start=parts[0]) if parts else np.full(n_rows, empty)
        return rows, vectors[last] if last in vectors else np.full(self.shape[-1], empty)

    def along(self, vector: Array, mode: int | None) -> Array:
        """Lay a vector along a mode, or one entry along none, to broadcast against the matrix."""
        if mode is None or mode == len(self.shape) - 1:
            return vector
        shape = [-1 if k == mode else 1 for k in range(len(self.shape) - 1)]
        return self.by_row(vector.reshape(shape))[:, np.newaxis]

    def row_sums(self, values: Array, mode: int) -> Array:
        """Sum a value a row within each slice of a mode other than the last."""
        if self.cells is not None:
            return self.cells.sums(values, (mode,)).ravel()
        slices = values.reshape(prod(self.shape[:mode]), self.shape[mode], -1)
        return np.asarray(np.add.reduce(slices, (0, 2)))

    def slice_sums(self, matrix: Array, mode: int | None) -> Array:
        """Sum a matrix within each slice of a mode, or as one slice."""
        if mode is None or mode == len(self.shape) - 1:
            return np.atleast_1d(matrix.sum(axis=None if mode is None else 0))
        return self.row_sums(matrix.sum(axis=1), mode)

    def slice_sizes(self, mode: int) -> Array:
        """Count the cells in each slice of a mode."""
        if self.cells is not None:
            return self.cells.sums(1.0, (mode,)).ravel()
        return np.full(self.shape[mode], prod(self.shape) / self.shape[mode])

    def expand(self, tucker: Tucker, out: Array) -> None:
        """Write a Tucker array into a matrix."""
        if self.cells is None:
            left, right = matrix_pair(*tucker)
            skinny_product(left, right, out=out.reshape(len(left), -1))
        else:
            out[:, 0] = cell_means(tucker, self.cells)

    def off_grid(self, array: Array) -> Array:
        """Drop any further mode from an array that broadcasts against the grid."""
        return array if self.cells is None else array[..., 0]

    def folded(self, matrix: Array) -> Array:
        """View a matrix as the whole array, or as a value a cell."""
        return matrix.reshape(self.shape if self.cells is None else -1)


class Stack(NamedTuple):
    """Arrays that broadcast to one grid. Row r of array p is ``table[rows[p, r]]``."""

    table: Array
    rows: Array

    @classmethod
    def of(cls, arrays: list[Array], grid: Grid) -> "Stack":
        """Stack arrays, repeating their entries along the last mode alone."""
        width = grid.shape[-1]
        tables = [np.broadcast_to(a, (*a.shape[:-1], width)).reshape(-1, width) for a in arrays]
        starts = np.cumsum([0, *map(len, tables)])
        rows = [start + grid.row_index(a.shape) for start, a in zip(starts, arrays, strict=False)]
        return cls(np.ascontiguousarray(np.vstack(tables)), np.array(rows, np.uint32))
