"""Metropolis moves of a mode's scales in pairs that keep their product."""

from math import exp, sqrt

import numpy as np
from numpy.random import Generator

from sktucker._compiled.kernels import Handle, handle, kernel, ordered_routine
from sktucker._sampling.terms.series import Whitener
from sktucker._sampling.tucker.weight import Weight, change_rows, log_weight, paired_cholesky
from sktucker._tensor.products import Array

# For each round of pairs, the length of the cheap walk that makes a proposal. The short one gets
# through where the weight is steep.
_WALKS = 12, 12, 12, 2
# A pair replaces its own rows of the free factor and, along the serial mode, the two after them.
_MOST_CHANGED_ROWS = 8


def move_pairs(
    quadratic: Array,
    sizes: Array,
    factor: Array,
    whitener: Whitener,
    weight: Weight,
    moving: Array,
    rng: Generator,
) -> Array:
    """Return what to divide each scale by: 1 + d, where d is zero but for the ``moving`` slices.

    Half the residual sum of squares has the gradient, curvature and coupling to the slice before,
    in d, of the rows of ``quadratic``. A divisor enters the Jacobian once for each of its slice's
    ``sizes`` cells. ``factor`` is the unwhitened free factor, whose weight also counts.
    """
    free = whitener.apply(factor)
    orders = rng.permuted(np.tile(moving, (len(_WALKS), 1)), axis=1)
    bands, cholesky = (whitener.diagonal, whitener.below), paired_cholesky(free @ free.T, weight)
    return _move_pairs(
        orders, quadratic, sizes, factor.T.copy(), bands, cholesky, weight, handle(rng)
    )


@kernel
def _move_pairs(
    orders: Array,
    quadratic: Array,
    sizes: Array,
    series: Array,
    whitener: tuple[Array, Array],
    cholesky: Array,
    weight: Weight,
    source: Handle,
) -> Array:
    """Propose by a walk that is reversible for the residuals alone, and accept by the weight."""
    rng, divisors, trial = source.rng, np.ones(len(series)), np.ones(len(series))
    density, changed = log_weight(cholesky, weight), cholesky.copy()
    rows = np.empty((_MOST_CHANGED_ROWS, 2, len(cholesky)))
    for lap, n_steps in enumerate(_WALKS):
        for pair in range(orders.shape[1] // 2):
            i, j = orders[lap, 2 * pair], orders[lap, 2 * pair + 1]
            ratio = _walk(quadratic, divisors, i, j, sizes[i] - sizes[j], n_steps, rng)
            trial[i], trial[j] = divisors[i] * ratio, divisors[j] / ratio
            n_added, count = _changed_rows(series, whitener, (trial, divisors), i, j, rows)
            proposed = change_rows(cholesky, rows[:count], n_added, weight, changed)
            if proposed - density > -rng.standard_exponential():
                cholesky, changed, density = changed, cholesky, proposed
                divisors[i], divisors[j] = trial[i], trial[j]
            else:
                trial[i], trial[j] = divisors[i], divisors[j]
    return divisors


@ordered_routine
def _walk(
    quadratic: Array, divisors: Array, i: int, j: int, power: float, n_steps: int, rng: Generator
) -> float:
    """Walk on the log of a ratio that multiplies slice i's divisor and divides slice j's."""
    # The move keeps this product, so a step sized by it is symmetric.
    curvature = sqrt(quadratic[1, i] * quadratic[1, j]) * divisors[i] * divisors[j]
    step, ratio = min(1.4 / sqrt(curvature), 1.0), 1.0
    residual_squares = _residual_squares(quadratic, divisors, i, j, ratio)
    for _ in range(n_steps):
        change = step * rng.standard_normal()
        trial = ratio * exp(change)
        proposed = _residual_squares(quadratic, divisors, i, j, trial)
        if proposed - residual_squares - power * change < rng.standard_exponential():
            ratio, residual_squares = trial, proposed
    return ratio


@ordered_routine
def _residual_squares(quadratic: Array, divisors: Array, i: int, j: int, ratio: float) -> float:
    """Return a pair's part of half the residual sum of squares, after a move by the ratio."""
    total, first, second = 0.0, divisors[i] * ratio - 1, divisors[j] / ratio - 1
    for k, other, change in (i, j, first), (j, i, second):
        gradient = quadratic[0, k] + quadratic[1, k] * change / 2
        if k > 0 and k - 1 != other:
            gradient += quadratic[2, k] * (divisors[k - 1] - 1)
        if k + 1 < len(divisors) and k + 1 != other:
            gradient += quadratic[2, k + 1] * (divisors[k + 1] - 1)
        total += gradient * change
    if abs(i - j) == 1:
        total += quadratic[2, max(i, j)] * first * second
    return total


@ordered_routine
def _changed_rows(
    series: Array,
    whitener: tuple[Array, Array],
    divisors: tuple[Array, Array],
    i: int,
    j: int,
    rows: Array,
) -> tuple[int, int]:
    """Write the whitened rows that a pair's new divisors add to X' X, and then those they remove.

    Return the number of the first, and of all.
    """
    (diagonal, below), n_added, count = whitener, 0, 0
    for own, other in divisors, divisors[::-1]:
        n_added = count
        for position, t in enumerate((i, j, i + 1, j + 1)):
            if position >= 2 and (t in (i, j) or t == len(series) or below[t] == 0):
                continue
            now, before = diagonal[t] * own[t], below[t] * own[t - 1]
            if below[t] == 0:
                # A row that only grows or shrinks needs one change, and not two.
                if own[t] <= other[t]:
                    continue
                now = diagonal[t] * sqrt(own[t] ** 2 - other[t] ** 2)
            for k in range(series.shape[1]):
                rows[count, 0, k] = now * series[t, k] + before * series[t - 1, k]
            count += 1
    return n_added, count
