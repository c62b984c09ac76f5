"""The paper's scale-free model: a latent normal Tucker array, of which only the order is seen."""

from dataclasses import dataclass
from math import prod, sqrt
from typing import Any

import numpy as np
from numpy.random import Generator

from sktucker._sampling.latent.ordering import Ordering, normal_scores
from sktucker._sampling.latent.variables import Cuts, cut_points, update_latent
from sktucker._sampling.models.probit_start import probit_fit
from sktucker._sampling.models.traced_cells import ordered_cells
from sktucker._sampling.runner.model import Draw
from sktucker._sampling.runner.thin_mean import ThinMean, ThinMeanRecorder
from sktucker._sampling.tucker.contractions import thin_pair
from sktucker._sampling.tucker.start import scattered_state
from sktucker._sampling.tucker.state import Prior, State
from sktucker._sampling.tucker.sweep import LONGEST_PERIOD, gaussian_sweep
from sktucker._tensor.hooi import hooi, with_first_guess
from sktucker._tensor.products import (
    Array,
    Shape,
    Tucker,
    project,
    sum_of_squares,
    thin_product,
)

# With this share of cells missing or in their variable's largest level, normal scores mislead.
_PROBIT_SHARE = 0.5
# Cut-points move slowly and cost a pass over the data, so only one draw in this many gives them.
CUT_EVERY = 5


@dataclass
class RankState:
    """The parameters, and the latent array with its sum of squares."""

    tucker: State
    latent: Array
    total: float


@dataclass(frozen=True)
class RankModel:
    """The variables are the slices of mode 0, or else there is one, the whole array."""

    shape: Shape
    ordering: Ordering
    cuts: Cuts
    prior: Prior
    # One sweep in this many draws afresh, and the others reflect.
    period: int

    def starts(self, rank: Shape, rngs: list[Generator]) -> list[RankState]:
        """Scatter a state for each generator about a point fit, and draw its latent array."""
        tucker, scores = self._point_fit(rank, rngs[0])
        states = []
        for rng in rngs:
            latent = scores if rng is rngs[-1] else scores.copy()
            states.append(RankState(scattered_state(tucker, 1.0, self.prior, rng), latent, 0.0))
            # Tied cells start at one value, and take a few passes to spread over their level.
            for _ in range(1 if self.ordering.largest.max() == 1 else 5):
                self._update_latent(states[-1], False, rng)
        return states

    def _point_fit(self, rank: Shape, rng: Generator) -> tuple[Tucker, Array]:
        """Return a fit, and a latent array in the data's order and on the fit's scale."""
        scores = normal_scores(self.ordering).reshape(self.shape)
        missing = np.isnan(scores)
        scores[missing] = 0.0
        if self.ordering.bulk_share() >= _PROBIT_SHARE:
            tucker, shifts = probit_fit(self.ordering, scores, rank, rng)
            scores.reshape(len(shifts), -1)[:] += shifts[:, None]
            return tucker, scores
        gaps = missing if missing.any() else None
        scores = with_first_guess(scores, gaps, rank, rng)
        return hooi(scores, gaps, rank, rng, max_iter=20, tol=1e-4).tucker, scores

    def sweep(self, state: RankState, number: int, rng: Generator) -> None:
        """Move the parameters given the latent array, and then that array."""
        reflect = number % self.period != 0
        gaussian_sweep(state.tucker, state.latent, state.total, self.prior, reflect, rng)
        self._update_latent(state, reflect, rng)

    def _update_latent(self, state: RankState, reflect: bool, rng: Generator) -> None:
        """Return to unit noise, and move the latent values.

        The order does not change with the scale. So drawing a noise variance under the prior
        1 / sigma, as the Gaussian sweep just did, and dividing by its root here is the scale
        move: a generalised Gibbs step on the group of rescalings.
        """
        tucker, scale = state.tucker, 1 / sqrt(state.tucker.noise_variance)
        mean = _MeanByVariable(*thin_pair(tucker.core, tucker.factors), len(self.ordering.cells))
        tucker.core, tucker.noise_variance = scale * tucker.core, 1.0
        state.total = update_latent(state.latent, mean, scale, self.ordering, reflect, rng)

    def draw(self, state: RankState, number: int) -> Draw:
        """Report the mean and the cut-points about each variable's level, and those levels."""
        tucker, levels = state.tucker, self._levels(state.tucker)
        left, right = thin_pair(tucker.core, tucker.factors)
        total = sum_of_squares(tucker.core) - sum_of_squares(levels) * self.ordering.cells.shape[1]
        mean = ThinMean(left, right, total, np.repeat(levels, len(left) // len(levels)))
        averaged = {"levels": levels}
        if number % CUT_EVERY == 0:
            cuts = cut_points(state.latent, self.ordering, self.cuts)
            averaged["cuts"] = cuts - levels[self.cuts.variables]
        return Draw(mean, tucker.core, tucker.factors, tucker.traces(self.prior), averaged)

    def _levels(self, tucker: State) -> Array:
        """Return each variable's mean."""
        averages = [factor.mean(axis=0)[:, None] for factor in tucker.factors]
        by_slice = (
            tucker.factors[0] @ project(tucker.core, averages, range(1, len(averages))).ravel()
        )
        return np.asarray(by_slice.reshape(len(self.ordering.cells), -1).mean(axis=1))

    def mean_recorder(self) -> ThinMeanRecorder:
        return ThinMeanRecorder(self.shape, ordered_cells(self.ordering))

    def save(self, state: RankState) -> dict[str, Any]:
        return {
            "tucker": state.tucker.save(),
            "latent": np.asarray(state.latent),
            "total": state.total,
        }

    def restore(self, saved: dict[str, Any]) -> RankState:
        return RankState(State.restore(saved["tucker"]), np.array(saved["latent"]), saved["total"])


@dataclass(frozen=True)
class _MeanByVariable:
    """Builds the mean, left @ right, a few variables at a time."""

    left: Array
    right: Array
    n_variables: int

    def __getitem__(self, group: slice) -> Array:
        rows = len(self.left) // self.n_variables
        mean = thin_product(self.left[group.start * rows : group.stop * rows], self.right)
        return mean.reshape(group.stop - group.start, -1)


def rank_model(shape: Shape, ordering: Ordering, cuts: Cuts, prior_name: str) -> RankModel:
    """Set up the model under the paper's priors. Runs are longer, the more cells are tied."""
    prior = Prior.named(prior_name, prod(shape), 0.0, 0.0)
    period = round(np.interp(ordering.bulk_share() ** 2, [0, 1], [5, LONGEST_PERIOD]))
    return RankModel(shape, ordering, cuts, prior, period)
