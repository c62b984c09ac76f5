"""The update of the whole latent array under the rank likelihood."""

from typing import NamedTuple, Protocol

import numpy as np
from numpy.random import Generator

from sktucker._compiled.kernels import Handle, bare_routine, handle, kernel
from sktucker._sampling.latent.categories import cut_point, draw_categories, reflect_categories
from sktucker._sampling.latent.ordering import CONTINUOUS, NARROW, SPARSE, Ordering
from sktucker._sampling.latent.warp import warp
from sktucker._tensor.products import Array, blocks


class VariableRows(Protocol):
    """A (variables, cells) matrix, or something that builds a run of its rows on demand."""

    def __getitem__(self, group: slice, /) -> Array: ...


def update_latent(
    latent: Array,
    mean: VariableRows,
    scale: float,
    ordering: Ordering,
    reflect: bool,
    rng: Generator,
) -> float:
    """Multiply a latent array by a scale that makes its noise 1, and move it given the mean.

    The mean is given on the old scale, and may be overwritten. Returns the new sum of squares.
    """
    latent, total = latent.reshape(ordering.cells.shape), 0.0
    # A few variables at a time, so that they and their mean stay in cache.
    for group in blocks(len(latent), ordering.cells.shape[1], cells=2**18):
        order = ordering.cells[group], ordering.edges, ordering.offsets[group.start :]
        total += _update_variables(
            latent[group], mean[group], *order, ordering.kinds[group], reflect, scale, handle(rng)
        )
    return total


@kernel
def _update_variables(
    latents: Array,
    means: Array,
    cells: Array,
    edges: Array,
    offsets: Array,
    kinds: Array,
    reflect: bool,
    scale: float,
    source: Handle,
) -> float:
    """Move and rescale each variable as suits its kind, and return the sum of squares."""
    total = 0.0
    for v in range(len(latents)):
        latent, mean, order = latents[v], means[v], (cells[v], edges[offsets[v] : offsets[v + 1]])
        # The cells of a continuous variable are too hemmed in to mirror.
        mirrored = reflect and kinds[v] != CONTINUOUS
        if mirrored:
            # With only the last edge, the missing cells alone are mirrored.
            own = order[1][-1:] if kinds[v] == NARROW else order[1]
            reflect_categories(latent, mean, cells[v], own)
        if mirrored and kinds[v] == SPARSE:
            # A mirror of the cells' common shift does as well here as a whole warp. Mirrors need
            # no unit noise, so the rescaling can share its pass.
            total += _map(latent, scale, 2 * _average_gap(latent, mean))
            continue
        _map(latent, scale, 0.0)
        _map(mean, scale, 0.0)
        if not mirrored:
            draw_categories(latent, mean, *order, source.rng)
        warp(latent, mean, *order, reflect, source.rng)
        total += _map(latent, 1.0, 0.0)
    return total


@bare_routine
def _average_gap(latent: Array, mean: Array) -> float:
    """Return the conditional mean of a shift of a whole variable, cut-points and all."""
    gap = 0.0
    for cell in range(len(latent)):
        gap += mean[cell] - latent[cell]
    return gap / len(latent)


@bare_routine
def _map(values: Array, scale: float, shift: float) -> float:
    """Shift and then scale values in place, and return their sum of squares."""
    total = 0.0
    for cell in range(len(values)):
        values[cell] = scale * (values[cell] + shift)
        total += values[cell] * values[cell]
    return total


class Cuts(NamedTuple):
    """Some categories, each with its variable, whose upper cut-points are wanted."""

    variables: Array
    categories: Array
    # The positions of the few that a factored draw keeps.
    kept: Array = np.empty(0, np.int64)


def cut_points(latent: Array, ordering: Ordering, cuts: Cuts) -> Array:
    """Return the middle of the latent gap above each of the categories."""
    rows = latent.reshape(ordering.cells.shape)
    return _cut_points(rows, ordering.cells, ordering.edges, ordering.offsets, *cuts[:2])


@kernel
def _cut_points(
    latent: Array, cells: Array, edges: Array, offsets: Array, variables: Array, categories: Array
) -> Array:
    cuts = np.empty(len(categories))
    for i in range(len(categories)):
        v = variables[i]
        cuts[i] = cut_point(latent[v], cells[v], edges[offsets[v] : offsets[v + 1]], categories[i])
    return cuts
