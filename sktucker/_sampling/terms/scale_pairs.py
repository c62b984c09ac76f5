"""Metropolis moves of a mode's scales in pairs that keep their product."""

from math import exp, sqrt

import numpy as np
from numpy.random import Generator

from sktucker._compiled.kernels import Handle, handle, kernel, routine
from sktucker._sampling.terms.series import Whitener
from sktucker._sampling.tucker.frame import Weight, add_outer, log_weight
from sktucker._tensor.products import Array

# For each round of pairs, the length of the cheap walk that makes a proposal. The short one gets
# through where the weight is steep.
_WALKS = 12, 12, 12, 2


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
    series = factor.T.copy(), whitener.diagonal, whitener.below
    return _move_pairs(orders, quadratic, sizes, *series, free @ free.T, weight, handle(rng))


@kernel
def _move_pairs(
    orders: Array,
    quadratic: Array,
    sizes: Array,
    rows: Array,
    diagonal: Array,
    below: Array,
    gram: Array,
    weight: Weight,
    source: Handle,
) -> Array:
    """Propose by a walk that is reversible for the residuals alone, and accept by the weight."""
    rng, divisors, density = source.rng, np.ones(len(rows)), log_weight(gram, weight)
    for lap, n_steps in enumerate(_WALKS):
        for pair in range(orders.shape[1] // 2):
            i, j = orders[lap, 2 * pair], orders[lap, 2 * pair + 1]
            old = divisors[i], divisors[j]
            ratio = _walk(quadratic, divisors, i, j, sizes[i] - sizes[j], n_steps, rng)
            changed = gram.copy()
            _add_rows(changed, rows, divisors, diagonal, below, i, j, -1.0)
            divisors[i], divisors[j] = old[0] * ratio, old[1] / ratio
            _add_rows(changed, rows, divisors, diagonal, below, i, j, 1.0)
            proposed = log_weight(changed, weight)
            if proposed - density > -rng.standard_exponential():
                gram, density = changed, proposed
            else:
                divisors[i], divisors[j] = old
    return divisors


@routine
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


@routine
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


@routine
def _add_rows(
    gram: Array,
    rows: Array,
    divisors: Array,
    diagonal: Array,
    below: Array,
    i: int,
    j: int,
    sign: float,
) -> None:
    """Add to X' X, or take from it, the whitened rows that a pair's divisors reach."""
    row = np.empty(len(gram))
    for position, t in enumerate((i, j, i + 1, j + 1)):
        if position >= 2 and (t in (i, j) or t == len(rows) or below[t] == 0):
            continue
        # Before the first row, the weight is zero.
        now, before = diagonal[t] * divisors[t], below[t] * divisors[t - 1]
        for k in range(len(row)):
            row[k] = now * rows[t, k] + before * rows[t - 1, k]
        add_outer(gram, row, sign)
