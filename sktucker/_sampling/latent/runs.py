"""The update of missing cells whose noise is AR(1) along the rows of a matrix."""

from math import sqrt
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from sktucker._compiled.kernels import Handle, handle, kernel
from sktucker._tensor.products import Array


class Runs(NamedTuple):
    """Each stretch of missing cells within a row, in C order, and their total number."""

    rows: Array
    starts: Array
    stops: Array
    n_cells: int

    @classmethod
    def of(cls, missing: Array) -> "Runs":
        """Find the runs along the last axis."""
        padded = np.pad(missing.reshape(-1, missing.shape[-1]), [(0, 0), (1, 1)])
        rows, edges = np.nonzero(padded[:, 1:] != padded[:, :-1])
        parts = (part.astype(np.uint32) for part in (rows[::2], edges[::2], edges[1::2]))
        return cls(next(parts), next(parts), next(parts), int(np.count_nonzero(missing)))


def update_runs(
    filled: Array,
    mean: Array,
    runs: Runs,
    sd: tuple[Array, Array],
    links: Array,
    reflect: bool,
    rng: Generator,
) -> Array:
    """Draw each run jointly given the cells at its two ends, or mirror it about its expectation.

    A cell's marginal noise sd is its row's times its column's. ``links`` holds each column's
    correlation with the one before. Returns the missing cells' expectations and variances.
    """
    moments = np.empty((2, runs.n_cells))
    _update_runs(filled, mean, *runs[:3], *sd, links, reflect, moments, handle(rng))
    return moments


@kernel
def _update_runs(
    filled: Array,
    mean: Array,
    rows: Array,
    starts: Array,
    stops: Array,
    row_sd: Array,
    column_sd: Array,
    links: Array,
    reflect: bool,
    moments: Array,
    source: Handle,
) -> None:
    rng, length, cell = source.rng, len(links), 0
    reach = np.empty(length)
    for run in range(len(rows)):
        row, start, stop = rows[run], np.int64(starts[run]), np.int64(stops[run])
        # Standardised noise at the two ends, and each cell's correlation with the far one.
        expected = end = ahead = 0.0
        if start > 0:
            gap = filled[row, start - 1] - mean[row, start - 1]
            expected = gap / (row_sd[row] * column_sd[start - 1])
        if stop < length:
            end = (filled[row, stop] - mean[row, stop]) / (row_sd[row] * column_sd[stop])
            ahead = links[stop]
        for t in range(stop - 1, start - 1, -1):
            reach[t], ahead = ahead, ahead * links[t]
        deviation = variance = 0.0
        for t in range(start, stop):
            back, forth, sd = links[t], reach[t], row_sd[row] * column_sd[t]
            fraction = 1 / (1 - (back * forth) ** 2)
            carry, fresh = (
                back * (1 - forth**2) * fraction,
                (1 - back**2) * (1 - forth**2) * fraction,
            )
            expected = carry * expected + forth * (1 - back**2) * fraction * end
            variance = carry**2 * variance + fresh
            centre = mean[row, t] + sd * expected
            if reflect:
                filled[row, t] = 2 * centre - filled[row, t]
            else:
                deviation = carry * deviation + sqrt(fresh) * rng.standard_normal()
                filled[row, t] = centre + sd * deviation
            moments[0, cell], moments[1, cell] = centre, sd * sd * variance
            cell += 1
