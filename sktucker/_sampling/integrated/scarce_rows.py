"""The Gibbs sampler's move of the factors' rows in scarce slices, given their observed cells alone.

That leaves the missing cells out of date, so a fresh draw of them must follow.
"""

from math import sqrt

import numpy as np
from numpy.random import Generator

from sktucker._compiled.kernels import summing_kernel
from sktucker._sampling.integrated.own_effects import OwnEffects
from sktucker._sampling.integrated.rows import moved_rows
from sktucker._sampling.integrated.scarce_slices import ScarceSlices
from sktucker._sampling.terms.state import ChainState
from sktucker._sampling.terms.time_factor import free_factor_law
from sktucker._sampling.tucker.frame import close_frame, frame_patterns, open_frame
from sktucker._tensor.products import Array

# The move goes far, so these rows keep up if it is made in about one sweep of so many.
SCARCE_PERIOD = 8
# A row's move takes time and memory that grow as the square of its mode's rank, and a sweep only as
# the rank. So past this rank, the share of a mode's slices that may move falls in proportion.
_AFFORDABLE_RANK = 32


def update_scarce_rows(
    state: ChainState, scarce: ScarceSlices, is_serial: bool, rng: Generator
) -> None:
    """Move each mode's rows. The times go first, since they need the missing cells up to date."""
    missing = scarce.missing
    for mode, indices in reversed(scarce.under(state.tucker).items()):
        most = _AFFORDABLE_RANK * missing.shape[mode] // state.tucker.core.shape[mode]
        if len(indices) > most:
            indices = np.sort(rng.choice(indices, most, replace=False))
        white = state.whitened()[0] if state.has_terms else state.filled.reshape(missing.shape)
        if is_serial and mode == missing.ndim - 1:
            _update_times(state, indices, white, missing, rng)
        else:
            _update_rows(state, mode, indices, white, missing, is_serial, rng)
        state.touch()


def _update_rows(
    state: ChainState,
    mode: int,
    indices: Array,
    white: Array,
    missing: Array,
    is_serial: bool,
    rng: Generator,
) -> None:
    """Move some slices' rows and effects, with the missing cells integrated out."""
    values, missing = (np.moveaxis(own, mode, 0)[indices] for own in (white, missing))
    frame, noise = open_frame(state.tucker, mode, rng), state.noise
    factors, links = state.tucker.factors, np.zeros(1)
    if is_serial:
        # A whitened cell holds part of the cell before it, which may be a missing one.
        values, links = noise.serial.undo(values), noise.serial.links
        factors = [*factors[:-1], noise.serial.undo(factors[-1].T).T]
    effects, free = OwnEffects(state, mode, indices), frame.free.copy()
    patterns = np.array([*frame_patterns(frame, factors), *effects.patterns()])
    variance = state.tucker.noise_variance * noise.inflation
    equations = _equations(patterns, values, missing, links, variance)
    rows = moved_rows(frame, *effects.joined(free[:, indices].T, *equations), rng)
    free[:, indices] = rows[:, : len(free)].T
    close_frame(state.tucker, frame, free)
    effects.replace(rows[:, len(free) :])


def _update_times(
    state: ChainState, times: Array, white: Array, missing: Array, rng: Generator
) -> None:
    """Move the unwhitened factor at every other time, with the missing cells' noise held.

    Such times are orthogonal directions once whitened. The whitened array's projection on each
    is a slice with independent noise, of which only the series observed at that time change.
    """
    times = times[times % 2 == times[rng.integers(len(times))] % 2]
    tucker, serial, prior = state.tucker, state.noise.serial, state.noise.time_factor
    frame, lengths = open_frame(tucker, white.ndim - 1, rng), serial.precision[0][times] ** 0.5
    rows, values = (
        np.moveaxis(serial.transposed_apply(own)[..., times] / lengths, -1, 0)
        for own in (frame.free, white)
    )
    patterns, missing = frame_patterns(frame, tucker.factors), np.moveaxis(missing, -1, 0)
    naturals, grams = _equations(
        patterns, values, missing[times], np.zeros(1), tucker.noise_variance
    )
    if prior is not None:
        # The factor's own prior, given its other times, takes the place of N(0, I).
        root, weight = free_factor_law(prior, frame, rng)
        frame, precision = frame._replace(weight=weight), root.T @ root
        gradients = prior.own.transposed_apply(prior.own.apply(serial.undo(frame.free)))
        ratios = prior.own.precision[0][times] / lengths**2
        naturals += (ratios * rows.T - gradients[:, times] / lengths).T @ precision
        grams += np.multiply.outer(ratios, precision) - np.eye(len(root))
    changes = np.zeros(frame.free.shape)
    changes[:, times] = (moved_rows(frame, rows, naturals, grams, rng) - rows).T / lengths
    close_frame(tucker, frame, frame.free + serial.apply(changes))


def _equations(
    patterns: Array, values: Array, missing: Array, links: Array, variance: float
) -> tuple[Array, Array]:
    """Return the natural parameters and the precisions that stacked slices give their rows."""
    values, missing = (np.ascontiguousarray(own).reshape(len(own), -1) for own in (values, missing))
    by_cell = patterns.reshape(len(patterns), -1).T.copy()
    return _cross_products(by_cell, values, missing, links, variance)


@summing_kernel
def _cross_products(
    patterns: Array, values: Array, missing: Array, links: Array, variance: float
) -> tuple[Array, Array]:
    """Return F' C^-1 y and F' C^-1 F for each slice, over its observed cells.

    F holds the patterns, y the values, and C the noise's covariance. A slice is a run of series,
    in which ``links`` gives each time's correlation with the one before. So C^-1 is applied by
    regressing each observed cell on the last one in its series.
    """
    rank = patterns.shape[1]
    sums, white = np.empty((rank + 1, rank + 1)), np.empty((len(patterns), rank + 1))
    naturals, grams = np.empty((len(values), rank)), np.empty((len(values), rank, rank))
    for i in range(len(values)):
        count = 0
        for first in range(0, len(patterns), len(links)):
            link, last = 0.0, first
            for cell in range(first, first + len(links)):
                link *= links[cell - first]
                if not missing[i, cell]:
                    scale = 1 / sqrt(1 - link**2)
                    for k in range(rank):
                        white[count, k] = scale * (patterns[cell, k] - link * patterns[last, k])
                    white[count, rank] = scale * (values[i, cell] - link * values[i, last])
                    link, last, count = 1.0, cell, count + 1
        np.dot(white[:count].T, white[:count], sums)
        for j in range(rank):
            naturals[i, j] = sums[rank, j] / variance
            for k in range(rank):
                grams[i, j, k] = sums[j, k] / variance
    return naturals, grams
