"""The units of a mode's slices: scales that multiply the whole array, and not just its noise."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from sktucker._sampling.term_names import INTERCEPT
from sktucker._sampling.terms.block import Block, Values
from sktucker._sampling.terms.noise import Noise
from sktucker._sampling.terms.scale_residuals import by_column, shared_by_row
from sktucker._sampling.terms.scales import Scales
from sktucker._sampling.terms.state import ChainState
from sktucker._tensor.products import Array

# Units fit a residual if they are off by no more than this fraction and two standard errors.
_TOLERANCE = 0.1


@dataclass(frozen=True)
class Units(Scales):
    """Units of the whole array. Each slice's noise variance is inverse-gamma(shape, floor)."""

    prior_shape: float
    # Each slice's spread in the data.
    spreads: Array

    def start(self) -> Values:
        return {self.name: self.spreads / np.exp(np.log(self.spreads).mean())}

    def shape_noise(self, noise: Noise, values: Values) -> Noise:
        units, shape = {self.mode: values[self.name]}, self.prior_shape * len(self.floors)
        return replace(noise, units=units, prior_shape=shape, floors=self._floors_in(noise, values))

    def _divide(self, state: ChainState, divisors: Array) -> None:
        super()._divide(state, divisors)
        for block in filter(self._reaches, state.blocks):
            along = divisors.reshape(-1, *[1] * (len(block.shape) - 1 - self.mode))
            state.values[block.name] = state.values[block.name] * along
        state.touch()

    def estimate(self, state: ChainState, residual: Array) -> None:
        """Maximise each slice's observed likelihood, in which the shared blocks weigh too."""
        noise, (shared, averages) = state.noise, self._shared_part(state)
        divided = residual + shared / noise.matrix_scales[0][:, np.newaxis] / noise.matrix_scales[1]
        white, divided = self._innovations(noise, residual), self._innovations(noise, divided)
        variance = state.tucker.noise_variance
        # One cell at the present scale keeps a slice with few of its own near there.
        curvature = self._observed_sums(noise, divided**2) / variance
        curvature += self._prior_squares(state) + 1
        natural = self._observed_sums(noise, divided * (divided - white)) / variance
        counts = self._observed_sums(noise, ~np.isnan(white)) + 1
        divisors = (natural + np.sqrt(natural**2 + 4 * curvature * counts)) / (2 * curvature)
        self._divide(state, divisors)
        self._make_up(state, averages, divisors)
        # Return to a geometric mean of 1, which changes nothing but the common unit.
        common = np.exp(np.log(state.values[self.name]).mean())
        state.values[self.name] = state.values[self.name] / common
        state.noise = self.shape_noise(state.noise, state.values)
        state.rescale(common)

    def is_pinned(self, state: ChainState, residual: Array) -> bool:
        """Large shared blocks follow the units, so with the Tucker array held they allow no change.

        The two would have to change together, which takes a chain a thousand sweeps or so.
        """
        if all(map(self._reaches, state.blocks)):
            return False
        logs, counts = self._log_misfits(state, residual)
        return bool(np.mean(logs**2 / (_TOLERANCE**2 + 2 / counts)) > 1)

    def update(self, state: ChainState, number: int, reflect: bool, rng: Generator) -> None:
        """Move the pairs. Blocks that all slices share cannot be held, and follow the units."""
        if all(map(self._reaches, state.blocks)):
            return super().update(state, number, reflect, rng)
        residual, intercept = state.residual(white=not self.serial), self._intercept(state)
        shared, averages = self._shared_part(state)
        quadratic = self._block_terms(state, intercept) + self._shared_terms(
            state.noise, residual, shared
        )
        if intercept is not None and (precision := intercept.precision(state.values)):
            own = state.values[intercept.name].reshape(1, -1)
            quadratic += precision * by_column(own + averages, own, self._whitener(state.noise))
        self._make_up(state, averages, self._move(state, quadratic, rng))

    def _intercept(self, state: ChainState) -> Block | None:
        """Return the intercept, if each slice has its own."""
        return next(
            (b for b in state.blocks if b.name == INTERCEPT and b.modes == (self.mode,)), None
        )

    def _shared_part(self, state: ChainState) -> tuple[Array, Array]:
        """Return the shared blocks' sum less the averages that intercepts absorb, and those.

        Without that, a covariate far from zero would pin the units.
        """
        shared = state.sum_of([block for block in state.blocks if not self._reaches(block)])
        if self._intercept(state) is None:
            return shared, np.zeros(len(self.floors))
        averages = state.noise.grid.slice_sums(shared, self.mode) / self.sizes
        shared -= state.noise.grid.along(averages, self.mode)
        return shared, averages

    def _make_up(self, state: ChainState, averages: Array, divisors: Array) -> None:
        if (intercept := self._intercept(state)) is not None:
            changes = ((divisors - 1) * averages).reshape(intercept.shape)
            state.values[intercept.name] = state.values[intercept.name] + changes

    def _shared_terms(self, noise: Noise, residual: Array, shared: Array) -> Array:
        weights = 1 / noise.matrix_scales[0]
        if self.mode == len(noise.shape) - 1:
            return by_column(shared * weights[:, np.newaxis] + residual, residual, noise.serial)
        by_row = shared_by_row(
            residual, shared, weights, noise.along_last.diagonal, noise.along_last.below
        )
        return np.array([noise.grid.row_sums(own, self.mode) for own in by_row])

    def _reaches(self, block: Block) -> bool:
        return self.mode in block.modes
