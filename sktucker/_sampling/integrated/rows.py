"""The sweep of the normal Tucker model on a list of observed cells.

Nothing is filled in, so a step is as long as the posterior allows however much is missing.
"""

from functools import reduce
from math import sqrt

import numpy as np
from numpy.random import Generator

from sktucker._compiled.kernels import Handle, bare_routine, handle, kernel
from sktucker._sampling.tucker.frame import Frame, close_frame, open_frame
from sktucker._sampling.tucker.state import Prior, State
from sktucker._sampling.tucker.sweep import update_given_mean
from sktucker._sampling.tucker.weight import (
    Weight,
    factor_in_place,
    log_weight,
    paired_cholesky,
    replace_row,
)
from sktucker._sampling.vectors import add_multiple, inner
from sktucker._tensor.products import Array, Tucker, sum_of_squares
from sktucker._tensor.sparse.cells import Cells
from sktucker._tensor.sparse.core_equations import CoreScaling, mode_grams, solve_core
from sktucker._tensor.sparse.products import cell_means, projected, row_equations

# The core is solved for to within this many of its standard deviations, in all entries together.
_CORE_ERROR = 1e-5
# A normal draw has this correlation with the value that it replaces. Overshooting lets the rows
# and the core, each of which pins the other, travel together.
_OVERSHOOT = -0.8


def rowwise_sweep(
    state: State, cells: Cells, counts: list[Array], values: Array, prior: Prior, rng: Generator
) -> None:
    """Advance the model by one sweep, in place.

    ``counts`` has the number of cells in each slice, by mode.
    """
    for mode in range(state.core.ndim):
        update_rows(state, mode, cells, values, rng)
    update_rowwise_core(state, cells, counts, values, rng)
    means = cell_means(Tucker(state.core, state.factors), cells)
    update_given_mean(state, (sum_of_squares(values - means), len(values)), prior, rng)


def update_rows(state: State, mode: int, cells: Cells, values: Array, rng: Generator) -> None:
    """Move each row of a mode's free factor, given its own cells."""
    frame = open_frame(state, mode, rng)
    naturals, grams = row_equations(
        frame.slices, state.factors, cells, mode, values, np.ones(len(values))
    )
    equations = naturals / state.noise_variance, grams / state.noise_variance
    close_frame(state, frame, moved_rows(frame, frame.free.T, *equations, rng, _OVERSHOOT).T)


def moved_rows(
    frame: Frame, rows: Array, naturals: Array, grams: Array, rng: Generator, overshoot: float = 0.0
) -> Array:
    """Return some rows of a free factor, in any orthonormal basis, after a Metropolis step each.

    The proposal keeps a row's normal law, of precision I + gram and with that natural parameter,
    so only the frame's weight is left to test. A row may end in further unknowns, which the weight
    ignores. The equations are overwritten.
    """
    rows, free = rows.copy(), frame.free
    # A row of a short mode changes the weight much, so it is tethered to where it is.
    tether = frame.slices.size / free.shape[1] ** 2
    cholesky = paired_cholesky(free @ free.T, frame.weight)
    _update_rows(rows, naturals, grams, tether, overshoot, cholesky, frame.weight, handle(rng))
    return rows


@kernel
def _update_rows(
    rows: Array,
    naturals: Array,
    grams: Array,
    tether: float,
    overshoot: float,
    cholesky: Array,
    weight: Weight,
    source: Handle,
) -> None:
    """Propose each row given a noisy copy of it, of precision ``tether``. All arrays change."""
    rng, density, changed = source.rng, log_weight(cholesky, weight), cholesky.copy()
    rank = len(cholesky)
    exchanged = np.empty((2, 2, rank))
    for i in range(len(rows)):
        row, trial, precision = rows[i], naturals[i], grams[i]
        for j in range(len(row)):
            trial[j] += tether * row[j] + sqrt(tether) * rng.standard_normal()
            precision[j, j] += 1 + tether
        _draw_normal(precision, trial, row, overshoot, rng)
        proposed = replace_row(cholesky, row[:rank], trial[:rank], weight, changed, exchanged)
        if proposed - density > -rng.standard_exponential():
            density, cholesky, changed = proposed, changed, cholesky
            for j in range(len(row)):
                row[j] = trial[j]


@bare_routine
def _draw_normal(
    precision: Array, natural: Array, last: Array, link: float, rng: Generator
) -> None:
    """Replace ``natural`` by a draw from N(Q^-1 natural, Q^-1). The precision Q is overwritten.

    ``link`` is its correlation with the last draw.
    """
    factor_in_place(precision)
    for i in range(len(natural)):
        natural[i] /= precision[i, i]
        add_multiple(natural[i + 1 :], precision[i, i + 1 :], -natural[i])
        natural[i] = (1 - link) * natural[i] + sqrt(1 - link**2) * rng.standard_normal()
    for i in range(len(natural) - 1, -1, -1):
        natural[i] -= inner(precision[i, i + 1 :], natural[i + 1 :])
        natural[i] /= precision[i, i]
    add_multiple(natural, last, link)


def update_rowwise_core(
    state: State, cells: Cells, counts: list[Array], values: Array, rng: Generator
) -> None:
    """Draw the core from its normal law: the ridge fit, with fresh noise on data and prior."""
    prior_eigenvalues, sd = state.eigenvalues_by_mode(), sqrt(state.noise_variance)
    precisions = 1 / (state.tau_squared * reduce(np.multiply.outer, prior_eigenvalues))
    spread = sd * sqrt((1 + _OVERSHOOT) / (1 - _OVERSHOOT))
    noisy = values + spread * rng.standard_normal(len(values))
    natural = projected(state.factors, cells, noisy, state.core) - precisions * state.core
    natural += spread * np.sqrt(precisions) * rng.standard_normal(natural.shape)
    scaling = CoreScaling.of(
        mode_grams(state.factors, counts), prior_eigenvalues, state.tau_squared
    )
    limits = {"error": _CORE_ERROR * sd, "fraction": 0.0}
    state.core = state.core + (1 - _OVERSHOOT) * solve_core(
        state.factors,
        cells,
        scaling,
        precisions,
        natural,
        max_iter=100 + 3 * natural.size,
        **limits,
    )
