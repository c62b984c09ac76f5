"""The moments of every cell of a mean that is the product of two thin matrices."""

from math import prod
from typing import NamedTuple

import numpy as np

from sktucker._compiled.kernels import summing_kernel
from sktucker._sampling.runner.moments import Moments
from sktucker._tensor.products import Array, Shape, blocks

_LARGEST_BATCH = 32
# A tile of the two running moments and of one draw fits in the fastest caches.
_TILE_CELLS = 2**10


class ThinMean(NamedTuple):
    """The mean left @ right, less any offset for each row, with its sum of squares."""

    left: Array
    right: Array
    total: float
    offsets: Array | None = None


class ThinMeanRecorder:
    """Lets draws wait as thin matrices, so that a batch of them reads the moments once."""

    def __init__(self, shape: Shape, traced_cells: Array) -> None:
        self._moments, self._cells = Moments.empty(shape), traced_cells
        self._totals: list[float] = []
        self._traced: list[Array] = []
        self._lefts: Array = np.empty(0)
        self._rights = self._offsets = self._lefts
        self._has_offsets = False

    def add(self, mean: ThinMean) -> None:
        """Keep a draw."""
        if not self._totals:
            self._make_room(mean)
        slot = len(self._totals) - self._moments.count
        self._lefts[slot], self._rights[slot] = mean.left, mean.right
        if mean.offsets is not None:
            self._offsets[slot] = mean.offsets
        self._totals.append(mean.total)
        if slot + 1 == len(self._lefts):
            self._flush()

    def finish(self) -> tuple[dict[str, Moments], dict[str, Array]]:
        """Return the moments of "mean", and the traces of its mean square and of a few cells."""
        self._flush()
        self._lefts = self._rights = self._offsets = np.empty(0)
        squares = np.array(self._totals) / self._moments.mean.size
        return {"mean": self._moments}, {
            "mean_square": squares,
            "mean_cells": np.vstack(self._traced),
        }

    def _make_room(self, mean: ThinMean) -> None:
        """Make room for a few draws, in a fraction of the memory that a large array takes."""
        left, right = mean.left, mean.right
        room = max(prod(self._moments.mean.shape) // 4, 2**20) // (left.size + right.size)
        size = min(max(room, 1), _LARGEST_BATCH)
        self._lefts, self._rights = np.zeros((size, *left.shape)), np.zeros((size, *right.shape))
        self._offsets, self._has_offsets = np.zeros((size, len(left))), mean.offsets is not None

    def _flush(self) -> None:
        moments, n_rows = self._moments, self._lefts.shape[1]
        waiting = len(self._totals) - moments.count
        lefts, rights, offsets = (
            self._lefts[:waiting],
            self._rights[:waiting],
            self._offsets[:waiting],
        )
        mean, spread = moments.mean.reshape(n_rows, -1), moments.spread.reshape(n_rows, -1)
        # Short calls hand control back to Python, where Ctrl-C is heard.
        for part in blocks(*mean.shape, cells=2**21):
            rows = part.start, part.stop
            _accumulate(
                lefts, rights, offsets, self._has_offsets, *rows, moments.count, mean, spread
            )
        moments.count += waiting
        at_row, at_column = np.divmod(self._cells, mean.shape[1])
        cells = np.einsum("dck,dkc->dc", lefts[:, at_row], rights[:, :, at_column])
        self._traced.append(cells - offsets[:, at_row])


@summing_kernel
def _accumulate(
    lefts: Array,
    rights: Array,
    offsets: Array,
    use_offsets: bool,
    start: int,
    stop: int,
    count: int,
    mean: Array,
    spread: Array,
) -> None:
    """Fold each draw into a run of the moments' rows, by Welford's update."""
    n_columns = mean.shape[1]
    step = max(_TILE_CELLS // n_columns, 4)
    buffer = np.empty((step, n_columns))
    for first in range(start, stop, step):
        last = min(first + step, stop)
        tile = buffer[: last - first]
        values, means, spreads = tile.ravel(), mean[first:last].ravel(), spread[first:last].ravel()
        for draw in range(len(lefts)):
            np.dot(lefts[draw][first:last], rights[draw], tile)
            for row in range(last - first if use_offsets else 0):
                offset = offsets[draw, first + row]
                for column in range(n_columns):
                    tile[row, column] -= offset
            weight = 1 / (count + draw + 1)
            for cell in range(len(values)):
                gap = values[cell] - means[cell]
                means[cell] += weight * gap
                spreads[cell] += (1 - weight) * gap * gap
