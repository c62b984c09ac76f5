"""What the model asks of a sampler: to move the Tucker part, on the cells that it holds."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from math import prod
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.random import Generator
from scipy.linalg.lapack import dpotrf, dtrtrs

from sktucker._sampling.integrated.scarce_slices import ScarceSlices
from sktucker._sampling.models.traced_cells import observed_cells
from sktucker._sampling.runner.factored_draws import MeanParts
from sktucker._sampling.runner.model import MeanRecorder, Snapshot
from sktucker._sampling.runner.parts_mean import PartsMean, PartsMeanRecorder
from sktucker._sampling.term_names import INTERCEPT
from sktucker._sampling.terms.grid import Grid
from sktucker._sampling.terms.state import ChainState
from sktucker._sampling.terms.term import Term
from sktucker._sampling.tucker.state import Prior
from sktucker._tensor.products import Array, Shape, Tucker, expand, sum_of_squares
from sktucker._tensor.sparse.cells import Cells
from sktucker._tensor.sparse.effects import average_within

if TYPE_CHECKING:
    from sktucker._sampling.models.model import TuckerModel

# The data of a sampler whose whole array is latent, and the array of a state with nothing to draw.
NO_VALUES = np.empty(0)

# A point fit's spare components take a while to shrink, and would count against a high rank.
_SHRINKING_SWEEPS = 16


@dataclass(frozen=True)
class Sampler(ABC):
    """By default a sampler reports its mean as a `PartsMean`. The dense ones override that."""

    grid: Grid
    # The observed values on the grid, and the flat indices there of the cells that are drawn.
    data: Any
    missing: Array
    covariates: dict[str, Array] = field(default_factory=dict, kw_only=True)
    is_serial: bool = field(default=False, kw_only=True)
    # Finds the slices whose rows need a move of their own, if it fills in a dense array.
    scarce: ScarceSlices | None = field(default=None, kw_only=True)

    @property
    def shape(self) -> Shape:
        return self.grid.data_shape

    @abstractmethod
    def starts(self, model: TuckerModel, rank: Shape, rngs: list[Generator]) -> list[ChainState]:
        """Return a starting state for each generator."""

    def trial_start(
        self, model: TuckerModel, rank: Shape, earlier: Snapshot | None, rng: Generator
    ) -> ChainState:
        """Return a state for a short run, from the end of an earlier run if that helps."""
        state = model.starts(rank, [rng])[0]
        for number in range(_SHRINKING_SWEEPS):
            model.sweep(state, number, rng)
        return state

    def terms_due(self, terms: list[Term], number: int) -> tuple[list[Term], int]:
        """Return the terms to move in a sweep, and how often each has moved before."""
        return terms, number

    @abstractmethod
    def update_tucker(self, state: ChainState, prior: Prior, reflect: bool, rng: Generator) -> None:
        """Move the factors, the core and the variances, given the array and the terms."""

    @abstractmethod
    def update_missing(self, state: ChainState, reflect: bool, rng: Generator) -> None:
        """Draw the missing cells from their normal law, or mirror them about its mean."""

    def filled_with(self, drawn: Array) -> Array:
        """Return a copy of the data with their missing cells filled in."""
        filled = np.array(self.data)
        filled.put(self.missing, drawn)
        return filled

    def traced_cells(self) -> Cells:
        """Pick a few observed cells."""
        return Cells.at(self.shape, observed_cells(prod(self.shape), self.missing))

    def recorder(self, traced: Cells, keeps_draws: bool, is_warm_up: bool) -> MeanRecorder:
        """Return a recorder of the means that this sampler reports."""
        return PartsMeanRecorder(traced, self.covariates, keeps_draws)

    def mean(self, state: ChainState) -> Any:
        """Report the mean array."""
        square = None if state.has_terms else sum_of_squares(state.tucker.core) / prod(self.shape)
        return PartsMean(self.parts(state), square)

    def centred_mean(self, state: ChainState, mode: int | None) -> tuple[Any, Array]:
        """Report it about the mean of each slice of a mode, or of all cells, and those means."""
        return self.centred_parts(state, mode)

    def centred_parts(self, state: ChainState, mode: int | None) -> tuple[PartsMean, Array]:
        """Do the same in parts, however this sampler reports its mean."""
        parts, kept = self.parts(state), () if mode is None else (mode,)
        averages = [
            own if k in kept else own.mean(axis=0, keepdims=True)
            for k, own in enumerate(parts.factors)
        ]
        means = expand(parts.core, averages)
        for name, values in parts.additive_terms.items():
            if name in self.covariates:
                by_slice = tuple(k for k, size in enumerate(values.shape) if size > 1)
                values = values * average_within(self.covariates[name], kept + by_slice)
            means += average_within(values, kept)
        offsets, square = parts.additive_terms.get(INTERCEPT, 0.0) - means, None
        if parts.additive_terms.keys() <= {INTERCEPT}:
            square = sum_of_squares(parts.core) / prod(self.shape) - np.mean(offsets**2)
        parts = parts._replace(additive_terms=parts.additive_terms | {INTERCEPT: offsets})
        return PartsMean(parts, square), means.ravel()

    def parts(self, state: ChainState) -> MeanParts:
        """Return the mean, in arrays that no later move changes."""
        tucker, noise, units = self.tucker_part(state), state.noise, np.ones([1] * len(self.shape))
        for mode, vector in noise.units.items():
            units = vector.reshape([-1 if k == mode else 1 for k in range(len(self.shape))])
        additive_terms = {
            own.name: self.grid.off_grid(state.values[own.name]) for own in state.blocks
        }
        factors = [np.array(factor) for factor in tucker.factors]
        return MeanParts(np.array(tucker.core), factors, dict(noise.scales), units, additive_terms)

    def tucker_part(self, state: ChainState) -> Tucker:
        """Return the Tucker part with orthonormal factors, and any serial whitening undone."""
        core, factors = state.tucker.core, state.tucker.factors
        if not self.is_serial:
            return Tucker(core, factors)
        factor = state.noise.serial.undo(factors[-1].T)
        root, status = dpotrf(factor @ factor.T)
        if status != 0:
            root = np.linalg.qr(factor.T, mode="r")
        return Tucker(core @ root.T, [*factors[:-1], dtrtrs(root, factor, trans=1)[0].T])
