"""The moments of every cell of a mean that is held in full."""

from typing import NamedTuple

import numpy as np

from sktucker._compiled.kernels import summing_kernel
from sktucker._sampling.runner.moments import Moments
from sktucker._tensor.products import Array, Shape


class DenseMean(NamedTuple):
    """A matrix, less an offset for each row and each column."""

    values: Array
    row_offsets: Array
    column_offsets: Array
    # The missing cells' expectations, less their offsets, and variances given their neighbours.
    predictions: Array | None


class DenseMeanRecorder:
    """Folds each draw into the moments at once."""

    def __init__(self, shape: Shape, traced_cells: Array) -> None:
        self._summary, self._cells = {"mean": Moments.empty(shape)}, traced_cells
        self._rows, self._columns = np.divmod(traced_cells, shape[-1])
        self._squares: list[float] = []
        self._traced: list[Array] = []

    def add(self, mean: DenseMean) -> None:
        """Keep a draw."""
        values, row_offsets, column_offsets, predictions = mean
        self._squares.append(self._fold("mean", values, row_offsets, column_offsets) / values.size)
        offsets = row_offsets[self._rows] + column_offsets[self._columns]
        self._traced.append(values.take(self._cells) - offsets)
        if predictions is not None:
            self._fold("predictions", predictions)

    def finish(self) -> tuple[dict[str, Moments], dict[str, Array]]:
        """Return the moments, and the traces of the mean square and of a few cells."""
        traces = {"mean_square": np.array(self._squares), "mean_cells": np.array(self._traced)}
        return self._summary, traces

    def _fold(self, name: str, values: Array, *offsets: Array) -> float:
        if name not in self._summary:
            self._summary[name] = Moments.empty(values.shape)
        return fold_in(self._summary[name], values, *offsets)


def fold_in(moments: Moments, matrix: Array, *offsets: Array) -> float:
    """Add a draw, less any offsets by row and column, to moments. Return its sum of squares."""
    moments.count += 1
    mean, spread = moments.mean.reshape(matrix.shape), moments.spread.reshape(matrix.shape)
    by_row, by_column = offsets or map(np.zeros, matrix.shape)
    return _accumulate(matrix, by_row, by_column, 1 / moments.count, mean, spread)


@summing_kernel
def _accumulate(
    values: Array,
    row_offsets: Array,
    column_offsets: Array,
    weight: float,
    mean: Array,
    spread: Array,
) -> float:
    """Fold in a draw by Welford's update, and return its sum of squares."""
    total = 0.0
    for row in range(len(values)):
        offset = row_offsets[row]
        for column in range(values.shape[1]):
            value = values[row, column] - offset - column_offsets[column]
            gap = value - mean[row, column]
            mean[row, column] += weight * gap
            spread[row, column] += (1 - weight) * gap * gap
            total += value * value
    return total
