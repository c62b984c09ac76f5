"""The slices whose rows in a factor the filled-in cells would hold in place.

Given a complete slice, a row moves by about the noise. If the observed cells say little of some
combination of strong components, the row's posterior spans the whole size of the signal that way,
and Gibbs steps would hardly cross it. Such a slice is called scarce.
"""

from itertools import accumulate

import numpy as np

from sktucker._sampling.tucker.state import State
from sktucker._tensor.products import Array

# A Gibbs step covers the fraction of a row's posterior variance that is the ratio of the observed
# to the complete information. Below this, the row lags behind the core.
_LEAST_FRACTION = 0.1


class ScarceSlices:
    """What a mask of missing cells says of each slice."""

    def __init__(self, missing: Array) -> None:
        self.missing, seen, modes = missing, ~missing, range(missing.ndim)

        def apart_from(*kept: int) -> tuple[int, ...]:
            return tuple(mode for mode in modes if mode not in kept)

        self._counts = [seen.sum(apart_from(mode)) for mode in modes]
        # For each slice, the number of entries of each other mode at which it has an observed cell.
        self._extents = [
            np.array([seen.any(apart_from(k, j)).sum(int(j > k)) for j in apart_from(k)])
            for k in modes
        ]
        # A component is strong if a complete slice tells more of it than the prior does, by the
        # inverse of _LEAST_FRACTION. A weaker one keeps up even with no observed cell.
        self._strengths = np.array(missing.shape)[:, np.newaxis] / _LEAST_FRACTION
        # The numbers of strong components under which no slice is scarce.
        self._idle: set[bytes] = set()

    @classmethod
    def of(cls, missing: Array | None) -> "ScarceSlices | None":
        """Return None if no cell is missing."""
        return None if missing is None or not missing.any() else cls(missing)

    def under(self, tucker: State) -> dict[int, Array]:
        """Return the scarce slices of each mode that has any.

        They depend on only the prior's variances, which a move of the rows leaves as they are.
        """
        # Row k counts each mode's components that would pin the rows of mode k.
        is_strong = tucker.tau_squared * tucker.prior_eigenvalues > self._strengths
        starts = [0, *accumulate(tucker.core.shape[:-1])]
        ranks = np.add.reduceat(is_strong, starts, axis=1, dtype=int)
        if ranks.tobytes() in self._idle:
            return {}
        found = {k: self._along(k, rank) for k, rank in enumerate(ranks) if rank[k]}
        if not (found := {mode: own for mode, own in found.items() if len(own)}):
            self._idle.add(ranks.tobytes())
        return found

    def _along(self, mode: int, rank: Array) -> Array:
        counts, sizes = self._counts[mode], np.delete(self.missing.shape, mode)
        fractions = _least_information(counts, sizes.prod(), rank[mode])
        # A component may show in one pattern of another mode alone, as those of spectra do. Only
        # the entries of that mode then tell it from the others, however many cells each has.
        for extents, size, n in zip(self._extents[mode], sizes, np.delete(rank, mode), strict=True):
            fractions = np.minimum(fractions, _least_information(extents, size, min(n, rank[mode])))
        # Smooth components are far from general position, so a short stretch shows less of them.
        is_scarce = (fractions < _LEAST_FRACTION) | (counts < counts.mean() / 2)
        return np.flatnonzero(is_scarce & (counts > 0))


def _least_information(n_seen: Array, size: int, rank: int) -> Array:
    """Return the fraction of a regression's information that some of its cases hold, at worst.

    For cases in general position, that is the lower edge of Wachter's distribution.
    """
    seen, used = n_seen / size, min(rank / size, 1)
    root = np.sqrt(seen * (1 - used)) - np.sqrt(used * (1 - seen))
    return np.where(seen < 1, np.maximum(root, 0) ** 2, 1.0)
