"""Mode products of C-ordered arrays, as BLAS calls that make no transposed copy of the data."""

from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from math import prod
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Shape = tuple[int, ...]

# A block of this many cells stays in cache while it is built and used.
BLOCK_CELLS = 2**16


class Tucker(NamedTuple):
    """A core and one ``(size, rank)`` factor for each of its modes."""

    core: Array
    factors: list[Array]


def around(array: Array, mode: int) -> Array:
    """View an array as (earlier modes, this mode, later modes)."""
    return array.reshape(prod(array.shape[:mode]), array.shape[mode], -1)


def unfold(array: Array, mode: int) -> Array:
    """Lay each slice of a mode out as a row. The first and last modes need no copy."""
    return around(array, mode).transpose(1, 0, 2).reshape(array.shape[mode], -1)


def mode_product(array: Array, matrix: Array, mode: int) -> Array:
    """Multiply every fibre along a mode by a matrix."""
    shape = array.shape
    if mode == len(shape) - 1:
        product = array.reshape(-1, shape[mode]) @ matrix.T
    else:
        product = matrix @ around(array, mode)
    return product.reshape(*shape[:mode], len(matrix), *shape[mode + 1 :])


def expand(core: Array, factors: Sequence[Array], modes: Sequence[int] | None = None) -> Array:
    """Multiply a core by the factors of the given modes (default: all)."""
    modes = range(core.ndim) if modes is None else modes
    for mode in sorted(modes, key=lambda k: len(factors[k]) / core.shape[k]):
        core = mode_product(core, factors[mode], mode)
    return core


def contraction_order(shape: Shape, rank: Shape, modes: Sequence[int]) -> list[int]:
    """Order modes so that an array shrinks soonest, favouring the two that take one BLAS call."""
    ends = (0, len(shape) - 1)
    return sorted(modes, key=lambda k: rank[k] / shape[k] / (4 if k in ends else 1))


@lru_cache(maxsize=256)
def _halves(shape: Shape, rank: Shape, modes: Shape) -> tuple[Shape, Shape]:
    """Split modes into two groups, in contraction order, each led by a mode that shrinks much."""
    order = contraction_order(shape, rank, modes)
    return tuple(order[0::2]), tuple(order[1::2])


def visit_modes(array: Array, factors: list[Array], update: Callable[[int, Array], Array]) -> Array:
    """Replace each factor in turn, and return the array projected on all the new ones.

    ``update(mode, partial)`` gets the array projected on the current factors of every other
    mode, and returns the new factor. Partial products are shared down a binary tree, so the
    array is read twice however many modes it has.
    """
    rank = tuple(factor.shape[1] for factor in factors)
    mode, partial = _descend(array, factors, rank, tuple(range(array.ndim)), update)
    return mode_product(partial, factors[mode].T, mode)


def _descend(
    array: Array,
    factors: list[Array],
    rank: Shape,
    modes: Shape,
    update: Callable[[int, Array], Array],
) -> tuple[int, Array]:
    """Update the given modes, and return the last one with its partial projection."""
    if len(modes) == 1:
        factors[modes[0]] = update(modes[0], array)
        return modes[0], array
    first, second = _halves(array.shape, rank, modes)
    _descend(project(array, factors, second), factors, rank, first, update)
    return _descend(project(array, factors, first), factors, rank, second, update)


def project(array: Array, factors: Sequence[Array], modes: Sequence[int]) -> Array:
    """Multiply an array by the transposed factors of the given modes, in that order."""
    for mode in modes:
        array = mode_product(array, factors[mode].T, mode)
    return array


@lru_cache(maxsize=256)
def _cheapest_split(shape: Shape, rank: Shape) -> int:
    """Choose how many modes form the rows in `matrix_pair`. A row should fit in cache."""

    def cost(split: int) -> float:
        rows, columns = prod(shape[:split]), prod(shape[split:])
        inner = min(prod(rank[:split]), prod(rank[split:]))
        # Writing an entry of either matrix costs about as much as 30 multiplications in BLAS.
        return inner * (rows * columns + 30 * (rows + columns))

    last = len(shape) - 1
    return min((k for k in range(1, last + 1) if k == last or prod(shape[k:]) <= 2048), key=cost)


def matrix_pair(core: Array, factors: Sequence[Array]) -> tuple[Array, Array]:
    """Return thin C-ordered matrices whose product is the expanded array, reshaped.

    Rows run over the leading modes, so any run of mode-0 slices can be built on its own.
    """
    rank, ndim = core.shape, core.ndim
    split = _cheapest_split(tuple(len(factor) for factor in factors), rank)
    leading, trailing = prod(rank[:split]), prod(rank[split:])
    if trailing <= leading:
        left = expand(core, factors, range(split)).reshape(-1, trailing)
        right = _basis(factors[split:]).T
    else:
        left = _basis(factors[:split])
        right = expand(core, factors, range(split, ndim)).reshape(leading, -1)
    return np.ascontiguousarray(left), np.ascontiguousarray(right)


def _basis(factors: Sequence[Array]) -> Array:
    """Return the (cells, components) basis that a few small modes span together."""
    basis = factors[0]
    for factor in factors[1:]:
        outer = basis[:, None, :, None] * factor[None, :, None, :]
        basis = outer.reshape(len(basis) * len(factor), -1)
    return basis


def blocks(n_rows: int, cells_per_row: int, cells: int = BLOCK_CELLS) -> Iterator[slice]:
    """Cut rows into runs of about the given number of cells."""
    step = max(1, cells // cells_per_row)
    for start in range(0, n_rows, step):
        yield slice(start, min(start + step, n_rows))


def sum_of_squares(array: Array) -> float:
    """Return the squared Frobenius norm."""
    return float(np.vdot(array, array))
