"""Draws of standard AR(1) noise that is known, at the observed cells, to lie in intervals."""

from math import sqrt

import numpy as np
from numpy.random import Generator

from sktucker._compiled.kernels import Handle, handle, kernel
from sktucker._sampling.latent.runs import Runs, update_runs
from sktucker._sampling.laws.truncated_normal import draw_truncated_normal
from sktucker._tensor.products import Array

# The Gibbs passes over the observed cells for the first draw, and for each that starts from it.
_FIRST_PASSES, _LATER_PASSES = 100, 10


class SerialNoise:
    """The draw is exact if the intervals are points. Otherwise each goes on from the last."""

    def __init__(self, missing: Array, mode: int) -> None:
        self._mode, self._shape = mode, np.moveaxis(missing, mode, -1).shape
        self._missing = self._rows(missing)
        self._runs, self._noise = Runs.of(self._missing), np.zeros(self._missing.shape)
        self._n_passes = _FIRST_PASSES

    def draw(self, low: Array, high: Array, links: Array, rng: Generator) -> Array:
        """Return the noise of every cell. ``links`` has each time's correlation with the next."""
        low, high, links = self._rows(low), self._rows(high), np.r_[0.0, links]
        noise = self._noise = np.where(self._missing, 0.0, self._noise.clip(low, high))
        if (low < high).any(where=~self._missing):
            _update_observed(noise, low, high, self._missing, links, self._n_passes, handle(rng))
            self._n_passes = _LATER_PASSES
        ones = np.ones(len(noise)), np.ones(len(links))
        update_runs(noise, np.zeros(noise.shape), self._runs, ones, links, False, rng)
        return np.moveaxis(noise.reshape(self._shape), -1, self._mode)

    def _rows(self, array: Array) -> Array:
        return np.ascontiguousarray(np.moveaxis(array, self._mode, -1)).reshape(-1, self._shape[-1])


@kernel
def _update_observed(
    noise: Array,
    low: Array,
    high: Array,
    missing: Array,
    links: Array,
    n_passes: int,
    source: Handle,
) -> None:
    """Draw each observed cell given its observed neighbours, with the others integrated out."""
    length = len(links)
    times, backs = np.zeros(length + 1, np.int64), np.zeros(length + 1)
    for row in range(len(noise)):
        count, link = 0, 0.0
        for t in range(length):
            link *= links[t]
            if not missing[row, t]:
                times[count], backs[count], count, link = t, link, count + 1, 1.0
        backs[count] = 0.0
        for _ in range(n_passes):
            for k in range(count):
                t, back, forth = times[k], backs[k], backs[k + 1]
                if low[row, t] < high[row, t]:
                    scale = 1 - (back * forth) ** 2
                    mean = back * (1 - forth**2) * noise[row, times[max(k - 1, 0)]] / scale
                    mean += forth * (1 - back**2) * noise[row, times[k + 1]] / scale
                    sd = sqrt((1 - back**2) * (1 - forth**2) / scale)
                    ends = (low[row, t] - mean) / sd, (high[row, t] - mean) / sd
                    noise[row, t] = mean + sd * draw_truncated_normal(*ends, source.rng)
