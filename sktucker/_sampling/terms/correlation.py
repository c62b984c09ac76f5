"""The noise's serial correlation, which is uniform a priori.

It moves with the unwhitened mean and the innovation variance held. The noise, the free time
factor and the effects along time are then all series of that correlation.
"""

from dataclasses import dataclass, replace
from functools import partial
from math import asin, cos, inf, log, sin, sqrt
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from sktucker._compiled.kernels import MAX_TRIES, summing_kernel
from sktucker._sampling.term_names import CORRELATION
from sktucker._sampling.terms.block import Values
from sktucker._sampling.terms.noise import Noise
from sktucker._sampling.terms.series import Whitener, lag_products, serial_bands, whiten_row
from sktucker._sampling.terms.state import ChainState
from sktucker._sampling.terms.term import Term
from sktucker._sampling.tucker.frame import (
    Weight,
    close_frame,
    log_weight,
    move_vectors,
    open_frame,
)
from sktucker._sampling.vectors import inner
from sktucker._tensor.products import Array

# The prior stops here, so that a series with no noise keeps a finite variance.
MAX_CORRELATION = 1 - 1e-5
_MAX_ANGLE = asin(MAX_CORRELATION) + 1e-12
_HIGHEST_ESTIMATE = 0.995
# The slice sampler's bracket, in standard errors.
_BRACKET = 12.0


class _Series(NamedTuple):
    """Standardised series: their number, and their sums of squares and of lagged products."""

    n_series: int
    same: Array
    lagged: Array


@dataclass(frozen=True)
class Correlation(Term):
    """The gaps between times, and the stretches of times with no observed cell."""

    gaps: Array
    empty: list[tuple[int, int]]

    def start(self) -> Values:
        return {CORRELATION: np.array(0.0)}

    def shape_noise(self, noise: Noise, values: Values) -> Noise:
        return replace(noise, serial=Whitener.serial(float(values[CORRELATION]), self.gaps))

    def estimate(self, state: ChainState, residual: Array) -> None:
        """Match the correlation of observed neighbours."""
        now, before = residual[:, 1:], residual[:, :-1]
        squares = np.nansum(now**2 + before**2) / 2
        ratio = np.nansum(now * before) / squares if squares > 0 else 0.0
        self._set(state, float(np.clip(ratio, 0.0, _HIGHEST_ESTIMATE)))

    def update(self, state: ChainState, number: int, reflect: bool, rng: Generator) -> None:
        """Slice-sample its arcsine, whose standard error is about the same everywhere."""
        frame = open_frame(state.tucker, len(state.noise.shape) - 1, rng)
        factor = state.noise.serial.undo(frame.free)
        density = partial(
            _log_density, self.gaps, *_all_series(state, factor), factor, frame.weight
        )
        angle, width = asin(state.values[CORRELATION]), _BRACKET / sqrt(state.filled.size)
        height, low = density(angle) - rng.standard_exponential(), angle - width * rng.random()
        high = low + width
        for _ in range(MAX_TRIES if height > -inf else 0):
            trial = rng.uniform(low, high)
            if density(trial) >= height:
                self._set(state, sin(trial))
                close_frame(state.tucker, frame, state.noise.serial.apply(factor))
                return
            low, high = (trial, high) if trial < angle else (low, trial)

    def _set(self, state: ChainState, correlation: float) -> None:
        state.values[CORRELATION] = np.array(correlation)
        state.noise = self.shape_noise(state.noise, state.values)

    def update_unseen(self, state: ChainState, rng: Generator) -> None:
        """Move the time factor's rows at empty times, under their prior given the other rows.

        Filled-in cells would pin these rows, and a forecast would never leave its start.
        """
        if not self.empty:
            return
        frame = open_frame(state.tucker, len(state.noise.shape) - 1, rng)
        rows, rank = frame.free.T.copy(), len(frame.free)
        gram, links = rows.T @ rows, state.noise.serial
        for start, stop in self.empty:
            touched, mirror = rows[start : stop + 1], _mirror(links, start, stop)
            touched -= np.outer(mirror, mirror @ touched)
            move_vectors(gram, rows[start:stop], np.zeros(rank), np.eye(rank), frame.weight, rng)
            touched -= np.outer(mirror, mirror @ touched)
        close_frame(state.tucker, frame, rows.T)
        state.touch(additive=False)

    def report(self, state: ChainState) -> tuple[dict[str, Any], dict[str, Array]]:
        return {CORRELATION: float(state.values[CORRELATION])}, {}


@summing_kernel
def _log_density(
    gaps: Array,
    n_series: int,
    same: Array,
    lagged: Array,
    factor: Array,
    weight: Weight,
    angle: float,
) -> float:
    """Return the log density of the correlation's arcsine."""
    if not 0 <= angle <= _MAX_ANGLE:
        return -inf
    (diagonal, below), total = serial_bands(sin(angle), gaps), log(cos(angle))
    for t in range(len(diagonal)):
        # Before the first time, the weight is zero.
        residual_squares = diagonal[t] ** 2 * same[t] + below[t] * (
            2 * diagonal[t] * lagged[t] + below[t] * same[t - 1]
        )
        total += n_series * log(diagonal[t]) - residual_squares / 2
    free, gram = np.empty(factor.shape), np.empty((len(factor), len(factor)))
    for i in range(len(factor)):
        whiten_row(factor[i], diagonal, below, free[i])
        for j in range(i + 1):
            gram[i, j] = gram[j, i] = inner(free[i], free[j])
    return total + log_weight(gram, weight)


def _all_series(state: ChainState, factor: Array) -> _Series:
    residual, variance = state.residual(white=False), state.tucker.noise_variance
    parts = [(residual, 1 / variance), (factor, 1.0)]
    for block in state.blocks:
        if block.serial and (precision := block.precision(state.values)):
            own = block.matrix(state.values[block.name]) / state.noise.matrix_scales[1]
            parts.append((own, precision / variance))
    sums = sum(weight * np.array(lag_products(rows, rows)) for rows, weight in parts)
    return _Series(sum(len(rows) for rows, _ in parts), *np.asarray(sums))


def _mirror(whitener: Whitener, start: int, stop: int) -> Array:
    """Return v, where I - v v' turns whitened rows ``start`` to ``stop`` so that the last is fixed.

    Unwhitened rows of a gap reach one whitened row past it, and leave one combination of them
    alone. A gap at the end has no such row.
    """
    if stop == len(whitener.diagonal):
        return np.zeros(stop - start)
    ratios = -whitener.below[start + 1 : stop + 1] / whitener.diagonal[start:stop]
    fixed = np.append(np.cumprod(ratios[::-1])[::-1], 1.0)
    fixed[-1] += np.linalg.norm(fixed)
    return np.asarray(fixed * sqrt(2) / np.linalg.norm(fixed))
