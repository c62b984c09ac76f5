"""The update of the latent values behind an order, when their noise is AR(1) in memory order.

Cells are flat indices into the whole array, whose last mode is the serial one. The noise's
precision matrix is tridiagonal, so a cell depends on the others through its two neighbours.
"""

from math import inf
from typing import Any

import numpy as np
from numpy.random import Generator

from sktucker._compiled.kernels import Handle, handle, kernel, ordered_routine, routine
from sktucker._sampling.latent.categories import ceiling
from sktucker._sampling.latent.knots import draw_coupled_shifts
from sktucker._sampling.latent.ordering import CONTINUOUS, NARROW, SPARSE, Ordering
from sktucker._sampling.latent.warp import (
    choose_fresh_categories,
    move_cells,
    n_passes,
    place_knots,
)
from sktucker._sampling.laws.truncated_normal import draw_truncated_normal
from sktucker._tensor.products import Array

# A warp costs several times as much as a pass of mirrors.
_WARP_EVERY, _WARP_SPARSE_EVERY = 2, 10


def update_serial_latent(
    latent: Array,
    mean: Array,
    cells: Array,
    is_by_time: bool,
    ordering: Ordering,
    precision: tuple[Array, Array],
    reflect: bool,
    number: int,
    rng: Generator,
) -> None:
    """Move each observed cell within its category's bounds and, in some sweeps, warp its variable.

    ``cells`` are the ordering's, as flat indices. The variables are runs of rows, or else the
    times. ``precision`` holds the diagonal, and each time's coupling to the one before.
    """
    diagonal, coupling = precision
    # By time: the weights of the two neighbours' noise, the conditional sd, and the precision.
    table = np.column_stack(
        [-coupling / diagonal, -np.roll(coupling, -1) / diagonal, diagonal**-0.5, diagonal]
    )
    arrays = latent.reshape(-1), mean.reshape(-1), cells, ordering.edges, ordering.offsets
    warped = number % np.where(ordering.kinds == SPARSE, _WARP_SPARSE_EVERY, _WARP_EVERY) == 0
    _update_variables(*arrays, table, ordering.kinds, reflect, warped, is_by_time, handle(rng))


@kernel
def _update_variables(
    latent: Array,
    mean: Array,
    cells: Array,
    edges: Array,
    offsets: Array,
    table: Array,
    kinds: Array,
    reflect: bool,
    warped: Array,
    is_by_time: bool,
    source: Handle,
) -> None:
    # Where each cell of the variable being warped lies among its knots, and NaN for other cells.
    places = np.full(len(latent) + 1 if warped.any() else 0, np.nan)
    for v in range(len(cells)):
        own = edges[offsets[v] : offsets[v + 1]]
        if not (reflect and kinds[v] == NARROW):
            mirror = reflect and kinds[v] != CONTINUOUS
            _move_categories(latent, mean, cells[v], own, table, mirror, source.rng)
        if warped[v]:
            run = v, len(latent), len(cells)
            if not is_by_time:
                run = v * cells.shape[1], (v + 1) * cells.shape[1], 1
            _warp(latent, mean, cells[v], own, run, table, places, source.rng)


@ordered_routine
def _centre(latent: Array, mean: Array, cell: Any, weights: Array) -> float:
    """Return a cell's expectation given all others. Past either end, the weight is zero."""
    before, after = np.uint32(max(cell - 1, 0)), np.uint32(min(cell + 1, len(latent) - 1))
    natural = weights[0] * (latent[before] - mean[before]) + weights[1] * (
        latent[after] - mean[after]
    )
    return mean[np.uint32(cell)] + natural


@ordered_routine
def _move_categories(
    latent: Array,
    mean: Array,
    cells: Array,
    edges: Array,
    table: Array,
    mirror: bool,
    rng: Generator,
) -> None:
    """Draw each cell between the adjacent categories, or mirror it unless that breaks the order."""
    low, length = -inf, np.uint32(len(table))
    for category in range(len(edges) - 1):
        high, top = ceiling(latent, cells, edges, category), low
        for position in range(edges[category], edges[category + 1]):
            cell = cells[position]
            weights = table[cell % length]
            centre, sd, value = (
                _centre(latent, mean, np.int64(cell), weights),
                weights[2],
                latent[cell],
            )
            if mirror:
                image = 2 * centre - value
                value = image if (low < image) & (image < high) else value
            else:
                step = draw_truncated_normal((low - centre) / sd, (high - centre) / sd, rng)
                value = min(max(centre + sd * step, low), high)
            latent[cell], top = value, max(top, value)
        low = top


@routine
def _warp(
    latent: Array,
    mean: Array,
    cells: Array,
    edges: Array,
    run: tuple[int, int, int],
    table: Array,
    places: Array,
    rng: Generator,
) -> None:
    """Draw the warp's knots. Neighbours in time may lie far apart, so all knots are coupled.

    ``run`` is the range of the variable's flat indices.
    """
    knots, bounds, widths, powers = place_knots(
        latent, cells, edges, choose_fresh_categories(edges, rng)
    )
    if len(knots) == 0:
        return
    for k in range(len(knots) + 1):
        below, above = max(k - 1, 0), min(k, len(knots) - 1)
        per_width = 1 / widths[below] if above > below else 0.0
        for cell in cells[bounds[k] : bounds[k + 1]]:
            places[cell] = below + (latent[cell] - knots[below]) * per_width
    gradient, precision = _quadratic(latent, mean, run, table, places, len(knots))
    shifts = draw_coupled_shifts(widths, powers, gradient, precision, n_passes(bounds), rng)
    move_cells(latent, cells, bounds, knots, shifts)
    for cell in range(*run):
        places[cell] = np.nan


@routine
def _quadratic(
    latent: Array, mean: Array, run: tuple[int, int, int], table: Array, places: Array, n_knots: int
) -> tuple[Array, Array]:
    """Return the likelihood's gradient in the knots, and its precision.

    A cell at the place k + f moves by 1 - f times knot k's shift, and f times the next one's.
    """
    gradient, half = np.zeros(n_knots + 1), np.zeros((n_knots + 1, n_knots + 1))
    _add_cells(latent, mean, run, table, places, gradient, half)
    precision = np.empty((n_knots, n_knots))
    for i in range(n_knots):
        for j in range(n_knots):
            precision[i, j] = half[i, j] + half[j, i]
    return gradient[:n_knots], precision


@ordered_routine
def _add_cells(
    latent: Array,
    mean: Array,
    run: tuple[int, int, int],
    table: Array,
    places: Array,
    gradient: Array,
    half: Array,
) -> None:
    """Add each cell's part of the gradient, and of the precision's half."""
    # In memory order, since the cells' own order would wait on each read.
    t, length = run[0] % len(table), len(table)
    for cell in range(*run):
        place, ahead, weights = places[np.uint64(cell)], places[np.uint64(cell + 1)], table[t]
        t = t + run[2] - (length if t + run[2] >= length else 0)
        if np.isnan(place):
            continue
        k = int(place)
        upper = place - k
        natural = weights[3] * (_centre(latent, mean, cell, weights) - latent[np.uint64(cell)])
        gradient[k] += natural * (1 - upper)
        gradient[k + 1] += natural * upper
        _couple(half, k, upper, place, weights[3] / 2)
        if weights[1] != 0 and not np.isnan(ahead):
            _couple(half, k, upper, ahead, -weights[1] * weights[3])


@ordered_routine
def _couple(half: Array, k: int, upper: float, place: float, strength: float) -> None:
    j = int(place)
    other = place - j
    half[k, j] += strength * (1 - upper) * (1 - other)
    half[k, j + 1] += strength * (1 - upper) * other
    half[k + 1, j] += strength * upper * (1 - other)
    half[k + 1, j + 1] += strength * upper * other
