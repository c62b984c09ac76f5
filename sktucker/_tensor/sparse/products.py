"""Products of a Tucker array with a list of cells, at a cost in proportion to their number.

Each works from one mode, whose factor it leaves out. A cell's features are the Kronecker product
of its rows in the other factors, and its loadings are the core's slices times those. Cells go in
runs, so that the features vectorise along a run and the core meets them in BLAS.
"""

from collections.abc import Sequence
from functools import cache
from math import prod
from typing import NamedTuple

import numpy as np

from sktucker._compiled.kernels import bare_routine, summing_kernel, summing_routine
from sktucker._tensor.products import Array, Shape, Tucker, unfold
from sktucker._tensor.sparse.cells import Cells

_NOTHING = np.empty(0)
# A run's features fit in the fastest cache, unless that would leave it too short.
_RUN_ENTRIES, _SHORTEST_RUN, _LONGEST_RUN = 2**11, 32, 256


class _Operands(NamedTuple):
    """The factors one above the other, the row at which each starts, and the cells."""

    table: Array
    starts: Array
    rank: Array
    coords: Array
    mode: int
    n_features: int
    run: int


def _operands(factors: Sequence[Array], cells: Cells, mode: int) -> _Operands:
    rank, starts = [factor.shape[1] for factor in factors], np.cumsum([0, *cells.shape])
    table = np.empty((starts[-1], max(rank)))
    for start, factor in zip(starts, factors, strict=False):
        table[start : start + len(factor), : factor.shape[1]] = factor
    n_features = prod(rank) // rank[mode]
    run = min(max(_RUN_ENTRIES // n_features, _SHORTEST_RUN), _LONGEST_RUN)
    return _Operands(table, starts, np.array(rank), cells.coords, mode, n_features, run)


def _slices(core: Array, mode: int) -> Array:
    return np.ascontiguousarray(unfold(core, mode))


def cell_means(tucker: Tucker, cells: Cells) -> Array:
    """Return the expanded array at the cells."""
    mode, means = int(np.argmax(tucker.core.shape)), np.empty(len(cells))
    _expand(_operands(tucker.factors, cells, mode), _slices(tucker.core, mode), means)
    return means


def projected(
    factors: Sequence[Array], cells: Cells, values: Array | None, core: Array | None = None
) -> Array:
    """Project values less the expanded core, with zeros at other cells, on the factors.

    Either of the two may be left out.
    """
    rank: Shape = tuple(factor.shape[1] for factor in factors)
    mode = int(np.argmax(rank))
    slices = np.empty((0, 0)) if core is None else _slices(core, mode)
    sums = _project(_operands(factors, cells, mode), slices, _NOTHING if values is None else values)
    moved = sums.reshape(rank[mode], prod(rank[:mode]), -1)
    return np.ascontiguousarray(moved.transpose(1, 0, 2)).reshape(rank)


def row_equations(
    slices: Array,
    factors: Sequence[Array],
    cells: Cells,
    mode: int,
    values: Array | None,
    weights: Array | None,
) -> tuple[Array, Array]:
    """Return sum(value * loadings) and sum(weight * loadings loadings') for each row of a mode.

    ``slices`` is the core unfolded along that mode. A sum whose multipliers are None is empty.
    """
    size, rank = cells.shape[mode], len(slices)
    n_naturals, pairs = rank * (values is not None), _pairs(rank * (weights is not None))
    sums = np.zeros((size, n_naturals + len(pairs) * (len(pairs) + 1) // 2))
    values, weights = (_NOTHING if own is None else own for own in (values, weights))
    _add_rows(_operands(factors, cells, mode), np.ascontiguousarray(slices), values, weights, sums)
    return sums[:, :n_naturals].copy(), sums.take(n_naturals + pairs, axis=1)


@cache
def _pairs(size: int) -> Array:
    """Number the entries of a symmetric matrix along the rows of its lower triangle."""
    low, high = np.sort(np.indices((size, size)), axis=0)
    return np.asarray(high * (high + 1) // 2 + low, np.intp)


@bare_routine
def _gather(operands: _Operands, mode: int, first: int, out: Array) -> None:
    """Copy a run's rows of one factor into columns. Those past the last cell are zero."""
    indices, rows = operands.coords[mode, first:], operands.table[operands.starts[mode] :]
    count = min(len(indices), operands.run)
    for j in range(operands.rank[mode]):
        for c in range(count):
            out[j, c] = rows[indices[c], j]
        for c in range(count, operands.run):
            out[j, c] = 0.0


@summing_routine
def _features(operands: _Operands, first: int, buffers: Array) -> Array:
    """Return a run's features as columns. They lie in one of the first two buffers."""
    filled, side, own = 0, 0, buffers[2]
    for mode in range(len(operands.rank)):
        if mode == operands.mode:
            continue
        size = operands.rank[mode]
        _gather(operands, mode, first, own if filled else buffers[0])
        for i in range(filled):
            for j in range(size):
                source, row, target = buffers[side, i], own[j], buffers[1 - side, i * size + j]
                for c in range(len(target)):
                    target[c] = source[c] * row[c]
        filled, side = (filled * size, 1 - side) if filled else (size, 0)
    return buffers[side, :filled]


@summing_routine
def _buffers(operands: _Operands) -> Array:
    return np.empty((3, max(operands.n_features, operands.table.shape[1]), operands.run))


@bare_routine
def _add_inner(out: Array, rows: Array, loadings: Array, sign: float) -> None:
    """Add each cell's row times its loadings."""
    for j in range(len(loadings)):
        for c in range(len(out)):
            out[c] += sign * rows[j, c] * loadings[j, c]


@summing_kernel
def _expand(operands: _Operands, slices: Array, means: Array) -> None:
    buffers, loadings = _buffers(operands), np.empty((len(slices), operands.run))
    for first in range(0, len(means), operands.run):
        np.dot(slices, _features(operands, first, buffers), loadings)
        _gather(operands, operands.mode, first, buffers[2])
        out = means[first : first + operands.run]
        for c in range(len(out)):
            out[c] = 0.0
        _add_inner(out, buffers[2], loadings, 1.0)


@summing_kernel
def _project(operands: _Operands, slices: Array, values: Array) -> Array:
    buffers, size = _buffers(operands), operands.rank[operands.mode]
    loadings, rest = np.empty((size, operands.run)), np.empty(operands.run)
    total, part = np.zeros(size * operands.n_features), np.empty((size, operands.n_features))
    for first in range(0, operands.coords.shape[1], operands.run):
        features, rows = _features(operands, first, buffers), buffers[2, :size]
        _gather(operands, operands.mode, first, rows)
        given = values[first : first + operands.run]
        for c in range(len(rest)):
            rest[c] = given[c] if c < len(given) else 0.0
        if len(slices):
            np.dot(slices, features, loadings)
            _add_inner(rest, rows, loadings, -1.0)
        for j in range(size):
            for c in range(len(rest)):
                rows[j, c] *= rest[c]
        flat = np.dot(rows, features.T, part).ravel()
        for i in range(len(total)):
            total[i] += flat[i]
    return total


@bare_routine
def _multiply(out: Array, first: Array, second: Array) -> None:
    for c in range(len(first)):
        out[c] = first[c] * second[c]


@summing_kernel
def _add_rows(
    operands: _Operands, slices: Array, values: Array, weights: Array, sums: Array
) -> None:
    """Work out a run's terms along the run, and then add each cell's to its row."""
    buffers, loadings = _buffers(operands), np.empty((len(slices), operands.run))
    # A row of terms is padded, so that a cell's do not all fall in one set of the cache.
    terms, weighted = np.empty((sums.shape[1], operands.run + 8)), np.empty(operands.run)
    n_naturals = len(slices) if len(values) else 0
    for first in range(0, operands.coords.shape[1], operands.run):
        np.dot(slices, _features(operands, first, buffers), loadings)
        run = slice(first, first + operands.run)
        for i in range(n_naturals):
            _multiply(terms[i], values[run], loadings[i])
        for i in range(len(slices) if len(weights) else 0):
            _multiply(weighted, weights[run], loadings[i])
            for j in range(i + 1):
                _multiply(terms[n_naturals + i * (i + 1) // 2 + j], weighted, loadings[j])
        for c, row in enumerate(operands.coords[operands.mode, run]):
            for k in range(len(terms)):
                sums[row, k] += terms[k, c]
