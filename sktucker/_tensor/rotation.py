"""Turning orthonormal factors to simple structure, and lining them up with others."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from sktucker._tensor.hosvd import column_signs, fixed_generator, slice_energies
from sktucker._tensor.products import Array, Shape, Tucker, mode_product

_MAX_STEPS, _TOLERANCE = 5000, 1e-10
# The start is tilted by this much, since a symmetric factor may sit where the gradient vanishes.
_TILT = 1e-3


def varimax_form(tucker: Tucker, counts: Shape) -> Tucker:
    """Turn so many leading columns of each factor by varimax, and the core back.

    They are then ordered by their fraction of the core, each with its largest entry positive.
    """
    core, factors = tucker.core, []
    for mode, (factor, count) in enumerate(zip(tucker.factors, counts, strict=True)):
        turn, leading = np.eye(factor.shape[1]), np.s_[:count, :count]
        start = polar(turn[leading] + _TILT * fixed_generator().normal(size=(count, count)))
        turn[leading] = varimax_turn(factor[:, :count], start, _TOLERANCE)
        energies = slice_energies(mode_product(core, turn.T, mode))[mode]
        turn[:, :count] = turn[:, np.argsort(-energies[:count], kind="stable")]
        turn *= column_signs(factor @ turn)
        factors.append(factor @ turn)
        core = mode_product(core, turn.T, mode)
    return Tucker(core, factors)


def varimax_turn(
    factor: Array, start: Array, tolerance: float, max_steps: int = _MAX_STEPS
) -> Array:
    """Climb from a rotation until a step changes no entry by more than the tolerance.

    Orthonormal columns keep their sums of squares, so the criterion is the sum of fourth powers.
    That is convex, and so rises at every step to the rotation nearest its gradient.
    """
    turn = start
    for _ in range(max_steps):
        loadings = factor @ turn
        before, turn = turn, polar(factor.T @ (loadings * loadings * loadings))
        if np.abs(turn - before).max() <= tolerance:
            break
    return turn


def polar(matrix: Array) -> Array:
    """Return the orthogonal matrix nearest to a square one."""
    left, _, right = np.linalg.svd(matrix)
    return np.asarray(left @ right)


def matching(factor: Array, reference: Array) -> tuple[Array, Array]:
    """Return the order of a factor's columns, and then their signs, that best match a reference."""
    cosines = reference.T @ factor
    rows, order = linear_sum_assignment(-np.abs(cosines))
    return order, np.where(cosines[rows, order] < 0, -1.0, 1.0)
