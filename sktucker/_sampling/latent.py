"""The update of the whole latent array under the rank likelihood."""

from math import sqrt

import numpy as np
from numpy.random import Generator

from sktucker._sampling.compiled import kernel, summing_kernel
from sktucker._sampling.levels import cut_point, draw_levels, reflect_levels
from sktucker._sampling.ordering import Ordering
from sktucker._sampling.state import State
from sktucker._sampling.warp import warp
from sktucker._tensor.products import Array, blocks, matrix_pair, sum_of_squares


def update_latent(
    state: State, latent: Array, ordering: Ordering, reflect: bool, rng: Generator
) -> None:
    """Return to unit noise, then move each variable's latent values given the mean.

    The order does not change with the scale. So drawing a noise variance under the prior
    1 / sigma, as the Gaussian sweep just did, and dividing by its root here is the scale move:
    a generalised Gibbs step on the group of rescalings.
    """
    scale = 1 / sqrt(state.noise_variance)
    state.core, state.noise_variance, state.sum_of_squares = scale * state.core, 1.0, 0.0
    n_variables, n_cells = ordering.cells.shape
    latent = latent.reshape(n_variables, n_cells)
    left, right = matrix_pair(state.core, state.factors)
    rows = len(left) // n_variables
    # A few variables at a time, so that they and their mean stay in cache.
    for group in blocks(n_variables, n_cells):
        block = latent[group]
        mean = (left[group.start * rows : group.stop * rows] @ right).reshape(block.shape)
        order = ordering.cells[group], ordering.edges, ordering.offsets[group.start :]
        block *= scale
        if reflect:
            _reflect_variables(block, mean, *order)
        else:
            _draw_variables(block, mean, *order, rng)
        state.sum_of_squares += sum_of_squares(block)


@kernel
def _draw_variables(
    latent: Array, mean: Array, cells: Array, edges: Array, offsets: Array, rng: Generator
) -> None:
    for v in range(len(latent)):
        own_edges = edges[offsets[v] : offsets[v + 1]]
        draw_levels(latent[v], mean[v], cells[v], own_edges, rng)
        warp(latent[v], mean[v], cells[v], own_edges, rng)


@kernel
def _reflect_variables(
    latent: Array, mean: Array, cells: Array, edges: Array, offsets: Array
) -> None:
    for v in range(len(latent)):
        reflect_levels(latent[v], mean[v], cells[v], edges[offsets[v] : offsets[v + 1]])
        _reflect_shift(latent[v], mean[v])


@summing_kernel
def _reflect_shift(latent: Array, mean: Array) -> None:
    """Mirror a variable's average residual about zero, which moves all its cut-points."""
    gap = 0.0
    for cell in range(len(latent)):
        gap += mean[cell] - latent[cell]
    shift = 2 * gap / len(latent)
    for cell in range(len(latent)):
        latent[cell] += shift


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
