"""The time factor's rows at times with no observed cell, under their prior given the other rows.

Filled-in cells would pin these rows, and a forecast would never leave its start.
"""

import numpy as np
from numpy.random import Generator
from scipy.linalg import eigh

from sktucker._sampling.terms.series import Whitener
from sktucker._sampling.terms.state import ChainState
from sktucker._sampling.terms.time_factor import free_factor_law
from sktucker._sampling.tucker.frame import close_frame, open_frame
from sktucker._sampling.tucker.weight import move_vectors, paired_cholesky
from sktucker._tensor.products import Array

# A longer stretch moves a piece at a time, since the cost is cubic in its length.
_LONGEST = 64


def update_empty_times(state: ChainState, empty: list[tuple[int, int]], rng: Generator) -> None:
    """Move each stretch along directions that are independent, but for the frame's weight.

    They are the series within it that are orthonormal once whitened as noise, and also orthogonal
    under the factor's own prior.
    """
    noise, prior = state.noise.serial, state.noise.time_factor
    frame = open_frame(state.tucker, len(state.noise.shape) - 1, rng)
    prior_root, weight = free_factor_law(prior, frame, rng)
    series, cholesky = noise.undo(frame.free), paired_cholesky(frame.free @ frame.free.T, weight)
    covariance_root, own = np.linalg.inv(prior_root).T, noise if prior is None else prior.own
    pieces = [
        (t, min(t + _LONGEST, stop)) for start, stop in empty for t in range(start, stop, _LONGEST)
    ]
    for start, stop in pieces:
        # A stretch is linked to the time on each side of it.
        near = slice(max(start - 1, 0), stop + 1)
        inside = slice(start - near.start, stop - near.start)
        of_own, of_noise = (_precision(whitener, near)[:, inside] for whitener in (own, noise))
        precisions, directions = eigh(of_own[inside], of_noise[inside], check_finite=False)
        before = (series[:, near] @ of_noise @ directions).T
        centres = before - (series[:, near] @ of_own @ directions / precisions).T
        after = before.copy()
        for k, sd in enumerate(precisions**-0.5):
            move_vectors(
                cholesky, after[k : k + 1], centres[k].copy(), sd * covariance_root, weight, rng
            )
        series[:, start:stop] += (directions @ (after - before)).T
    close_frame(state.tucker, frame, noise.apply(series))
    state.touch(additive=False)


def _precision(whitener: Whitener, times: slice) -> Array:
    diagonal, coupling = (band[times] for band in whitener.precision)
    return np.diag(diagonal) + np.diag(coupling[1:], 1) + np.diag(coupling[1:], -1)
