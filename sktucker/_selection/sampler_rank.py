"""The automatic rank of a sampler."""

from dataclasses import replace
from functools import cache

import numpy as np

from sktucker._data.storage.base import Storage
from sktucker._data.storage.sparse import sparse_storage
from sktucker._estimators.problem import Request
from sktucker._plan import LARGEST_HAMILTONIAN_RANK
from sktucker._selection.automatic_rank import (
    Estimate,
    checked_against_cap,
    rank_for_fraction,
)
from sktucker._selection.few_samples import fit_for_new_samples
from sktucker._selection.held_out import LARGE_PART
from sktucker._selection.ladder import climb, first_rung, highest_rung, rungs, trimmed
from sktucker._selection.least_squares_rank import least_squares_rank
from sktucker._selection.loss import Loss
from sktucker._selection.trials import Trial, Trials
from sktucker._tensor.dimensions import limited, with_spare
from sktucker._tensor.hosvd import fixed_generator
from sktucker._tensor.products import Shape
from sktucker._tensor.rank import beyond_cap, bounded, with_room

# A higher rung must save this fraction of the loss.
_WORTHWHILE = 0.005
_PATIENCE = 2
# The components that each mode has to spare, if the prior shrinks them away.
_SPARE = 2


def sampler_rank(data: Storage, request: Request, fraction: float | None) -> Estimate:
    """Return the rank that explains a fraction of the array, or else one that predicts it well.

    The test against noise settles the paper's model if the noise is normal. Otherwise short runs
    climb the ladder, and the last has just the components that they supported, and some to spare.
    """
    likelihood, spec, plan = request.likelihood, request.spec, request.plans[0]
    shrinks, top = request.prior != "homoscedastic", highest_rung(data.shape, data.n_observed)
    if fraction:
        effects = None if spec.effects is None else list(spec.effects.values())
        return Estimate(rank_for_fraction(likelihood.standardised(data, spec), effects, fraction))
    if spec.is_empty and (likelihood.projection_suffices or plan.sampler == "gibbs"):
        standardised = likelihood.standardised(data, spec)
        if not shrinks or (test := standardised.noise_test(None)) is None:
            estimate = least_squares_rank(standardised, None)
            return estimate._replace(rank=_roomy(estimate.rank, data.shape, shrinks))
        top = with_room(test, data.shape, data.n_observed)
        if test.is_normal:
            return Estimate(top, beyond_cap(test.rank, data.shape))
    if data.n_implicit_zeros > LARGE_PART:
        # A part would hold too few of the other cells, so least squares fits where they all are.
        signs = sparse_storage(replace(data.array, values=np.sign(data.array.values)), data.labels)
        rank = _roomy(least_squares_rank(signs, None).rank, data.shape, shrinks)
        return Estimate(limited(rank, LARGEST_HAMILTONIAN_RANK))
    trials = Trials(data, LARGE_PART, fixed_generator(), spec.serial_mode, request)
    ranks = rungs(top, stride=2 if shrinks else 1)
    rank = first_rung(ranks, trials.shape, trials.n_observed)
    if not trials.n_held_out:
        return Estimate(limited(rank, 1 + _SPARE))
    tried: list[Trial] = []

    @cache
    def trial(rank: Shape) -> Trial:
        best = min(tried, key=lambda own: own.loss.mean, default=None)
        tried.append(trials.run(likelihood, spec, request.prior, rank, best))
        return tried[-1]

    def loss(rank: Shape) -> Loss:
        return trial(rank).loss

    def beats(holder: Shape, challenger: Shape) -> bool:
        held = loss(holder)
        gain, error = loss(challenger).gain_over(held)
        return gain > max(_WORTHWHILE, error)

    def may_beat(holder: Shape, challenger: Shape) -> bool:
        return loss(challenger).gain_over(loss(holder))[0] > _WORTHWHILE

    # If the prior shrinks spare components away, too low a rank is the worse mistake.
    rank = climb(ranks, rank, may_beat if shrinks else beats, _PATIENCE)
    if shrinks:
        supported = trial(rank).supported
        roomy = _roomy(supported, top, shrinks)
        if rank == highest_rung(data.shape, data.n_observed):
            # What some modes do not need may go to those that used all they had.
            sizes = zip(data.shape, supported, rank, roomy, strict=True)
            limits = tuple(size if used == had else entry for size, used, had, entry in sizes)
            roomy = highest_rung(data.shape, data.n_observed, limits)
        rank = rank if beats(roomy, rank) else roomy
    else:
        rank = trimmed(rank, beats)
    end = tried[-1].ends[0]
    rank = fit_for_new_samples(rank, data.shape[0], None if end is None else end.filled)
    return checked_against_cap(rank, data.shape, loss)


def _roomy(rank: Shape, top: Shape, shrinks: bool) -> Shape:
    return bounded(with_spare(rank, _SPARE * shrinks, top))
