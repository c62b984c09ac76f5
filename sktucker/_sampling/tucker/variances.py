"""The update of the prior eigenvalues, tau^2 and the noise variance, with the core integrated out.

An entry of the projected data is then N(0, noise_variance * (1 + its core variance)), and what
the projection leaves is pure noise. Conditioning on the core instead would trap a small prior
eigenvalue, so that is done only where the data have no projection.
"""

from math import exp, inf, log
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from sktucker._compiled.kernels import (
    MAX_TRIES,
    Handle,
    bare_routine,
    handle,
    kernel,
    ordered_routine,
    routine,
)
from sktucker._sampling.tucker.slices import core_variances, others_variances, rolled
from sktucker._sampling.tucker.state import MAX_TAU_SQUARED, Prior, State
from sktucker._tensor.products import Array, sum_of_squares

# The slice sampler's bracket, on the log scale: wide enough for a component that is spare.
_BRACKET = 3.0
# A double's layout, and how many numbers under 2 may be multiplied without overflow.
_MANTISSA_BITS, _BIAS, _RUN = 52, 1023, 1000


class _Target(NamedTuple):
    """The constants of the scales' posterior."""

    tau_shape: float
    tau_scale: float
    # The shape of the noise variance's inverse-gamma conditional, or 0 if it is known to be 1.
    noise_shape: float
    # Twice the inverse-gamma scale: the prior's part, and the squares outside the projection.
    base_residual_squares: float
    # Whether the squares are the core's own, with no noise in them.
    given_core: bool


def update_variances(
    state: State, projection: Array, total: float, n_cells: int, prior: Prior, rng: Generator
) -> None:
    """Move the eigenvalues and tau^2 with the noise variance integrated out too, then draw it."""
    outside = max(total - sum_of_squares(projection), 0.0)
    noise_shape, base_residual_squares = (
        prior.noise_shape + n_cells / 2,
        2 * prior.noise_scale + outside,
    )
    target = _Target(prior.tau_shape, prior.tau_scale, noise_shape, base_residual_squares, False)
    _update(state, projection, target, prior, rng)


def update_variances_given_core(
    state: State, residual: tuple[float, int] | None, prior: Prior, rng: Generator
) -> None:
    """Do the same given the core and the residual's squares and size, or else unit noise."""
    noise_shape = base_residual_squares = 0.0
    if residual is not None:
        noise_shape = prior.noise_shape + (residual[1] + state.core.size) / 2
        base_residual_squares = 2 * prior.noise_scale + residual[0]
    target = _Target(prior.tau_shape, prior.tau_scale, noise_shape, base_residual_squares, True)
    _update(state, state.core, target, prior, rng)


def _update(state: State, entries: Array, target: _Target, prior: Prior, rng: Generator) -> None:
    squares, core_prior = (entries**2).ravel(), state.core_prior()[1:]
    # A named tuple takes longer to pass than the kernel does to run.
    constants: Any = *map(float, target[:-1]), target.given_core
    state.tau_squared, residual_squares = _update_scales(
        squares, *core_prior, state.concentrations, prior.heteroscedastic, constants, handle(rng)
    )
    if target.noise_shape:
        state.noise_variance = residual_squares / (2 * rng.standard_gamma(target.noise_shape))


@kernel
def _update_scales(
    squares: Array,
    tau_squared: float,
    prior_eigenvalues: Array,
    rank: Array,
    concentrations: Array,
    move_eigenvalues: bool,
    constants: tuple[float, float, float, float, bool],
    source: Handle,
) -> tuple[float, float]:
    """Move the prior eigenvalues in place, and then tau^2. Return it, and the residual squares."""
    first, target = 0, _Target(*constants)
    for mode, size in enumerate(rank if move_eigenvalues else rank[:0]):
        observed, own = (
            squares.reshape(size, len(squares) // size),
            prior_eigenvalues[first : first + size],
        )
        if size > 1:
            others = others_variances(prior_eigenvalues, rank, mode)
            tau_squared, _ = _update_mode(
                tau_squared, own, concentrations[mode], observed, others, target, source.rng
            )
        squares, first = rolled(observed), first + size
    # tau^2 is the one weight of a further mode, whose only slice is the whole core.
    observed, others = (
        squares.reshape(1, len(squares)),
        core_variances(1.0, prior_eigenvalues, rank),
    )
    return _update_mode(tau_squared, np.ones(1), 1.0, observed, others, target, source.rng)


@routine
def _update_mode(
    tau_squared: float,
    prior_eigenvalues: Array,
    concentration: float,
    observed: Array,
    expected: Array,
    target: _Target,
    rng: Generator,
) -> tuple[float, float]:
    """Move a mode's weights, tau^2 times each eigenvalue. Return tau^2 and the residual squares.

    ``observed`` holds the projection's squares by slice, and ``expected`` the core's variances in a
    slice of unit weight.
    """
    rank = len(prior_eigenvalues)
    weights, misfits, log_dets = np.empty(rank), np.empty(rank), np.empty(rank)
    for row in range(rank):
        weights[row] = tau_squared * prior_eigenvalues[row]
        misfits[row], log_dets[row] = _slice_terms(observed[row], expected, weights[row], target)
    for row in range(rank):
        others = _Others(
            rank - 1,
            concentration,
            _sum_but(weights, row, 0.0),
            _sum_but(misfits, row, target.base_residual_squares),
        )
        now = _log_density(weights[row], misfits[row], log_dets[row], others, target)
        weights[row], misfits[row] = _draw_weight(
            weights[row], misfits[row], now, observed[row], expected, others, target, rng
        )
    tau_squared = _sum_but(weights, rank, 0.0)
    for row in range(rank):
        prior_eigenvalues[row] = weights[row] / tau_squared
    return tau_squared, _sum_but(misfits, rank, target.base_residual_squares)


class _Others(NamedTuple):
    """A mode's other slices: their number, prior and total weight, and all other residuals."""

    n_slices: int
    concentration: float
    weight: float
    residual_squares: float


@ordered_routine
def _draw_weight(
    weight: float,
    residual_squares: float,
    density: float,
    squares: Array,
    variances: Array,
    others: _Others,
    target: _Target,
    rng: Generator,
) -> tuple[float, float]:
    """Slice-sample the log of one weight. Return the weight, and its slice's residual squares."""
    height = log(rng.random()) + density
    low = -_BRACKET * rng.random()
    high = low + _BRACKET
    for _ in range(MAX_TRIES):
        step = low + (high - low) * rng.random()
        trial = weight * exp(step)
        new_residual_squares, log_det = _slice_terms(squares, variances, trial, target)
        if _log_density(trial, new_residual_squares, log_det, others, target) >= height:
            return trial, new_residual_squares
        low, high = (step, high) if step < 0 else (low, step)
    return weight, residual_squares


@routine
def _log_density(
    weight: float, residual_squares: float, log_det: float, others: _Others, target: _Target
) -> float:
    """Return the log posterior density of a log weight, up to a constant."""
    tau_squared = weight + others.weight
    if tau_squared > MAX_TAU_SQUARED:
        return -inf
    # (tau^2, prior eigenvalues) -> weights has Jacobian tau^2 ** -(rank - 1); the log scale adds
    # the weight.
    log_weight, log_tau = log(weight), log(tau_squared)
    jacobian = log_weight - others.n_slices * log_tau
    log_prior = -(target.tau_shape + 1) * log_tau - target.tau_scale / tau_squared
    log_prior += (others.concentration - 1) * (log_weight - (others.n_slices + 1) * log_tau)
    fit = (
        target.noise_shape * log(others.residual_squares + residual_squares)
        if target.noise_shape
        else residual_squares / 2
    )
    return jacobian + log_prior - log_det / 2 - fit


@ordered_routine
def _sum_but(values: Array, skipped: int, total: float) -> float:
    """Add all values but one to a total. Subtracting that one instead would lose small ones."""
    for i in range(len(values)):
        if i != skipped:
            total += values[i]
    return total


@bare_routine
def _slice_terms(
    squares: Array, variances: Array, weight: float, target: _Target
) -> tuple[float, float]:
    """Return sum(squares / spread) and sum(log(spread)), where spread = 1 + weight * variances.

    Given the core, the 1 is absent, and the second sum leaves out what the weight does not change.
    """
    residual_squares = log_det = 0.0
    if target.given_core:
        for j in range(len(squares)):
            residual_squares += squares[j] / variances[j]
        return residual_squares / weight, len(squares) * log(weight)
    # One logarithm serves a run of terms, whose mantissas are multiplied and exponents added.
    for start in range(0, len(squares), _RUN):
        product, exponent = 1.0, np.int64(0)
        for j in range(np.uint64(start), np.uint64(min(start + _RUN, len(squares)))):
            spread = np.float64(1 + weight * variances[j])
            power = (spread.view(np.int64) >> _MANTISSA_BITS) - _BIAS
            product *= np.int64(spread.view(np.int64) - (power << _MANTISSA_BITS)).view(np.float64)
            residual_squares, exponent = residual_squares + squares[j] / spread, exponent + power
        log_det += log(product) + exponent * log(2)
    return residual_squares, log_det
