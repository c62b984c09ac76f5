"""The update of the core given everything else."""

from math import sqrt

import numpy as np

from sktucker._compiled.kernels import kernel
from sktucker._sampling.tucker.slices import core_variances
from sktucker._sampling.tucker.state import State
from sktucker._tensor.products import Array


def core_deviates(state: State, projection: Array) -> Array:
    """Standardise the core by its conditional. The result is N(0, I) whatever the rest is."""
    mean, sd = _conditional(projection.ravel(), *state.core_prior())
    return (state.core.ravel() - mean) / sd


def update_core(state: State, projection: Array, deviates: Array) -> None:
    """Set each core entry from N(shrinkage * projection, shrinkage * noise_variance)."""
    mean, sd = _conditional(projection.ravel(), *state.core_prior())
    state.core = (mean + sd * deviates).reshape(projection.shape)


@kernel
def _conditional(
    projection: Array,
    noise_variance: float,
    tau_squared: float,
    prior_eigenvalues: Array,
    rank: Array,
) -> tuple[Array, Array]:
    """Return the mean and standard deviation of each core entry's normal conditional."""
    variances = core_variances(tau_squared, prior_eigenvalues, rank)
    mean, sd = np.empty(len(variances)), np.empty(len(variances))
    for j in range(len(variances)):
        shrinkage = variances[j] / (1 + variances[j])
        mean[j], sd[j] = shrinkage * projection[j], sqrt(shrinkage * noise_variance)
    return mean, sd
