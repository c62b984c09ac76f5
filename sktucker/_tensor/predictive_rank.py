"""The rank of a least-squares fit: that which stands out from noise, if prediction backs it up."""

from functools import partial
from math import inf

import numpy as np

from sktucker._tensor.chunked import Chunked
from sktucker._tensor.dimensions import attainable, n_parameters
from sktucker._tensor.held_out import HELD_OUT, Contest, Losses, count_folds
from sktucker._tensor.hooi import hooi, with_first_guess
from sktucker._tensor.hosvd import fixed_generator
from sktucker._tensor.products import Array, Shape
from sktucker._tensor.rank import Estimate, beyond_cap, generous_rank, n_observed, significant_core
from sktucker._tensor.significance import pruning_path
from sktucker._tensor.sparse.cells import Cells
from sktucker._tensor.spreads import apparent_units_mode

# Each rank tried has at most this fraction of the parameters of the next.
_STEP = 0.75
_PATIENCE = 3
# The cap binds if a rank beyond it saves this fraction of the held-out loss.
_BINDING = 0.1


def estimate_rank(array: Array | Chunked, missing: Array | None) -> Estimate:
    """Return the rank whose components stand out from noise, or a lower one that predicts better.

    With missing cells, least squares can fit a real component and still predict worse for it, so
    the ranks just below are tried. If the noise has heavy tails, none of the rank is sure, and the
    search starts from the bottom.
    """
    core, kurtosis = significant_core(array, missing)
    n_folds = count_folds(n_observed(array, missing), kurtosis or 3.0)
    if isinstance(array, Chunked) or (missing is None and kurtosis is None) or not n_folds:
        return Estimate(core.shape, beyond=beyond_cap(core.shape, array.shape))
    folds = (fixed_generator().random(array.shape) / HELD_OUT).astype(np.int8)
    falling = _falling_ranks(core, array.shape)
    if kurtosis is None:
        contest = Contest(partial(_squared_errors, array, missing, folds, None), n_folds, caution=0)
        return checked_against_cap(contest.winner(falling, _PATIENCE), array.shape, contest)
    losses = partial(_squared_errors, array, missing, folds, apparent_units_mode(array))
    contest = Contest(losses, n_folds)
    return checked_against_cap(contest.climb(falling[::-1], _PATIENCE), array.shape, contest)


def checked_against_cap(rank: Shape, shape: Shape, contest: Contest[Shape]) -> Estimate:
    """If a rank is at the cap, find whether one beyond it would predict much better."""
    beyond = beyond_cap(rank, shape)
    if beyond is None or (gain := contest.gain(rank, beyond, _BINDING)) <= _BINDING:
        return Estimate(rank)
    return Estimate(rank, beyond=beyond, gain=gain)


def sampler_rank(array: Array | Chunked, missing: Array | None, shrinks: bool) -> Estimate:
    """Return the estimate, with room to spare if the prior shrinks spare components."""
    return (generous_rank if shrinks else estimate_rank)(array, missing)


def _falling_ranks(core: Array, shape: Shape) -> list[Shape]:
    ranks, last = [], inf
    for rank in (pruned.shape for pruned in pruning_path(core, shape)):
        size = n_parameters(shape, rank)
        if rank == attainable(rank) and (size < _STEP * last or max(rank) == 1):
            ranks.append(rank)
            last = size
    return ranks


def _squared_errors(
    array: Array, missing: Array | None, folds: Array, mode: int | None, rank: Shape, fold: int
) -> Losses:
    """Fit without a fold. A fit that has cells to fill goes on overfitting, so it runs longer."""
    rng, held_out = fixed_generator(), folds == fold
    hidden = held_out if missing is None else held_out | missing
    filled = with_first_guess(array, hidden, rank, rng)
    hooi(filled, hidden, rank, rng, max_iter=10 if missing is None else 200, tol=1e-4)
    cells = Cells.at(
        array.shape, np.flatnonzero(held_out if missing is None else held_out & ~missing)
    )
    return Losses((cells.pick(filled) - cells.pick(array)) ** 2, cells.along(mode))
