"""The samplers that take terms: Gibbs on every cell, and row by row on the observed cells.

Each moves the Tucker part on the array that the terms leave, whitened.
"""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from math import sqrt
from typing import Any

import numpy as np
from numpy.random import Generator

from sktucker._sampling.integrated.rows import rowwise_sweep
from sktucker._sampling.integrated.scarce_slices import ScarceSlices
from sktucker._sampling.latent.runs import Runs, update_runs
from sktucker._sampling.models.model import TuckerModel
from sktucker._sampling.models.pilot import TRIAL_SWEEPS, Pilot
from sktucker._sampling.models.sampler import Sampler
from sktucker._sampling.models.traced_cells import cells_among
from sktucker._sampling.runner.dense_mean import DenseMean, DenseMeanRecorder
from sktucker._sampling.runner.model import MeanRecorder, Snapshot
from sktucker._sampling.terms.design import Design
from sktucker._sampling.terms.state import ChainState
from sktucker._sampling.terms.term import Term
from sktucker._sampling.tucker.factors import UNIFORM
from sktucker._sampling.tucker.start import rough_fit
from sktucker._sampling.tucker.state import Prior
from sktucker._sampling.tucker.sweep import gaussian_sweep
from sktucker._tensor.first_guess import with_first_guess
from sktucker._tensor.products import Array, Shape, Tucker, expand
from sktucker._tensor.sparse.array import SparseArray
from sktucker._tensor.sparse.cells import Cells
from sktucker._tensor.sparse.core_equations import slice_weights
from sktucker._tensor.sparse.fitters import ObservedCells, SparseFit
from sktucker._tensor.sparse.least_squares import first_fit, staged_fit


@dataclass(frozen=True)
class TermSampler(Sampler):
    """Its chains start from a pilot run, for which it fits the whitened array."""

    # The missing cells, as runs along the last mode.
    runs: Runs

    @abstractmethod
    def fit_white(self, state: ChainState, rank: Shape, rng: Generator) -> tuple[Tucker, float]:
        """Return a rough least-squares fit of the whitened array, and its residual."""

    def guess_missing(self, state: ChainState, rank: Shape, rng: Generator) -> None:
        """Fill the missing cells afresh, if a better guess than a pilot run's can be had."""

    def starts(self, model: TuckerModel, rank: Shape, rngs: list[Generator]) -> list[ChainState]:
        return Pilot(model, self).starts(rank, rngs)

    def trial_start(
        self, model: TuckerModel, rank: Shape, earlier: Snapshot | None, rng: Generator
    ) -> ChainState:
        return Pilot(model, self, TRIAL_SWEEPS).starts(rank, [rng], earlier)[0]

    def update_missing(self, state: ChainState, reflect: bool, rng: Generator) -> None:
        """Under serial noise, each is drawn given its neighbours."""
        if self.runs.n_cells:
            noise, (rows, columns) = state.noise, state.noise.sizes
            sd = rows, sqrt(state.tucker.noise_variance * noise.inflation) * columns
            moments = update_runs(
                state.filled, state.mean(), self.runs, sd, noise.serial.links, reflect, rng
            )
            state.predictions = moments if self.is_serial else None


class TermGibbs(TermSampler):
    """Holds every cell, and builds the whole mean in each sweep."""

    @classmethod
    def of(cls, data: Array, design: Design) -> "TermGibbs":
        missing = np.flatnonzero(design.missing), Runs.of(design.missing)
        is_serial = design.gaps is not None
        return cls(
            design.grid,
            data,
            *missing,
            covariates=design.covariates,
            is_serial=is_serial,
            scarce=ScarceSlices.of(design.missing),
        )

    def terms_due(self, terms: list[Term], number: int) -> tuple[list[Term], int]:
        """Each reads the whole array, so one moves a sweep. Three or more also skip a sweep."""
        turn, position = divmod(number, len(terms) + (len(terms) > 2))
        return terms[position : position + 1], turn

    def update_tucker(self, state: ChainState, prior: Prior, reflect: bool, rng: Generator) -> None:
        tucker, own = state.tucker, state.noise.time_factor
        natural = UNIFORM if own is None else own.natural_parameter(tucker.factors[-1], rng)
        gaussian_sweep(tucker, *state.whitened(), prior, reflect, rng, natural)

    def fit_white(self, state: ChainState, rank: Shape, rng: Generator) -> tuple[Tucker, float]:
        return rough_fit(state.whitened()[0], rank, rng)

    def guess_missing(self, state: ChainState, rank: Shape, rng: Generator) -> None:
        """If the terms only scale the cells, the paper's model holds, and so does its start."""
        if self.runs.n_cells and not (state.blocks or self.is_serial):
            sizes, gaps = np.outer(*state.noise.sizes), np.zeros(self.shape, bool)
            gaps.put(self.missing, True)
            guess = with_first_guess((state.filled / sizes).reshape(self.shape), gaps, rank, rng)
            state.filled.put(self.missing, guess.take(self.missing) * sizes.take(self.missing))
            state.touch()

    def recorder(self, traced: Cells, keeps_draws: bool, is_warm_up: bool) -> MeanRecorder:
        return DenseMeanRecorder(self.shape, traced.flat())

    def mean(self, state: ChainState) -> DenseMean:
        n_rows, n_columns = state.filled.shape
        return DenseMean(state.mean(), np.zeros(n_rows), np.zeros(n_columns), state.predictions)

    def centred_mean(self, state: ChainState, mode: int | None) -> tuple[Any, Array]:
        """The mode must be the first or the last."""
        mean, predictions = state.mean(), state.predictions
        means = (mean.T if mode else mean.reshape(1 if mode is None else self.shape[0], -1)).mean(1)
        along = {} if mode is None else {mode: means}
        rows, columns = self.grid.by_row_and_column(along, empty=0.0)
        if predictions is not None:
            offsets = means[self._missing_cells.along(mode)]
            predictions = np.array([predictions[0] - offsets, predictions[1]])
        return DenseMean(mean, rows if along else rows + means, columns, predictions), means

    @cached_property
    def _missing_cells(self) -> Cells:
        return Cells.at(self.shape, self.missing)


@dataclass(frozen=True)
class Rowwise(TermSampler):
    """Holds a list of cells, and integrates the others out. Its moves ignore ``reflect``.

    The only cells that it draws are those of constant slices, which are set aside.
    """

    cells: Cells

    @classmethod
    def of(cls, data: Array, design: Design) -> "Rowwise":
        missing = np.flatnonzero(design.missing), Runs.of(design.missing)
        assert design.cells is not None
        return cls(design.grid, data, *missing, design.cells, covariates=design.covariates)

    @cached_property
    def _counts(self) -> list[Array]:
        return slice_weights(self.cells, 1.0)

    def update_tucker(self, state: ChainState, prior: Prior, reflect: bool, rng: Generator) -> None:
        rowwise_sweep(state.tucker, self.cells, self._counts, state.whitened()[0], prior, rng)

    def fit_white(self, state: ChainState, rank: Shape, rng: Generator) -> tuple[Tucker, float]:
        """Start from the state's own Tucker array, if it has one."""
        fitter, tucker = ObservedCells(self._white(state)), state.tucker
        if not fitter.total:
            return Tucker(np.zeros(rank), list(map(np.eye, self.shape, rank))), 0.0
        frames, roots = zip(*map(np.linalg.qr, tucker.factors), strict=True)
        start = SparseFit(Tucker(expand(tucker.core, roots), list(frames)), {}, fitter.total)
        fit = staged_fit(fitter, start if tucker.core.any() else first_fit(fitter, None), rank)
        return fit.tucker, fit.residual

    def _white(self, state: ChainState) -> SparseArray:
        return SparseArray(self.cells, state.whitened()[0].copy(), np.nan)

    def traced_cells(self) -> Cells:
        return cells_among(self.cells)
