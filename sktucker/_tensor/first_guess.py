"""The values that missing cells hold before a fit refills them."""

import numpy as np
from numpy.random import Generator

from sktucker._tensor.dimensions import stages_below
from sktucker._tensor.hooi import hooi, refill
from sktucker._tensor.hosvd import canonical_form, slice_energies, truncated_hosvd
from sktucker._tensor.products import Array, Shape, Tucker, sum_of_squares

_RANK_ONE_SWEEPS, _MOST_SWEEPS = 3, 100
# Each sweep lowers the threshold to this fraction of itself, or further.
_SLOW_FALL = 0.9
# The fill has settled if a sweep lowers the residual by under this fraction of the threshold.
_SETTLED = 0.1
# The threshold may then fall to this fraction of the largest eigenvalue that it keeps out.
_FAST_FALL = 0.5


def with_first_guess(array: Array, missing: Array | None, rank: Shape, rng: Generator) -> Array:
    """Return a copy with its missing cells filled by shrunken fits, or a complete array."""
    if missing is None:
        return array
    # Among mostly zeros, the leading vectors would follow a few large cells and not the level.
    intercept = np.mean(array, where=~missing) if missing.mean() > 0.5 else 0.0
    filled = np.where(missing, np.float64(intercept), array)
    start = truncated_hosvd(filled, (1,) * array.ndim, rng)
    filled[missing] = 0.0
    residual = refill(filled, missing, _rank_one_fit(filled, ~missing, start))
    if max(rank) > 1:
        _refill_by_thresholding(filled, missing, residual, rank, rng)
    return filled


def _refill_by_thresholding(
    filled: Array, missing: Array, residual: float, rank: Shape, rng: Generator
) -> None:
    """Refill from fits whose eigenvalues are shrunk by a falling threshold, until all pass it.

    A spare component would fit the errors of the fill, and so keep them for good. Under a threshold
    that falls more slowly than those errors fade, the data's own components come in first.
    """
    # A fit needs only enough components that one in each mode is under the threshold.
    stages, tucker = [*stages_below(rank, above=2), rank], None
    threshold, gain = np.inf, 0.0
    for _ in range(_MOST_SWEEPS):
        fit = hooi(filled, None, stages[0], rng, max_iter=1, tol=0.0, start=tucker)
        tucker = canonical_form(fit.tucker)
        eigenvalues = slice_energies(tucker.core)
        later = np.concatenate([own[1:] for own in eigenvalues])
        waiting = later.max(where=later <= threshold, initial=0.0)
        threshold = min(max(gain / _SETTLED, _FAST_FALL * waiting), _SLOW_FALL * threshold)
        if threshold <= 0:
            return
        weights = [1 - threshold / np.maximum(own, threshold) for own in eigenvalues]
        shrunk = Tucker(tucker.core, list(map(np.multiply, tucker.factors, weights)))
        before, residual = residual, refill(filled, missing, shrunk)
        gain = before - residual
        if stages[0] == rank and later.min() > threshold:
            return
        if any(own[-1] and len(own) < most for own, most in zip(weights, rank, strict=True)):
            stages, tucker = stages[1:], None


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
