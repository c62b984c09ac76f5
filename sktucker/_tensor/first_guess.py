"""The values that missing cells hold before a fit refills them."""

import numpy as np
from numpy.random import Generator

from sktucker._tensor.dimensions import stages_below
from sktucker._tensor.hooi import hooi, refill
from sktucker._tensor.hosvd import truncated_hosvd
from sktucker._tensor.products import Array, Shape, Tucker, sum_of_squares

_RANK_ONE_SWEEPS = 3


def with_first_guess(array: Array, missing: Array | None, rank: Shape, rng: Generator) -> Array:
    """Return a copy with its missing cells filled by fits of lower rank, or a complete array."""
    if missing is None:
        return array
    # Among mostly zeros, the leading vectors would follow a few large cells and not the level.
    intercept = np.mean(array, where=~missing) if missing.mean() > 0.5 else 0.0
    filled = np.where(missing, np.float64(intercept), array)
    start = truncated_hosvd(filled, (1,) * array.ndim, rng)
    filled[missing] = 0.0
    refill(filled, missing, _rank_one_fit(filled, ~missing, start))
    for lower in stages_below(rank, above=1):
        hooi(filled, missing, lower, rng, max_iter=10, tol=1e-3)
    return filled


def _rank_one_fit(zero_filled: Array, seen: Array, start: Tucker) -> Tucker:
    """Fit the observed cells alone, by alternating ridge regressions.

    Refilling would forget its first fill only as fast as a slice is observed. In a slice that is
    mostly missing, later components would take what was left of a large level for signal.
    """
    total, n_seen = sum_of_squares(zero_filled), np.count_nonzero(seen)
    vectors, size = [own[:, 0] for own in start.factors], 0.0
    for mode in [*range(seen.ndim)] * _RANK_ONE_SWEEPS:
        sums = _contracted(zero_filled, vectors, mode)
        weights = _contracted(seen, [own**2 for own in vectors], mode) + np.finfo(float).tiny
        if not (explained := sums @ (sums / weights)):
            break
        # The noise variance over the variance of the loadings.
        ridge = max(total / explained - 1, 0.0) * weights.sum() / n_seen
        loadings = sums / (weights + ridge)
        if not (size := float(np.linalg.norm(loadings))):
            break
        vectors[mode] = loadings / size
    return Tucker(np.full(start.core.shape, size), [own[:, np.newaxis] for own in vectors])


def _contracted(array: Array, vectors: list[Array], mode: int) -> Array:
    """Sum over all modes but one, each with the weights of its vector."""
    for other in (other for other in reversed(range(array.ndim)) if other != mode):
        array = np.einsum("...i,i", np.moveaxis(array, other, -1), vectors[other])
    return array
