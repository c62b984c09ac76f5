"""Draws from the model's prior, written apart from the sampler so that they can check it."""

from functools import reduce

import numpy as np
import tensorly as tl

from sktucker._sampling.tucker.state import State


def uniform_frame(size, rank, rng):
    left, _, right = np.linalg.svd(rng.standard_normal((size, rank)), full_matrices=False)
    return left @ right


def shares_by_mode(state):
    return np.split(state.shares, np.cumsum([factor.shape[1] for factor in state.factors])[:-1])


def prior_variances(state):
    return state.tau_squared * reduce(np.multiply.outer, shares_by_mode(state))


def mean_of(state):
    return tl.tucker_to_tensor((state.core, state.factors))


def draw_from_prior(shape, rank, prior, rng):
    """Return a state and a complete array. An improper noise prior stands for unit noise."""
    shares = [rng.dirichlet(np.ones(r)) if prior.heteroscedastic else np.ones(r) / r for r in rank]
    noise = prior.noise_scale / rng.gamma(prior.noise_shape) if prior.noise_shape else 1.0
    factors = [uniform_frame(n, r, rng) for n, r in zip(shape, rank, strict=True)]
    tau_squared = prior.tau_scale / rng.gamma(prior.tau_shape)
    state = State(None, factors, np.concatenate(shares), tau_squared, noise)
    state.core = np.sqrt(noise * prior_variances(state)) * rng.standard_normal(rank)
    array = mean_of(state) + np.sqrt(noise) * rng.standard_normal(shape)
    return state, array
