"""An effect that gives each series a level, integrated out while the serial correlation moves.

Noise with a correlation near 1 gives each series a level too. Given the effect, the noise cannot
give its levels up, and given the correlation, the effect's variance cannot grow to take them. So
the correlation moves with the sum of the two variances held, which needs no Jacobian.
"""

from math import inf, log
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from sktucker._sampling.terms.block import Block
from sktucker._sampling.terms.series import Whitener
from sktucker._sampling.terms.state import ChainState
from sktucker._tensor.products import Array


class LevelEffect(NamedTuple):
    """The effect of all modes but the serial one, and the inverse-gamma prior of its variance."""

    block: Block
    variance_shape: float
    variance_scale: float


class SeriesLevels:
    """The levels' law as a function of the correlation, which is given by its whitener.

    Variances and precisions are relative to an innovation's.
    """

    def __init__(self, effect: LevelEffect, state: ChainState, serial: Whitener) -> None:
        self._effect, self._state = effect, state
        self._levels = state.values[effect.block.name].ravel()
        self._residual = state.residual(white=False)
        self._held_variance = 1 / effect.block.precision(state.values) + _variance_from_noise(
            serial
        )

    def log_weight(self, serial: Whitener) -> float:
        """Return what integrating the levels out adds to the correlation's log density."""
        if (variance := self._variance(serial)) <= 0:
            return -inf
        effect, levels, (natural, precisions) = self._effect, self._levels, self._law(serial)
        squares = levels @ levels / variance - natural @ (natural / precisions)
        total = -(squares / self._state.tucker.noise_variance + np.log(precisions).sum()) / 2
        power = effect.variance_shape + 1 + len(levels) / 2
        return float(total - power * log(variance) - effect.variance_scale / variance)

    def draw(self, serial: Whitener, rng: Generator) -> None:
        """Give the state the effect's variance under a new correlation, and draw its levels."""
        state, block, (natural, precisions) = self._state, self._effect.block, self._law(serial)
        sds = np.sqrt(state.tucker.noise_variance / precisions)
        levels = self._levels + rng.normal(natural / precisions, sds)
        state.values[block.name] = levels.reshape(block.shape)
        state.values[block.variance_name] = np.array(self._variance(serial))
        state.touch()

    def _variance(self, serial: Whitener) -> float:
        return self._held_variance - _variance_from_noise(serial)

    def _law(self, serial: Whitener) -> tuple[Array, Array]:
        """Return the natural parameter and the precision of the change in each level."""
        (rows, columns), prior = self._state.noise.matrix_scales, 1 / self._variance(serial)
        white = serial.apply(1 / columns)
        natural = self._residual @ serial.transposed_apply(white) / rows - prior * self._levels
        return natural, white @ white / rows**2 + prior


def _variance_from_noise(serial: Whitener) -> float:
    """Return the variance that the noise gives a series' least-squares level."""
    return float(1 / (serial.constant @ serial.constant))
