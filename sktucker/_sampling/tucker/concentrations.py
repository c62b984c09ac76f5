"""The update of each mode's Dirichlet concentration, under the adaptive prior.

A large concentration says that a mode's prior eigenvalues are alike, and a small one that few
matter. Its log is normal a priori, about the uniform prior's, and is cut off where prior
eigenvalues would
underflow.
"""

from math import exp, inf, lgamma, log, sqrt

from numpy.random import Generator

from sktucker._compiled.kernels import Handle, handle, kernel, routine
from sktucker._sampling.tucker.state import State
from sktucker._tensor.products import Array

LOG_SD = 2.0
LEAST = 0.1
_N_STEPS = 5


def update_concentrations(state: State, rng: Generator) -> None:
    """Move each concentration given its mode's prior eigenvalues, by Metropolis on its log."""
    _update(state.concentrations, *state.core_prior()[2:], handle(rng))


@kernel
def _update(concentrations: Array, prior_eigenvalues: Array, rank: Array, source: Handle) -> None:
    rng, first = source.rng, 0
    for mode in range(len(rank)):
        size, total, value = rank[mode], 0.0, log(concentrations[mode])
        for eigenvalue in prior_eigenvalues[first : first + size]:
            total += log(eigenvalue)
        for _ in range(_N_STEPS):
            trial = value + 3 * rng.standard_normal() / sqrt(size)
            gain = _log_density(trial, size, total) - _log_density(value, size, total)
            value = trial if gain > -rng.standard_exponential() else value
        concentrations[mode], first = exp(value), first + size


@routine
def _log_density(value: float, size: int, total: float) -> float:
    """Return the log density of a log concentration, given the sum of the eigenvalues' logs."""
    if value < log(LEAST):
        return -inf
    alpha = exp(value)
    return lgamma(size * alpha) - size * lgamma(alpha) + alpha * total - (value / LOG_SD) ** 2 / 2
