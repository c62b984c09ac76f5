"""The parts of a least-squares fit that read a Dask array."""

from collections.abc import Callable
from functools import partial
from itertools import accumulate, pairwise

import numpy as np
from numpy.random import Generator

from sktucker._tensor.chunked import Chunked
from sktucker._tensor.hosvd import leading_vectors, orthonormal_frame
from sktucker._tensor.products import (
    Array,
    Shape,
    Tucker,
    blocks,
    expand,
    mode_product,
    sum_of_squares,
    unfold,
    visit_modes,
)

# The start compares each slice with the others in a run of at most so many.
_RUN = 256


def chunked_start(array: Chunked, rank: Shape, rng: Generator) -> Tucker:
    """Stand in for the HOSVD, whose Gram matrices would need chunks to meet.

    Each run of a chunk's slices gives its own leading vectors. Stacked, they hold a fair part of
    the true ones. The mode with most runs is then found from the others.
    """
    runs = [_runs(sizes) for sizes in array.lazy.chunks]
    last = max(range(array.ndim), key=lambda mode: (len(runs[mode]), array.shape[mode]))
    factors = [np.eye(size, r) for size, r in zip(array.shape, rank, strict=True)]
    for mode in range(array.ndim):
        if mode != last and rank[mode] < array.shape[mode]:
            factors[mode] = _stacked_vectors(array, mode, runs[mode], rank[mode], rng)
    projected = array.projected(factors, (last,))
    factors[last] = leading_vectors(unfold(projected, last), rank[last], rng)
    return Tucker(mode_product(projected, factors[last].T, last), factors)


def _runs(chunk_sizes: Shape) -> list[slice]:
    edges = pairwise(accumulate(chunk_sizes, initial=0))
    return [slice(i, min(i + _RUN, end)) for start, end in edges for i in range(start, end, _RUN)]


def _stacked_vectors(
    array: Chunked, mode: int, runs: list[slice], rank: int, rng: Generator
) -> Array:
    width = max(run.stop - run.start for run in runs)
    grams = array.summed(partial(_run_grams, mode, width), {}, (mode,), (width,))
    stacked = np.empty((array.shape[mode], rank))
    for run in runs:
        values, vectors = np.linalg.eigh(grams[run, : run.stop - run.start])
        leading = (vectors * np.sqrt(np.abs(values)))[:, : -rank - 1 : -1]
        # No order or sign is common to the runs, so each is mixed at random.
        turn = orthonormal_frame(rng.standard_normal((rank, leading.shape[1])))
        stacked[run] = leading @ turn.T
    return np.linalg.qr(stacked)[0]


def _run_grams(mode: int, width: int, chunk: Array, _: dict[int, Array]) -> Array:
    matrix, grams = unfold(chunk, mode), np.zeros((chunk.shape[mode], width))
    for run in blocks(len(matrix), 1, _RUN):
        grams[run, : run.stop - run.start] = matrix[run] @ matrix[run].T
    return grams


def visit_chunked(
    array: Chunked, factors: list[Array], update: Callable[[int, Array], Array]
) -> Array:
    """Do as `visit_modes` does, with one pass over the chunks for each group of modes."""
    for group in array.groups(tuple(factor.shape[1] for factor in factors)):
        core = visit_modes(array.projected(factors, group), factors, update, group)
    return core


def chunked_residual(array: Chunked, tucker: Tucker) -> float:
    """Return the sum of squares about a Tucker array."""
    work = partial(_residual, tucker.core)
    return float(array.summed(work, dict(enumerate(tucker.factors)), (), ()))


def _residual(core: Array, chunk: Array, rows: dict[int, Array]) -> Array:
    fitted = expand(core, list(rows.values()))
    fitted -= chunk
    return np.array(sum_of_squares(fitted))
