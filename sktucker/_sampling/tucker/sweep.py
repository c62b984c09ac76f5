"""The sweep of the normal Tucker model, which every model runs on some complete array.

A sweep with ``reflect`` is over-relaxed: it mirrors each latent value, factor column and core
entry about its conditional mean rather than drawing it. When most cells say little, a run of
such sweeps keeps moving one way, where fresh draws would wander.
"""

from numpy.random import Generator

from sktucker._sampling.tucker.concentrations import update_concentrations
from sktucker._sampling.tucker.core import core_deviates, update_core
from sktucker._sampling.tucker.factors import UNIFORM, update_factors
from sktucker._sampling.tucker.rotations import update_rotations
from sktucker._sampling.tucker.state import Prior, State
from sktucker._sampling.tucker.variances import update_variances, update_variances_given_core
from sktucker._tensor.products import Array

# At least one sweep in this many draws afresh.
LONGEST_PERIOD = 20


def gaussian_sweep(
    state: State,
    data: Array,
    total: float,
    prior: Prior,
    reflect: bool,
    rng: Generator,
    last_prior: Array = UNIFORM,
) -> None:
    """Advance the normal Tucker model by one sweep, in place. ``total`` is sum(data ** 2)."""
    projection = update_factors(state, data, reflect, rng, last_prior)
    update_given_factors(state, projection, total, data.size, prior, reflect, rng)


def update_given_factors(
    state: State,
    projection: Array,
    total: float,
    n_cells: int,
    prior: Prior,
    reflect: bool,
    rng: Generator,
) -> None:
    """Move all that sees complete data only through their projection and sum of squares."""
    if reflect:
        deviates = -core_deviates(state, projection)
    else:
        deviates = rng.standard_normal(projection.size)
        if prior.heteroscedastic:
            update_rotations(state, projection, rng)
    update_variances(state, projection, total, n_cells, prior, rng)
    update_core(state, projection, deviates)
    if prior.adaptive:
        update_concentrations(state, rng)


def update_given_mean(
    state: State, residual: tuple[float, int] | None, prior: Prior, rng: Generator
) -> None:
    """Move all that leaves the mean as it is, which needs no complete array.

    ``residual`` has the cells' sum of squares about the mean, and their number. Without it, the
    noise variance is known to be 1.
    """
    state.core = state.core.copy()
    if prior.heteroscedastic:
        update_rotations(state, state.core, rng, noise_weight=0.0)
    update_variances_given_core(state, residual, prior, rng)
    if prior.adaptive:
        update_concentrations(state, rng)
