"""The effects that belong to single slices of a mode, as further entries of their factor's rows.

A few cells cannot tell a slice's effects from its components, so the two must move together.
"""

from functools import reduce
from math import prod, sqrt

import numpy as np

from sktucker._sampling.terms.state import ChainState
from sktucker._tensor.products import Array

# An effect with more entries than this in a slice is left out, since a move is cubic in them.
# So is one with more entries than there are slices, whose patterns would outgrow the array.
_MOST_ENTRIES = 32


class OwnEffects:
    """Some slices' effects that have independent normal priors, in units of those priors' sds."""

    def __init__(self, state: ChainState, mode: int, indices: Array) -> None:
        self._state, self._mode, self._indices, shape = state, mode, indices, state.noise.shape
        self._blocks = [
            (block, sqrt(state.tucker.noise_variance / precision))
            for block in state.blocks
            if mode in block.modes
            and not (block.serial or block.covariate)
            and prod(block.shape) <= min(_MOST_ENTRIES, shape[mode]) * shape[mode]
            and (precision := block.precision(state.values))
        ]

    def patterns(self) -> list[Array]:
        """Return the slice that each entry multiplies, divided by the other modes' scales."""
        noise, patterns = self._state.noise, list[Array]()
        others = [(k, n) for k, n in enumerate(noise.shape) if k != self._mode]
        scales = reduce(np.multiply.outer, [noise.scales.get(k, np.ones(n)) for k, n in others])
        for block, sd in self._blocks:
            shape = [block.shape[k] for k, _ in others]
            patterns += [sd * own.reshape(shape) / scales for own in np.eye(prod(shape))]
        return patterns

    def joined(self, rows: Array, naturals: Array, grams: Array) -> tuple[Array, Array, Array]:
        """Append the entries to the rows, and correct the equations that the whitened array gave.

        That array has had the effects taken off, and was then divided by each slice's own scale.
        The equations are overwritten.
        """
        values, (n_rows, rank) = self._state.values, rows.shape
        entries = (
            np.moveaxis(values[block.name], self._mode, 0)[self._indices].reshape(n_rows, -1) / sd
            for block, sd in self._blocks
        )
        rows = np.hstack([rows, *entries])
        if self._mode in self._state.noise.scales:
            scales = self._state.noise.scales[self._mode][self._indices, np.newaxis]
            naturals[:, rank:] /= scales
            grams[:, rank:] /= scales[:, np.newaxis]
            grams[:, :, rank:] /= scales[:, np.newaxis]
        return rows, naturals + np.einsum("ijk,ik->ij", grams[:, :, rank:], rows[:, rank:]), grams

    def replace(self, entries: Array) -> None:
        """Set the slices' effects from what `joined` appended."""
        for block, sd in self._blocks:
            new = self._state.values[block.name] = self._state.values[block.name].copy()
            slices = np.moveaxis(new, self._mode, 0)
            own, entries = np.hsplit(entries, [slices[0].size])
            slices[self._indices] = sd * own.reshape(-1, *slices.shape[1:])
