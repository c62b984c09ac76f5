"""The traces of a mean that is reported in its parts, and its moments if those are kept."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from sktucker._sampling.runner.dense_mean import DenseMean, DenseMeanRecorder
from sktucker._sampling.runner.factored_draws import MeanParts
from sktucker._sampling.runner.moments import Summary
from sktucker._tensor.hosvd import fixed_generator
from sktucker._tensor.products import Array, expand, sum_of_squares
from sktucker._tensor.sparse.cells import Cells
from sktucker._tensor.sparse.products import cell_means

# What terms add to the mean square is estimated from this many scattered cells.
_SAMPLED_CELLS = 2**13


class PartsMean(NamedTuple):
    """A mean's parts, and its mean square if that is known."""

    parts: MeanParts
    mean_square: float | None


class PartsMeanRecorder:
    """Builds every cell for the moments, unless the factored draws are to stand in for those."""

    def __init__(self, traced: Cells, covariates: dict[str, Array], keeps_draws: bool) -> None:
        self._traced, self._covariates = traced, covariates
        self._dense = None if keeps_draws else DenseMeanRecorder(traced.shape, traced.flat())
        self._squares: list[float] = []
        self._cells: list[Array] = []

    def add(self, mean: PartsMean) -> None:
        """Keep a draw."""
        shape, parts = self._traced.shape, mean.parts
        if self._dense is not None:
            matrix = parts.at(None, self._covariates).reshape(-1, shape[-1])
            self._dense.add(DenseMean(matrix, np.zeros(len(matrix)), np.zeros(shape[-1]), None))
            return
        self._cells.append(self._at(parts, self._traced))
        square = self._mean_square(parts) if mean.mean_square is None else mean.mean_square
        self._squares.append(square)

    def finish(self) -> tuple[Summary, dict[str, Array]]:
        """Return any moments of "mean", and the traces of its mean square and of a few cells."""
        if self._dense is not None:
            return self._dense.finish()
        return {}, {"mean_square": np.array(self._squares), "mean_cells": np.array(self._cells)}

    def _mean_square(self, parts: MeanParts) -> float:
        core, factors = tucker = parts.scaled_tucker()
        exact = np.sum(core * expand(core, [own.T @ own / len(own) for own in factors]))
        whole, alone = self._at(parts, self._sample), cell_means(tucker, self._sample)
        return float(exact + (sum_of_squares(whole) - sum_of_squares(alone)) / _SAMPLED_CELLS)

    @cached_property
    def _sample(self) -> Cells:
        shape = self._traced.shape
        rows = fixed_generator().integers(shape, size=(_SAMPLED_CELLS, len(shape)))
        return Cells.of(shape, rows.T)

    def _at(self, parts: MeanParts, cells: Cells) -> Array:
        return parts.at(cells, {name: cells.pick(x) for name, x in self._covariates.items()})
