"""The mode products of a sweep, by our own skinny products, which also read single precision."""

from collections.abc import Sequence
from functools import lru_cache
from math import inf, prod

import numpy as np

from sktucker._compiled.kernels import kernel, routine
from sktucker._compiled.skinny_products import contract, padded
from sktucker._compiled.thread_pool import in_parts
from sktucker._compiled.tiles import COLUMNS, Strided, unlocked
from sktucker._tensor.products import Array, Shape, basis_of, cheapest_split


@lru_cache(maxsize=256)
def cheapest_order(shape: Shape, rank: Shape) -> Shape:
    """Order the modes by the cost of a contraction, over the fraction of cells that it removes."""

    def cost(mode: int) -> float:
        work = rank[mode] if prod(shape[mode + 1 :]) >= COLUMNS else 1.5 * padded(rank[mode])
        return work / (1 - rank[mode] / shape[mode]) if rank[mode] < shape[mode] else inf

    return tuple(sorted(range(len(shape)), key=cost))


def flat(array: Array) -> Array:
    """Return an array's cells as the kernels take them: read-only, since a user's may be."""
    cells = array.ravel().view(np.ndarray)
    cells.flags.writeable = False
    return cells


def times_matrix(array: Array, matrix: Array, mode: int) -> Array:
    """Multiply every fibre along a mode by a matrix, sharing the work among any spare threads."""
    shape, (rank, size), cells, entries = array.shape, matrix.shape, flat(array), flat(matrix)
    before, after = prod(shape[:mode]), prod(shape[mode + 1 :])
    out = np.empty(before * rank * after)

    def work(start: int, stop: int) -> None:
        box = (start, stop, 0, after) if before > 1 else (0, 1, start, stop)
        _contract_box(cells, entries, (size, rank, after), box, out)

    in_parts(work, *((before, size * after) if before > 1 else (after, size)))
    return out.reshape(*shape[:mode], rank, *shape[mode + 1 :])


@kernel
def _contract_box(
    array: Array, matrix: Array, sizes: tuple[int, int, int], box: tuple[int, ...], out: Array
) -> None:
    contract(unlocked(array), Strided(unlocked(matrix), 0, sizes[0], 1), sizes, box, out)


@routine
def contracted(array: Array, shape: Array, mode: int, matrix: Strided, rank: int) -> Array:
    """Do as `times_matrix` does for a flat array, and bring its shape up to date."""
    before = after = 1
    for k in range(len(shape)):
        before, after = (
            before * (shape[k] if k < mode else 1),
            after * (shape[k] if k > mode else 1),
        )
    out = np.empty(before * rank * after)
    contract(array, matrix, (shape[mode], rank, after), (0, before, 0, after), out)
    shape[mode] = rank
    return out


def joined(factors: Sequence[Array]) -> Array:
    """Return the factors' columns, end to end."""
    return np.concatenate([factor.ravel("F") for factor in factors])


def split(columns: Array, like: Sequence[Array]) -> list[Array]:
    """Undo `joined`, for factors of the given shapes."""
    factors, start = [], 0
    for factor in like:
        factors.append(columns[start : start + factor.size].reshape(factor.shape, order="F"))
        start += factor.size
    return factors


def mean_as_pair(core: Array, factors: Sequence[Array]) -> tuple[Array, Array]:
    """Do as `matrix_pair` does, in compiled code."""
    shape, rank = tuple(map(len, factors)), core.shape
    cut, core_is_left, steps = _expansion(shape, rank)
    side = _expanded(core.ravel(), joined(factors), steps)
    if core_is_left:
        right = np.ascontiguousarray(basis_of(factors[cut:]).T)
        return side.reshape(-1, len(right)), right
    left = np.ascontiguousarray(basis_of(factors[:cut]))
    return left, side.reshape(left.shape[1], -1)


@lru_cache(maxsize=256)
def _expansion(shape: Shape, rank: Shape) -> tuple[int, bool, tuple[Array, Array, Array]]:
    cut = cheapest_split(shape, rank)
    core_is_left = prod(rank[cut:]) <= prod(rank[:cut])
    modes = [k for k in cheapest_order(shape, rank)[::-1] if (k < cut) == core_is_left]
    return cut, core_is_left, (np.array(shape), np.array(rank), np.array(modes))


@kernel
def _expanded(core: Array, columns: Array, steps: tuple[Array, Array, Array]) -> Array:
    shape, rank, modes = steps
    now = rank.copy()
    for mode in modes:
        factor = Strided(columns, first_column(shape, rank, mode), 1, shape[mode])
        core = contracted(unlocked(core), now, mode, factor, shape[mode])
    return core


@routine
def first_column(shape: Array, rank: Array, mode: int) -> int:
    """Return where a mode's factor starts among those `joined`."""
    start = 0
    for k in range(mode):
        start += shape[k] * rank[k]
    return start
