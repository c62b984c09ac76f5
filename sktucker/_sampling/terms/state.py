"""One draw of the model, with the dense arrays that follow from it."""

from functools import cached_property

import numpy as np

from sktucker._compiled.kernels import summing_kernel
from sktucker._sampling.terms.block import Block, Values, add_up
from sktucker._sampling.terms.noise import Noise
from sktucker._sampling.terms.series import Whitener
from sktucker._sampling.tucker.cached_projection import CachedProjection
from sktucker._sampling.tucker.state import State
from sktucker._tensor.products import Array, Tucker


class ChainState:
    """The Tucker part in its whitened form, the terms' unknowns, and a complete matrix.

    ``tucker.noise_variance`` is that of an innovation. The additive part and the mean are built
    when they are read: a move that changes them says so with `touch`.
    """

    def __init__(
        self, tucker: State, values: Values, noise: Noise, filled: Array, blocks: list[Block]
    ) -> None:
        self.tucker, self.values, self.noise, self.blocks = tucker, values, noise, blocks
        # The data with their missing cells drawn, or the latent array. Empty if nothing is drawn.
        self.filled = filled
        # The missing cells' expectations and variances when they were last drawn.
        self.predictions: Array | None = None
        # With no terms, a sweep may leave these for the next: the array's sum of squares, the mean
        # as the product of two matrices, and the data projected on one factor.
        self.total: float | None = None
        self.pair: tuple[Array, Array] | None = None
        self.projection: CachedProjection | None = None
        self._additive_is_current = self._mean_is_current = False

    @property
    def has_terms(self) -> bool:
        return bool(self.values)

    @cached_property
    def _additive(self) -> Array:
        return np.empty(self.filled.shape)

    @cached_property
    def _mean(self) -> Array:
        return np.empty(self.filled.shape)

    @cached_property
    def _scratch(self) -> Array:
        return np.empty(self.filled.shape)

    def touch(self, additive: bool = True) -> None:
        """Note that the mean has changed and, unless told otherwise, its additive part too."""
        self._mean_is_current = False
        self._additive_is_current &= not additive

    def rescale(self, scale: float) -> None:
        """Multiply all that is in the common units by a number."""
        self.tucker.core = scale * self.tucker.core
        self.tucker.noise_variance *= scale**2
        self.values |= {block.name: scale * self.values[block.name] for block in self.blocks}
        self.touch()

    def additive(self) -> Array:
        """Return the sum of the blocks, in the common units."""
        if not self._additive_is_current:
            add_up(self.blocks, self.values, self._additive)
            self._additive_is_current = True
        return self._additive

    def sum_of(self, blocks: list[Block]) -> Array:
        """Return the sum of some blocks, in memory that `additive` will take back."""
        self._additive_is_current = False
        return add_up(blocks, self.values, self._additive)

    def mean(self) -> Array:
        """Return the whole mean, in the data's units."""
        if not self._mean_is_current:
            factors = self.noise.coloured(self.tucker.factors)
            self.noise.grid.expand(Tucker(self.tucker.core, factors), self._mean)
            _complete_mean(self._mean, self.additive(), *self.noise.matrix_units)
            self._mean_is_current = True
        return self._mean

    def residual(self, white: bool) -> Array:
        """Return the noise before units and scales, whitened or not. Later calls overwrite it."""
        rows, columns = self.noise.sizes
        whitener = self.noise.serial if white else Whitener.identity(len(columns))
        whitener, ones = (
            whitener.after_dividing(columns),
            (np.ones(len(rows)), np.ones(len(columns))),
        )
        self._difference(self.mean(), ones, 1 / rows, whitener)
        return self._scratch

    def whitened(self) -> tuple[Array, float]:
        """Return the array that follows the paper's model, and its sum of squares."""
        noise = self.noise
        per_unit = 1 / noise.matrix_units[0], 1 / noise.matrix_units[1]
        total = self._difference(
            self.additive(), per_unit, 1 / noise.matrix_scales[0], noise.along_last
        )
        return noise.grid.folded(self._scratch), total

    def _difference(
        self, other: Array, weights: tuple[Array, Array], row_weights: Array, whitener: Whitener
    ) -> float:
        bands = whitener.diagonal, whitener.below
        return _whitened_difference(
            self.filled, *weights, other, row_weights, *bands, self._scratch
        )


@summing_kernel
def _complete_mean(mean: Array, additive: Array, row_units: Array, column_units: Array) -> None:
    for row in range(len(mean)):
        unit = row_units[row]
        for t in range(len(column_units)):
            mean[row, t] = unit * column_units[t] * (mean[row, t] + additive[row, t])


@summing_kernel
def _whitened_difference(
    data: Array,
    by_row: Array,
    by_column: Array,
    other: Array,
    row_weights: Array,
    diagonal: Array,
    below: Array,
    out: Array,
) -> float:
    """Whiten each row of row_weights * (by_row * by_column * data - other). Returns the squares."""
    now, before, total = diagonal * by_column, below.copy(), 0.0
    for t in range(1, len(now)):
        before[t] *= by_column[t - 1]
    for row in range(len(data)):
        unit, weight = by_row[row], row_weights[row]
        value = out[row, 0] = weight * (unit * now[0] * data[row, 0] - diagonal[0] * other[row, 0])
        total += value * value
        # Reading each cell twice is faster than keeping a row that is read back one cell over.
        for t in range(len(now) - 1):
            own = now[t + 1] * data[row, t + 1] + before[t + 1] * data[row, t]
            rest = diagonal[t + 1] * other[row, t + 1] + below[t + 1] * other[row, t]
            value = out[row, t + 1] = weight * (unit * own - rest)
            total += value * value
    return total
