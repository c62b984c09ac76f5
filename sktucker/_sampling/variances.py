"""The update of the shares, tau^2 and the noise variance, with the core integrated out.

An entry of the projected data is then N(0, noise_variance * (1 + its core variance)), and what
the projection leaves is pure noise. Conditioning on the core instead would trap a small share.
"""

from math import exp, inf, log

import numpy as np
from numpy.random import Generator

from sktucker._sampling.compiled import (
    MAX_TRIES,
    Handle,
    handle,
    kernel,
    routine,
    summing_routine,
)
from sktucker._sampling.slices import core_variances, gather
from sktucker._sampling.state import Prior, State
from sktucker._tensor.products import Array, sum_of_squares

# The slice sampler's bracket, on the log scale: wide enough for a component that is spare.
_BRACKET = 3.0
# The prior is cut off here so that data with no noise at all cannot overflow.
_MAX_TAU_SQUARED = 1e30


def update_variances(
    state: State, projection: Array, n_cells: int, prior: Prior, rng: Generator
) -> None:
    """Move the shares and tau^2 with the noise variance integrated out too, then draw it."""
    outside = max(state.sum_of_squares - sum_of_squares(projection), 0.0)
    noise_shape = prior.noise_shape + n_cells / 2
    constants = (prior.tau_shape, prior.tau_scale, noise_shape, 2 * prior.noise_scale + outside)
    squares, core_prior = (projection**2).ravel(), state.core_prior()[1:]
    state.tau_squared, misfit = _update_scales(
        squares, *core_prior, prior.heteroscedastic, constants, handle(rng)
    )
    state.noise_variance = misfit / (2 * rng.standard_gamma(noise_shape))


@kernel
def _update_scales(
    squares: Array,
    tau_squared: float,
    shares: Array,
    rank: Array,
    move_shares: bool,
    constants: tuple[float, float, float, float],
    source: Handle,
) -> tuple[float, float]:
    """Move each mode's shares in place, then tau^2. Returns it, and the misfit."""
    rng = source.rng
    first, before = 0, 1
    for mode in range(len(rank) + 1):
        # tau^2 is the one weight of a further mode, whose only slice is the whole core.
        whole = mode == len(rank)
        size = 1 if whole else rank[mode]
        if whole or (move_shares and size > 1):
            weights = np.empty(size)
            for row in range(size):
                weights[row] = tau_squared if whole else tau_squared * shares[first + row]
            observed = gather(squares, before, size)
            expected = gather(core_variances(tau_squared, shares, rank), before, size)
            misfit = _update_weights(weights, observed, expected, constants, rng)
            tau_squared = 0.0
            for weight in weights:
                tau_squared += weight
            for row in range(0 if whole else size):
                shares[first + row] = weights[row] / tau_squared
        first, before = first + size, before * size
    return tau_squared, misfit


@routine
def _update_weights(
    weights: Array,
    observed: Array,
    expected: Array,
    constants: tuple[float, float, float, float],
    rng: Generator,
) -> float:
    """Slice-sample the log of each weight, tau^2 times a share, given its slice's squares.

    Returns the misfit: twice the scale of the noise variance's inverse-gamma conditional.
    """
    rank = len(weights)
    misfits, log_dets = np.empty(rank), np.empty(rank)
    for row in range(rank):
        misfits[row], log_dets[row] = _slice_terms(observed[row], expected[row], 1.0)
    for row in range(rank):
        other_weight, other_misfit = 0.0, constants[3]
        for other in range(rank):
            if other != row:
                other_weight += weights[other]
                other_misfit += misfits[other]
        height = log(rng.random()) + _log_density(
            weights[row], other_weight, rank, other_misfit + misfits[row], log_dets[row], constants
        )
        low = -_BRACKET * rng.random()
        high = low + _BRACKET
        for _ in range(MAX_TRIES):
            step = low + (high - low) * rng.random()
            ratio = exp(step)
            misfit, log_det = _slice_terms(observed[row], expected[row], ratio)
            weight = ratio * weights[row]
            density = _log_density(
                weight, other_weight, rank, other_misfit + misfit, log_det, constants
            )
            if density >= height:
                weights[row], misfits[row] = weight, misfit
                break
            low, high = (step, high) if step < 0 else (low, step)
    return other_misfit + misfits[rank - 1]


@routine
def _log_density(
    weight: float,
    other_weight: float,
    rank: int,
    misfit: float,
    log_det: float,
    constants: tuple[float, float, float, float],
) -> float:
    """Return the log posterior density of a log weight, up to a constant."""
    tau_shape, tau_scale, noise_shape, _ = constants
    tau_squared = weight + other_weight
    if tau_squared > _MAX_TAU_SQUARED:
        return -inf
    # (tau^2, shares) -> weights has Jacobian tau^2 ** -(rank - 1); the log scale adds the weight.
    jacobian = log(weight) - (rank - 1) * log(tau_squared)
    log_prior = -(tau_shape + 1) * log(tau_squared) - tau_scale / tau_squared
    return jacobian + log_prior - log_det / 2 - noise_shape * log(misfit)


@summing_routine
def _slice_terms(squares: Array, variances: Array, ratio: float) -> tuple[float, float]:
    """Return sum(squares / spread) and sum(log(spread)), where spread = 1 + ratio * variances."""
    misfit = log_det = 0.0
    for j in range(len(squares)):
        misfit += squares[j] / (1 + ratio * variances[j])
    # One logarithm serves eight terms, whose product the bound on tau^2 keeps finite.
    whole = len(squares) - len(squares) % 8
    for start in range(0, whole, 8):
        product = 1.0
        for j in range(8):
            product *= 1 + ratio * variances[start + j]
        log_det += log(product)
    product = 1.0
    for j in range(whole, len(squares)):
        product *= 1 + ratio * variances[j]
    return misfit, log_det + log(product)
