"""Moves of a warp's knots under their conditional law.

The log density of the knots' shifts s is gradient @ s - s @ precision @ s / 2, from the normal
likelihood, plus the Jacobian: the sum of powers * log(width) over the segments between knots.
``quadratic`` holds the gradient, the precision's diagonal, and each knot's coupling to the next.
"""

from math import inf, log, log1p, sqrt

import numpy as np
from numpy.random import Generator

from sktucker._compiled.kernels import ordered_routine, routine
from sktucker._sampling.vectors import inner
from sktucker._tensor.products import Array

_MAX_NEWTON_STEPS = 100


@routine
def draw_shifts(
    widths: Array, powers: Array, quadratic: Array, n_passes: int, rng: Generator
) -> Array:
    """Move the knots one at a time by Metropolis, then all together by an exact normal draw."""
    gradient, diagonal, coupling = quadratic[0], quadratic[1], quadratic[2]
    n_knots = len(gradient)
    shifts = draw_lower_shifts(widths, powers, quadratic, n_knots, n_passes, rng)
    slope = precision = 0.0
    for k in range(n_knots):
        row = diagonal[k] + coupling[k] + (coupling[k - 1] if k > 0 else 0.0)
        slope += gradient[k] - row * shifts[k]
        precision += row
    common = slope / precision + rng.standard_normal() / sqrt(precision)
    for k in range(n_knots):
        shifts[k] += common
    return shifts


@routine
def draw_lower_shifts(
    widths: Array, powers: Array, quadratic: Array, n_moving: int, n_passes: int, rng: Generator
) -> Array:
    """Move the first so many knots, one at a time, by Metropolis."""
    gradient, diagonal, coupling = quadratic[0], quadratic[1], quadratic[2]
    shifts = np.zeros(len(gradient))
    for _ in range(n_passes):
        for k in range(n_moving):
            slope = gradient[k] - diagonal[k] * shifts[k]
            if k > 0:
                slope -= coupling[k - 1] * shifts[k - 1]
            if k < len(shifts) - 1:
                slope -= coupling[k] * shifts[k + 1]
            shifts[k] += _step(k, shifts, widths, powers, slope, diagonal[k], rng)
    return shifts


@routine
def draw_coupled_shifts(
    widths: Array, powers: Array, gradient: Array, precision: Array, n_passes: int, rng: Generator
) -> Array:
    """Do as `draw_shifts` does, for a full precision matrix."""
    shifts = np.zeros(len(gradient))
    for _ in range(n_passes):
        for k in range(len(shifts)):
            slope = gradient[k] - inner(precision[k], shifts)
            shifts[k] += _step(k, shifts, widths, powers, slope, precision[k, k], rng)
    slope = total = 0.0
    for k in range(len(shifts)):
        slope += gradient[k] - inner(precision[k], shifts)
        total += precision[k].sum()
    common = slope / total + rng.standard_normal() / sqrt(total)
    for k in range(len(shifts)):
        shifts[k] += common
    return shifts


@ordered_routine
def _step(
    k: int,
    shifts: Array,
    widths: Array,
    powers: Array,
    slope: float,
    curvature: float,
    rng: Generator,
) -> float:
    """Return one knot's Metropolis step, which is zero if it is refused."""
    under, over, n_under, n_over = inf, inf, 0.0, 0.0
    if k > 0:
        under, n_under = widths[k - 1] + shifts[k] - shifts[k - 1], powers[k - 1]
    if k < len(shifts) - 1:
        over, n_over = widths[k] + shifts[k + 1] - shifts[k], powers[k]
    # Steps of about twice the knot's conditional standard deviation.
    forth = (curvature + n_under / under**2 + n_over / over**2) / 4
    step = rng.standard_normal() / sqrt(forth)
    if not -under < step < over:
        return 0.0
    back = (curvature + n_under / (under + step) ** 2 + n_over / (over - step) ** 2) / 4
    jacobian = n_under * log1p(step / under) + n_over * log1p(-step / over)
    proposal = (log(back / forth) - (back - forth) * step**2) / 2
    gain = step * (slope - curvature * step / 2) + jacobian + proposal
    return step if gain > -rng.standard_exponential() else 0.0


@routine
def mirror_shifts(widths: Array, powers: Array, quadratic: Array, rng: Generator) -> Array:
    """Mirror the knots about their mode, as a Metropolis proposal. Powers must be at least 1.

    The mode does not depend on where the knots are, so the mirror is its own inverse.
    """
    shifts = _mode(widths, powers, quadratic)
    gain = 0.0
    for k in range(len(shifts)):
        shifts[k] *= 2
        gain += shifts[k] * (quadratic[0, k] - quadratic[1, k] * shifts[k] / 2)
        if k > 0:
            stretch = (shifts[k] - shifts[k - 1]) / widths[k - 1]
            jacobian = powers[k - 1] * log1p(stretch) if stretch > -1 else -inf
            gain += jacobian - quadratic[2, k - 1] * shifts[k] * shifts[k - 1]
    return shifts if gain > -rng.standard_exponential() else np.zeros(len(shifts))


@routine
def _mode(widths: Array, powers: Array, quadratic: Array) -> Array:
    """Find the most probable shifts by Newton's method."""
    n_knots = quadratic.shape[1]
    shifts, slopes, pivots, links = (
        np.zeros(n_knots),
        np.zeros(n_knots),
        np.zeros(n_knots),
        np.zeros(n_knots),
    )
    for _ in range(_MAX_NEWTON_STEPS):
        for k in range(n_knots):
            slopes[k], pivots[k] = quadratic[0, k] - quadratic[1, k] * shifts[k], quadratic[1, k]
        for k in range(n_knots - 1):
            width = widths[k] + shifts[k + 1] - shifts[k]
            push, stiffness = powers[k] / width, powers[k] / width**2
            slopes[k] -= quadratic[2, k] * shifts[k + 1] + push
            pivots[k] += stiffness
            links[k] = quadratic[2, k] - stiffness
            # Row k is now complete, so eliminate it from the next.
            slopes[k + 1] += push - quadratic[2, k] * shifts[k] - links[k] / pivots[k] * slopes[k]
            pivots[k + 1] += stiffness - links[k] ** 2 / pivots[k]
        decrement = step = 0.0
        for k in range(n_knots):
            decrement += slopes[k] ** 2 / pivots[k]
        # The density is self-concordant, so a step damped like this keeps every width positive.
        damping = 1 / (1 + sqrt(decrement)) if decrement > 0.25 else 1.0
        for k in range(n_knots - 1, -1, -1):
            step = (slopes[k] - links[k] * step) / pivots[k]
            shifts[k] += damping * step
        if decrement < 1e-14:
            return shifts
    return np.zeros(n_knots)
