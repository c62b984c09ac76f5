"""The intercept, and the effects, each shrunk by a learned variance."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from math import prod, sqrt
from typing import Any

import numpy as np
from numpy.random import Generator

from sktucker._compiled.kernels import Handle, handle, summing_kernel
from sktucker._sampling.latent.runs import Runs, update_runs
from sktucker._sampling.terms.block import Block, Values
from sktucker._sampling.terms.noise import Noise
from sktucker._sampling.terms.state import ChainState
from sktucker._sampling.terms.term import NoisePrior, Term, a_few, in_own_units
from sktucker._tensor.products import Array, Shape


@dataclass(frozen=True)
class Effects(Term):
    """An intercept, unshrunk, and effects whose variances over the noise's are inverse-gamma.

    Such a prior's scale is in squared standard errors of an entry, so that it is weak at any size.
    """

    intercept: Block
    shrunk: list[Block]
    variance_shape: float
    variance_scale: float
    # Each effect's entries that only filled-in cells have, unless the cells are listed.
    unseen: list[Runs]

    @property
    def blocks(self) -> list[Block]:  # type: ignore[override]
        return [self.intercept, *self.shrunk]

    def start(self) -> Values:
        return {block.variance_name: np.array(1.0) for block in self.shrunk}

    def estimate(self, state: ChainState, residual: Array) -> None:
        """Put the intercept at the mean."""
        noise, intercept = state.noise, self.intercept
        scaled = residual * noise.matrix_scales[0][:, np.newaxis] * noise.matrix_scales[1]
        mode = next(iter(intercept.modes), None)
        sizes = scaled.size if mode is None else noise.grid.slice_sizes(mode)
        means = noise.grid.slice_sums(scaled, mode) / sizes
        state.values[intercept.name] = state.values[intercept.name] + means.reshape(intercept.shape)
        state.touch()

    def update(self, state: ChainState, number: int, reflect: bool, rng: Generator) -> None:
        self._update_blocks(state, reflect, rng)
        self.update_given_mean(state, number, rng)

    def update_given_mean(self, state: ChainState, number: int, rng: Generator) -> None:
        """Trade one pair's common part, and draw the variances."""
        if self._pairs:
            _trade(state, *self._pairs[number % len(self._pairs)], rng)
        for block in self.shrunk:
            size = prod(block.shape)
            squares = block.prior_squares(state.values, state.noise) / state.tucker.noise_variance
            scale = (
                variance_prior_scale(self.variance_scale, block, state.noise.shape) + squares / 2
            )
            variance = scale / rng.standard_gamma(self.variance_shape + size / 2)
            state.values[block.variance_name] = np.array(variance)
        state.touch()

    @cached_property
    def _pairs(self) -> list[tuple[Block, Block]]:
        pairs = combinations(self.blocks, 2)
        return [(a, b) for a, b in pairs if a is self.intercept or set(a.modes) & set(b.modes)]

    def _update_blocks(self, state: ChainState, reflect: bool, rng: Generator) -> None:
        """Draw each block's entries, which are independent and normal once whitened."""
        values, noise, sd = state.values, state.noise, sqrt(state.tucker.noise_variance)
        residual, weights, along = (
            state.residual(white=True),
            1 / noise.matrix_scales[0],
            noise.along_last,
        )
        for block in (block for block in self.blocks if block.wide):
            white = block.matrix(along.apply(values[block.name]))
            prior = block.precision(values) * (
                np.ones(white.shape[1]) if block.serial else along.diagonal**-2
            )
            _update_block(residual, weights, block.rows, white, prior, sd, reflect, handle(rng))
            values[block.name] = along.undo(white).reshape(block.shape)
        # The other blocks see only each row's projection on a whitened constant.
        length = sqrt(along.constant @ along.constant)
        residual, weights = (residual @ (along.constant / length))[:, np.newaxis], weights * length
        for block in (block for block in self.blocks if not block.wide):
            values[block.name], prior = (
                values[block.name].copy(),
                np.array([block.precision(values)]),
            )
            own = block.matrix(values[block.name])
            _update_block(residual, weights, block.rows, own, prior, sd, reflect, handle(rng))

    def update_unseen(self, state: ChainState, noise_prior: NoisePrior, rng: Generator) -> None:
        """Draw the entries that no observed cell has from their prior, given the others."""
        noise = state.noise
        for block, runs in zip(self.shrunk, self.unseen, strict=False):
            if runs.n_cells:
                own = block.matrix(state.values[block.name].copy())
                sd = sqrt(state.tucker.noise_variance / block.precision(state.values))
                columns, links = np.ones(own.shape[1]), np.zeros(own.shape[1])
                if block.serial:
                    columns, links = (
                        sqrt(noise.inflation) * noise.matrix_scales[1],
                        noise.serial.links,
                    )
                update_runs(
                    own,
                    np.zeros(own.shape),
                    runs,
                    (np.full(len(own), sd), columns),
                    links,
                    False,
                    rng,
                )
                state.values[block.name] = own.reshape(block.shape)
                state.touch()

    def report(self, state: ChainState) -> tuple[dict[str, Any], dict[str, Array]]:
        """Report each effect about its mean, which joins the intercept: only their sum is seen."""
        values, intercept, averaged = state.values, state.values[self.intercept.name], {}
        traced: dict[str, Any] = {}
        for block in self.shrunk:
            own, apart = values[block.name], _apart(block, self.intercept)
            mean = np.add.reduce(own, apart, keepdims=True) / prod(own.shape[k] for k in apart)
            intercept = intercept + mean
            averaged[block.name] = in_own_units(own - mean, block, state.noise)
            traced[block.name] = a_few(block.name, averaged[block.name])
            traced[block.variance_name] = state.tucker.noise_variance / block.precision(values)
        averaged[self.intercept.name] = intercept = in_own_units(
            intercept, self.intercept, state.noise
        )
        traced[self.intercept.name] = (
            a_few(self.intercept.name, intercept) if self.intercept.modes else intercept.item()
        )
        return traced, averaged


def variance_prior_scale(n_squared_errors: float, block: Block, shape: Shape) -> float:
    """Return the scale of an effect's prior variance, given in squared standard errors."""
    return n_squared_errors * prod(block.shape) / prod(shape)


def _apart(block: Block, other: Block) -> Shape:
    """Return a block's modes that another lacks."""
    return tuple(mode for mode in block.modes if mode not in other.modes)


def _trade(state: ChainState, first: Block, second: Block, rng: Generator) -> None:
    """Add an array along two blocks' common modes to one, and take it from the other.

    The mean stays, so the two priors alone make it normal. Drawn a block at a time, it could
    move by only a standard error a sweep.
    """
    values, noise = state.values, state.noise
    natural, precision = _prior_natural(second, first, values, noise)
    other_natural, other_precision = _prior_natural(first, second, values, noise)
    natural, precision = natural - other_natural, precision + other_precision
    sd = sqrt(state.tucker.noise_variance / precision)
    shift = natural / precision + sd * rng.standard_normal(natural.shape)
    shift = noise.along_last.undo(shift) if first.serial and second.serial else shift
    values[first.name], values[second.name] = (
        values[first.name] + shift,
        values[second.name] - shift,
    )


def _prior_natural(block: Block, other: Block, values: Values, noise: Noise) -> tuple[Array, float]:
    """Return the prior's natural parameter and precision, for what is taken from a block."""
    white, apart, precision = (
        block.whitened(values[block.name], noise),
        _apart(block, other),
        block.precision(values),
    )
    count: float = prod(block.shape[mode] for mode in apart)
    if block.serial and not other.serial:
        constant = noise.along_last.constant
        white, count = white * constant, count * (constant @ constant) / len(constant)
    return precision * np.add.reduce(white, apart, keepdims=True), precision * count


@summing_kernel
def _update_block(
    residual: Array,
    weights: Array,
    rows: Array,
    own: Array,
    prior: Array,
    sd: float,
    reflect: bool,
    source: Handle,
) -> None:
    """Draw or mirror a table, of which each residual row holds a weighted row. Both change."""
    changes, precisions = np.zeros(own.shape), np.zeros(len(own))
    for row in range(len(residual)):
        entry, weight = rows[row], weights[row]
        precisions[entry] += weight * weight
        for t in range(len(prior)):
            changes[entry, t] += weight * residual[row, t]
    for entry in range(len(own)):
        for t in range(len(prior)):
            precision = precisions[entry] + prior[t]
            step = (changes[entry, t] - prior[t] * own[entry, t]) / precision
            step += step if reflect else sd * source.rng.standard_normal() / sqrt(precision)
            changes[entry, t] = step
            own[entry, t] += step
    for row in range(len(residual)):
        entry, weight = rows[row], weights[row]
        for t in range(len(prior)):
            residual[row, t] -= weight * changes[entry, t]
