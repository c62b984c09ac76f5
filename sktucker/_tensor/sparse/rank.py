"""The rank of a sparse array, by how well its fits predict listed cells that were held out."""

from collections.abc import Iterator, Sequence
from math import sqrt

import numpy as np

from sktucker._tensor.dimensions import attainable, n_parameters
from sktucker._tensor.held_out import HELD_OUT
from sktucker._tensor.hosvd import fixed_generator
from sktucker._tensor.products import Array, Shape
from sktucker._tensor.rank import bounded
from sktucker._tensor.sparse.array import SparseArray
from sktucker._tensor.sparse.fitters import SparseFit, fitter_of
from sktucker._tensor.sparse.least_squares import first_fit, refitted

_SIZES = 1, 2, 3, 4, 6, 8, 11, 15, 20, 27, 36, 48
# The search ends when so many ranks in a row have failed to do better.
PATIENCE = 2


def rising_ranks(shape: Shape, n_observed: int) -> Iterator[Shape]:
    """Yield ranks that grow by about a third, while they leave the noise some cells."""
    last: Shape = ()
    for size in _SIZES:
        rank = bounded([min(size, n) for n in shape])
        if last and (sum(rank) <= sum(last) or n_parameters(shape, rank) > 0.85 * n_observed):
            return
        yield (last := rank)


def sampler_room(rank: Shape, shape: Shape, shrinks: bool) -> Shape:
    """Add two components to each mode, if the prior shrinks those that are spare."""
    return bounded([min(r + 2 * shrinks, n) for r, n in zip(rank, shape, strict=True)])


def sparse_rank(array: SparseArray, terms: Sequence[Shape] | None = None) -> Shape:
    """Raise all modes while prediction gains, and then lower each while it loses nothing clear."""
    judge = _Judge(array)
    fit = first_fit(judge.fitter, terms)
    best, least, n_misses = fit, judge.losses(fit), 0
    for rank in list(rising_ranks(array.shape, array.n_observed))[1:]:
        fit, n_misses = refitted(judge.fitter, fit, rank), n_misses + 1
        if _clearly_less(losses := judge.losses(fit), least):
            best, least, n_misses = fit, losses, 0
        if n_misses == PATIENCE:
            break
    for mode in range(array.ndim):
        while (rank := best.tucker.core.shape)[mode] > 1:
            lower = attainable([r - (k == mode) * max(r // 8, 1) for k, r in enumerate(rank)])
            fit = refitted(judge.fitter, best, lower)
            if _clearly_less(least, losses := judge.losses(fit)):
                break
            best, least = fit, min(least, losses, key=np.sum)
    return tuple(best.tucker.core.shape)


def _clearly_less(losses: Array, others: Array) -> bool:
    gains = others - losses
    return bool(gains.sum() > gains.std() * sqrt(len(gains)))


class _Judge:
    """Splits the listed cells. In a zero-filled array, those held out become zeros."""

    def __init__(self, array: SparseArray) -> None:
        hidden = fixed_generator().random(len(array.values)) < HELD_OUT
        hidden &= ~np.isnan(array.values)
        # A list too short to split is judged on itself.
        usable = hidden.any() and array.values[~hidden & ~np.isnan(array.values)].any()
        self.fitter = fitter_of(array.subset(~hidden) if usable else array)
        self._held_out = fitter_of(array.subset(hidden) if usable else array)

    def losses(self, fit: SparseFit) -> Array:
        """Return a loss for each cell held out, whose sum estimates the squared error."""
        array, means = self._held_out.array, self._held_out.means(fit.tucker, fit.effects)
        if array.lists_observed:
            return np.asarray((array.values - means) ** 2)
        # The fit and the cells held out are each the whole array thinned, so scale both back.
        trained = self.fitter.array.values
        at_stored = np.nansum(trained * self.fitter.means(fit.tucker, fit.effects))
        squares = fit.residual - self.fitter.total + 2 * at_stored
        overlaps = np.nan_to_num(array.values) * means * (1 - HELD_OUT) / HELD_OUT
        return np.asarray(squares / len(means) - 2 * overlaps)
