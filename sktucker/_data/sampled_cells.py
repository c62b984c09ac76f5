"""Fixed random samples of an array's cells, on which checks of a fit run in bounded time."""

from math import prod

import numpy as np

from sktucker._data.held import ChunkedData, Data, Source, SparseData
from sktucker._tensor.hosvd import fixed_generator
from sktucker._tensor.products import Array
from sktucker._tensor.sparse.cells import Cells

# Cells are sought among all at random, with at most so many tries for each that is wanted.
_TRIES = 8


def values_at(data: Source, cells: Cells) -> Array:
    """Return the values at some cells, with NaN where they are missing."""
    if isinstance(data, Data):
        return np.asarray(cells.pick(data.values), float)
    if isinstance(data, ChunkedData):
        return data.array.at(cells.coords)
    listed, wanted = data.array.cells.flat(), cells.flat()
    order = listed.argsort(kind="stable")
    nearest = order[np.searchsorted(listed, wanted, sorter=order).clip(max=len(listed) - 1)]
    return np.where(listed[nearest] == wanted, data.values[nearest], data.array.fill)


def observed_sample(data: Source, size: int) -> tuple[Cells, Array]:
    """Return up to so many observed cells, and their values."""
    if isinstance(data, SparseData) and data.array.lists_observed:
        chosen = _some(len(data.values), size)
        return data.array.cells.subset(chosen), data.values[chosen]
    n_cells = prod(data.shape)
    cells = Cells.at(data.shape, _some(n_cells, size * n_cells // data.n_observed))
    values = values_at(data, cells)
    return cells.subset(~np.isnan(values)), values[~np.isnan(values)]


def missing_sample(data: Source, size: int) -> Cells:
    """Return up to so many missing cells."""
    if isinstance(data, ChunkedData) or data.n_observed == prod(data.shape):
        flat = np.empty(0, np.int64)
    elif isinstance(data, Data):
        flat = np.flatnonzero(np.isnan(data.values))
    elif data.array.lists_observed:
        flat = _some(prod(data.shape), _TRIES * size)
        flat = flat[np.isnan(values_at(data, Cells.at(data.shape, flat)))]
    else:
        flat = data.array.cells.subset(np.isnan(data.values)).flat()
    return Cells.at(data.shape, flat[_some(len(flat), size)])


def _some(n_items: int, size: int) -> Array:
    return np.sort(fixed_generator().choice(n_items, min(n_items, size), replace=False))
