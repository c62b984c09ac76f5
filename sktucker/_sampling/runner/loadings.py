"""A bounded number of draws of the factors, and their spread about the fitted ones."""

from math import ceil
from typing import NamedTuple

import numpy as np

from sktucker._tensor.products import Array, Shape, unfold
from sktucker._tensor.rotation import matching, polar, varimax_turn

# A run of a chain keeps at most this many, and fewer if they would hold more than so many numbers.
_MOST_DRAWS, _MOST_ENTRIES, _LEAST_DRAWS = 100, 2**21, 20
# A draw's varimax starts from the fitted factor, and stops at this fraction of its distance from
# it.
_TOLERANCE, _MAX_STEPS = 1e-3, 200


class Loadings(NamedTuple):
    """A draw's factors, with columns in order of its own eigenvalues. It stands for ``weight``."""

    factors: list[Array]
    weight: int

    @classmethod
    def of(cls, core: Array, factors: list[Array], weight: int) -> "Loadings":
        """Turn orthonormal factors to the core's own axes, in new arrays."""
        slices = (unfold(core, mode) for mode in range(core.ndim))
        turns = (np.linalg.eigh(own @ own.T)[1][:, ::-1] for own in slices)
        return cls([factor @ turn for factor, turn in zip(factors, turns, strict=True)], weight)


def stride_for(n_draws: int, factors: list[Array]) -> int:
    """Return how many of a chain's draws each one that is kept must stand for."""
    room = _MOST_ENTRIES // sum(factor.size for factor in factors)
    return ceil(n_draws / min(max(room, _LEAST_DRAWS), _MOST_DRAWS))


def loading_variances(
    draws: list[Loadings], axes: Shape, fitted: list[Array], turned: Shape | None
) -> list[Array]:
    """Return the draws' mean squared distance from each entry of the fitted factors.

    A draw is read as the fit was: by its own eigenvectors, with so many of them ``turned`` by
    varimax. Only their order and signs are matched, so components that trade places stay uncertain.
    The draws hold the modes in the order ``axes``.
    """
    variances = []
    for mode, reference in enumerate(fitted):
        total = np.zeros(reference.shape)
        for factors, weight in draws:
            factor = factors[axes.index(mode)]
            if turned is not None:
                factor = _turned_like(factor, reference[:, : turned[mode]])
            order, signs = matching(factor, reference)
            total += weight * (factor[:, order] * signs - reference) ** 2
        variances.append(total / sum(draw.weight for draw in draws))
    return variances


def moved_variances(variances: Array, before: Array, after: Array) -> Array:
    """Return mean squared distances from one factor as distances from another that is near it."""
    order, signs = matching(before, after)
    return np.asarray(variances[:, order] + (before[:, order] * signs - after) ** 2)


def _turned_like(factor: Array, reference: Array) -> Array:
    leading, rest = np.hsplit(factor, [reference.shape[1]])
    start = polar(leading.T @ reference)
    tolerance = _TOLERANCE * np.abs(leading @ start - reference).max()
    return np.hstack([leading @ varimax_turn(leading, start, tolerance, _MAX_STEPS), rest])
