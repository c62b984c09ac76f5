"""What a posterior says of the cells in empty slices.

Their mean is that of the additive terms. An unseen slice may be like any that was seen, so those
stand in for it in turn, and their distance from that mean is its uncertainty.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sktucker._sampling.runner.moments import Moments
from sktucker._scoring.terms import FittedTerms
from sktucker._tensor.products import Array
from sktucker._tensor.sparse.cells import Cells

_MOST_STAND_INS = 64


class UnseenCells(NamedTuple):
    """Cells in empty slices, their flat places among those that were wanted, and their means."""

    terms: FittedTerms
    cells: Cells
    places: Array
    # About the likelihood's offsets, as the draws are.
    means: Array

    @classmethod
    def among(
        cls, wanted: Cells | None, terms: FittedTerms, offsets: Callable[[Cells], Array | float]
    ) -> "UnseenCells":
        """Find them among some cells, or among all."""
        marks = terms.empty_slices.marks(wanted)
        places = np.flatnonzero(np.broadcast_to(marks, terms.shape) if wanted is None else marks)
        cells = Cells.at(terms.shape, places) if wanted is None else wanted.subset(places)
        return cls(terms, cells, places, terms.additive(cells) - offsets(cells))

    def standing_in(self, slices: dict[int, Array | int]) -> tuple[Cells, Array]:
        """Return their cells in some inner slices, and their means at those cells' covariates."""
        empty, part = self.terms.empty_slices, self.terms.covariate_part
        inner = empty.inner(self.cells, slices)
        return inner, self.means - part(self.cells) + part(empty.whole(inner))

    def variances(self, moments_at: Callable[[Cells], Moments]) -> Array:
        """Average the squared distance over inner slices that are evenly spread."""
        empty, total = self.terms.empty_slices, np.zeros(len(self.cells))
        n_turns = min(max(map(empty.n_kept, empty.by_mode)), _MOST_STAND_INS)
        for turn in range(n_turns):
            inner, centres = self.standing_in(
                {
                    mode: (2 * turn + 1) * empty.n_kept(mode) // (2 * n_turns)
                    for mode in empty.by_mode
                }
            )
            moments = moments_at(inner)
            total += (moments.mean - centres) ** 2 + moments.variance()
        return total / n_turns
