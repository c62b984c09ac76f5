"""The warp move: a piecewise-linear, increasing map of one variable's latent values.

A knot is the largest latent value of a chosen category. Cells between two knots keep their
relative position, and the cells beyond the outer knots keep their distance to them, so the
order is kept. A segment's width enters the Jacobian once for each of its cells but the knot.
"""

from math import exp, inf, log

import numpy as np
from numpy.random import Generator

from sktucker._compiled.kernels import ordered_routine, routine
from sktucker._sampling.latent.categories import category_top
from sktucker._sampling.latent.knots import draw_lower_shifts, draw_shifts, mirror_shifts
from sktucker._tensor.products import Array

_MAX_KNOTS = 32
_MAX_PASSES = 16
# About this many cells lie beyond the outer knots of a mirror.
_MIRROR_CELLS = 8


@routine
def warp(
    latent: Array, mean: Array, cells: Array, edges: Array, reflect: bool, rng: Generator
) -> None:
    """Draw or mirror the knots, and move the variable's cells with them."""
    categories = (
        _choose_mirror_categories(edges) if reflect else choose_fresh_categories(edges, rng)
    )
    knots, bounds, widths, powers = place_knots(latent, cells, edges, categories)
    if len(knots) == 0:
        return
    for power in powers:
        if reflect and power < 1:
            return
    quadratic = _quadratic(latent, mean, cells, bounds, knots)
    if reflect:
        shifts = mirror_shifts(widths, powers, quadratic, rng)
    else:
        shifts = draw_shifts(widths, powers, quadratic, n_passes(bounds), rng)
    move_cells(latent, cells, bounds, knots, shifts)


@routine
def warp_below_top(latent: Array, mean: Array, cells: Array, edges: Array, rng: Generator) -> None:
    """Draw the knots of a warp that leaves the largest value as it is."""
    chosen = choose_fresh_categories(edges, rng)
    categories = np.full(len(chosen) + 1, len(edges) - 2)
    for k in range(len(chosen)):
        categories[k] = chosen[k]
    knots, bounds, widths, powers = place_knots(latent, cells, edges, categories)
    if len(knots) > 1:
        quadratic = _quadratic(latent, mean, cells, bounds, knots)
        shifts = draw_lower_shifts(widths, powers, quadratic, len(chosen), n_passes(bounds), rng)
        top = cells[edges[-1] - 1]
        move_cells(latent, cells, bounds, knots, shifts)
        latent[top] = knots[-1]


@routine
def _choose_mirror_categories(edges: Array) -> Array:
    """A run of mirrors needs the same knots throughout, and many cells in each segment."""
    reach = log(max(edges[-1] / _MIRROR_CELLS, 2.0))
    return _choose_categories(edges, min(int(3 * reach), _MAX_KNOTS), reach, 0.5)


@routine
def choose_fresh_categories(edges: Array, rng: Generator) -> Array:
    """Knots that move from sweep to sweep, from the middle to the tails, leave nothing rigid."""
    reach = log(edges[-1]) ** rng.random()
    return _choose_categories(edges, min(4 + edges[-1] // 8, _MAX_KNOTS), reach, rng.random())


@routine
def place_knots(
    latent: Array, cells: Array, edges: Array, categories: Array
) -> tuple[Array, Array, Array, Array]:
    """Return the knots, or none if two coincide, and the segments' bounds, widths and powers.

    Segment k holds cells[bounds[k]:bounds[k + 1]] and ends at knot k. The last is the top tail.
    """
    n_knots = len(categories)
    knots, bounds = np.empty(n_knots), np.empty(n_knots + 2, np.int64)
    bounds[0], bounds[-1] = 0, edges[-1]
    for k in range(n_knots):
        knots[k], bounds[k + 1] = (
            category_top(latent, cells, edges, categories[k]),
            edges[categories[k] + 1],
        )
    widths, powers = np.empty(max(n_knots - 1, 0)), np.empty(max(n_knots - 1, 0))
    for k in range(n_knots - 1):
        widths[k], powers[k] = knots[k + 1] - knots[k], bounds[k + 2] - bounds[k + 1] - 1
        if widths[k] <= 0:
            return np.empty(0), bounds, widths, powers
    return knots, bounds, widths, powers


@routine
def n_passes(bounds: Array) -> int:
    """The passes over the knots should cost less than the pass over the cells that set them up."""
    n_knots = len(bounds) - 2
    return min(2 + bounds[-1] // (8 * n_knots), _MAX_PASSES) if n_knots > 1 else 0


@ordered_routine
def move_cells(latent: Array, cells: Array, bounds: Array, knots: Array, shifts: Array) -> None:
    """Shift the knots, and every observed cell with them."""
    n_knots = len(knots)
    for k in range(n_knots + 1):
        below, above = max(k - 1, 0), min(k, n_knots - 1)
        origin, start, end = (
            knots[below],
            knots[below] + shifts[below],
            knots[above] + shifts[above],
        )
        gradient = (end - start) / (knots[above] - origin) if above > below else 1.0
        # The cap keeps rounding from lifting a cell past the next segment.
        cap = end if k < n_knots else inf
        for position in range(bounds[k], bounds[k + 1]):
            latent[cells[position]] = min(
                start + gradient * (latent[cells[position]] - origin), cap
            )


@routine
def _choose_categories(edges: Array, n_knots: int, reach: float, phase: float) -> Array:
    """Choose the knots' categories: all but the highest, or if they are too many, a grid of them.

    The choice never looks at the latent values. The grid's ranks are evenly spaced in log odds
    between -reach and reach, and ``phase`` places each within its step.
    """
    n_gaps = len(edges) - 2
    categories, count, category = np.empty(n_knots, np.int64), 0, 0
    if n_gaps <= n_knots:
        for k in range(n_gaps):
            categories[k] = k
        return categories[:n_gaps]
    for k in range(n_knots):
        position = edges[-1] / (1 + exp(reach * (1 - 2 * (k + phase) / n_knots)))
        last = n_gaps - 1
        while category < last:
            middle = (category + last) // 2
            category, last = (
                (middle + 1, last) if edges[middle + 1] < position else (category, middle)
            )
        if count == 0 or category > categories[count - 1]:
            categories[count] = category
            count += 1
    return categories[:count]


@routine
def _quadratic(latent: Array, mean: Array, cells: Array, bounds: Array, knots: Array) -> Array:
    """Return the likelihood's gradient in the knots, and its precision's two diagonals.

    Row 2 holds the coupling of each knot to the next.
    """
    n_knots = len(knots)
    terms = np.zeros((3, n_knots))
    for k in range(n_knots + 1):
        below, above = max(k - 1, 0), min(k, n_knots - 1)
        origin = knots[below]
        per_width = 1 / (knots[above] - origin) if above > below else 0.0
        natural = upper_natural = weight = weight_squared = 0.0
        for position in range(bounds[k], bounds[k + 1]):
            cell = cells[position]
            upper, gap = (latent[cell] - origin) * per_width, mean[cell] - latent[cell]
            natural += gap
            upper_natural += gap * upper
            weight += upper
            weight_squared += upper * upper
        terms[0, below] += natural - upper_natural
        terms[0, above] += upper_natural
        terms[1, below] += bounds[k + 1] - bounds[k] - 2 * weight + weight_squared
        terms[1, above] += weight_squared
        terms[2, below] += weight - weight_squared
    return terms
