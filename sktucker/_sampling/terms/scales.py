"""A mode's scales, whose geometric mean is 1.

They move in random pairs, one up and one down, with the unwhitened Tucker array held, and any
coefficients in their own units too. Dividing slice j by a further 1 / (1 + d[j]) then changes
the residual sum of squares by a quadratic in d, and a pair's Jacobians cancel but for their numbers
of cells.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.random import Generator

from sktucker._sampling.terms.block import Block, Values
from sktucker._sampling.terms.grid import Grid
from sktucker._sampling.terms.noise import Noise
from sktucker._sampling.terms.scale_pairs import move_pairs
from sktucker._sampling.terms.scale_residuals import by_column, by_slice
from sktucker._sampling.terms.series import Whitener
from sktucker._sampling.terms.state import ChainState
from sktucker._sampling.terms.term import Term, a_few
from sktucker._sampling.terms.time_factor import free_factor_law
from sktucker._sampling.tucker.frame import close_frame, open_frame
from sktucker._tensor.products import Array


@dataclass(frozen=True)
class Scales(Term):
    """Scales of the Tucker array and the noise, with the prior exp(-sum(penalty / scale^2))."""

    name: str
    mode: int
    # The cells that each slice has on the grid.
    sizes: Array
    # Each slice's part of the noise's floor. It is zero for a slice that is set aside, whose scale
    # stays where it starts.
    floors: Array
    # Whether the noise is correlated along this mode.
    serial: bool
    # Zero for the units, whose prior is that of the noise alone.
    penalty: float

    def start(self) -> Values:
        return {self.name: np.ones(len(self.floors))}

    def shape_noise(self, noise: Noise, values: Values) -> Noise:
        scales = noise.scales | {self.mode: values[self.name]}
        return replace(noise, scales=scales, floors=self._floors_in(noise, values))

    def estimate(self, state: ChainState, residual: Array) -> None:
        """Match each slice's observed innovations, and its prior."""
        logs = self._log_misfits(state, residual)[0]
        self._divide(state, np.exp(-logs))

    def _log_misfits(self, state: ChainState, residual: Array) -> tuple[Array, Array]:
        """Return the centred log of each slice's residual over its scale, and its cells."""
        white = self._innovations(state.noise, residual)
        variance = state.tucker.noise_variance
        # One cell at the present scale keeps a slice with few of its own near there.
        squares = self._observed_sums(state.noise, white**2) / variance + self._prior_squares(state)
        counts = self._observed_sums(state.noise, ~np.isnan(white))
        logs = np.log((squares + 1) / (counts + 1)) / 2
        return logs - logs.mean(), counts + 1

    def update(self, state: ChainState, number: int, reflect: bool, rng: Generator) -> None:
        """Move the pairs by Metropolis."""
        self._move(state, self._data_terms(state) + self._block_terms(state), rng)

    def _move(self, state: ChainState, quadratic: Array, rng: Generator) -> Array:
        """Move given the quadratic of the data and the blocks, and return the divisors."""
        frame = open_frame(state.tucker, self.mode, rng)
        whitener = self._whitener(state.noise)
        factor = whitener.undo(frame.free)
        if self.serial and (prior := state.noise.time_factor) is not None:
            root, weight = free_factor_law(prior, frame, rng)
            series, own = root @ factor, prior.own
        else:
            weight, series, own = frame.weight, factor, whitener
        quadratic = quadratic / state.tucker.noise_variance + by_column(series, series, own)
        quadratic[:2] += self._prior_squares(state)
        moving = np.flatnonzero(self.floors)
        divisors = move_pairs(quadratic, self.sizes, factor, whitener, weight, moving, rng)
        close_frame(state.tucker, frame, whitener.apply(factor * divisors))
        self._divide(state, divisors)
        return divisors

    def report(self, state: ChainState) -> tuple[dict[str, Any], dict[str, Array]]:
        scales = state.values[self.name]
        return {self.name: a_few(self.name, scales)}, {self.name: np.log(scales)}

    def _innovations(self, noise: Noise, residual: Array) -> Array:
        """Whiten a matrix with NaN in it, or along the serial mode only bring it to that size.

        An innovation there holds part of the slice before, which no scale of its own can shrink,
        so estimates that matched the innovations could grow without end.
        """
        if self.serial:
            return np.asarray(residual / np.sqrt(noise.inflation))
        return noise.serial.apply_across_gaps(residual) if noise.serial.links.any() else residual

    def _observed_sums(self, noise: Noise, matrix: Array) -> Array:
        return noise.grid.slice_sums(np.nan_to_num(matrix), self.mode)

    def _whitener(self, noise: Noise) -> Whitener:
        return noise.serial if self.serial else Whitener.identity(len(self.floors))

    def _divide(self, state: ChainState, divisors: Array) -> None:
        state.values[self.name] = state.values[self.name] / divisors
        state.noise = self.shape_noise(state.noise, state.values)

    def _prior_squares(self, state: ChainState) -> Array:
        """Return each slice's prior sum of squares, which a change of scale treats as residuals."""
        own = state.noise.floors[self.mode]
        of_noise = own / own.sum() * state.noise.prior_scale / state.tucker.noise_variance
        return np.asarray(2 * (of_noise + self.penalty / state.values[self.name] ** 2))

    def _floors_in(self, noise: Noise, values: Values) -> dict[int, Array]:
        return noise.floors | {self.mode: self.floors / values[self.name] ** 2}

    def _data_terms(self, state: ChainState) -> Array:
        if self.serial:
            residual = state.residual(white=False)
            return by_column(residual, residual, state.noise.serial)
        return by_slice(state.residual(white=True), state.noise.grid, self.mode)

    def _block_terms(self, state: ChainState, but: Block | None = None) -> Array:
        """Return the quadratic from the priors of the blocks that the move would rescale."""
        noise, total = state.noise, np.zeros((3, len(self.floors)))
        for block in filter(self._reaches, state.blocks):
            if block is not but and (precision := block.precision(state.values)):
                own = state.values[block.name]
                if self.serial and block.serial:
                    own = block.matrix(own) / noise.matrix_scales[1]
                    total += precision * by_column(own, own, noise.serial)
                else:
                    white = block.matrix(block.whitened(own, noise))
                    total += precision * by_slice(white, Grid(block.shape), self.mode)
        return total

    def _reaches(self, block: Block) -> bool:
        return self.serial and block.serial
