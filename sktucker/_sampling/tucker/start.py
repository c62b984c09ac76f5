"""The state that a chain starts from."""

import numpy as np
from numpy.random import Generator

from sktucker._sampling.tucker.state import Prior, State
from sktucker._tensor.hosvd import canonical_form, orthonormal_frame, slice_energies
from sktucker._tensor.products import Tucker, sum_of_squares

# The norm of the random vector added to each unit column, to start chains apart.
_SCATTER = 0.2


def scattered_state(
    tucker: Tucker, noise_variance: float, prior: Prior, rng: Generator, tilt: float = _SCATTER
) -> State:
    """Return a state with randomly tilted factors and variances."""
    tucker, factors, prior_eigenvalues = canonical_form(tucker), [], []
    for factor, energies in zip(tucker.factors, slice_energies(tucker.core), strict=True):
        noise = tilt * rng.standard_normal(factor.shape) / np.sqrt(len(factor))
        factors.append(orthonormal_frame(factor + noise))
        weights = np.ones(len(energies))
        if prior.heteroscedastic:
            weights = (energies / noise_variance + 1) * rng.lognormal(size=len(energies))
        prior_eigenvalues.append(weights / weights.sum())
    tau_squared = (sum_of_squares(tucker.core) / noise_variance + 1) * rng.lognormal()
    return State(
        tucker.core,
        factors,
        np.concatenate(prior_eigenvalues),
        tau_squared,
        noise_variance,
        np.ones(len(factors)),
    )
