"""The two models, and the sweeps that compose the conditional updates.

A sweep with ``reflect`` is over-relaxed: it mirrors each latent value, factor column and core
entry about its conditional mean rather than drawing it. When most cells say little, a run of
such sweeps keeps moving one way, where fresh draws would wander.
"""

from dataclasses import dataclass

from numpy.random import Generator

from sktucker._sampling.core import core_deviates, update_core
from sktucker._sampling.factors import update_factors
from sktucker._sampling.latent import update_latent
from sktucker._sampling.missing import update_missing
from sktucker._sampling.ordering import Ordering
from sktucker._sampling.rotations import update_rotations
from sktucker._sampling.state import Prior, State
from sktucker._sampling.variances import update_variances
from sktucker._tensor.products import Array, Shape


def gaussian_sweep(state: State, data: Array, prior: Prior, reflect: bool, rng: Generator) -> None:
    """Advance the normal Tucker model of a complete array by one sweep, in place."""
    projection = update_factors(state, data, reflect, rng)
    if reflect:
        deviates = -core_deviates(state, projection)
    else:
        deviates = rng.standard_normal(projection.size)
        if prior.heteroscedastic:
            update_rotations(state, projection, rng)
    update_variances(state, projection, data.size, prior, rng)
    update_core(state, projection, deviates)


@dataclass(frozen=True)
class GaussianModel:
    """Data that are a Tucker mean plus normal noise, with the flat indices of missing cells."""

    data: Array
    missing: Array
    prior: Prior
    # One sweep in this many draws afresh, and the others reflect.
    period: int

    @property
    def shape(self) -> Shape:
        return self.data.shape

    def sweep(self, state: State, reflect: bool, rng: Generator) -> None:
        """Advance by one sweep, in place."""
        if state.latent is None:
            gaussian_sweep(state, self.data, self.prior, reflect, rng)
        else:
            gaussian_sweep(state, state.latent, self.prior, reflect, rng)
            update_missing(state, state.latent, self.missing, reflect, rng)


@dataclass(frozen=True)
class RankModel:
    """A latent normal Tucker array of which only the order within each variable is seen.

    The variables are the slices of mode 0, or else there is one, the whole array.
    """

    shape: Shape
    ordering: Ordering
    prior: Prior
    period: int

    def sweep(self, state: State, reflect: bool, rng: Generator) -> None:
        """Advance by one sweep, in place."""
        assert state.latent is not None
        gaussian_sweep(state, state.latent, self.prior, reflect, rng)
        update_latent(state, state.latent, self.ordering, reflect, rng)


Model = GaussianModel | RankModel
