"""The coefficients of covariates.

A covariate that an effect could mimic would be pinned by that effect. So most moves give the
effects back whatever part of the covariate they can hold, and only the rest meets the data.
Each move is an exact normal draw along a fixed set of directions.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import sqrt
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from sktucker._sampling.laws.banded_normal import draw_block_tridiagonal
from sktucker._sampling.terms.block import Block
from sktucker._sampling.terms.grid import Grid
from sktucker._sampling.terms.normal_equations import Equations, Regressors
from sktucker._sampling.terms.series import Whitener
from sktucker._sampling.terms.state import ChainState
from sktucker._sampling.terms.term import Term, a_few, in_own_units
from sktucker._tensor.products import Array, Shape


class _Refund(NamedTuple):
    """The part of each covariate that an effect holds."""

    block: Block
    parts: list[Array]
    regressors: Regressors


class Move(NamedTuple):
    """Directions: a unit of each coefficient, in each slice of ``shape``, with its refunds."""

    shape: Shape
    rest: Regressors
    refunds: list[_Refund]

    @classmethod
    def of(cls, covariates: list[Array], shape: Shape, effects: list[Block], grid: Grid) -> "Move":
        """Split the covariates among the effects in turn, as an analysis of variance does."""
        refunds = []
        for block in effects:
            others = tuple(mode for mode in range(len(shape)) if mode not in block.modes)
            parts = [covariate.mean(axis=others, keepdims=True) for covariate in covariates]
            covariates = [
                covariate - part for covariate, part in zip(covariates, parts, strict=True)
            ]
            refunds.append(_Refund(block, parts, Regressors.of(parts, shape, Grid(block.shape))))
        return cls(shape, Regressors.of(covariates, shape, grid), refunds)


@dataclass(frozen=True)
class Covariates(Term):
    """A block for each covariate, and the moves that are taken in turn."""

    moves: list[Move]
    blocks: Sequence[Block] = ()

    @classmethod
    def of(
        cls, blocks: list[Block], covariates: list[Array], effects: list[Block], grid: Grid
    ) -> "Covariates":
        """Plan the moves. ``effects`` starts with the intercept, if there is one."""
        own, modes = blocks[0].shape, set(blocks[0].modes)
        by_slice = [block for block in effects if modes <= set(block.modes)]
        moves = [Move.of(covariates, own, by_slice, grid)]
        if len(by_slice) < len(effects):
            moves.append(Move.of(covariates, (1,) * len(own), effects, grid))
        # An effect that has shrunk away takes no refund.
        if len(unshrunk := [b for b in by_slice if b.fixed_precision is not None]) < len(by_slice):
            moves += [Move.of(covariates, own, unshrunk, grid), moves[0]]
        return cls(moves, blocks)

    def update(self, state: ChainState, number: int, reflect: bool, rng: Generator) -> None:
        """Draw the coefficients along the next move's directions."""
        move, values = self.moves[number % len(self.moves)], state.values
        sd = sqrt(state.tucker.noise_variance)
        steps = draw_block_tridiagonal(*self._equations(state, move), sd, reflect, rng)
        for position, block in enumerate(self.blocks):
            step = steps[:, position].reshape(move.shape)
            values[block.name] = values[block.name] + step
            for refund in move.refunds:
                values[refund.block.name] = (
                    values[refund.block.name] - step * refund.parts[position]
                )
        state.touch()

    def _equations(self, state: ChainState, move: Move) -> Equations:
        """Add up what the data, the refunded effects' priors and the coefficients' own say."""
        values, noise, n_groups = state.values, state.noise, max(move.shape)
        weights, residual = 1 / noise.matrix_scales[0], state.residual(white=True)
        total = move.rest.equations(residual, weights, noise.along_last)
        for block, _, regressors in move.refunds:
            if root := sqrt(block.precision(values)):
                white = root * block.matrix(block.whitened(values[block.name], noise))
                whitener = noise.along_last if block.serial else Whitener.identity(white.shape[1])
                own = regressors.equations(white, np.full(len(white), root), whitener)
                for part, addition in zip(total, own, strict=True):
                    part += addition
        for position, block in enumerate(self.blocks):
            if precision := block.precision(values):
                grouped = values[block.name].reshape(n_groups, -1)
                total.natural[:, position] -= precision * grouped.sum(axis=1)
                total.within[:, position, position] += precision * grouped.shape[1]
        return total

    def report(self, state: ChainState) -> tuple[dict[str, Any], dict[str, Array]]:
        averaged = {b.name: in_own_units(state.values[b.name], b, state.noise) for b in self.blocks}
        by_slice = bool(self.blocks[0].modes)
        traced = {
            name: a_few(name, own) if by_slice else own.item() for name, own in averaged.items()
        }
        return traced, averaged
