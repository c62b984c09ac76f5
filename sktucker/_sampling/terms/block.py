"""The additive terms' unknowns: arrays of normal coefficients, each times a covariate or 1."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sktucker._compiled.kernels import summing_kernel
from sktucker._sampling.term_names import variance_name
from sktucker._sampling.terms.grid import Grid, Stack
from sktucker._sampling.terms.noise import Noise
from sktucker._tensor.products import Array, Shape

# Every term's unknowns, by name. An update replaces an array, and never writes into it.
Values = dict[str, Array]


@dataclass(frozen=True)
class Block:
    """Coefficients along some modes, in the common units, and N(0, noise / precision) a priori."""

    name: str
    modes: Shape
    # The shape that broadcasts against the data, and its row for each of theirs.
    shape: Shape
    rows: Array
    # Zero for a flat prior, and None if the variance is learned.
    fixed_precision: float | None
    # Whether the prior is on the whitened series, and so as smooth as the noise.
    serial: bool
    covariate: Stack | None

    @classmethod
    def of(
        cls,
        name: str,
        modes: Shape,
        grid: Grid,
        precision: float | None,
        serial: bool = False,
        covariate: Array | None = None,
    ) -> "Block":
        """Lay a block out against the data. ``serial`` counts only if it has the last mode."""
        shape = tuple(size if mode in modes else 1 for mode, size in enumerate(grid.shape))
        stack = None if covariate is None else Stack.of([covariate], grid)
        serial = serial and len(shape) - 1 in modes
        return cls(name, modes, shape, grid.row_index(shape), precision, serial, stack)

    @cached_property
    def wide(self) -> bool:
        """Whether it varies along the last mode."""
        return len(self.shape) - 1 in self.modes

    @cached_property
    def variance_name(self) -> str:
        return variance_name(self.name)

    def precision(self, values: Values) -> float:
        """Return the prior precision, relative to the noise's."""
        if self.fixed_precision is None:
            return 1 / float(values[self.variance_name])
        return self.fixed_precision

    def matrix(self, array: Array) -> Array:
        """View coefficients with the last mode as columns."""
        return array.reshape(-1, self.shape[-1])

    def whitened(self, array: Array, noise: Noise) -> Array:
        """Return coefficients in the form that is independent a priori."""
        return noise.along_last.apply(array) if self.serial else array

    def prior_squares(self, values: Values, noise: Noise) -> float:
        """Return the sum of squares of the whitened coefficients."""
        white = self.whitened(values[self.name], noise)
        return float(np.vdot(white, white))


def add_up(blocks: list[Block], values: Values, out: Array) -> Array:
    """Write the blocks' part of the mean into a matrix."""
    intercepts, no_rows, no_columns = np.zeros(len(out)), np.empty(0), np.ones(out.shape[1])
    parts: list[tuple[Array, ...]] = []
    for block in blocks:
        own = values[block.name]
        if block.covariate is None and block.wide:
            parts.append((block.matrix(own), block.rows, no_rows, no_columns))
        elif block.covariate is None:
            intercepts += own.take(block.rows) if own.size > 1 else own.item()
        else:
            by_column = block.wide or own.size == 1
            weights = (
                (no_rows, no_columns * own.ravel())
                if by_column
                else (own.take(block.rows), no_columns)
            )
            parts.append((block.covariate.table, block.covariate.rows[0], *weights))
    if not parts:
        out[...] = intercepts[:, np.newaxis]
    for position, part in enumerate(parts):
        _add(out, position == 0, intercepts, *part)
    return out


@summing_kernel
def _add(
    out: Array,
    first: bool,
    intercepts: Array,
    table: Array,
    rows: Array,
    row_weights: Array,
    column_weights: Array,
) -> None:
    """Add weighted rows of a table to the matrix or, the first time, to each row's constant."""
    for row in range(len(out)):
        source, weight = rows[row], row_weights[row] if len(row_weights) else 1.0
        if first:
            intercept = intercepts[row]
            for t in range(len(column_weights)):
                out[row, t] = intercept + weight * column_weights[t] * table[source, t]
        else:
            for t in range(len(column_weights)):
                out[row, t] += weight * column_weights[t] * table[source, t]
