"""The update of the whole latent array under the rank likelihood."""

from math import sqrt

import numpy as np
from numpy.random import Generator

from sktucker._sampling.compiled import (
    Handle,
    handle,
    kernel,
    summing_routine,
)
from sktucker._sampling.levels import cut_point, draw_levels, reflect_levels
from sktucker._sampling.ordering import Ordering
from sktucker._sampling.state import State
from sktucker._sampling.warp import warp
from sktucker._tensor.products import Array, blocks, matrix_pair, thin_product

# What an over-relaxed sweep does with a variable. The cells of a continuous one are too hemmed in
# to mirror, so they are drawn. For a sparse one, a mirrored shift does as well as a whole warp.
_CONTINUOUS, _TIED, _SPARSE = range(3)
_TIED_CELLS_A_LEVEL = 3
_SPARSE_SHARE = 0.9


def update_latent(
    state: State, latent: Array, ordering: Ordering, reflect: bool, rng: Generator
) -> None:
    """Return to unit noise, then move each variable's latent values given the mean.

    The order does not change with the scale. So drawing a noise variance under the prior
    1 / sigma, as the Gaussian sweep just did, and dividing by its root here is the scale move:
    a generalised Gibbs step on the group of rescalings.
    """
    left, right = matrix_pair(state.core, state.factors)
    scale = 1 / sqrt(state.noise_variance)
    state.core, state.noise_variance, state.sum_of_squares = scale * state.core, 1.0, 0.0
    n_variables, n_cells = ordering.cells.shape
    latent = latent.reshape(n_variables, n_cells)
    rows = len(left) // n_variables
    n_observed, n_levels = ordering.n_observed(), np.diff(ordering.offsets) - 1
    kinds = np.where(n_observed >= _TIED_CELLS_A_LEVEL * n_levels, _TIED, _CONTINUOUS)
    kinds[ordering.largest >= _SPARSE_SHARE * n_observed] = _SPARSE
    # A few variables at a time, so that they and their mean stay in cache.
    for group in blocks(n_variables, n_cells, cells=2**18):
        block = latent[group]
        mean = thin_product(left[group.start * rows : group.stop * rows], right).reshape(
            block.shape
        )
        order = ordering.cells[group], ordering.edges, ordering.offsets[group.start :]
        total = _update_variables(block, mean, *order, kinds[group], reflect, scale, handle(rng))
        state.sum_of_squares += total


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
    """Move and rescale each variable, and return the sum of squares."""
    total = 0.0
    for v in range(len(latents)):
        latent, mean, own_edges = latents[v], means[v], edges[offsets[v] : offsets[v + 1]]
        mirror_cells = reflect and kinds[v] != _CONTINUOUS
        if mirror_cells:
            reflect_levels(latent, mean, cells[v], own_edges)
        if reflect and kinds[v] == _SPARSE:
            # Mirrors need no unit noise, so the rescaling can share their last pass.
            total += _map(latent, scale, 2 * _average_gap(latent, mean))
            continue
        _map(latent, scale, 0.0)
        _map(mean, scale, 0.0)
        if not mirror_cells:
            draw_levels(latent, mean, cells[v], own_edges, source.rng)
        warp(latent, mean, cells[v], own_edges, reflect, source.rng)
        total += _map(latent, 1.0, 0.0)
    return total


@summing_routine
def _average_gap(latent: Array, mean: Array) -> float:
    """Return the conditional mean of a shift of a whole variable, cut-points and all."""
    gap = 0.0
    for cell in range(len(latent)):
        gap += mean[cell] - latent[cell]
    return gap / len(latent)


@summing_routine
def _map(values: Array, scale: float, shift: float) -> float:
    """Shift and then scale values in place, and return their sum of squares."""
    total = 0.0
    for cell in range(len(values)):
        values[cell] = scale * (values[cell] + shift)
        total += values[cell] * values[cell]
    return total


@kernel
def cut_points(
    latent: Array, cells: Array, edges: Array, offsets: Array, variables: Array, levels: Array
) -> Array:
    """Return the cut-point above each of the given levels of the given variables."""
    cuts = np.empty(len(levels))
    for i in range(len(levels)):
        v = variables[i]
        cuts[i] = cut_point(latent[v], cells[v], edges[offsets[v] : offsets[v + 1]], levels[i])
    return cuts
