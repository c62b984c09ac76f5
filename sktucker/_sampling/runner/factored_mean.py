"""The moments of every cell of a mean that is the product of two skinny matrices."""

from functools import partial
from math import prod
from typing import NamedTuple

import numpy as np

from sktucker._compiled.kernels import kernel
from sktucker._compiled.skinny_products import padded
from sktucker._compiled.thread_pool import in_parts
from sktucker._compiled.tiles import COLUMNS, MOST_ROWS, Strided, deviate_tile
from sktucker._sampling.runner.moments import Moments
from sktucker._tensor.products import Array, Shape

_LARGEST_BATCH = 32


class FactoredMean(NamedTuple):
    """The mean left @ right, less any offset for each row, with its sum of squares."""

    left: Array
    right: Array
    total: float
    offsets: Array | None = None


class FactoredMeanRecorder:
    """Lets draws wait as skinny matrices, so that a batch of them reads the moments once."""

    def __init__(self, shape: Shape, traced_cells: Array, takes_moments: bool = True) -> None:
        self._takes_moments = takes_moments
        self._moments, self._cells = Moments.empty(shape), traced_cells
        self._totals: list[float] = []
        self._traced: list[Array] = []
        self._lefts = self._rights = np.empty(0)
        self._n_rows = 0

    def add(self, mean: FactoredMean) -> None:
        """Keep a draw."""
        left, right = mean.left, mean.right
        if mean.offsets is not None:
            left = np.column_stack([left, mean.offsets])
            right = np.vstack([right, np.full(right.shape[1], -1.0)])
        if not self._lefts.size:
            self._make_room(left, right)
        slot = len(self._totals) - self._moments.count
        self._lefts[slot, : len(left)], self._rights[slot, :, : right.shape[1]] = left, right
        self._totals.append(mean.total)
        # The first draw goes in alone, so that all others deviate from a mean that is near them.
        if slot + 1 == len(self._lefts) or len(self._totals) == 1:
            self._flush()

    def finish(self) -> tuple[dict[str, Moments], dict[str, Array]]:
        """Return the moments of "mean", and the traces of its mean square and of a few cells."""
        if len(self._totals) > self._moments.count:
            self._flush()
        self._lefts = self._rights = np.empty(0)
        squares = np.array(self._totals) / self._moments.mean.size
        traces = {"mean_square": squares, "mean_cells": np.vstack(self._traced)}
        return {"mean": self._moments} if self._takes_moments else {}, traces

    def _make_room(self, left: Array, right: Array) -> None:
        """Make room for a few draws, in a fraction of the memory that a large array takes."""
        room = max(prod(self._moments.mean.shape) // 4, 2**20) // (left.size + right.size)
        size, (self._n_rows, depth) = min(max(room, 1), _LARGEST_BATCH), left.shape
        # A tile may overhang the last row and the last column.
        self._lefts = np.zeros((size, self._n_rows + MOST_ROWS, depth))
        self._rights = np.zeros((size, depth, padded(right.shape[1])))

    def _flush(self) -> None:
        moments, waiting = self._moments, len(self._totals) - self._moments.count
        lefts, rights = self._lefts[:waiting], self._rights[:waiting]
        mean, spread = (own.reshape(self._n_rows, -1) for own in (moments.mean, moments.spread))
        if self._takes_moments:
            in_parts(partial(_accumulate, lefts, rights, moments.count, mean, spread), *mean.shape)
        moments.count += waiting
        at_row, at_column = np.divmod(self._cells, mean.shape[1])
        self._traced.append(np.einsum("dck,dkc->dc", lefts[:, at_row], rights[:, :, at_column]))


@kernel
def _accumulate(
    lefts: Array, rights: Array, count: int, mean: Array, spread: Array, start: int, stop: int
) -> None:
    """Fold the draws into a run of the moments' rows."""
    (n_draws, n_rows, depth), width, n_columns = lefts.shape, rights.shape[2], mean.shape[1]
    sums, squares = np.zeros(MOST_ROWS * width), np.zeros(MOST_ROWS * width)
    all_lefts, all_rights, weight = lefts.ravel(), rights.ravel(), 1 / (count + n_draws)
    for first in range(start, stop, MOST_ROWS):
        rows = min(MOST_ROWS, stop - first)
        for row in range(rows):
            for j in range(n_columns):
                sums[np.uint64(row * width + j)] = mean[np.uint64(first + row), j]
        left = Strided(all_lefts, first * depth, depth, 1)
        for j in range(0, width, COLUMNS):
            tiles = Strided(sums, j, width, 1), Strided(squares, j, width, 1)
            right = Strided(all_rights, j, width, 1)
            deviate_tile(left, right, *tiles, n_draws, depth, n_rows * depth)
        for row in range(rows):
            i = np.uint64(first + row)
            for j in range(n_columns):
                total, square = (
                    sums[np.uint64(row * width + j)],
                    squares[np.uint64(row * width + j)],
                )
                mean[i, j] += weight * total
                spread[i, j] += max(square - weight * total * total, 0.0)
