"""Draws from the model's prior, written apart from the sampler so that they can check it."""

from functools import reduce
from itertools import accumulate, pairwise

import numpy as np
from scipy import stats

from sktucker._sampling.tucker.concentrations import LEAST, LOG_SD
from sktucker._sampling.tucker.state import State

# A correct sampler exceeds this about once in 100,000 statistics.
MAX_Z = 4.4


def uniform_frame(size, rank, rng):
    left, _, right = np.linalg.svd(rng.standard_normal((size, rank)), full_matrices=False)
    return left @ right


def eigenvalues_by_mode(state):
    ends = list(accumulate(factor.shape[1] for factor in state.factors))
    return [state.prior_eigenvalues[start:end] for start, end in pairwise([0, *ends])]


def prior_variances(state):
    return state.tau_squared * reduce(np.multiply.outer, eigenvalues_by_mode(state))


def times_modes(array, matrices):
    for matrix in matrices:
        array = array.reshape(matrix.shape[1], -1).T @ matrix.T
    return array.reshape([len(matrix) for matrix in matrices])


def slices_of(array, mode):
    return array.swapaxes(0, mode).reshape(array.shape[mode], -1)


def mean_of(state):
    return times_modes(state.core, state.factors)


def draw_from_prior(shape, rank, prior, rng):
    """Return a state and a complete array. An improper noise prior stands for unit noise."""
    concentrations = np.ones(len(rank))
    if prior.adaptive:
        logs = stats.truncnorm.ppf(
            rng.random(len(rank)), np.log(LEAST) / LOG_SD, np.inf, scale=LOG_SD
        )
        concentrations = np.exp(logs)
    shares = [
        rng.dirichlet(np.full(r, alpha)) if prior.heteroscedastic else np.ones(r) / r
        for r, alpha in zip(rank, concentrations, strict=True)
    ]
    noise = prior.noise_scale / rng.gamma(prior.noise_shape) if prior.noise_shape else 1.0
    factors = [uniform_frame(n, r, rng) for n, r in zip(shape, rank, strict=True)]
    tau_squared = prior.tau_scale / rng.gamma(prior.tau_shape)
    state = State(None, factors, np.concatenate(shares), tau_squared, noise, concentrations)
    state.core = np.sqrt(noise * prior_variances(state)) * rng.standard_normal(rank)
    array = mean_of(state) + np.sqrt(noise) * rng.standard_normal(shape)
    return state, array


def assert_same_means(before, after, moving):
    changes = {
        name: np.array([b[name] - a[name] for a, b in zip(before, after, strict=True)])
        for name in before[0]
    }
    z = {n: d.mean() / d.std() * np.sqrt(len(d)) for n, d in changes.items() if d.std() > 1e-12}
    assert {name: round(v, 1) for name, v in z.items() if not abs(v) < MAX_Z} == {}
    # Standing still would keep every mean too.
    for name in moving:
        assert changes[name].std() > 0.3 * np.std([values[name] for values in before]), name
