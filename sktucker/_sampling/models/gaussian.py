"""The paper's normal model: a Tucker mean plus independent noise, with any cells missing."""

from dataclasses import dataclass
from math import prod, sqrt
from typing import Any

import numpy as np
from numpy.random import Generator

from sktucker._sampling.latent.missing import update_missing
from sktucker._sampling.models.traced_cells import observed_cells
from sktucker._sampling.runner.model import Draw
from sktucker._sampling.runner.thin_mean import ThinMean, ThinMeanRecorder
from sktucker._sampling.tucker.contractions import thin_pair
from sktucker._sampling.tucker.factors import update_factors
from sktucker._sampling.tucker.relay import Relay, relay_factors, relay_pays
from sktucker._sampling.tucker.start import scattered_state
from sktucker._sampling.tucker.state import Prior, State
from sktucker._sampling.tucker.sweep import LONGEST_PERIOD, gaussian_sweep, update_given_factors
from sktucker._tensor.chunked import Chunked
from sktucker._tensor.dimensions import is_saturated
from sktucker._tensor.hooi import hooi, with_first_guess
from sktucker._tensor.products import Array, Shape, sum_of_squares
from sktucker._tensor.stopping import RESOLUTION


@dataclass
class GaussianState:
    """The parameters, and the data with their missing cells drawn, if they have any."""

    tucker: State
    filled: Array | None
    # The mean as thin matrices, if the last sweep built them.
    mean: tuple[Array, Array] | None = None
    relay: Relay | None = None


@dataclass(frozen=True)
class GaussianModel:
    """Data with the flat indices of their missing cells, and the others' sum of squares."""

    data: Array
    missing: Array
    total: float
    prior: Prior
    # One sweep in this many draws afresh, and the others reflect.
    period: int

    @property
    def shape(self) -> Shape:
        return self.data.shape

    def starts(self, rank: Shape, rngs: list[Generator]) -> list[GaussianState]:
        """Scatter a state for each generator about the least-squares fit."""
        gaps = np.isnan(self.data) if len(self.missing) else None
        filled = with_first_guess(self.data, gaps, rank, rngs[0])
        return [
            GaussianState(tucker, None if gaps is None else filled.copy() if chain else filled)
            for chain, tucker in enumerate(scattered_about(filled, gaps, rank, self.prior, rngs))
        ]

    def sweep(self, state: GaussianState, number: int, rng: Generator) -> None:
        """Move the parameters given the filled data, and then the missing cells."""
        tucker, filled, reflect = state.tucker, state.filled, number % self.period != 0
        if filled is None:
            self._sweep_complete(state, reflect, rng)
            return
        gaussian_sweep(tucker, filled, sum_of_squares(filled), self.prior, reflect, rng)
        state.mean, noise_sd = thin_pair(tucker.core, tucker.factors), sqrt(tucker.noise_variance)
        update_missing(filled, self.missing, state.mean, noise_sd, reflect, rng)

    def _sweep_complete(self, state: GaussianState, reflect: bool, rng: Generator) -> None:
        tucker, data = state.tucker, self.data
        if relay_pays(data.shape, tucker.core.shape):
            projection, state.relay = relay_factors(tucker, data, state.relay, reflect, rng)
        else:
            projection = update_factors(tucker, data, reflect, rng)
        update_given_factors(tucker, projection, self.total, data.size, self.prior, reflect, rng)

    def draw(self, state: GaussianState, number: int) -> Draw:
        """Report the mean and the variances."""
        tucker = state.tucker
        left, right = state.mean or thin_pair(tucker.core, tucker.factors)
        mean = ThinMean(left, right, sum_of_squares(tucker.core))
        traced = {"noise_variance": tucker.noise_variance, **tucker.traces(self.prior)}
        return Draw(mean, tucker.core, tucker.factors, traced, {})

    def mean_recorder(self) -> ThinMeanRecorder:
        return ThinMeanRecorder(self.shape, observed_cells(self.data.size, self.missing))

    def save(self, state: GaussianState) -> dict[str, Any]:
        drawn = np.empty(0) if state.filled is None else np.asarray(state.filled).take(self.missing)
        relay = {} if state.relay is None else {"relay": state.relay.save()}
        return {"tucker": state.tucker.save(), "missing": drawn, **relay}

    def restore(self, saved: dict[str, Any]) -> GaussianState:
        state = GaussianState(State.restore(saved["tucker"]), None)
        if len(self.missing):
            state.filled = np.array(self.data)
            state.filled.put(self.missing, saved["missing"])
        if "relay" in saved:
            state.relay = Relay.of(self.data, **saved["relay"])
        return state


def scattered_about(
    filled: Array | Chunked, gaps: Array | None, rank: Shape, prior: Prior, rngs: list[Generator]
) -> list[State]:
    """Fit by least squares, refilling any gaps, and scatter a state for each generator."""
    fit = hooi(filled, gaps, rank, rngs[0], max_iter=20, tol=1e-4)
    noise_variance = (fit.residual + 2 * prior.noise_scale) / filled.size
    return [scattered_state(fit.tucker, noise_variance, prior, rng) for rng in rngs]


def gaussian_model(
    data: Array, missing: Array | None, rank: Shape, prior_name: str
) -> GaussianModel:
    """Set up the model under the paper's priors, in the data's units."""
    cells = np.empty(0, np.int64) if missing is None else np.flatnonzero(missing)
    # Summed here, on one BLAS thread, so that its rounding is the same on any number of cores.
    total = sum_of_squares(data if missing is None else data[~missing])
    n_observed = data.size - len(cells)
    prior = plain_prior(prior_name, data.shape, rank, n_observed, total)
    return GaussianModel(data, cells, total, prior, gaussian_period(len(cells), n_observed))


def plain_prior(name: str, shape: Shape, rank: Shape, n_observed: int, total: float) -> Prior:
    """Return the prior for observed cells whose sum of squares is ``total``."""
    if is_saturated(shape, rank, n_observed):
        return Prior.named(name, prod(shape), 0.5, total / n_observed / 2)
    # The invariant prior, but for a floor under data with no noise at all.
    return Prior.named(name, prod(shape), 0.0, RESOLUTION * total / 2)


def gaussian_period(n_missing: int, n_observed: int) -> int:
    """Return the length of a run of sweeps: longer, the more cells are missing."""
    return min(1 + 5 * n_missing // n_observed, LONGEST_PERIOD)
