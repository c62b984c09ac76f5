"""Higher-order orthogonal iteration, with missing cells refilled between sweeps."""

from collections.abc import Callable
from functools import partial
from math import isnan, nan, prod
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from sktucker._tensor.chunked import Chunked
from sktucker._tensor.chunked_fit import chunked_residual, chunked_start, visit_chunked
from sktucker._tensor.dimensions import n_parameters
from sktucker._tensor.hosvd import leading_vectors, refine_vectors, truncated_hosvd
from sktucker._tensor.products import (
    Array,
    Shape,
    Tucker,
    blocks,
    matrix_pair,
    mode_product,
    sum_of_squares,
    unfold,
    visit_modes,
)
from sktucker._tensor.stopping import RESOLUTION, Progress

# Below this fraction of the total, a difference of sums of squares has lost too many digits.
_CANCELLATION = 1e-8
# Up to this size an exact eigendecomposition is as cheap as steps from the last factor.
_LARGEST_EXACT = 32


class LeastSquaresFit(NamedTuple):
    """A fit, with its residual sum of squares over the observed cells."""

    tucker: Tucker
    residual: float
    n_iter: int
    converged: bool
    starting_residual: float


def hooi(
    array: Array | Chunked,
    missing: Array | None,
    rank: Shape,
    rng: Generator,
    *,
    max_iter: int,
    tol: float,
    start: Tucker | None = None,
    total: float | None = None,
    on_sweep: Callable[[], object] = lambda: None,
) -> LeastSquaresFit:
    """Fit by least squares, until the residual norm would fall by a fraction under ``tol``.

    With ``missing`` given, ``array`` is a working copy whose missing cells hold a first guess
    (see first_guess.py). They are overwritten with the fitted values. ``total`` is the
    sum of squares of ``array``, if that is known.
    """
    if isinstance(array, Chunked):
        total, tucker = array.survey.sum_of_squares, start or chunked_start(array, rank, rng)
        visit = partial(visit_chunked, array)
    else:
        total = sum_of_squares(array) if total is None else total
        tucker = start or truncated_hosvd(array, rank, rng, rough=max_iter > 1 and array.ndim > 2)
        visit = partial(visit_modes, array)
    starting_residual = _residual(array, missing, tucker, total)
    progress, update = Progress(total, tol, starting_residual), _FactorUpdate(tucker.factors, rng)
    while progress.n_iter < max_iter and not progress.converged:
        tucker = Tucker(visit(tucker.factors, update), tucker.factors)
        if progress.n_iter == 0 and missing is None and array.ndim > 2:
            # The very first update only mends the rough start, and says nothing of progress.
            mended = total - update.first_kept
            progress.residual = mended if mended > _CANCELLATION * total else progress.residual
        progress.record(_residual(array, missing, tucker, total))
        on_sweep()
    return LeastSquaresFit(
        tucker, progress.residual, progress.n_iter, progress.converged, starting_residual
    )


class _FactorUpdate:
    """Finds the factor that keeps most of an array already projected on the other modes."""

    def __init__(self, factors: list[Array], rng: Generator) -> None:
        self._factors, self._rng = factors, rng
        # The sum of squares that the fit kept after the first update of all.
        self.first_kept = nan

    def __call__(self, mode: int, projected: Array) -> Array:
        factor = _best_factor(self._factors[mode], projected, mode, self._rng)
        if isnan(self.first_kept):
            self.first_kept = sum_of_squares(mode_product(projected, factor.T, mode))
        return factor


def _residual(array: Array | Chunked, missing: Array | None, tucker: Tucker, total: float) -> float:
    """Return a fit's residual, and refill any missing cells."""
    if missing is None and (left := total - sum_of_squares(tucker.core)) > _CANCELLATION * total:
        return left
    if isinstance(array, Chunked):
        return chunked_residual(array, tucker)
    return refill(array, missing, tucker)


def residual_variance(fit: LeastSquaresFit, n_observed: int, n_others: int = 0) -> float:
    """Return the residual over its degrees of freedom. An exact fit gets a tiny positive value."""
    core, factors = fit.tucker
    freedom = n_observed - n_others - n_parameters(tuple(map(len, factors)), core.shape)
    return max(
        fit.residual / max(freedom, 1), RESOLUTION * sum_of_squares(core) / prod(map(len, factors))
    )


def _best_factor(factor: Array, projected: Array, mode: int, rng: Generator) -> Array:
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
