"""What the extended model does on a list of cells, with the missing ones integrated out.

The list is the terms' whole grid, so the paper's model is just the case of no terms.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.random import Generator

from sktucker._sampling.integrated.rows import listed_sweep
from sktucker._sampling.models.extended import ExtendedModel
from sktucker._sampling.models.pilot import pilot_starts
from sktucker._sampling.models.traced_cells import listed_cells
from sktucker._sampling.runner.model import Draw
from sktucker._sampling.runner.thin_draws import MeanParts, ThinDrawRecorder
from sktucker._sampling.terms.design import Design
from sktucker._sampling.terms.grid import Grid
from sktucker._sampling.terms.state import ExtendedState
from sktucker._sampling.tucker.state import Prior
from sktucker._tensor.products import Array, Shape, Tucker, expand
from sktucker._tensor.rank import Estimate
from sktucker._tensor.sparse.array import SparseArray
from sktucker._tensor.sparse.cells import Cells
from sktucker._tensor.sparse.core_equations import slice_weights
from sktucker._tensor.sparse.fitters import ObservedCells, SparseFit
from sktucker._tensor.sparse.least_squares import first_fit, staged_fit
from sktucker._tensor.sparse.rank import sampler_room, sparse_rank


@dataclass(frozen=True)
class ListedModel(ExtendedModel):
    """``missing`` marks the few listed cells that are set aside, and are filled in."""

    cells: Cells
    design: Design

    @property
    def grid(self) -> Grid:
        return Grid.listed(self.cells)

    @cached_property
    def _counts(self) -> list[Array]:
        return slice_weights(self.cells, 1.0)

    def starts(self, rank: Shape, rngs: list[Generator]) -> list[ExtendedState]:
        return pilot_starts(self, rank, rngs)

    def sweep(self, state: ExtendedState, number: int, rng: Generator) -> None:
        """Move every term, which costs little here, the Tucker part, and then the array."""
        for term in self.terms:
            term.update(state, number, False, rng)
        self.update_tucker(state, False, rng)
        self.update_array(state, number, False, rng)

    def sweep_white(
        self, state: ExtendedState, prior: Prior, reflect: bool, rng: Generator
    ) -> None:
        listed_sweep(state.tucker, self.cells, self._counts, state.whitened()[0], prior, rng)

    def fit_white(self, state: ExtendedState, rank: Shape, rng: Generator) -> tuple[Tucker, float]:
        """Start from the state's own Tucker array, if it has one."""
        fitter, tucker = ObservedCells(self._white(state)), state.tucker
        if not fitter.total:
            return self._zeros(rank), 0.0
        frames, roots = zip(*map(np.linalg.qr, tucker.factors), strict=True)
        start = SparseFit(Tucker(expand(tucker.core, roots), list(frames)), {}, fitter.total)
        fit = staged_fit(fitter, start if tucker.core.any() else first_fit(fitter, None), rank)
        return fit.tucker, fit.residual

    def _zeros(self, rank: Shape) -> Tucker:
        return Tucker(np.zeros(rank), list(map(np.eye, self.shape, rank)))

    def white_rank(self, state: ExtendedState) -> Estimate:
        rank = sparse_rank(self._white(state))
        return Estimate(sampler_room(rank, self.shape, self.prior.heteroscedastic))

    def _white(self, state: ExtendedState) -> SparseArray:
        return SparseArray(self.cells, state.whitened()[0].copy(), np.nan)

    def mean_parts(self, state: ExtendedState) -> MeanParts:
        """Return the mean, in arrays that no later move changes."""
        tucker, noise, units = state.tucker, state.noise, np.ones([1] * len(self.shape))
        for mode, vector in noise.units.items():
            units = vector.reshape([-1 if k == mode else 1 for k in range(len(self.shape))])
        pieces = {block.name: state.values[block.name][..., 0] for block in state.blocks}
        return MeanParts(tucker.core, list(tucker.factors), dict(noise.scales), units, pieces)

    def report(self, state: ExtendedState, mean: Any) -> Draw:
        """Report the blocks without the grid's further mode."""
        draw = super().report(state, mean)
        for block in state.blocks:
            draw.averaged[block.name] = draw.averaged[block.name][..., 0]
        return draw

    def mean_recorder(self) -> ThinDrawRecorder:
        return ThinDrawRecorder(listed_cells(self.cells), self.design.covariates)
