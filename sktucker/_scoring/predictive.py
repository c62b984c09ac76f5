"""The predictive distribution of some cells: normal, or a normal cut into a variable's bins."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from sktucker._scoring.margins import Margins, cells_by_variable
from sktucker._tensor.products import Array, blocks

# Cut-points within this many sd of each other are taken as one, which moves a mean by under a
# ten-thousandth of the variable's range.
_MERGED = 0.05


class Predictive(NamedTuple):
    """Vectors, with an entry a cell. With margins, the normal is on the latent scale."""

    mean: Array
    sd: Array
    variables: Array
    margins: Margins | None

    def subset(self, chosen: Array) -> "Predictive":
        """Return that of some of the cells."""
        return Predictive(self.mean[chosen], self.sd[chosen], self.variables[chosen], self.margins)

    def above(self, thresholds: Array | float) -> Array:
        """Return the probability of a value above a threshold, or above each cell's own."""
        cuts = np.array(np.broadcast_to(thresholds, self.mean.shape), float)
        for own, values, ends in self._by_variable():
            cuts[own] = np.r_[-np.inf, ends][np.searchsorted(values, cuts[own], side="right")]
        return np.asarray(ndtr((self.mean - cuts) / self.sd))

    def expected(self) -> Array:
        """Return the mean: the least value, plus each step up times the chance of taking it."""
        result = self.mean.copy()
        for own, values, ends in self._by_variable():
            steps, cuts = _merged(np.diff(values), ends[:-1], _MERGED * self.sd[own].min())
            for part in (own[block] for block in blocks(len(own), len(cuts) + 1)):
                gaps = self.mean[part, np.newaxis] - cuts
                result[part] = values[0] + ndtr(gaps / self.sd[part, np.newaxis]) @ steps
        return result

    def _by_variable(self) -> Iterator[tuple[Array, Array, Array]]:
        """Yield each variable's cells, and its bins' values and upper cut-points."""
        if self.margins is None:
            return
        for variable, own in cells_by_variable(self.variables):
            bins = self.margins.bins_of(variable)
            yield own, self.margins.medians[bins], self.margins.cuts[bins]


def _merged(steps: Array, cuts: Array, width: float) -> tuple[Array, Array]:
    groups = np.unique(cuts // width, return_inverse=True)[1]
    totals = np.bincount(groups, steps)
    return totals, np.bincount(groups, steps * cuts) / totals
