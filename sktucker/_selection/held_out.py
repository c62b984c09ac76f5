"""The part of an array that trials use, and the cells that are held out of it."""

from math import ceil, log, prod
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import ndimage

from sktucker._data.empty_slices import find_empty_slices
from sktucker._data.storage.base import Storage
from sktucker._plan import is_mostly_missing
from sktucker._selection.loss import Loss
from sktucker._tensor.products import Array
from sktucker._tensor.sparse.cells import Cells

# A fold has about this fraction of the observed cells.
HELD_OUT = 0.1
# Shifted gaps are to give this fraction of what is asked of them, if the array has as many.
_NEARLY_ENOUGH = 0.8
# Gaps do not run along a mode if neighbours there are missing this often, relative to all cells.
_SCATTERED = 0.9
# A cell is deep in a gap if so many on each side of it are missing too.
_REACH = 2
# Such a cell has this weight in a loss. The cells of one gap err together, and a short run has not
# settled there, least of all at a high rank.
_DEEP_WEIGHT = 0.5
# Folds are added until they hold so many cells, or there are so many of them.
_ENOUGH_CELLS, _MOST_FOLDS = 2000, 5
# Ranks need so many observed cells to be compared, and anything so many that are not the median.
_LEAST_CELLS, _LEAST_VARIED = 100, 30
# A part of an array has at most so many cells when terms are tried on it, and when ranks are.
SMALL_PART, LARGE_PART = 2**17, 2**22


class Fold(NamedTuple):
    """An array with some cells hidden, those cells, and their values."""

    training: Storage
    cells: Cells
    values: Array
    # Which of them lie deep in a gap, such as a run or a whole fibre.
    is_deep: Array

    def loss(self, losses: Array, units_mode: int | None) -> Loss:
        """Group losses by variable. Those deep in gaps are far larger, so are kept apart."""
        variables = self.cells.along(units_mode)
        weights = np.where(self.is_deep, _DEEP_WEIGHT, 1.0)
        if units_mode is not None:
            weights *= _varied_shares(self.values, variables)
        return Loss(losses, 2 * variables + self.is_deep, weights)


def _varied_shares(values: Array, variables: Array) -> Array:
    """Give each cell the share of its variable's values that are not their median, but never zero.

    The loss of a variable that seldom varies rests on a few cells, and is mostly chance.
    """
    counts = np.bincount(variables)
    medians = np.asarray(ndimage.median(values, variables, np.arange(len(counts))))
    n_varied = np.bincount(variables, values != medians[variables])
    return np.asarray(((n_varied + 1) / (counts + 1))[variables])


def part_of(data: Storage, size: int, rng: Generator, bridged: int | None = None) -> list[Array]:
    """Choose the slices of each mode for a part of so many cells, or observed ones if few are.

    The longest modes are cut to one stretch each, so that times keep their neighbours. Empty
    slices are left out, but for the times that a serial mode is to bridge.
    """
    is_sparse = is_mostly_missing(data.shape, data.n_observed)
    fraction = size / (data.n_observed if is_sparse else prod(data.shape))
    if fraction >= 1:
        return find_empty_slices(data, bridged).kept
    sizes = list(data.shape)
    while prod(sizes) > fraction * prod(data.shape):
        sizes[sizes.index(max(sizes))] -= ceil(max(sizes) / 20)
    # Stretches are placed about a stored cell, so that even a very sparse part has one.
    cells = data.stored_sample(2**12)[0]
    centre = cells.coords[:, rng.integers(len(cells))].astype(int)
    starts = np.clip(centre - np.floor_divide(sizes, 2), 0, np.subtract(data.shape, sizes))
    kept = [start + np.arange(n) for start, n in zip(starts, sizes, strict=True)]
    part = data.part(kept)
    return [
        own[_seen(part, k) | (k == bridged) & ~_seen(data, k)[own]] for k, own in enumerate(kept)
    ]


def _seen(data: Storage, mode: int) -> Array:
    return np.broadcast_to(data.seen_along((mode,)).ravel(), data.shape[mode])


def folds_of(
    data: Storage, rng: Generator, most_in_gaps: float = HELD_OUT, least_cells: int = _LEAST_CELLS
) -> list[Fold]:
    """Hide up to a fraction of the cells in shapes like the array's gaps, and others at random."""
    observed = data.observed().array
    cells, values = observed.cells, observed.values
    if len(values) < least_cells or np.sum(values != np.median(values)) < _LEAST_VARIED:
        return []
    n_folds = min(ceil(_ENOUGH_CELLS / (HELD_OUT * len(values))), _MOST_FOLDS)
    places, folds = rng.random(len(values)), []
    for number in range(n_folds):
        in_gaps = _in_shifted_gaps(data, cells, most_in_gaps, rng)
        hidden = in_gaps | ((places - number * HELD_OUT) % 1 < HELD_OUT - in_gaps.mean())
        if keep_slices_in_view(cells, hidden).any():
            training, own = data.without(cells, hidden), cells.subset(hidden)
            is_deep = _are_deep(training, own) if in_gaps.any() else in_gaps[hidden]
            folds.append(Fold(training, own, values[hidden], is_deep))
    return folds


def keep_slices_in_view(cells: Cells, hidden: Array) -> Array:
    """Unmark, in place, one hidden cell of each slice that would have none left."""
    for slices, size in zip(cells.coords, cells.shape, strict=True):
        lost = np.flatnonzero(np.bincount(slices[~hidden], minlength=size)[slices] == 0)
        hidden[lost[np.unique(slices[lost], return_index=True)[1]]] = False
    return hidden


def _in_shifted_gaps(data: Storage, cells: Cells, most: float, rng: Generator) -> Array:
    """Mark up to a fraction of the cells: those in the array's gaps, shifted round one mode.

    Shifting keeps runs, fibres and blocks whole. The mode is the first along which the gaps differ
    enough. If they are many, a cell must fall in a gap under each of several shifts, and only a
    stretch of that mode is used.
    """
    missing = 1 - data.n_observed / prod(data.shape)
    if missing and not is_mostly_missing(data.shape, data.n_observed):
        n_shifts = max(int(log(_NEARLY_ENOUGH * most) / log(missing)), 1)
        for mode, size in enumerate(data.shape):
            hidden = np.full(len(cells), size > 1)
            for shift in 1 + rng.permutation(size - 1)[:n_shifts]:
                hidden &= np.isnan(data.values_at(cells.shifted(mode, shift, wraps=True)))
            if hidden.mean() > missing**n_shifts / 3:
                places = (cells.coords[mode] + _starts(data, cells, mode, rng)) % size
                last = np.quantile(places[hidden], min(most / hidden.mean(), 1), method="lower")
                return np.asarray(hidden & (places <= last))
    return np.zeros(len(cells), bool)


def _starts(data: Storage, cells: Cells, mode: int, rng: Generator) -> Array:
    """Return where each cell's stretch of a mode starts.

    One stretch for all would leave whole slices untested. So the start changes along each other
    mode in which that breaks no gap, because a cell's neighbour is missing as often as any cell.
    """
    size, missing = data.shape[mode], 1 - data.n_observed / prod(data.shape)
    starts = np.full(len(cells), rng.integers(size))
    for other in (other for other in range(len(data.shape)) if other != mode):
        neighbours = data.values_at(cells.shifted(other, 1, wraps=True))
        if np.isnan(neighbours).mean() > _SCATTERED * missing:
            starts += rng.integers(size, size=data.shape[other])[cells.coords[other]]
    return starts


def _are_deep(data: Storage, cells: Cells) -> Array:
    """Mark the cells that have no observed neighbour within reach along some mode."""
    are_deep = np.zeros(len(cells), bool)
    for mode, size in enumerate(data.shape):
        is_alone = np.full(len(cells), size > 1)
        for step in (step for step in range(-_REACH, _REACH + 1) if step):
            is_alone &= np.isnan(data.values_at(cells.shifted(mode, step)))
        are_deep |= is_alone
    return are_deep
