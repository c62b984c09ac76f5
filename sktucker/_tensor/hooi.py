"""Higher-order orthogonal iteration, with missing cells refilled between sweeps."""

from collections.abc import Callable
from math import sqrt
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from sktucker._tensor.dimensions import attainable, n_parameters
from sktucker._tensor.hosvd import leading_vectors, refine_vectors, truncated_hosvd
from sktucker._tensor.products import (
    Array,
    Shape,
    Tucker,
    blocks,
    contraction_order,
    matrix_pair,
    mode_product,
    project,
    sum_of_squares,
    unfold,
    visit_modes,
)

# A residual found as a difference of sums of squares is only good to this share of the total.
RESOLUTION = 1e-12
# Up to this size an exact eigendecomposition is as cheap as steps from the last factor.
_LARGEST_EXACT = 32
# A fit is slow if it takes this many sweeps, or one fewer and lowers the residual by this share.
_MANY_SWEEPS, _LONG_WAY = 5, 0.005


class LeastSquaresFit(NamedTuple):
    """A fit, with its residual sum of squares over the observed cells."""

    tucker: Tucker
    residual: float
    n_iter: int
    converged: bool
    starting_residual: float


def hooi(
    array: Array,
    missing: Array | None,
    rank: Shape,
    rng: Generator,
    *,
    max_iter: int,
    tol: float,
    start: Tucker | None = None,
    on_sweep: Callable[[], object] = lambda: None,
) -> LeastSquaresFit:
    """Fit by least squares, until the residual norm has a share under ``tol`` left to fall.

    With ``missing`` given, ``array`` is a working copy whose missing cells hold a first guess
    (see `with_first_guess`). They are overwritten with the fitted values.
    """
    total = sum_of_squares(array)
    tucker = start or truncated_hosvd(array, rank, rng, rough=max_iter > 1 and array.ndim > 2)
    mended: list[float] = []

    def update(mode: int, projected: Array) -> Array:
        factor = _best_factor(tucker.factors[mode], projected, mode, rng)
        if not mended:
            mended.append(total - sum_of_squares(mode_product(projected, factor.T, mode)))
        return factor

    def measure() -> float:
        if missing is None and (left := total - sum_of_squares(tucker.core)) > 1e-8 * total:
            return left
        return refill(array, missing, tucker)

    residual, gain, n_iter, converged = measure(), 0.0, 0, False
    starting_residual = residual
    while n_iter < max_iter and not converged:
        tucker = Tucker(visit_modes(array, tucker.factors, update), tucker.factors)
        previous, residual = residual, measure()
        if n_iter == 0 and missing is None and array.ndim > 2 and mended[0] > 1e-8 * total:
            # The very first update only mends the rough start, and says nothing of progress.
            previous = mended[0]
        earlier_gain, gain = gain, 1 - sqrt(residual / previous) if previous > 0 else 0.0
        # After the first, gains fall about geometrically: those to come sum to gain^2 / the fall.
        fading = n_iter > 1 and gain <= 3 * tol and gain**2 <= tol * (earlier_gain - gain)
        # A slow tail can hide under a fast fall, so the gain must be small for the data's size too.
        fading &= gain * sqrt(residual) <= tol / 2 * sqrt(total)
        converged = fading or gain <= tol / 10
        converged |= residual <= 1e-6 * RESOLUTION * total
        n_iter += 1
        on_sweep()
    return LeastSquaresFit(tucker, residual, n_iter, converged, starting_residual)


def best_fit(
    array: Array, missing: Array | None, rank: Shape, rng: Generator, **options: Any
) -> LeastSquaresFit:
    """Run `hooi` on data as they come, and from a second start if the first took many sweeps.

    Slow progress means that the rank cuts through components of like size, and then there are
    local optima.
    """
    fit = hooi(with_first_guess(array, missing, rank, rng), missing, rank, rng, **options)
    went_far = fit.residual < (1 - _LONG_WAY) * fit.starting_residual
    slow = fit.n_iter >= _MANY_SWEEPS - went_far
    if missing is not None or array.ndim == 2 or not slow:
        return fit
    factors = [leading_vectors(unfold(array, mode), r, rng) for mode, r in enumerate(rank)]
    # One pass in the order of the modes makes this the classical start.
    for mode in range(array.ndim):
        others = [k for k in contraction_order(array.shape, rank, range(array.ndim)) if k != mode]
        projected = project(array, factors, others)
        factors[mode] = leading_vectors(unfold(projected, mode), rank[mode], rng)
    start = Tucker(mode_product(projected, factors[-1].T, array.ndim - 1), factors)
    return min(fit, hooi(array, None, rank, rng, start=start, **options), key=lambda f: f.residual)


def residual_variance(fit: LeastSquaresFit, n_observed: int) -> float:
    """Return the residual over its degrees of freedom. An exact fit gets a tiny positive value."""
    core, factors = fit.tucker
    freedom = n_observed - n_parameters(tuple(map(len, factors)), core.shape)
    return max(fit.residual / max(freedom, 1), RESOLUTION * sum_of_squares(core) / n_observed)


def _best_factor(factor: Array, projected: Array, mode: int, rng: Generator) -> Array:
    """Find the factor that keeps most of an array already projected on the other modes."""
    size, rank = factor.shape
    if size == rank:
        return factor
    matrix = unfold(projected, mode)
    if min(matrix.shape) <= _LARGEST_EXACT:
        return leading_vectors(matrix, rank, rng)
    return refine_vectors(matrix, factor, n_steps=3)


def refill(array: Array, missing: Array | None, tucker: Tucker) -> float:
    """Write the fit into any missing cells, and return the other cells' squared residual."""
    left, right = matrix_pair(*tucker)
    matrix = array.reshape(len(left), -1)
    residual = 0.0
    for rows in blocks(*matrix.shape):
        fitted = left[rows] @ right
        if missing is not None:
            np.putmask(matrix[rows], missing.reshape(matrix.shape)[rows], fitted)
        fitted -= matrix[rows]
        residual += sum_of_squares(fitted)
    return residual


def with_first_guess(array: Array, missing: Array | None, rank: Shape, rng: Generator) -> Array:
    """Return a copy with its missing cells filled by short fits of rank 1, 2, 4 and so on.

    Starting at the whole rank, the weak components would lock on to the errors of a crude fill.
    A complete array is returned as it is.
    """
    if missing is None:
        return array
    filled, limit = np.where(missing, 0.0, array), 1
    while limit < max(rank):
        lower = attainable([min(entry, limit) for entry in rank])
        hooi(filled, missing, lower, rng, max_iter=10, tol=1e-3)
        limit *= 2
    return filled
