"""The spread of the draws' factors about the fitted ones."""

import numpy as np

from sktucker._tensor.products import Array, Shape, Tucker, unfold
from sktucker._tensor.rotation import matching, polar, varimax_turn

# A draw's varimax starts from the fitted factor, and stops at this fraction of its distance from
# it.
_TOLERANCE, _MAX_STEPS = 1e-3, 200


def loading_sds(draws: list[Tucker], fitted: list[Array], turned: Shape | None) -> list[Array]:
    """Return the draws' root mean squared distance from each entry of the fitted factors.

    A draw is read as the fit was: by its own eigenvectors, with so many of them ``turned`` by
    varimax. Only their order and signs are matched, so components that trade places stay uncertain.
    """
    sds = []
    for mode, reference in enumerate(fitted):
        total = np.zeros(reference.shape)
        for core, factors in draws:
            slices = unfold(core, mode)
            factor = factors[mode] @ np.linalg.eigh(slices @ slices.T)[1][:, ::-1]
            if turned is not None:
                factor = _turned_like(factor, reference[:, : turned[mode]])
            order, signs = matching(factor, reference)
            total += (factor[:, order] * signs - reference) ** 2
        sds.append(np.sqrt(total / len(draws)))
    return sds


def _turned_like(factor: Array, reference: Array) -> Array:
    leading, rest = np.hsplit(factor, [reference.shape[1]])
    start = polar(leading.T @ reference)
    tolerance = _TOLERANCE * np.abs(leading @ start - reference).max()
    return np.hstack([leading @ varimax_turn(leading, start, tolerance, _MAX_STEPS), rest])
