"""The serial correlations of the noise and of the time factor.

The noise's is uniform a priori. It moves with the unwhitened mean and the innovation variance held.
The noise, the free time factor and the effects along time are then all series of that correlation,
but for the factor's own prior. The factor's correlation is uniform between the noise's and 1.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from math import asin, cos, inf, log, sin, sqrt
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from sktucker._compiled.kernels import MAX_TRIES, summing_kernel
from sktucker._sampling.term_names import CORRELATION, FACTOR_CORRELATION, PERSISTENCE
from sktucker._sampling.terms.block import Values
from sktucker._sampling.terms.empty_times import update_empty_times
from sktucker._sampling.terms.noise import Noise
from sktucker._sampling.terms.series import Whitener, lag_products, serial_bands, whiten_row
from sktucker._sampling.terms.state import ChainState
from sktucker._sampling.terms.term import Term
from sktucker._sampling.terms.time_factor import TimeFactorPrior
from sktucker._sampling.tucker.frame import (
    Weight,
    close_frame,
    log_weight,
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
    """The gaps between times, and the stretches of times with no observed cell.

    The factor shares the noise's correlation in a state that has no persistence, as those saved in
    format 2 have none.
    """

    gaps: Array
    empty: list[tuple[int, int]]
    has_persistence: bool

    def start(self) -> Values:
        names = (CORRELATION, PERSISTENCE) if self.has_persistence else (CORRELATION,)
        return {name: np.array(0.0) for name in names}

    def shape_noise(self, noise: Noise, values: Values) -> Noise:
        correlation = float(values[CORRELATION])
        if PERSISTENCE not in values:
            return replace(noise, serial=Whitener.serial(correlation, self.gaps))
        prior = self._factor_prior(correlation, float(values[PERSISTENCE]))
        return replace(noise, serial=prior.noise, time_factor=prior)

    def _factor_prior(self, correlation: float, persistence: float) -> TimeFactorPrior:
        both = correlation, _factor_correlation(correlation, persistence)
        return TimeFactorPrior(*(Whitener.serial(own, self.gaps) for own in both))

    def estimate(self, state: ChainState, residual: Array) -> None:
        """Match the correlation of observed neighbours."""
        now, before = residual[:, 1:], residual[:, :-1]
        squares = np.nansum(now**2 + before**2) / 2
        ratio = np.nansum(now * before) / squares if squares > 0 else 0.0
        self._set(state, CORRELATION, float(np.clip(ratio, 0.0, _HIGHEST_ESTIMATE)))

    def update(self, state: ChainState, number: int, reflect: bool, rng: Generator) -> None:
        """Slice-sample its arcsine, whose standard error is about the same everywhere."""
        frame = open_frame(state.tucker, len(state.noise.shape) - 1, rng)
        factor, values = state.noise.serial.undo(frame.free), state.values
        shared = partial(_log_density, self.gaps, *_all_series(state, factor), factor, frame.weight)
        density: Callable[[float], float] = shared
        if PERSISTENCE in values:
            own = partial(self._persistence_density, factor, float(values[CORRELATION]))
            self._set(state, PERSISTENCE, _slice_step(own, float(values[PERSISTENCE]), 1.0, rng))
            density = partial(self._with_factor_prior, shared, factor, float(values[PERSISTENCE]))
        angle, width = asin(values[CORRELATION]), _BRACKET / sqrt(state.filled.size)
        if (moved := _slice_step(density, angle, width, rng)) != angle:
            self._set(state, CORRELATION, sin(moved))
            close_frame(state.tucker, frame, state.noise.serial.apply(factor))

    def _persistence_density(self, factor: Array, correlation: float, persistence: float) -> float:
        if not 0 <= persistence <= 1:
            return -inf
        return self._factor_prior(correlation, persistence).log_density(factor)

    def _with_factor_prior(
        self, shared: Callable[[float], float], factor: Array, persistence: float, angle: float
    ) -> float:
        if (density := shared(angle)) == -inf:
            return density
        return density + self._factor_prior(sin(angle), persistence).log_density(factor)

    def _set(self, state: ChainState, name: str, value: float) -> None:
        state.values[name] = np.array(value)
        state.noise = self.shape_noise(state.noise, state.values)

    def update_unseen(self, state: ChainState, rng: Generator) -> None:
        if self.empty:
            update_empty_times(state, self.empty, rng)

    def report(self, state: ChainState) -> tuple[dict[str, Any], dict[str, Array]]:
        traced = {CORRELATION: float(state.values[CORRELATION])}
        if PERSISTENCE in state.values:
            persistence = float(state.values[PERSISTENCE])
            traced[FACTOR_CORRELATION] = _factor_correlation(traced[CORRELATION], persistence)
        return traced, {}


def _factor_correlation(correlation: float, persistence: float) -> float:
    return correlation + persistence * (MAX_CORRELATION - correlation)


def _slice_step(
    density: Callable[[float], float], point: float, width: float, rng: Generator
) -> float:
    """Draw from the slice under a log density, by shrinking a bracket that is placed at random."""
    height, low = density(point) - rng.standard_exponential(), point - width * rng.random()
    high = low + width
    for _ in range(MAX_TRIES if height > -inf else 0):
        trial = rng.uniform(low, high)
        if density(trial) >= height:
            return trial
        low, high = (trial, high) if trial < point else (low, trial)
    return point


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
