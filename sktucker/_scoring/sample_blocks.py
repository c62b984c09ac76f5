"""Samples a few at a time, each block as a dense matrix."""

from collections.abc import Iterator
from math import isqrt, prod
from typing import NamedTuple

import numpy as np

from sktucker._tensor.products import BLOCK_CELLS, Array, blocks
from sktucker._tensor.sparse.array import SparseArray
from sktucker._tensor.sparse.cells import Cells

# A block of listed samples is as wide as all their cells together, and has about this many.
_SPARSE_BLOCK_CELLS = 2**13

# Samples along mode 0, whole or as their observed cells.
Rows = Array | SparseArray


class SampleBlock(NamedTuple):
    """Some samples in their own shape, or else as rows of those cells that any of them has."""

    rows: slice
    values: Array
    cells: Cells | None

    @property
    def matrix(self) -> Array:
        return self.values.reshape(len(self.values), -1)

    def columns_of(self, components: Array) -> Array:
        """Return the block's columns of a matrix that has one for each cell of a sample."""
        return components if self.cells is None else components[:, self.cells.flat()]

    def variables(self, mode: int | None) -> Array | None:
        """Return each listed column's slice of a mode of the whole array."""
        return None if self.cells is None else self.cells.along(mode and mode - 1)

    def column_variables(self, mode: int | None) -> Array:
        """Return the same for every column, listed or not."""
        shape = self.values.shape[1:]
        cells = Cells.at(shape, np.arange(prod(shape))) if self.cells is None else self.cells
        return cells.along(mode and mode - 1)


def sample_blocks(samples: Rows, weight: int, cells: int = BLOCK_CELLS) -> Iterator[SampleBlock]:
    """Cut samples, in which NaN is missing, into blocks of about ``cells / weight`` cells."""
    width = prod(samples.shape[1:])
    if isinstance(samples, np.ndarray):
        for rows in blocks(len(samples), width * weight, cells):
            yield SampleBlock(rows, samples[rows], None)
        return
    owners, columns = samples.cells.coords[0], samples.cells.flat(range(1, samples.ndim))
    ends = np.searchsorted(owners, np.arange(len(samples) + 1))
    height = isqrt(_SPARSE_BLOCK_CELLS * len(samples) // max(len(owners), 1))
    for rows in blocks(len(samples), 1, max(height, 1)):
        own = slice(ends[rows.start], ends[rows.stop])
        # Column 0 is always there, so that no block is empty.
        used, places = np.unique(np.append(columns[own], 0), return_inverse=True)
        values = np.full((rows.stop - rows.start, len(used)), np.nan)
        values[owners[own] - rows.start, places[:-1]] = samples.values[own]
        yield SampleBlock(rows, values, Cells.at(samples.shape[1:], used))
