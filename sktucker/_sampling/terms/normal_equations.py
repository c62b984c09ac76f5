"""The normal equations of a regression on whitened series, with coefficients by slice."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sktucker._compiled.kernels import summing_kernel
from sktucker._sampling.terms.grid import Grid, Stack
from sktucker._sampling.terms.series import Whitener, whiten_row
from sktucker._sampling.vectors import inner
from sktucker._tensor.products import Array, Shape, blocks


class Equations(NamedTuple):
    """Each slice's natural parameter, its precision, and its coupling to the slice before."""

    natural: Array
    within: Array
    between: Array


@dataclass(frozen=True)
class Regressors:
    """Covariates on a grid, with coefficients by slice. Rows that are alike are held once."""

    stack: Stack
    # For each of the grid's rows, the one that stands for it.
    merged_rows: Array
    # The slice that each merged row lies in, or None if the slices are the columns.
    groups: Array | None
    n_groups: int

    @classmethod
    def of(cls, covariates: list[Array], coef_shape: Shape, grid: Grid) -> "Regressors":
        """Lay out arrays that broadcast against the grid, as their coefficients do."""
        shapes = zip(coef_shape, *(own.shape for own in covariates), strict=True)
        merged, rows = grid.merged(tuple(map(max, shapes)))
        groups = None if coef_shape[-1] > 1 else merged.row_index(coef_shape)
        return cls(Stack.of(covariates, merged), rows, groups, max(coef_shape))

    def equations(self, white: Array, weights: Array, whitener: Whitener) -> Equations:
        """Regress white rows on the covariates, which are whitened and then weighted by row."""
        merged = _merge(white, weights, self.merged_rows, self.stack.rows.shape[1])
        is_plain = (whitener.diagonal == 1).all() and not whitener.below.any()
        if self.groups is None or not is_plain or (weights != weights[0]).any():
            return self._regress(*merged, whitener, with_precision=True)
        equations = self._regress(*merged, whitener, with_precision=False)
        return equations._replace(within=weights[0] ** 2 * self._plain_precision)

    @cached_property
    def _plain_precision(self) -> Array:
        """The precision under white noise of unit variance, which costs most and never changes."""
        shape = self.stack.rows.shape[1], self.stack.table.shape[1]
        weights = np.sqrt(np.bincount(self.merged_rows, minlength=shape[0]))
        return self._regress(np.zeros(shape), weights, Whitener.identity(shape[1]), True).within

    def _regress(
        self, white: Array, weights: Array, whitener: Whitener, with_precision: bool
    ) -> Equations:
        covariates, groups, n_groups = self.stack, self.groups, self.n_groups
        size = len(covariates.rows)
        equations = Equations(np.zeros((n_groups, size)), *np.zeros((2, n_groups, size, size)))
        if groups is not None:
            bands = whitener.diagonal, whitener.below
            _by_row(white, *covariates, weights, *bands, groups, with_precision, *equations[:2])
            return equations
        for rows in blocks(len(white), size * n_groups):
            design = covariates.table[covariates.rows[:, rows]] * weights[rows, np.newaxis]
            design, naturals = design.transpose(2, 0, 1).copy(), white[rows] * whitener.diagonal
            naturals[:, :-1] += white[rows, 1:] * whitener.below[1:]
            equations.natural[...] += np.einsum("tpr,rt->tp", design, naturals)
            equations.within[...] += design @ design.transpose(0, 2, 1)
            equations.between[1:] += design[1:] @ design[:-1].transpose(0, 2, 1)
        for matrices, band in zip(equations[1:], whitener.precision, strict=True):
            matrices *= band[:, np.newaxis, np.newaxis]
        return equations


@summing_kernel
def _merge(white: Array, weights: Array, merged_rows: Array, size: int) -> tuple[Array, Array]:
    """Return one row and one weight for each set of rows, with the same normal equations."""
    sums, totals = np.zeros((size, white.shape[1])), np.zeros(size)
    for row in range(len(white)):
        merged, weight = merged_rows[row], weights[row]
        totals[merged] += weight * weight
        for t in range(white.shape[1]):
            sums[merged, t] += weight * white[row, t]
    for merged in range(size):
        totals[merged] = np.sqrt(totals[merged])
        for t in range(white.shape[1]):
            sums[merged, t] /= totals[merged]
    return sums, totals


@summing_kernel
def _by_row(
    white: Array,
    table: Array,
    rows: Array,
    weights: Array,
    diagonal: Array,
    below: Array,
    groups: Array,
    with_precision: bool,
    natural: Array,
    within: Array,
) -> None:
    """Fill in the natural parameters, and the lower triangle of each precision."""
    design = np.empty((len(rows), len(diagonal)))
    for row in range(len(white)):
        group, weight = groups[row], weights[row]
        for p in range(len(rows)):
            whiten_row(table[rows[p, row]], diagonal, below, design[p])
            natural[group, p] += weight * inner(design[p], white[row])
            for q in range(p + 1 if with_precision else 0):
                within[group, p, q] += weight * weight * inner(design[p], design[q])
