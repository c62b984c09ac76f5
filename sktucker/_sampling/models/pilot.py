"""Short runs of the extended model that find its rank, and where its chains start.

The terms and the Tucker array can only be told apart together: with too low a rank, the noise
looks larger and smoother than it is. So the rank grows in stages. Each jumps the noise terms to
point estimates, fits the whitened array by least squares, and samples for a while.
"""

import numpy as np
from numpy.random import Generator

from sktucker._sampling.models.extended import ExtendedModel
from sktucker._sampling.terms.noise import Noise
from sktucker._sampling.terms.state import ExtendedState
from sktucker._sampling.tucker.start import scattered_state
from sktucker._sampling.tucker.state import State
from sktucker._tensor.dimensions import attainable
from sktucker._tensor.hosvd import fixed_generator
from sktucker._tensor.products import Array, Shape, sum_of_squares
from sktucker._tensor.rank import Estimate
from sktucker._tensor.stopping import RESOLUTION

_SWEEPS_A_STAGE = 28
_MAX_STAGES = 8
_SETTLING_SWEEPS = 3
# The terms are fitted alone for at most so many rounds, until the noise falls by under this share.
_MAX_ROUNDS, _LEAST_FALL = 30, 0.01
# Errors in the terms can take this many components a mode, which early stages have to spare.
_SPARE = 2


def pilot_rank(model: ExtendedModel) -> Estimate:
    """Choose the rank of the whitened array, stage by stage, until it repeats."""
    rng = fixed_generator()
    state, ranks = _first_state(model, rng), list[Shape]()
    if not model.terms:
        return model.white_rank(state)
    while len(ranks) < _MAX_STAGES:
        estimate = model.white_rank(state)
        if len(ranks) > 3 and estimate.rank in ranks[-2:]:
            break
        ranks.append(estimate.rank)
        _run_stage(model, state, estimate.rank, rng, afresh=len(ranks) < 3)
    return estimate


def pilot_starts(model: ExtendedModel, rank: Shape, rngs: list[Generator]) -> list[ExtendedState]:
    """Scatter a state for each generator about the end of a pilot run."""
    state = _first_state(model, rngs[0])
    roomy = attainable([min(r + _SPARE, n) for r, n in zip(rank, model.shape, strict=True)])
    # Starting at the whole rank, weak components would lock on to the errors of a crude fill.
    for power in range((max(rank) - 1).bit_length() if model.runs.n_cells else 0):
        _run_stage(model, state, attainable([min(r, 2**power) for r in rank]), rngs[0], afresh=True)
    stages = [(roomy, True), (roomy, True), (rank, False), (rank, False)]
    for own, afresh in stages if model.terms else stages[-1:]:
        _run_stage(model, state, own, rngs[0], afresh)
    states = [model.state(state.tucker, dict(state.values), state.filled.copy()) for _ in rngs]
    for scattered, rng in zip(states, rngs, strict=True):
        _refit(model, scattered, rank, rng)
    return states


def _first_state(model: ExtendedModel, rng: Generator) -> ExtendedState:
    """Return a state in which the terms alone explain the array."""
    factors = [np.full((size, 1), size**-0.5) for size in model.shape]
    ones = np.ones(len(factors))
    tucker = State(np.zeros([1] * len(factors)), factors, ones, 1.0, 1.0, ones)
    state = model.state(tucker, model.first_values(), model.first_array(rng))
    for term in (term for term in model.terms if term.blocks):
        term.estimate(state, state.residual(white=False))
    earlier = np.inf
    for number in range(_MAX_ROUNDS):
        _update_additive(model, state, number, rng)
        # Estimated from the first residuals, the noise would take what the terms have yet to.
        if number >= 2:
            _estimate_noise(model, state)
            tucker.noise_variance = _noise_variance(model, state)
        model.update_missing(state, False, rng)
        if number >= 5 and tucker.noise_variance > (1 - _LEAST_FALL) * earlier:
            break
        earlier = tucker.noise_variance
    return state


def _update_additive(
    model: ExtendedModel, state: ExtendedState, number: int, rng: Generator
) -> None:
    for term in (term for term in model.terms if term.blocks):
        state.tucker.noise_variance = _noise_variance(model, state)
        term.update(state, number, False, rng)
    state.tucker.noise_variance = _noise_variance(model, state)


def _observed(model: ExtendedModel, matrix: Array) -> Array:
    return np.where(model.missing.reshape(matrix.shape), np.nan, matrix)


def _noise_variance(model: ExtendedModel, state: ExtendedState) -> float:
    white = state.residual(white=True)
    return (sum_of_squares(white) + 2 * model.noise_prior(state)[1]) / white.size


def _estimate_noise(model: ExtendedModel, state: ExtendedState) -> None:
    """Jump each noise term to its estimate, with the unwhitened Tucker array held."""
    for term in (term for term in model.terms if not term.blocks):
        before, core = state.noise, state.tucker.core
        term.estimate(state, _observed(model, state.residual(white=False)))
        if state.noise is not before:
            _hold_tucker(state, before, core)


def _hold_tucker(state: ExtendedState, before: Noise, core: Array) -> None:
    """Whiten the factors anew. They are then not orthonormal, until they are refitted."""
    factors = before.coloured(state.tucker.factors)
    for mode, units in before.units.items():
        ratios = units / state.noise.units[mode]
        factors[mode] = factors[mode] * ratios[:, np.newaxis]
    state.tucker.core = core
    state.tucker.factors = [state.noise.whiten(mode, own.T).T for mode, own in enumerate(factors)]
    state.touch()


def _refit(model: ExtendedModel, state: ExtendedState, rank: Shape, rng: Generator) -> None:
    """Scatter the Tucker part about the least-squares fit of the whitened array."""
    (tucker, residual), (white, total) = model.fit_white(state, rank, rng), state.whitened()
    misfit = residual + 2 * model.noise_prior(state)[1]
    # A latent array that the rank fits exactly says nothing of its noise, which has no floor.
    exact = misfit <= RESOLUTION**2 * total
    noise_variance = state.tucker.noise_variance if exact else misfit / white.size
    state.tucker = scattered_state(tucker, noise_variance, model.prior, rng)
    # The terms would take the scatter for noise, so it is undone first.
    for _ in range(_SETTLING_SWEEPS):
        model.update_tucker(state, False, rng)


def _run_stage(
    model: ExtendedModel, state: ExtendedState, rank: Shape, rng: Generator, afresh: bool
) -> None:
    """Sample at a rank, and estimate the noise. With ``afresh``, fit the blocks alone again.

    Under a poor estimate of the noise, the Tucker part takes up the blocks' errors, and would
    keep them.
    """
    _refit(model, state, rank, rng)
    for number in range(_SWEEPS_A_STAGE):
        model.sweep(state, number, rng)
    _estimate_noise(model, state)
    if afresh and state.blocks:
        state.tucker.core = np.zeros(state.tucker.core.shape)
        state.touch()
        for number in range(4):
            _update_additive(model, state, number, rng)
