"""How far the chains agree on the cells' means, judged at a sample of cells."""

from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sktucker._sampling.runner.moments import Moments
from sktucker._tensor.products import Array
from sktucker._tensor.sparse.cells import Cells
from sktucker._tensor.stopping import RESOLUTION


@dataclass(frozen=True)
class Agreement:
    """Some cells, which of them are missing, and their moments in each batch of draws.

    A batch is a chain or, if there is only one, a stretch of it.
    """

    cells: Cells
    missing: Array
    batches: list[Moments]

    @property
    def n_draws(self) -> int:
        """The draws behind the moments. Of factored draws, only some are kept."""
        return sum(batch.count for batch in self.batches)

    def extended(self, by_chain: list[Moments], n_chains: int) -> "Agreement":
        """Return it with each chain's further draws."""
        if n_chains == 1 or not self.batches:
            return replace(self, batches=self.batches + by_chain)
        batches = deepcopy(self.batches)
        for batch, more in zip(batches, by_chain, strict=True):
            batch.absorb(more)
        return replace(self, batches=batches)

    def errors(self) -> dict[str, Array]:
        """Return the Monte Carlo error of each "observed" and each "missing" cell's mean.

        It is in posterior standard deviations. For two chains it is half the gap between their
        means, and its mean square is about 1 / effective sample size.
        """
        weights = np.array([batch.count for batch in self.batches]) / self.n_draws
        means = np.array([batch.mean for batch in self.batches])
        mean = weights @ means
        between = weights @ (means - mean) ** 2 / max(len(weights) - 1, 1)
        within = sum(batch.spread for batch in self.batches) / self.n_draws
        # A cell that only rounding moves has no error to speak of.
        moving = within > RESOLUTION**2 * mean**2
        squares = np.divide(between, within, out=np.zeros(len(mean)), where=moving)
        kinds = {"observed": ~self.missing, "missing": self.missing}
        return {kind: np.sqrt(squares[own]) for kind, own in kinds.items() if own.any()}

    def save(self) -> dict[str, Any]:
        """Return it in arrays and built-in types. These keys are part of the saved format."""
        return {
            "cells": (self.cells.shape, self.cells.coords),
            "missing": self.missing,
            "batches": [batch.save() for batch in self.batches],
        }

    @classmethod
    def restore(cls, saved: dict[str, Any]) -> "Agreement":
        """Undo `save`."""
        batches = [Moments(*batch) for batch in saved["batches"]]
        return cls(Cells(*saved["cells"]), saved["missing"], batches)
