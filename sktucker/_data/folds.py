"""Observed cells to hold out of an array, a fold at a time."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from sktucker._data.storage.base import Storage
from sktucker._tensor.held_out import HELD_OUT, keep_slices_in_view
from sktucker._tensor.products import Array
from sktucker._tensor.sparse.cells import Cells


class Fold(NamedTuple):
    """An array with some cells hidden, those cells, and their values."""

    training: Storage
    cells: Cells
    values: Array


class Folds:
    """Deals the observed cells of an array into folds."""

    def __init__(self, data: Storage, rng: Generator) -> None:
        self._data, self._observed = data, data.observed().array
        values = self._observed.values
        self._folds = (rng.random(len(values)) / HELD_OUT).astype(np.int8)
        # With these in view, no fold leaves the array constant.
        self._folds[[values.argmin(), values.argmax()]] = -1

    def __getitem__(self, fold: int) -> Fold:
        cells = self._observed.cells
        hidden = keep_slices_in_view(cells, self._folds == fold)
        return Fold(
            self._data.without(cells, hidden), cells.subset(hidden), self._observed.values[hidden]
        )
