"""The warp move: a piecewise-linear, increasing map of one variable's latent values.

A knot is the largest latent value of a chosen level. Cells between two knots keep their
relative position, and the cells beyond the outer knots keep their distance to them, so the
order is kept. Given those, the knots' log density is a tridiagonal quadratic, from the normal
likelihood, plus the Jacobian (cells in a segment - 1) * log(its width).
"""

from math import exp, inf, log, log1p, sqrt

import numpy as np
from numpy.random import Generator

from sktucker._sampling.compiled import (
    routine,
)
from sktucker._sampling.levels import level_top
from sktucker._tensor.products import Array

_MAX_KNOTS = 16
_MAX_PASSES = 16


@routine
def warp(latent: Array, mean: Array, cells: Array, edges: Array, rng: Generator) -> None:
    """Move the knots under their conditional law, and the variable's cells with them."""
    levels = _choose_levels(edges, rng)
    n_knots = len(levels)
    if n_knots == 0:
        return
    # Segment k holds cells[bounds[k]:bounds[k + 1]] and ends at knot k. The last is the top tail.
    knots, bounds = np.empty(n_knots), np.empty(n_knots + 2, np.int64)
    bounds[0], bounds[-1] = 0, edges[-1]
    for k in range(n_knots):
        knots[k], bounds[k + 1] = level_top(latent, cells, edges, levels[k]), edges[levels[k] + 1]
        if k > 0 and knots[k] <= knots[k - 1]:
            return
    quadratic = _quadratic(latent, mean, cells, bounds, knots)
    shifts = _draw_shifts(knots, bounds, quadratic, rng)
    for k in range(n_knots + 1):
        below, above = max(k - 1, 0), min(k, n_knots - 1)
        origin, start, end = (
            knots[below],
            knots[below] + shifts[below],
            knots[above] + shifts[above],
        )
        slope = (end - start) / (knots[above] - origin) if above > below else 1.0
        # The cap keeps rounding from lifting a cell past the next segment.
        cap = end if k < n_knots else inf
        for position in range(bounds[k], bounds[k + 1]):
            latent[cells[position]] = min(start + slope * (latent[cells[position]] - origin), cap)


@routine
def _choose_levels(edges: Array, rng: Generator) -> Array:
    """Choose the knots' levels: all but the highest, or if they are many, some at random.

    The choice never looks at the latent values. Ranks are evenly spaced in log odds, to reach
    into the tails, and move from sweep to sweep, so that no stretch stays rigid.
    """
    n_gaps = len(edges) - 2
    levels, count = np.empty(_MAX_KNOTS, np.int64), 0
    if n_gaps <= _MAX_KNOTS:
        for level in range(n_gaps):
            levels[level] = level
        return levels[: max(n_gaps, 0)]
    reach, phase, level = log(edges[-1]), rng.random(), 0
    for k in range(_MAX_KNOTS):
        position = edges[-1] / (1 + exp(reach * (1 - 2 * (k + phase) / _MAX_KNOTS)))
        last = n_gaps - 1
        while level < last:
            middle = (level + last) // 2
            level, last = (middle + 1, last) if edges[middle + 1] < position else (level, middle)
        if count == 0 or level > levels[count - 1]:
            levels[count] = level
            count += 1
    return levels[:count]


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
        pull = upper_pull = weight = weight_squared = 0.0
        for position in range(bounds[k], bounds[k + 1]):
            cell = cells[position]
            upper, gap = (latent[cell] - origin) * per_width, mean[cell] - latent[cell]
            pull += gap
            upper_pull += gap * upper
            weight += upper
            weight_squared += upper * upper
        terms[0, below] += pull - upper_pull
        terms[0, above] += upper_pull
        terms[1, below] += bounds[k + 1] - bounds[k] - 2 * weight + weight_squared
        terms[1, above] += weight_squared
        terms[2, below] += weight - weight_squared
    return terms


@routine
def _draw_shifts(knots: Array, bounds: Array, quadratic: Array, rng: Generator) -> Array:
    """Move the knots one at a time by Metropolis, then all together by an exact normal draw."""
    n_knots = len(knots)
    gradient, diagonal, coupling = quadratic[0], quadratic[1], quadratic[2]
    shifts = np.zeros(n_knots)
    # The passes should cost less than the pass over the cells that set them up.
    n_passes = min(2 + bounds[-1] // (8 * n_knots), _MAX_PASSES) if n_knots > 1 else 0
    for _ in range(n_passes):
        for k in range(n_knots):
            slope = gradient[k] - diagonal[k] * shifts[k]
            under, over, n_under, n_over = inf, inf, 0, 0
            if k > 0:
                slope -= coupling[k - 1] * shifts[k - 1]
                under = knots[k] - knots[k - 1] + shifts[k] - shifts[k - 1]
                n_under = bounds[k + 1] - bounds[k] - 1
            if k < n_knots - 1:
                slope -= coupling[k] * shifts[k + 1]
                over = knots[k + 1] - knots[k] + shifts[k + 1] - shifts[k]
                n_over = bounds[k + 2] - bounds[k + 1] - 1
            precision = _precision(diagonal[k], n_under, under, n_over, over)
            step = rng.standard_normal() / sqrt(precision)
            if -under < step < over:
                back = _precision(diagonal[k], n_under, under + step, n_over, over - step)
                jacobian = n_under * log1p(step / under) + n_over * log1p(-step / over)
                proposal = (log(back / precision) - (back - precision) * step**2) / 2
                gain = step * (slope - diagonal[k] * step / 2) + jacobian + proposal
                if gain > -rng.standard_exponential():
                    shifts[k] += step
    slope = 0.0
    for k in range(n_knots):
        slope += gradient[k] - (diagonal[k] + coupling[k]) * shifts[k]
        if k > 0:
            slope -= coupling[k - 1] * shifts[k]
    common = slope / bounds[-1] + rng.standard_normal() / sqrt(bounds[-1])
    for k in range(n_knots):
        shifts[k] += common
    return shifts


@routine
def _precision(diagonal: float, n_under: int, under: float, n_over: int, over: float) -> float:
    """Return the precision of a knot's proposal: steps of about twice its conditional sd."""
    return (diagonal + n_under / under**2 + n_over / over**2) / 4
