"""The serial correlations of the noise and of the time factor.

The noise's is uniform a priori. It moves with the unwhitened mean and the innovation variance held.
The noise, the free time factor and the effects along time are then all series of that correlation,
but for the factor's own prior. The factor's correlation is uniform between the noise's and 1.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from math import asin, cos, inf, isnan, log, pi, prod, sin, sqrt
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from sktucker._compiled.kernels import (
    MAX_TRIES,
    bare_routine,
    routine,
    summing_kernel,
    summing_routine,
)
from sktucker._sampling.term_names import CORRELATION, FACTOR_CORRELATION, PERSISTENCE
from sktucker._sampling.terms.block import Values
from sktucker._sampling.terms.empty_times import update_empty_times
from sktucker._sampling.terms.neighbours import ObservedNeighbours, neighbour_sums
from sktucker._sampling.terms.noise import Noise
from sktucker._sampling.terms.series import Whitener, serial_bands, whiten_row
from sktucker._sampling.terms.series_levels import LevelEffect, SeriesLevels
from sktucker._sampling.terms.state import ChainState
from sktucker._sampling.terms.term import NoisePrior, Term
from sktucker._sampling.terms.time_factor import TimeFactorPrior
from sktucker._sampling.tucker.frame import close_frame, open_frame
from sktucker._sampling.tucker.weight import Weight, factor_in_place, log_weight, paired_cholesky
from sktucker._sampling.vectors import inner
from sktucker._tensor.products import Array

# The prior stops here, so that a series with no noise keeps a finite variance.
MAX_CORRELATION = 1 - 1e-5
_MAX_ANGLE = asin(MAX_CORRELATION) + 1e-12
_HIGHEST_ESTIMATE = 0.995
# The slice sampler's bracket, in standard errors.
_BRACKET = 12.0
# The move with the missing cells integrated out is seldom made, and so takes several steps.
_COLLAPSED_STEPS = 3


class _Gamma(NamedTuple):
    """The gamma law of a multiple of the noise's precision, but for a further part of its rate."""

    shape: float
    rate: float


@dataclass(frozen=True)
class Correlation(Term):
    """The gaps between times, and the stretches of times with no observed cell.

    The factor shares the noise's correlation in a state that has no persistence, as those saved in
    format 2 have none.
    """

    gaps: Array
    empty: list[tuple[int, int]]
    # The observed cells, if they are so few that the filled-in ones would pin the correlation.
    observed: ObservedNeighbours | None
    level_effect: LevelEffect | None

    def start(self) -> Values:
        return {CORRELATION: np.array(0.0), PERSISTENCE: np.array(0.0)}

    def shape_noise(self, noise: Noise, values: Values) -> Noise:
        correlation = float(values[CORRELATION])
        serial = Whitener.serial(correlation, self.gaps)
        if PERSISTENCE not in values:
            return replace(noise, serial=serial)
        own = Whitener.serial(
            _factor_correlation(correlation, float(values[PERSISTENCE])), self.gaps
        )
        return replace(noise, serial=serial, time_factor=TimeFactorPrior(serial, own))

    def estimate(self, state: ChainState, residual: Array) -> None:
        """Match the correlation of observed neighbours."""
        now, before = residual[:, 1:], residual[:, :-1]
        squares = np.nansum(now**2 + before**2) / 2
        ratio = np.nansum(now * before) / squares if squares > 0 else 0.0
        self._set(state, float(np.clip(ratio, 0.0, _HIGHEST_ESTIMATE)))

    def update(self, state: ChainState, number: int, reflect: bool, rng: Generator) -> None:
        weight = 1 / state.tucker.noise_variance
        self._move(state, neighbour_sums(state.residual(white=False), self.gaps, weight), None, rng)

    def update_unseen(self, state: ChainState, noise_prior: NoisePrior, rng: Generator) -> None:
        """Move the correlation given the observed cells, and the time factor at empty times.

        Cells that lie far apart fix only the marginal variance, so the innovation variance is
        integrated out too.
        """
        if self.observed is not None:
            sums = self.observed.sums(state.residual(white=False), 1 / state.tucker.noise_variance)
            self._move(state, sums, _precision_law(state, noise_prior, sums[1].sum()), rng)
        if self.empty:
            update_empty_times(state, self.empty, rng)

    def _move(self, state: ChainState, sums: Array, law: _Gamma | None, rng: Generator) -> None:
        """Slice-sample the persistence, and then the correlation's arcsine.

        The standard error of that is about the same everywhere. Given a law, the innovation
        variance is integrated out, and is then drawn.
        """
        frame = open_frame(state.tucker, len(state.noise.shape) - 1, rng)
        factor, values = state.noise.serial.undo(frame.free), state.values
        width = _BRACKET / sqrt(sums[1].sum())
        sums = np.hstack([sums, *_effect_sums(state, self.gaps)])
        parts = partial(_log_density_parts, self.gaps, sums, factor, frame.weight)

        def density(angle: float, persistence: float) -> float:
            rest, energy = parts(angle, persistence)
            return rest - (energy if law is None else law.shape * log(law.rate + energy))

        angle, persistence = asin(values[CORRELATION]), 0.0
        if PERSISTENCE in values:
            persistence = _slice_step(partial(density, angle), float(values[PERSISTENCE]), 1.0, rng)
            values[PERSISTENCE] = np.array(persistence)
        of_angle = partial(density, persistence=persistence)
        for _ in range(1 if law is None else _COLLAPSED_STEPS):
            angle = _slice_step(of_angle, angle, width, rng)
        if law is not None:
            rate = law.rate + parts(angle, persistence)[1]
            state.tucker.noise_variance *= rate / rng.standard_gamma(law.shape)
        elif self.level_effect is not None:
            levels = SeriesLevels(self.level_effect, state, self._whitener(angle))
            angle = self._move_with(levels, of_angle, angle, rng)
        self._set(state, sin(angle))
        close_frame(state.tucker, frame, state.noise.serial.apply(factor))

    def _move_with(
        self, levels: SeriesLevels, density: Callable[[float], float], angle: float, rng: Generator
    ) -> float:
        """Draw the arcsine from its whole range, with the levels integrated out, and then those."""

        def collapsed(trial: float) -> float:
            weight = levels.log_weight(self._whitener(trial)) if 0 <= trial <= _MAX_ANGLE else -inf
            return weight + density(trial) if weight > -inf else weight

        angle = _slice_step(collapsed, angle, pi, rng)
        levels.draw(self._whitener(angle), rng)
        return angle

    def _whitener(self, angle: float) -> Whitener:
        return Whitener.serial(sin(angle), self.gaps)

    def _set(self, state: ChainState, correlation: float) -> None:
        state.values[CORRELATION] = np.array(correlation)
        state.noise = self.shape_noise(state.noise, state.values)

    def report(self, state: ChainState) -> tuple[dict[str, Any], dict[str, Array]]:
        traced = {CORRELATION: float(state.values[CORRELATION])}
        if PERSISTENCE in state.values:
            persistence = float(state.values[PERSISTENCE])
            traced[FACTOR_CORRELATION] = _factor_correlation(traced[CORRELATION], persistence)
        return traced, {}


@routine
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
def _log_density_parts(
    gaps: Array, sums: Array, factor: Array, weight: Weight, angle: float, persistence: float
) -> tuple[float, float]:
    """Return the log density of the correlation's arcsine and the persistence, as a difference.

    The second part is the energy: half of all the squares that the innovation variance divides.
    """
    if not (0 <= angle <= _MAX_ANGLE and 0 <= persistence <= 1):
        return -inf, 1.0
    correlation, total, energy = sin(angle), log(cos(angle)), 0.0
    for k in range(sums.shape[1]):
        link = correlation if sums[0, k] == 1 else correlation ** sums[0, k]
        precision = (1 - correlation**2) / (1 - link**2)
        total += sums[1, k] * log(precision) / 2
        energy += precision * (sums[2, k] - link * (2 * sums[3, k] - link * sums[4, k])) / 2
    diagonal, below = serial_bands(correlation, gaps)
    own, own_below = serial_bands(_factor_correlation(correlation, persistence), gaps)
    gram = _whitened_gram(factor, diagonal, below)
    cholesky = paired_cholesky(gram, weight)
    volume = own_volume = _log_determinant(cholesky[:, 0])
    if persistence > 0:
        own_cholesky = _whitened_gram(factor, own, own_below)
        factor_in_place(own_cholesky)
        own_volume = _log_determinant(own_cholesky)
    if isnan(volume + own_volume):
        return -inf, 1.0
    # The free factor is standard normal once whitened, times its own prior in `time_factor`.
    total += weight.n_columns * volume + len(diagonal) * (volume - own_volume)
    for t in range(len(diagonal)):
        total += len(factor) * log(own[t])
    for i in range(len(gram)):
        total -= gram[i, i] / 2
    return total, energy + weight.n_columns * volume - log_weight(cholesky, weight)


@bare_routine
def _log_determinant(cholesky: Array) -> float:
    total = 0.0
    for i in range(len(cholesky)):
        total += log(cholesky[i, i])
    return total


@summing_routine
def _whitened_gram(factor: Array, diagonal: Array, below: Array) -> Array:
    free, gram = np.empty(factor.shape), np.empty((len(factor), len(factor)))
    for i in range(len(factor)):
        whiten_row(factor[i], diagonal, below, free[i])
        for j in range(i + 1):
            gram[i, j] = gram[j, i] = inner(free[i], free[j])
    return gram


def _effect_sums(state: ChainState, gaps: Array) -> Iterator[Array]:
    """Yield the neighbours' sums of each effect along time."""
    for block in state.blocks:
        if block.serial and (precision := block.precision(state.values)):
            own = block.matrix(state.values[block.name]) / state.noise.matrix_scales[1]
            yield neighbour_sums(own, gaps, precision / state.tucker.noise_variance)


def _precision_law(state: ChainState, noise_prior: NoisePrior, n_cells: float) -> _Gamma:
    """Add up all that depends on the innovation variance, but for the energy."""
    shape, scale = noise_prior
    for block in state.blocks:
        if precision := block.precision(state.values):
            shape += prod(block.shape) / 2
            if not block.serial:
                scale += precision * block.prior_squares(state.values, state.noise) / 2
    return _Gamma(
        shape + (n_cells + state.tucker.core.size) / 2, scale / state.tucker.noise_variance
    )
