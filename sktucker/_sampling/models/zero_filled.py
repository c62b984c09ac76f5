"""The paper's normal model of an array that is mostly zeros, held as its other cells."""

from dataclasses import dataclass
from functools import cached_property
from math import sqrt
from typing import Any

import numpy as np
from numpy.random import Generator

from sktucker._sampling.models.gaussian import gaussian_period, plain_prior
from sktucker._sampling.models.thin_report import thin_recorder, thin_report
from sktucker._sampling.runner.model import Draw
from sktucker._sampling.runner.thin_draws import ThinDrawRecorder
from sktucker._sampling.tucker.frame_rows import move_frame
from sktucker._sampling.tucker.start import scattered_state
from sktucker._sampling.tucker.state import Prior, State
from sktucker._sampling.tucker.sweep import update_given_factors
from sktucker._tensor.products import Array, Shape, Tucker, sum_of_squares, unfold
from sktucker._tensor.sparse.array import SparseArray
from sktucker._tensor.sparse.cells import Cells
from sktucker._tensor.sparse.fitters import ZeroFilled
from sktucker._tensor.sparse.least_squares import first_fit, staged_fit
from sktucker._tensor.sparse.products import cell_means, projected, row_equations


@dataclass
class ZeroFilledState:
    """The parameters, and the listed cells with the missing ones drawn."""

    tucker: State
    values: Array


@dataclass(frozen=True)
class ZeroFilledModel:
    """The same sweep as that of the dense array, whose products need only the listed cells."""

    array: SparseArray
    prior: Prior
    # One sweep in this many draws afresh, and the others reflect.
    period: int

    @property
    def shape(self) -> Shape:
        return self.array.shape

    @cached_property
    def _gaps(self) -> tuple[Array, Cells]:
        missing = np.flatnonzero(np.isnan(self.array.values))
        return missing, self.array.cells.subset(missing)

    def starts(self, rank: Shape, rngs: list[Generator]) -> list[ZeroFilledState]:
        """Scatter a state for each generator about the least-squares fit."""
        fitter = ZeroFilled(self.array)
        fit = staged_fit(fitter, first_fit(fitter, None), rank)
        noise_variance = (fit.residual + 2 * self.prior.noise_scale) / self.array.size
        return [
            ZeroFilledState(
                scattered_state(fit.tucker, noise_variance, self.prior, rng),
                fitter.leftover(fit.tucker, {}),
            )
            for rng in rngs
        ]

    def sweep(self, state: ZeroFilledState, number: int, rng: Generator) -> None:
        """Move the parameters given the filled cells, and then the missing ones."""
        tucker, values, cells = state.tucker, state.values, self.array.cells
        reflect, (missing, gaps) = number % self.period != 0, self._gaps
        for mode, factor in enumerate(tucker.factors):
            if len(factor) > factor.shape[1]:
                slices = unfold(tucker.core, mode) / tucker.noise_variance
                pull = row_equations(slices, tucker.factors, cells, mode, values, None)[0]
                tucker.factors[mode] = move_frame(factor.T, pull.T, reflect, rng).T
        summary = projected(tucker.factors, cells, values), sum_of_squares(values), self.array.size
        update_given_factors(tucker, *summary, self.prior, reflect, rng)
        means = cell_means(Tucker(tucker.core, tucker.factors), gaps)
        if reflect:
            values[missing] = 2 * means - values[missing]
        else:
            values[missing] = rng.normal(means, sqrt(tucker.noise_variance))

    def draw(self, state: ZeroFilledState, number: int) -> Draw:
        """Report the mean and the variances."""
        return thin_report(state.tucker, number, self.prior)

    def mean_recorder(self) -> ThinDrawRecorder:
        return thin_recorder(self.shape, self._gaps[1].flat())

    def save(self, state: ZeroFilledState) -> dict[str, Any]:
        return {"tucker": state.tucker.save(), "missing": np.asarray(state.values)[self._gaps[0]]}

    def restore(self, saved: dict[str, Any]) -> ZeroFilledState:
        values = np.array(self.array.values)
        values[self._gaps[0]] = saved["missing"]
        return ZeroFilledState(State.restore(saved["tucker"]), values)


def zero_filled_model(array: SparseArray, rank: Shape, prior_name: str) -> ZeroFilledModel:
    """Set up the model under the paper's priors, in the data's units."""
    n_observed, total = array.n_observed, sum_of_squares(np.nan_to_num(array.values))
    prior = plain_prior(prior_name, array.shape, rank, n_observed, total)
    return ZeroFilledModel(array, prior, gaussian_period(array.size - n_observed, n_observed))
