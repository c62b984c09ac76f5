"""The extended model of a latent array, of which only the order is seen.

No order changes when a variable is shifted, so each has a level with a flat prior, which takes
whatever the other terms give it and is left out of all that is reported.
"""

from dataclasses import dataclass
from math import sqrt

import numpy as np
from numpy.random import Generator

from sktucker._sampling.latent.runs import Runs
from sktucker._sampling.latent.serial import update_serial_latent
from sktucker._sampling.latent.variables import cut_points, update_latent
from sktucker._sampling.models.extended import ExtendedModel
from sktucker._sampling.models.pilot import pilot_starts
from sktucker._sampling.models.rank import CUT_EVERY, RankModel
from sktucker._sampling.models.traced_cells import ordered_cells
from sktucker._sampling.runner.dense_mean import DenseMean, DenseMeanRecorder
from sktucker._sampling.runner.model import Draw
from sktucker._sampling.term_names import LEVEL
from sktucker._sampling.terms.design import Design, TermPriors, build_terms
from sktucker._sampling.terms.state import ExtendedState
from sktucker._tensor.dimensions import attainable
from sktucker._tensor.products import Array, Shape

# A coefficient is normal, with an sd of 30 innovations for each sd of its covariate. A
# flat prior would be improper for a covariate that separates the levels.
RANK_PRIORS = TermPriors(coef_precision=30.0**-2)
# The rank of the plain fit that gives the first latent array.
_FIRST_RANK = 3


@dataclass(frozen=True)
class ExtendedRankModel(ExtendedModel):
    """The plain model of the same order, which holds the variables first, and where they are here.

    They are in mode 0 or, if they are also the times, in the last. None means one variable.
    """

    plain: RankModel
    variable_mode: int | None
    # The ordering's cells, as flat indices into the whole array, if the noise is serial.
    cells: Array
    # The variable of each missing cell, likewise.
    missing_variables: Array

    def starts(self, rank: Shape, rngs: list[Generator]) -> list[ExtendedState]:
        return pilot_starts(self, rank, rngs)

    def first_array(self, rng: Generator) -> Array:
        rank = attainable([min(_FIRST_RANK, size) for size in self.plain.shape])
        latent = self.plain.starts(rank, [rng])[0].latent
        return np.ascontiguousarray(np.moveaxis(latent, 0, self.variable_mode or 0))

    def update_array(
        self, state: ExtendedState, number: int, reflect: bool, rng: Generator
    ) -> None:
        """Return to unit marginal noise, as the plain model does, and move the latent values."""
        tucker, ordering = state.tucker, self.plain.ordering
        scale = 1 / sqrt(tucker.noise_variance * state.noise.inflation)
        state.rescale(scale)
        state.filled *= scale
        if not reflect or self.serial:
            self.update_missing(state, reflect, rng)
        if self.serial:
            diagonal, coupling = (
                band / tucker.noise_variance for band in state.noise.serial.precision
            )
            arrays = state.filled, state.mean(), self.cells
            update_serial_latent(*arrays, ordering, (diagonal, coupling), reflect, number, rng)
        else:
            update_latent(
                state.filled,
                state.mean().reshape(ordering.cells.shape),
                1.0,
                ordering,
                reflect,
                rng,
            )

    def draw(self, state: ExtendedState, number: int) -> Draw:
        """Report the mean and the cut-points about each variable's mean, and those means."""
        means, predictions = self._by_variable(state.mean()).mean(axis=1), state.predictions
        along = {} if self.variable_mode is None else {self.variable_mode: means}
        rows, columns = self.grid.by_row_and_column(along, empty=0.0)
        if predictions is not None:
            predictions = np.array([predictions[0] - means[self.missing_variables], predictions[1]])
        draw = self.report(
            state, DenseMean(state.mean(), rows if along else rows + means, columns, predictions)
        )
        level = draw.averaged.pop(LEVEL, np.zeros(1))
        draw.traced.pop(LEVEL, None)
        draw.averaged["levels"] = means - level.ravel()
        if number % CUT_EVERY == 0:
            latent, cuts = np.ascontiguousarray(self._by_variable(state.filled)), self.plain.cuts
            draw.averaged["cuts"] = (
                cut_points(latent, self.plain.ordering, cuts) - means[cuts.variables]
            )
        return draw

    def _by_variable(self, matrix: Array) -> Array:
        return matrix.T if self.variable_mode else matrix.reshape(self.plain.ordering.cells.shape)

    def mean_recorder(self) -> DenseMeanRecorder:
        ordering = self.plain.ordering
        variables, cells = np.divmod(ordered_cells(ordering), ordering.cells.shape[1])
        return DenseMeanRecorder(
            self.shape, _flat(variables, cells, ordering.cells.shape, self.variable_mode)
        )

    def _unseen(self, filled: Array) -> Array:
        return np.asarray(filled)

    def _with_unseen(self, unseen: Array) -> Array:
        return np.array(unseen)


def _flat(variables: Array, cells: Array, shape: Shape, variable_mode: int | None) -> Array:
    """Return the flat index of a variable's cell, for so many variables of so many cells."""
    return cells * shape[0] + variables if variable_mode else variables * shape[1] + cells


def extended_rank_model(
    plain: RankModel, design: Design, variable_mode: int | None, priors: TermPriors = RANK_PRIORS
) -> ExtendedRankModel:
    """Add terms to a plain model."""
    cells, serial = plain.ordering.cells, design.gaps is not None
    flat: Array = np.empty(0, np.uint32)
    variables: Array = np.empty(0, np.int64)
    if serial:
        each = np.arange(len(cells), dtype=np.uint32)[:, np.newaxis]
        flat, missing = (
            _flat(each, cells, cells.shape, variable_mode),
            np.flatnonzero(design.missing),
        )
        variables = missing % len(cells) if variable_mode else missing // cells.shape[1]
    terms = build_terms(design, priors)
    common = design.missing, Runs.of(design.missing), terms, serial, plain.prior, plain.period
    return ExtendedRankModel(*common, plain, variable_mode, flat, variables)
