"""The state that a chain starts from."""

from collections.abc import Callable, Iterator
from math import inf, prod, sqrt

import numpy as np
from numpy.random import Generator

from sktucker._sampling.tucker.state import MAX_TAU_SQUARED, Prior, State
from sktucker._tensor.dimensions import n_parameters
from sktucker._tensor.hooi import hooi
from sktucker._tensor.hosvd import canonical_form, orthonormal_frame, slice_energies
from sktucker._tensor.products import Array, Shape, Tucker

# The norm of the random vector added to each unit column, to start chains apart. It is at most so
# many times the column's own uncertainty, or a dominant component's error would drown the others.
_SCATTER, _MOST_ERRORS = 0.2, 3.0
_FLIP_FLOP_ROUNDS = 5
# A fit has settled after so many rounds, if the last one cut its noise by under this fraction.
_LEAST_ROUNDS, _LEAST_FALL = 4, 0.01


def scattered_state(
    tucker: Tucker, noise_variance: float, prior: Prior, rng: Generator, tilt: float = _SCATTER
) -> State:
    """Return a state with randomly tilted factors and variances."""
    tucker, factors = canonical_form(tucker), []
    for factor, energies in zip(tucker.factors, slice_energies(tucker.core), strict=True):
        errors = (energies / noise_variance + 1) ** -0.5
        sds = np.minimum(tilt / sqrt(len(factor)), _MOST_ERRORS * errors)
        factors.append(orthonormal_frame(factor + sds * rng.standard_normal(factor.shape)))
    squares = tucker.core**2 / noise_variance + 1
    if prior.heteroscedastic:
        weights = [own * rng.lognormal(size=len(own)) for own in _separable_variances(squares)]
        tau_squared = prod(float(own.sum()) for own in weights)
    else:
        weights = [np.ones(size) for size in squares.shape]
        tau_squared = float(squares.sum()) * rng.lognormal()
    return State(
        tucker.core,
        factors,
        np.concatenate([own / own.sum() for own in weights]),
        min(tau_squared, MAX_TAU_SQUARED),
        noise_variance,
        np.ones(len(factors)),
    )


def rough_fit(array: Array, rank: Shape, rng: Generator) -> tuple[Tucker, float]:
    """Return a few rounds' least-squares fit of a chain's array, and its residual."""
    return hooi(array, None, rank, rng, max_iter=5, tol=1e-3)[:2]


def rounds_until_settled(noise_variance: Callable[[], float], most: int) -> Iterator[int]:
    """Count the rounds of a fit, until one leaves its noise variance about as it was."""
    for number in range(most):
        before = noise_variance()
        yield number
        if number + 1 >= _LEAST_ROUNDS and noise_variance() > (1 - _LEAST_FALL) * before:
            return


def noise_after_refit(present: float, fit: Tucker, residual_squares: float, n_cells: int) -> float:
    """Return the noise variance with which a chain goes on from a least-squares fit of its array.

    At a high rank that fit takes up much of the noise, and a chain whose noise is too small moves
    too slowly to correct it. So the present variance falls no further than the fit's generalised
    cross-validation error.
    """
    used = n_parameters(tuple(map(len, fit.factors)), fit.core.shape) / n_cells
    mean_square = residual_squares / n_cells
    error = mean_square / (1 - used) ** 2 if used < 1 else inf
    return max(min(present, error), mean_square)


def _separable_variances(squares: Array) -> list[Array]:
    """Fit each entry's variance as a product of one weight from each mode, by maximum likelihood.

    The slices' sums of squares would not do as weights. Beside a dominant component, such as the
    level of uncentred data, their products are far too small for the others' entries. The first
    sweep would shrink those away, and a chain seldom finds a lost component again.
    """
    weights = [np.ones(size) for size in squares.shape]
    for _ in range(_FLIP_FLOP_ROUNDS):
        for mode, own in enumerate(weights):
            means = squares.mean(tuple(k for k in range(squares.ndim) if k != mode), keepdims=True)
            squares = squares / means
            own *= means.ravel()
    return weights
