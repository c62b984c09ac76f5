"""Trades between the Tucker array and a block that has every mode but one.

Adding a constant to a column of that mode's factor adds an array that such an effect can take
back. Adding a covariate does the same for its coefficients. The mean stays, so updates of one
part given the other would cross this ridge only slowly.
"""

from dataclasses import dataclass
from math import sqrt

import numpy as np
from numpy.random import Generator

from sktucker._sampling.terms.block import Block
from sktucker._sampling.terms.state import ChainState
from sktucker._sampling.terms.term import Term
from sktucker._sampling.terms.time_factor import free_factor_law
from sktucker._sampling.tucker.frame import close_frame, frame_patterns, open_frame
from sktucker._sampling.tucker.weight import move_vectors, paired_cholesky
from sktucker._tensor.products import Array

# The core's prior allows only short steps, and these cost little beside setting the move up.
_PASSES = 32


@dataclass(frozen=True)
class Shift(Term):
    """The block, the mode that it lacks, and what it multiplies along that mode."""

    block: Block
    mode: int
    vector: Array

    def update(self, state: ChainState, number: int, reflect: bool, rng: Generator) -> None:
        self.update_given_mean(state, number, rng)

    def update_given_mean(self, state: ChainState, number: int, rng: Generator) -> None:
        """Move the free factor's part along the whitened vector, under both priors."""
        values, noise, block = state.values, state.noise, self.block
        frame = open_frame(state.tucker, self.mode, rng)
        direction = noise.whiten(self.mode, self.vector)
        length = sqrt(direction @ direction)
        along = frame.free @ direction / length
        patterns = frame_patterns(frame, noise.coloured(state.tucker.factors))
        patterns = patterns.reshape(len(along), *block.shape) / length

        weight = block.precision(values) / state.tucker.noise_variance
        white = block.whitened(patterns, noise).reshape(len(along), -1)
        held = block.whitened(values[block.name], noise).ravel() + along @ white
        own = noise.time_factor if self.mode == len(noise.shape) - 1 else None
        prior_root, frame_weight = free_factor_law(own, frame, rng)
        natural = weight * (white @ held)
        if own is not None:
            unit = own.own.apply(own.noise.undo(direction / length))
            whole = own.own.apply(own.noise.undo(frame.free))
            natural -= prior_root.T @ (prior_root @ ((whole - np.outer(along, unit)) @ unit))
            prior_root = prior_root * sqrt(unit @ unit)
        # A QR, since the patterns may differ in size by more than their squares could hold.
        stacked = np.vstack([sqrt(weight) * white.T, prior_root])
        spread = np.linalg.inv(np.linalg.qr(stacked, mode="r")).T

        moved, centre = along[np.newaxis].copy(), spread.T @ (spread @ natural)
        cholesky = paired_cholesky(frame.free @ frame.free.T, frame_weight)
        move_vectors(cholesky, moved, centre, spread, frame_weight, rng, _PASSES)
        change = moved[0] - along
        close_frame(state.tucker, frame, frame.free + np.outer(change, direction / length))
        values[block.name] = values[block.name] - np.tensordot(change, patterns, 1)
        state.touch()
