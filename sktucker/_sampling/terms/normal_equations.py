"""The normal equations of a regression on whitened series, with coefficients by slice."""

from typing import NamedTuple

import numpy as np

from sktucker._compiled.kernels import summing_kernel
from sktucker._sampling.terms.grid import Stack
from sktucker._sampling.terms.series import Whitener, whiten_row
from sktucker._sampling.vectors import inner
from sktucker._tensor.products import Array, blocks


class Equations(NamedTuple):
    """For each slice: the pull on its coefficients, their precision, and that with the last's."""

    pull: Array
    within: Array
    between: Array


def normal_equations(
    white: Array,
    covariates: Stack,
    weights: Array,
    whitener: Whitener,
    groups: Array | None,
    n_groups: int,
) -> Equations:
    """Regress white rows on covariates that are whitened and then weighted by row.

    ``groups`` gives each row's slice. Without it, the slices are the columns.
    """
    size = len(covariates.rows)
    equations = Equations(np.zeros((n_groups, size)), *np.zeros((2, n_groups, size, size)))
    if groups is not None:
        bands = whitener.diagonal, whitener.below
        _by_row(white, *covariates, weights, *bands, groups, equations.pull, equations.within)
        return equations
    for rows in blocks(len(white), size * n_groups):
        design = covariates.table[covariates.rows[:, rows]] * weights[rows, np.newaxis]
        design, pulls = design.transpose(2, 0, 1).copy(), white[rows] * whitener.diagonal
        pulls[:, :-1] += white[rows, 1:] * whitener.below[1:]
        equations.pull[...] += np.einsum("tpr,rt->tp", design, pulls)
        equations.within[...] += design @ design.transpose(0, 2, 1)
        equations.between[1:] += design[1:] @ design[:-1].transpose(0, 2, 1)
    for matrices, band in zip(equations[1:], whitener.precision, strict=True):
        matrices *= band[:, np.newaxis, np.newaxis]
    return equations


@summing_kernel
def _by_row(
    white: Array,
    table: Array,
    rows: Array,
    weights: Array,
    diagonal: Array,
    below: Array,
    groups: Array,
    pull: Array,
    within: Array,
) -> None:
    """Fill in the pulls, and the lower triangle of each precision."""
    design = np.empty((len(rows), len(diagonal)))
    for row in range(len(white)):
        group, weight = groups[row], weights[row]
        for p in range(len(rows)):
            whiten_row(table[rows[p, row]], diagonal, below, design[p])
            pull[group, p] += weight * inner(design[p], white[row])
            for q in range(p + 1):
                within[group, p, q] += weight * weight * inner(design[p], design[q])
