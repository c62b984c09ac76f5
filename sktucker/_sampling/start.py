"""The models with their default priors, and the states that chains start from."""

from math import prod

import numpy as np
from numpy.random import Generator

from sktucker._sampling.latent import update_latent
from sktucker._sampling.ordering import Ordering, normal_scores
from sktucker._sampling.probit_start import probit_fit
from sktucker._sampling.state import Prior, State
from sktucker._sampling.sweeps import GaussianModel, RankModel
from sktucker._tensor.dimensions import n_parameters
from sktucker._tensor.hooi import RESOLUTION, hooi, with_first_guess
from sktucker._tensor.hosvd import canonical_form, slice_energies
from sktucker._tensor.products import Array, Shape, Tucker, sum_of_squares

# Runs of over-relaxed sweeps are longer, the more cells are missing or tied.
_LONGEST_PERIOD = 20
# With this share of cells missing or in their variable's largest level, normal scores mislead.
_PROBIT_SHARE = 0.5
# The norm of the random vector added to each unit column, to start chains apart.
_SCATTER = 0.2


def is_saturated(shape: Shape, rank: Shape, n_observed: int) -> bool:
    """Tell whether a rank leaves no residual degrees of freedom."""
    return n_parameters(shape, rank) >= n_observed


def gaussian_model(
    data: Array, missing: Array | None, rank: Shape, heteroscedastic: bool
) -> GaussianModel:
    """Set up the normal model under the paper's priors, in the data's units."""
    cells = np.empty(0, np.int64) if missing is None else np.flatnonzero(missing)
    total = sum_of_squares(data if missing is None else data[~missing])
    n_observed = data.size - len(cells)
    if is_saturated(data.shape, rank, n_observed):
        noise_shape, noise_scale = 0.5, total / n_observed / 2
    else:
        # The invariant prior, but for a floor under data with no noise at all.
        noise_shape, noise_scale = 0.0, RESOLUTION * total / 2
    prior = Prior(heteroscedastic, 0.5, data.size / 2, noise_shape, noise_scale)
    period = min(1 + 5 * len(cells) // n_observed, _LONGEST_PERIOD)
    return GaussianModel(data, cells, prior, period)


def rank_model(shape: Shape, ordering: Ordering, heteroscedastic: bool) -> RankModel:
    """Set up the rank-likelihood model under the paper's priors."""
    prior = Prior(heteroscedastic, 0.5, prod(shape) / 2, 0.0, 0.0)
    period = round(np.interp(ordering.bulk_share() ** 2, [0, 1], [5, _LONGEST_PERIOD]))
    return RankModel(shape, ordering, prior, period)


def gaussian_starts(
    model: GaussianModel, missing: Array | None, rank: Shape, rngs: list[Generator]
) -> list[State]:
    """Scatter a state for each generator about the least-squares fit."""
    filled = with_first_guess(model.data, missing, rank, rngs[0])
    fit = hooi(filled, missing, rank, rngs[0], max_iter=20, tol=1e-4)
    noise_variance = (fit.residual + 2 * model.prior.noise_scale) / filled.size
    states = [_scatter(fit.tucker, noise_variance, model.prior, rng) for rng in rngs]
    for state in states:
        state.sum_of_squares = sum_of_squares(filled)
        if missing is not None:
            state.latent = filled if state is states[0] else filled.copy()
    return states


def rank_starts(model: RankModel, rank: Shape, rngs: list[Generator]) -> list[State]:
    """Scatter a state for each generator about a point fit, and draw its latent array."""
    scores = normal_scores(model.ordering).reshape(model.shape)
    missing = np.isnan(scores)
    scores[missing] = 0.0
    if model.ordering.bulk_share() >= _PROBIT_SHARE:
        tucker, shifts = probit_fit(model.ordering, scores, rank, rngs[0])
        scores.reshape(len(shifts), -1)[:] += shifts[:, None]
    else:
        gaps = missing if missing.any() else None
        scores = with_first_guess(scores, gaps, rank, rngs[0])
        tucker = hooi(scores, gaps, rank, rngs[0], max_iter=20, tol=1e-4).tucker
    states = [_scatter(tucker, 1.0, model.prior, rng) for rng in rngs]
    for state, rng in zip(states, rngs, strict=True):
        state.latent = scores if state is states[-1] else scores.copy()
        # Tied cells start at one value, and take a few passes to spread over their level.
        for _ in range(1 if model.ordering.largest.max() == 1 else 5):
            update_latent(state, state.latent, model.ordering, False, rng)
    return states


def _scatter(tucker: Tucker, noise_variance: float, prior: Prior, rng: Generator) -> State:
    """Return a state with randomly tilted factors and variances."""
    tucker, factors, shares = canonical_form(tucker), [], []
    for factor, energies in zip(tucker.factors, slice_energies(tucker.core), strict=True):
        tilt = _SCATTER * rng.standard_normal(factor.shape) / np.sqrt(len(factor))
        basis, triangle = np.linalg.qr(factor + tilt)
        factors.append(basis * np.copysign(1.0, np.diag(triangle)))
        weights = np.ones(len(energies))
        if prior.heteroscedastic:
            weights = (energies / noise_variance + 1) * rng.lognormal(size=len(energies))
        shares.append(weights / weights.sum())
    tau_squared = (sum_of_squares(tucker.core) / noise_variance + 1) * rng.lognormal()
    return State(
        tucker.core, factors, np.concatenate(shares), tau_squared, noise_variance, None, 0.0
    )
