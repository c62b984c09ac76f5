"""Mode products of C-ordered arrays, as BLAS calls that make no transposed copy of the data."""

from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from math import prod
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sktucker._tensor.widened import is_single, tiles, times

Array = NDArray[Any]
Shape = tuple[int, ...]

# A block of this many cells stays in cache while it is built and used.
BLOCK_CELLS = 2**16
# In multiplications. OpenBLAS has unpacked kernels for products of up to a million.
_SMALL_PRODUCT = 900_000


class Tucker(NamedTuple):
    """A core and one ``(size, rank)`` factor for each of its modes."""

    core: Array
    factors: list[Array]


def unfold(array: Array, mode: int) -> Array:
    """Lay each slice of a mode out as a row. The first and last modes need no copy."""
    size = array.shape[mode]
    if mode == 0:
        return array.reshape(size, -1)
    return array.reshape(prod(array.shape[:mode]), size, -1).transpose(1, 0, 2).reshape(size, -1)


def mode_product(array: Array, matrix: Array, mode: int) -> Array:
    """Multiply every fibre along a mode by a matrix."""
    shape, size = array.shape, matrix.shape[1]
    if is_single(array):
        product = _widened_product(array.reshape(prod(shape[:mode]), size, -1), matrix)
    elif mode == len(shape) - 1:
        product = skinny_product(array.reshape(-1, size), np.ascontiguousarray(matrix.T))
    elif mode == 0:
        product = matrix @ array.reshape(size, -1)
    else:
        product = matrix @ array.reshape(prod(shape[:mode]), size, -1)
    return product.reshape(*shape[:mode], len(matrix), *shape[mode + 1 :])


def _widened_product(cube: Array, matrix: Array) -> Array:
    """Multiply along the middle one of three modes."""
    before, size, after = cube.shape
    if after == 1:
        return times(cube[..., 0], np.ascontiguousarray(matrix.T))
    product = np.empty((before, len(matrix), after))
    for rows in blocks(before, size * after):
        if size * after <= BLOCK_CELLS:
            np.matmul(matrix, cube[rows].astype(float), out=product[rows])
        else:
            product[rows] = times(cube[rows.start].T, matrix.T).T
    return product


def skinny_product(tall: Array, matrix: Array, out: Array | None = None) -> Array:
    """Multiply in runs of rows, small enough that BLAS need not repack them: twice as fast."""
    step = _SMALL_PRODUCT // matrix.size
    if not 64 <= step < len(tall):
        return np.matmul(tall, matrix, out=out)
    product = np.empty((len(tall), matrix.shape[1])) if out is None else out
    whole = len(tall) - len(tall) % step
    runs = tall[:whole].reshape(-1, step, len(matrix))
    np.matmul(runs, matrix, out=product[:whole].reshape(len(runs), step, -1))
    np.matmul(tall[whole:], matrix, out=product[whole:])
    return product


def expand(core: Array, factors: Sequence[Array], modes: Sequence[int] | None = None) -> Array:
    """Multiply a core by the factors of the given modes (default: all)."""
    modes = range(core.ndim) if modes is None else modes
    for mode in sorted(modes, key=lambda k: len(factors[k]) / core.shape[k]):
        core = mode_product(core, factors[mode], mode)
    return core


def contraction_order(shape: Shape, rank: Shape, modes: Sequence[int]) -> list[int]:
    """Order modes so that an array shrinks soonest, allowing for how well BLAS does on each."""

    def cost(mode: int) -> float:
        # A middle mode takes a product for each leading index, which hurts when they are tiny.
        penalty = 1 if mode in (0, len(shape) - 1) else 4 if prod(shape[mode + 1 :]) < 16 else 1.25
        return penalty * rank[mode] / shape[mode]

    return sorted(modes, key=cost)


@lru_cache(maxsize=256)
def _halves(shape: Shape, rank: Shape, modes: Shape) -> tuple[Shape, Shape]:
    """Split modes into two groups, in contraction order, each led by a mode that shrinks much."""
    order = contraction_order(shape, rank, modes)
    return tuple(order[0::2]), tuple(order[1::2])


def visit_modes(
    array: Array,
    factors: list[Array],
    update: Callable[[int, Array], Array],
    modes: Shape | None = None,
) -> Array:
    """Replace each factor in turn, and return the array projected on all the new ones.

    ``update(mode, partial)`` gets the array projected on the current factors of every other
    mode, and returns the new factor. Partial products are shared down a binary tree, so the
    array is read twice however many modes it has. If only some ``modes`` are to be replaced, the
    array must be projected on the rest already.
    """
    rank = tuple(factor.shape[1] for factor in factors)
    mode, partial = _descend(array, factors, rank, modes or tuple(range(array.ndim)), update)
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
def cheapest_split(shape: Shape, rank: Shape) -> int:
    """Choose how many modes form the rows in `matrix_pair`. A row should fit in cache."""

    def cost(split: int) -> float:
        rows, columns = prod(shape[:split]), prod(shape[split:])
        inner = min(prod(rank[:split]), prod(rank[split:]))
        # Writing an entry of either matrix costs about as much as 30 multiplications in BLAS.
        return inner * (rows * columns + 30 * (rows + columns))

    last = len(shape) - 1
    return min((k for k in range(1, last + 1) if k == last or prod(shape[k:]) <= 2048), key=cost)


def matrix_pair(core: Array, factors: Sequence[Array]) -> tuple[Array, Array]:
    """Return skinny C-ordered matrices whose product is the expanded array, reshaped.

    Rows run over the leading modes, so any run of mode-0 slices can be built on its own.
    """
    rank, ndim = core.shape, core.ndim
    split = cheapest_split(tuple(len(factor) for factor in factors), rank)
    leading, trailing = prod(rank[:split]), prod(rank[split:])
    if trailing <= leading:
        left = expand(core, factors, range(split)).reshape(-1, trailing)
        right = basis_of(factors[split:]).T
    else:
        left = basis_of(factors[:split])
        right = expand(core, factors, range(split, ndim)).reshape(leading, -1)
    return np.ascontiguousarray(left), np.ascontiguousarray(right)


def basis_of(factors: Sequence[Array]) -> Array:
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
    if is_single(array):
        return sum(map(sum_of_squares, tiles(array)), 0.0)
    return float(np.vdot(array, array))
