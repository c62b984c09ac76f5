"""The likelihood of an array whose modal category is integrated out, and its gradient."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import NamedTuple

import numpy as np

from sktucker._compiled.kernels import summing_kernel
from sktucker._sampling.integrated.modal_category import (
    ModalMean,
    modal_gradients,
    modal_log_likelihood,
)
from sktucker._sampling.latent.segments import BELOW
from sktucker._sampling.latent.sorted_cells import SortedCells
from sktucker._sampling.terms.grid import Grid, Stack
from sktucker._tensor.products import Array, Shape, Tucker
from sktucker._tensor.sparse.cells import Cells
from sktucker._tensor.sparse.products import cell_means


class Point(NamedTuple):
    """All that the mean depends on. The factors need not be orthonormal."""

    factors: list[Array]
    core: Array
    # The additive terms' coefficients, which broadcast against the array.
    blocks: list[Array]
    # For each variable with cells below its modal category, how far they and its lower bound are
    # lowered.
    lowering: Array

    def parts(self) -> list[Array]:
        return [*self.factors, self.core, *self.blocks, self.lowering]

    def flat(self) -> Array:
        """Return all entries, end to end."""
        return np.concatenate(self.parts(), axis=None)

    def like(self, flat: Array) -> "Point":
        """View a vector in this point's shapes."""
        parts, first, n_modes = [], 0, len(self.factors)
        for part in self.parts():
            parts.append(flat[first : first + part.size].reshape(part.shape))
            first += part.size
        return Point(parts[:n_modes], parts[n_modes], parts[n_modes + 1 : -1], parts[-1])


class Additive(NamedTuple):
    """A block's shape, and what it multiplies: a covariate, or ones."""

    shape: Shape
    covariate: Array

    @property
    def by_row(self) -> bool:
        """Whether its part of the mean is constant along the last mode."""
        return self.shape[-1] == self.covariate.shape[-1] == 1

    @property
    def mode(self) -> int | None:
        """The mode to each of whose slices it adds a constant, if that is all that it does."""
        modes = [mode for mode, size in enumerate(self.shape) if size > 1]
        return modes[0] if len(modes) == self.covariate.size == 1 else None

    def at(self, cells: Cells) -> tuple[Array, Array]:
        """Return the entry that each cell has, and its multiple."""
        entries = np.arange(prod(self.shape)).reshape(self.shape)
        return cells.pick(entries), cells.pick(self.covariate)

    def summed(self, array: Array) -> Array:
        """Sum an array over the modes along which the block is constant."""
        others = tuple(mode for mode, size in enumerate(self.shape) if size == 1)
        return np.asarray(np.add.reduce(array, others, keepdims=True))


@dataclass(frozen=True)
class ModalLikelihood:
    """The variables come first. The listed cells' own likelihood is left to the caller."""

    order: SortedCells
    additive: Sequence[Additive]

    @property
    def shape(self) -> Shape:
        return self.order.cells.shape

    @cached_property
    def lowered(self) -> Array:
        """The variables that have cells below their modal category."""
        segments = self.order.segments
        return np.asarray(segments.variables[segments.sides == BELOW])

    @cached_property
    def lowering_entries(self) -> Array:
        """Each listed cell's entry of the lowering, or one past its end."""
        below = self.order.segments.sides == BELOW
        return self.order.by_cell(np.where(below, np.cumsum(below) - 1, below.sum()))

    @cached_property
    def _places(self) -> tuple[Array, Array]:
        cells = self.order.cells
        return cells.flat(range(len(self.shape) - 1)).astype(np.uint64), cells.coords[-1]

    @cached_property
    def _among_exceptions(self) -> Array:
        return np.searchsorted(self.order.exceptions, self.order.cells.flat())

    @cached_property
    def _wide(self) -> list[int]:
        return [k for k, own in enumerate(self.additive) if not own.by_row]

    @cached_property
    def _entries(self) -> list[tuple[Array, Array]]:
        return [own.at(self.order.cells) for own in self.additive]

    @cached_property
    def _stacks(self) -> tuple[Array, Stack]:
        """The rows of the wide blocks' table, and their covariates."""
        wide, grid = [self.additive[k] for k in self._wide], Grid(self.shape)
        if not wide:
            return (rows := np.empty((0, 0), np.uint32)), Stack(np.empty((0, 0)), rows)
        values = Stack.of([np.zeros(own.shape) for own in wide], grid)
        return values.rows, Stack.of([own.covariate for own in wide], grid)

    def of_modal(self, point: Point, bounds: Array) -> float:
        """Return the modal category's log likelihood."""
        return modal_log_likelihood(self._expanded(point, bounds, np.float64)[0])

    def stored_means(self, point: Point) -> Array:
        """Return the listed cells' means, plus any lowering."""
        means = cell_means(Tucker(point.core, point.factors), self.order.cells)
        return self._with_linear(means, point, range(len(self.additive)))

    def gradient(self, point: Point, bounds: Array, of_listed: Callable[[Array], Array]) -> Point:
        """Return the gradient, given the listed cells' gradients as a function of their means."""
        mean, stages = self._expanded(point, bounds, np.float32)
        others = np.zeros(len(mean.exceptions), np.float32)
        means = _cell_products(*self._places, mean.left, mean.right)
        others[self._among_exceptions] = own = of_listed(
            self._with_linear(means, point, self._wide)
        )
        gradients = modal_gradients(mean, others)
        lowering = gradients.lowering[self.lowered]
        if len(lowering):
            lowering += np.bincount(self.lowering_entries, own, len(lowering) + 1)[:-1]

        factors, partial = [gradients.right[:-1].T], gradients.left[:-1]
        for factor, stage in zip(point.factors[-2::-1], stages[::-1], strict=True):
            partial = partial.reshape(-1, len(factor)).T
            factors.append(partial @ stage.T)
            partial = factor.T.astype(np.float32) @ partial
        blocks = self._block_gradients(gradients.left[-1], gradients.values)
        return Point(factors[::-1], partial.reshape(point.core.shape), blocks, lowering)

    def modal_mean(self, point: Point, bounds: Array) -> ModalMean:
        """Return the mean as passes over the modal category take it, in single precision."""
        return self._expanded(point, bounds, np.float32)[0]

    def _expanded(self, point: Point, bounds: Array, dtype: type) -> tuple[ModalMean, list[Array]]:
        """Return the mean, and what each factor but the last multiplied.

        Each product takes the leading mode and puts it last, so that it is one call to BLAS.
        """
        last, stages = point.factors[-1], []
        partial: Array = point.core.astype(dtype)
        left: Array = np.empty((last.shape[1] + 1, prod(self.shape[:-1])), dtype)
        for mode, factor in enumerate(point.factors[:-1]):
            stages.append(partial.reshape(factor.shape[1], -1))
            out = left[:-1].reshape(-1, len(factor)) if mode == len(self.shape) - 2 else None
            partial = np.matmul(stages[-1].T, factor.T.astype(dtype), out=out)
        pairs = list(zip(point.blocks, self.additive, strict=True))
        offsets = sum(block * own.covariate for block, own in pairs if own.by_row)
        left[-1].reshape(*self.shape[:-1], 1)[...] = offsets

        right, tables = np.ones((len(left), len(last)), left.dtype), [np.empty((0, len(last)))]
        right[:-1] = last.T
        for block in (point.blocks[k] for k in self._wide):
            tables.append(
                np.broadcast_to(block, (*block.shape[:-1], len(last))).reshape(-1, len(last))
            )
        low, (value_rows, covariates) = bounds[0].copy(), self._stacks
        low[self.lowered] -= point.lowering
        products = np.vstack(tables, dtype=left.dtype), value_rows, *covariates
        return ModalMean(left, right, *products, low, bounds[1], self.order.exceptions), stages

    def _with_linear(self, means: Array, point: Point, blocks: Iterable[int]) -> Array:
        """Add some blocks and the lowering to the listed cells' means, in place."""
        for k in blocks:
            entries, multiples = self._entries[k]
            means += point.blocks[k].take(entries) * multiples
        if len(self.lowered):
            means += np.append(point.lowering, 0.0)[self.lowering_entries]
        return means

    def _block_gradients(self, by_row: Array, table: Array) -> list[Array]:
        blocks, by_row = [], by_row.reshape(*self.shape[:-1], 1)
        for own in self.additive:
            if own.by_row:
                blocks.append(own.summed(by_row * own.covariate))
            else:
                rows, table = np.split(table, [prod(own.shape[:-1])])
                blocks.append(own.summed(rows.reshape(*own.shape[:-1], -1)))
        return blocks


@summing_kernel
def _cell_products(rows: Array, columns: Array, left: Array, right: Array) -> Array:
    means = np.empty(len(rows))
    for c in range(len(rows)):
        row, column, total = rows[c], columns[c], 0.0
        for j in range(len(left)):
            total += left[j, row] * right[j, column]
        means[c] = total
    return means
