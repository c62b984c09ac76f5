"""The update of the latent values of listed cells, which lie in order in one vector.

A variable may have a modal category: a category whose cells are integrated out. Those see only the
nearest latent value on either side, so the moves here hold these two values, and let other cells
take them.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from sktucker._compiled.kernels import Handle, handle, kernel, ordered_routine, routine
from sktucker._sampling.latent.categories import draw_categories
from sktucker._sampling.latent.warp import warp, warp_below_top
from sktucker._tensor.products import Array

# Which side of its variable's modal category a segment is on.
BELOW, NO_MODAL, ABOVE = -1, 0, 1
_MAX_SWAPS = 16


class Segments(NamedTuple):
    """Stretches of the vector, each a variable or one side of its modal category.

    Segment ``s`` is ``starts[s]:starts[s + 1]``, and its categories have the edges
    ``edges[offsets[s]:offsets[s + 1]]``, counted from its start. They rise, but fall above a modal
    category.
    """

    starts: Array
    edges: Array
    offsets: Array
    sides: Array
    variables: Array


def update_free_segments(latent: Array, mean: Array, segments: Segments, rng: Generator) -> None:
    """Draw and warp each variable that has no modal category, given the mean and unit noise."""
    if (segments.sides == NO_MODAL).any():
        _update_free(latent, mean, segments, handle(rng))


def update_side_segments(latent: Array, mean: Array, segments: Segments, rng: Generator) -> None:
    """Do the same on each side of a modal category, but hold the value that is nearest to it."""
    signs = np.repeat(np.where(segments.sides == ABOVE, -1.0, 1.0), np.diff(segments.starts))
    rising = signs * latent
    _update_sides(rising, signs * mean, segments, handle(rng))
    np.multiply(signs, rising, out=latent)


@routine
def _segment(
    latent: Array, mean: Array, segments: Segments, s: int
) -> tuple[Array, Array, Array, Array]:
    own = slice(segments.starts[s], segments.starts[s + 1])
    cells = np.empty(segments.starts[s + 1] - segments.starts[s], np.uint32)
    for position in range(len(cells)):
        cells[position] = position
    edges = segments.edges[segments.offsets[s] : segments.offsets[s + 1]]
    return latent[own], mean[own], cells, edges


@kernel
def _update_free(latent: Array, mean: Array, segments: Segments, source: Handle) -> None:
    for s in range(len(segments.sides)):
        if segments.sides[s] == NO_MODAL:
            variable = _segment(latent, mean, segments, s)
            draw_categories(*variable, source.rng)
            warp(*variable, False, source.rng)


@kernel
def _update_sides(latents: Array, means: Array, segments: Segments, source: Handle) -> None:
    for s in range(len(segments.sides)):
        if segments.sides[s] != NO_MODAL:
            latent, mean, cells, edges = _segment(latents, means, segments, s)
            top = _pass_on_top(latent, mean, edges[-2], source.rng)
            # The cell that holds the top value goes last, as a category of its own.
            cells[top], cells[-1] = cells[-1], cells[top]
            held, finer = latent[top], _with_last_apart(edges)
            draw_categories(latent, mean, cells, finer, source.rng)
            latent[top] = held
            warp_below_top(latent, mean, cells, finer, source.rng)


@ordered_routine
def _pass_on_top(latent: Array, mean: Array, first: int, rng: Generator) -> int:
    """Offer the top value to random cells of the last category, in a swap. Return its holder."""
    top: Any = np.int64(first)
    count = len(latent) - first
    for cell in range(first, len(latent)):
        top = cell if latent[cell] > latent[top] else top
    for _ in range(min(count - 1, _MAX_SWAPS)):
        other = first + int(count * rng.random())
        if (latent[top] - latent[other]) * (mean[top] - mean[other]) < rng.standard_exponential():
            latent[top], latent[other], top = latent[other], latent[top], other
    return int(top)


@routine
def _with_last_apart(edges: Array) -> Array:
    if edges[-1] - edges[-2] == 1:
        return edges
    finer = np.empty(len(edges) + 1, edges.dtype)
    for k in range(len(edges)):
        finer[k] = edges[k]
    finer[-2], finer[-1] = edges[-1] - 1, edges[-1]
    return finer
