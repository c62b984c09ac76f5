"""The least-squares fit of data as they come, from one start or two."""

from typing import Any

from numpy.random import Generator

from sktucker._tensor.first_guess import with_first_guess
from sktucker._tensor.hooi import LeastSquaresFit, hooi
from sktucker._tensor.hosvd import leading_vectors
from sktucker._tensor.products import (
    Array,
    Shape,
    Tucker,
    contraction_order,
    mode_product,
    project,
    unfold,
)

# A fit is slow if it takes this many sweeps, or one fewer and lowers the residual by this fraction.
_MANY_SWEEPS, _LONG_WAY = 5, 0.005


def best_fit(
    array: Array, missing: Array | None, rank: Shape, rng: Generator, **options: Any
) -> LeastSquaresFit:
    """Run `hooi`, and again from a second start if the first took many sweeps.

    Slow progress means that the rank cuts through components of like size, and then there are
    local optima.
    """
    fit = hooi(with_first_guess(array, missing, rank, rng), missing, rank, rng, **options)
    went_far = fit.residual < (1 - _LONG_WAY) * fit.starting_residual
    slow = fit.n_iter >= _MANY_SWEEPS - went_far
    if missing is not None or array.ndim == 2 or not slow:
        return fit
    second = hooi(array, None, rank, rng, start=_classical_start(array, rank, rng), **options)
    return second if second.residual < fit.residual else fit


def _classical_start(array: Array, rank: Shape, rng: Generator) -> Tucker:
    """Take each mode's leading vectors, and improve them once, in the order of the modes."""
    factors = [leading_vectors(unfold(array, mode), r, rng) for mode, r in enumerate(rank)]
    for mode in range(array.ndim):
        others = [k for k in contraction_order(array.shape, rank, range(array.ndim)) if k != mode]
        projected = project(array, factors, others)
        factors[mode] = leading_vectors(unfold(projected, mode), rank[mode], rng)
    return Tucker(mode_product(projected, factors[-1].T, array.ndim - 1), factors)
