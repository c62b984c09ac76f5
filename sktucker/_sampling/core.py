"""The update of the core given everything else."""

import numpy as np

from sktucker._sampling.state import State
from sktucker._tensor.products import Array


def _conditional(state: State, projection: Array) -> tuple[Array, Array]:
    """Return the mean and standard deviation of each core entry's normal conditional."""
    variances = state.core_variances()
    shrinkage = variances / (1 + variances)
    return shrinkage * projection, np.sqrt(shrinkage * state.noise_variance)


def core_deviates(state: State, projection: Array) -> Array:
    """Standardise the core by its conditional. The result is N(0, I) whatever the rest is."""
    mean, sd = _conditional(state, projection)
    return (state.core - mean) / sd


def update_core(state: State, projection: Array, deviates: Array) -> None:
    """Set each core entry from N(shrinkage * projection, shrinkage * noise_variance)."""
    mean, sd = _conditional(state, projection)
    state.core = mean + sd * deviates
