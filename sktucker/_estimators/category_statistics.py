"""Predictive means and probabilities in the user's terms, where a column may be ordered levels."""

from collections.abc import Iterator

import numpy as np

from sktucker._data.layout import Layout
from sktucker._scoring.predictive import Predictive
from sktucker._tensor.products import Array
from sktucker._tensor.sparse.cells import Cells


def expected_values(predictive: Predictive, layout: Layout, cells: Cells | None) -> Array:
    """Return each cell's predictive mean."""
    values = predictive.expected()
    for own, numbers, probabilities in _category_probabilities(predictive, layout, cells):
        values[own] = probabilities @ numbers
    return values if cells is not None else values.reshape(layout.input_shape)


def exceedances(
    predictive: Predictive, layout: Layout, cells: Cells | None, thresholds: Array
) -> Array:
    """Return each cell's predictive probability of a value above its threshold."""
    shape, thresholds = thresholds.shape, thresholds.ravel()
    values = predictive.above(thresholds)
    for own, numbers, probabilities in _category_probabilities(predictive, layout, cells):
        values[own] = probabilities.sum(axis=1, where=numbers > thresholds[own, np.newaxis])
    return values.reshape(shape)


def _category_probabilities(
    predictive: Predictive, layout: Layout, cells: Cells | None
) -> Iterator[tuple[Array, Array, Array]]:
    """Yield each categorical column's cells, its levels' numbers, and the chance of each."""
    if not layout.columns:
        return
    columns = np.arange(len(predictive.mean)) if cells is None else cells.flat()
    columns %= layout.input_shape[1]
    for position, levels in layout.columns.items():
        own, numbers = np.flatnonzero(columns == position), levels.in_arrays()
        edges = np.r_[-np.inf, np.arange(1, len(numbers)) - 0.5, np.inf]
        above = np.column_stack(list(map(predictive.subset(own).above, edges)))
        yield own, numbers, -np.diff(above)
