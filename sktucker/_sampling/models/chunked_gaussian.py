"""The paper's normal model of a complete Dask array."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator

from sktucker._sampling.models.gaussian import plain_prior, scattered_about
from sktucker._sampling.models.thin_report import thin_recorder, thin_report
from sktucker._sampling.runner.model import Draw
from sktucker._sampling.runner.thin_draws import ThinDrawRecorder
from sktucker._sampling.tucker.state import Prior, State
from sktucker._sampling.tucker.sweep import gaussian_sweep
from sktucker._tensor.chunked import Chunked
from sktucker._tensor.products import Shape


@dataclass(frozen=True)
class ChunkedGaussianModel:
    """The same sweep as that of the array in memory, with its products taken chunk by chunk."""

    array: Chunked
    prior: Prior

    @property
    def shape(self) -> Shape:
        return self.array.shape

    def starts(self, rank: Shape, rngs: list[Generator]) -> list[State]:
        """Scatter a state for each generator about the least-squares fit."""
        return scattered_about(self.array, None, rank, self.prior, rngs)

    def sweep(self, state: State, number: int, rng: Generator) -> None:
        """Draw all afresh."""
        gaussian_sweep(state, self.array, self.array.survey.sum_of_squares, self.prior, False, rng)

    def draw(self, state: State, number: int) -> Draw:
        """Report the mean and the variances."""
        return thin_report(state, number, self.prior)

    def mean_recorder(self) -> ThinDrawRecorder:
        return thin_recorder(self.shape, np.empty(0, np.int64))

    def save(self, state: State) -> dict[str, Any]:
        return {"tucker": state.save()}

    def restore(self, saved: dict[str, Any]) -> State:
        return State.restore(saved["tucker"])


def chunked_gaussian_model(array: Chunked, rank: Shape, prior_name: str) -> ChunkedGaussianModel:
    """Set up the model under the paper's priors, in the data's units."""
    total = array.survey.sum_of_squares
    return ChunkedGaussianModel(
        array, plain_prior(prior_name, array.shape, rank, array.size, total)
    )
