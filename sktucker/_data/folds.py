"""Observed cells to hold out of an array, a fold at a time."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from sktucker._data.held import Data, Held, SparseData
from sktucker._tensor.held_out import HELD_OUT, keep_slices_in_view
from sktucker._tensor.products import Array
from sktucker._tensor.sparse.cells import Cells


class Fold(NamedTuple):
    """An array with some cells hidden, those cells, and their values."""

    training: Held
    cells: Cells
    values: Array


class Folds:
    """Deals the observed cells of an array that is dense, or lists them, into folds."""

    def __init__(self, data: Held, rng: Generator) -> None:
        self._data, self._observed = data, data.listed().array
        values = self._observed.values
        self._folds = (rng.random(len(values)) / HELD_OUT).astype(np.int8)
        # With these in view, no fold leaves the array constant.
        self._folds[[values.argmin(), values.argmax()]] = -1

    def __getitem__(self, fold: int) -> Fold:
        data, observed = self._data, self._observed
        hidden = keep_slices_in_view(observed.cells, self._folds == fold)
        cells, values = observed.cells.subset(hidden), observed.values[hidden]
        if isinstance(data, SparseData):
            return Fold(SparseData.of(observed.subset(~hidden), data.labels), cells, values)
        training = data.values.copy()
        training.put(cells.flat(), np.nan)
        return Fold(Data.of(training, data.labels), cells, values)
