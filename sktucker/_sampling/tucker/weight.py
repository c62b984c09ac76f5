"""The weight w(X' X) of a free factor, which `frame.py` derives, as the rows of X change.

For the Cholesky factor R of X' X, log w is q log|R| less half the sum of (R E R')[i, i] over the
prior eigenvalues. Each row of R is paired with that of R L, where L is the lower triangle of the
energy E, doubled below the diagonal. The inner product of the two is that entry of R E R'.

A new row of X changes both by the same rotations, at a cost that is only quadratic in the rank.
As L is triangular, the rounding errors of a large component never reach a smaller one.
"""

from math import cos, inf, log, pi, sin
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from sktucker._compiled.kernels import Handle, bare_routine, handle, kernel, summing_kernel
from sktucker._sampling.vectors import add_multiple, assign_multiple, inner
from sktucker._tensor.products import Array

_TURNS = 4


class Weight(NamedTuple):
    """The constants of the weight w."""

    # G D G', where D holds the prior precisions that the rest of the model gives G's columns.
    energy: Array
    prior_eigenvalues: Array
    n_columns: int
    # It is multiplied by exp(-ridge tr(X' X) / 2).
    ridge: float = 0.0


@bare_routine
def factor_in_place(gram: Array) -> None:
    """Replace the upper triangle of X' X by R. It has NaN in it if X has lost its rank."""
    for i in range(len(gram)):
        row = gram[i, i:]
        for k in range(i):
            add_multiple(row, gram[k, i:], -gram[k, i])
        assign_multiple(row, row, 1 / np.sqrt(row[0]))


@summing_kernel
def paired_cholesky(gram: Array, weight: Weight) -> Array:
    """Return the rows of R and of R L, in pairs."""
    upper, cholesky = gram.copy(), np.zeros((len(gram), 2, len(gram)))
    factor_in_place(upper)
    for i in range(len(gram)):
        assign_multiple(cholesky[i, 0, i:], upper[i, i:], 1.0)
        _multiply_by_energy(cholesky[i], i, weight)
    return cholesky


@bare_routine
def log_weight(cholesky: Array, weight: Weight) -> float:
    """Return log w(X' X), up to a constant: minus infinity if X has lost its rank."""
    total = 0.0
    for i in range(len(cholesky)):
        row = cholesky[i, 0, i:]
        if not row[0] > 0:
            return -inf
        total += weight.n_columns * log(row[0])
        total -= inner(row, cholesky[i, 1, i:]) / weight.prior_eigenvalues[i] / 2
        if weight.ridge:
            total -= weight.ridge * inner(row, row) / 2
    return total


@bare_routine
def change_rows(
    cholesky: Array, rows: Array, n_added: int, weight: Weight, changed: Array
) -> float:
    """Write the factor with the first rows added to X and the rest removed. Return its log weight.

    ``rows`` is paired as the factor is. The first of each pair is read, and all is overwritten.
    """
    for k in range(len(rows)):
        _multiply_by_energy(rows[k], 0, weight)
    for i in range(len(cholesky)):
        for half in range(2):
            assign_multiple(changed[i, half, i:], cholesky[i, half, i:], 1.0)
        for k in range(len(rows)):
            # Removing a row takes a hyperbolic rotation. This mixed form of it is the stable one.
            sign, slope = 1.0 if k < n_added else -1.0, rows[k, 0, i] / changed[i, 0, i]
            growth = np.sqrt(1 + sign * slope * slope)
            for half in range(2):
                own, other = changed[i, half, i:], rows[k, half, i:]
                shrinkage = 1 / growth
                for j in range(len(own)):
                    own[j] = shrinkage * (own[j] + sign * slope * other[j])
                    other[j] = growth * other[j] - slope * own[j]
    return log_weight(changed, weight)


@bare_routine
def replace_row(
    cholesky: Array, old: Array, new: Array, weight: Weight, changed: Array, rows: Array
) -> float:
    """Call `change_rows` to replace one row of X. ``rows`` is room for two pairs."""
    assign_multiple(rows[0, 0], new, 1.0)
    assign_multiple(rows[1, 0], old, 1.0)
    return change_rows(cholesky, rows, 1, weight, changed)


@bare_routine
def _multiply_by_energy(pair: Array, first: int, weight: Weight) -> None:
    """Set the second of two rows to the first times L, from some column on."""
    for j in range(first, pair.shape[1]):
        row, column = pair[0, j:], weight.energy[j, j:]
        pair[1, j] = 2 * inner(row, column) - row[0] * column[0]


def move_vectors(
    cholesky: Array,
    vectors: Array,
    centre: Array,
    spread: Array,
    weight: Weight,
    rng: Generator,
    n_passes: int = 1,
) -> None:
    """Move some of X's rows, in any orthonormal basis, in place, and update the Cholesky factor.

    But for the weight, each is N(centre, spread' spread).
    """
    spread = np.ascontiguousarray(spread)
    _move_vectors(cholesky, vectors, centre, spread, weight, n_passes, handle(rng))


@kernel
def _move_vectors(
    cholesky: Array,
    vectors: Array,
    centre: Array,
    spread: Array,
    weight: Weight,
    n_passes: int,
    source: Handle,
) -> None:
    """Turn each vector toward a fresh draw, which keeps the normal law, and test the weight."""
    rng, density, size = source.rng, log_weight(cholesky, weight), len(centre)
    changed, rows = cholesky.copy(), np.empty((2, 2, size))
    for vector in vectors:
        for step in range(n_passes * _TURNS):
            # Near no turn or a half turn, the weight barely changes.
            angle = pi * ((rng.random() - 0.5) / 2 ** (step % _TURNS) + (rng.random() < 0.5))
            trial = centre.copy()
            add_multiple(trial, vector, cos(angle))
            add_multiple(trial, centre, -cos(angle))
            for k in range(size):
                add_multiple(trial, spread[k], sin(angle) * rng.standard_normal())
            proposed = replace_row(cholesky, vector, trial, weight, changed, rows)
            if proposed - density > -rng.standard_exponential():
                density = proposed
                assign_multiple(vector, trial, 1.0)
                assign_multiple(cholesky.reshape(-1), changed.reshape(-1), 1.0)
