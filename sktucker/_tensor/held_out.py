"""Choosing among fits by how well they predict cells that were held out."""

from collections.abc import Callable, Hashable, Sequence
from functools import cache
from math import ceil, sqrt
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from sktucker._tensor.products import Array
from sktucker._tensor.sparse.cells import Cells

# A fold has this fraction of the observed cells. With fewer than so many of those, there is none.
HELD_OUT, LEAST_CELLS = 0.1, 500
# Up to so many folds are used, until they hold as much information as so many normal cells.
_MAX_FOLDS, _ENOUGH_CELLS = 5, 2000
# A difference of so many standard errors needs no further fold.
_CLEAR = 2.0

Candidate = TypeVar("Candidate", bound=Hashable)


def count_folds(n_observed: int, kurtosis: float) -> int:
    """Return the most folds to use. Heavy tails leave the verdict to a few cells, and need more."""
    if n_observed < LEAST_CELLS:
        return 0
    return min(ceil(_ENOUGH_CELLS * max(kurtosis - 1, 2) / 2 / (HELD_OUT * n_observed)), _MAX_FOLDS)


def keep_slices_in_view(cells: Cells, hidden: Array) -> Array:
    """Unmark, in place, one hidden cell of each slice that would have none left."""
    for slices, size in zip(cells.coords, cells.shape, strict=True):
        lost = np.flatnonzero(np.bincount(slices[~hidden], minlength=size)[slices] == 0)
        hidden[lost[np.unique(slices[lost], return_index=True)[1]]] = False
    return hidden


class Losses(NamedTuple):
    """A positive loss for each cell held out, and the variable in whose units it is."""

    values: Array
    variables: Array


def relative_gain(old: Losses, new: Losses) -> tuple[float, float]:
    """Return the fraction of its loss that a variable saves, on average, and its standard error."""
    counts = np.maximum(np.bincount(old.variables), 1)
    means = np.maximum(*(np.bincount(old.variables, own.values) / counts for own in (old, new)))
    gains = (old.values - new.values) / np.where(means > 0, means, 1.0)[old.variables]
    return (float(gains.mean()), float(gains.std() / sqrt(len(gains)))) if len(gains) else (0, 0)


class Contest(Generic[Candidate]):
    """Compares candidates in pairs, on as few folds as will tell them apart.

    ``losses`` fits a candidate without a fold, and returns its losses there. A gain counts for
    ``caution`` standard errors less than it seems.
    """

    def __init__(
        self, losses: Callable[[Candidate, int], Losses], n_folds: int, caution: float = 1.0
    ) -> None:
        self._losses, self._n_folds, self._caution = cache(losses), n_folds, caution

    def gain(self, holder: Candidate, challenger: Candidate, bar: float = 0.0) -> float:
        """Return the fraction of the loss that a challenger saves, once that is clear of a bar."""
        if holder == challenger:
            return 0.0
        for count in range(1, self._n_folds + 1):
            gain, error = relative_gain(self._over(holder, count), self._over(challenger, count))
            if abs(gain - bar) > _CLEAR * error:
                break
        return gain - self._caution * error

    def winner(self, candidates: Sequence[Candidate], patience: int, bar: float = 0.0) -> Candidate:
        """Let each challenge the best so far, until so many in a row have failed."""
        best, n_misses = candidates[0], 0
        for challenger in candidates[1:]:
            if self.gain(best, challenger, bar) > bar:
                best, n_misses = challenger, 0
            elif (n_misses := n_misses + 1) == patience:
                break
        return best

    def climb(self, rising: Sequence[Candidate], patience: int, bar: float = 0.0) -> Candidate:
        """Do the same, but always try the last: many weak components may only pay together."""
        return self.winner([self.winner(rising, patience, bar), rising[-1]], 1, bar)

    def _over(self, candidate: Candidate, n_folds: int) -> Losses:
        parts = [self._losses(candidate, fold) for fold in range(n_folds)]
        return Losses(*map(np.concatenate, zip(*parts, strict=True)))
