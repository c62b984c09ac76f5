"""The Hamiltonian sampler, for ordinal variables that are mostly one value, such as zero.

That category's cells lie between the nearest latent values below and above them. Integrating them
out leaves the probability of that interval for each, which is exactly the rank likelihood.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.random import Generator

from sktucker._plan import has_hamiltonian_move
from sktucker._sampling.integrated.hamiltonian import hamiltonian_move, point_of, set_linear
from sktucker._sampling.integrated.likelihood import Additive, ModalLikelihood, Point
from sktucker._sampling.integrated.mass import Information
from sktucker._sampling.integrated.probit import Probit
from sktucker._sampling.integrated.tuning import Tuning
from sktucker._sampling.latent.segments import update_free_segments, update_side_segments
from sktucker._sampling.latent.sorted_cells import SortedCells
from sktucker._sampling.models.model import TuckerModel
from sktucker._sampling.models.traced_cells import observed_cells
from sktucker._sampling.runner.factored_draws import FactoredDraw
from sktucker._sampling.runner.model import Draw, Snapshot
from sktucker._sampling.runner.parts_mean import PartsMeanRecorder
from sktucker._sampling.term_names import SAMPLE_STATS
from sktucker._sampling.terms.state import ChainState
from sktucker._sampling.tucker.start import scattered_state
from sktucker._sampling.tucker.sweep import update_given_mean
from sktucker._tensor.hosvd import canonical_form
from sktucker._tensor.products import Array, Shape, Tucker
from sktucker._tensor.sparse.cells import Cells

# Tied cells start at one value, and take some sweeps to spread over their category.
_SETTLING_SWEEPS = 10


@dataclass
class HamiltonianState:
    """The state of the other cells' model, and how its mean is moved."""

    rowwise: ChainState
    tuning: Tuning
    # The acceptance probability of the last move, and whether it diverged.
    last_move: tuple[float, bool] = 1.0, False
    # The modal category's log likelihood, if it is known. Only a Hamiltonian move changes it.
    modal: float | None = None


@dataclass(frozen=True)
class HamiltonianModel:
    """The model of the other cells, which must have an intercept, and those cells in order."""

    rowwise: TuckerModel
    order: SortedCells
    n_warmup: int

    @property
    def shape(self) -> Shape:
        return self.rowwise.shape

    @property
    def covariates(self) -> dict[str, Array]:
        return self.rowwise.covariates

    @cached_property
    def likelihood(self) -> ModalLikelihood:
        ones, covariates = np.ones([1] * len(self.shape)), self.covariates
        blocks = self.rowwise.blocks
        additive = [Additive(own.shape[:-1], covariates.get(own.name, ones)) for own in blocks]
        return ModalLikelihood(self.order, additive)

    def _probit(self) -> Probit:
        start = self.rowwise.first_values()
        blocks = self.rowwise.blocks
        return Probit(self.likelihood, [block.precision(start) for block in blocks])

    def starts(self, rank: Shape, rngs: list[Generator]) -> list[HamiltonianState]:
        """Start each chain from a probit fit. Their first moves, being long, take them apart."""
        probit = self._probit()
        point = probit.fit(rank)
        information = Information.at(point, self.likelihood, probit.bounds)
        step = 2.5 * len(point.flat()) ** -0.25
        return [
            HamiltonianState(
                self._start(point, probit, rng), Tuning(information, step, self.n_warmup)
            )
            for rng in rngs
        ]

    def trial_start(
        self, rank: Shape, earlier: Snapshot | None, rng: Generator
    ) -> HamiltonianState:
        return self.starts(rank, [rng])[0]

    def snapshot(self, state: HamiltonianState) -> None:
        """The modal category's cells have no latent values."""

    def _start(self, point: Point, probit: Probit, rng: Generator) -> ChainState:
        rowwise = self.rowwise
        tucker = scattered_state(
            Tucker(point.core, point.factors), 1.0, rowwise.prior, rng, tilt=0.0
        )
        state = rowwise.state(tucker, rowwise.first_values(), probit.first_latent()[:, np.newaxis])
        set_linear(state, point, self.likelihood)
        for number in range(_SETTLING_SWEEPS):
            self.update_given_mean(state, number, rng)
        return state

    def sweep(self, state: HamiltonianState, number: int, rng: Generator) -> None:
        """If a move is due, move the mean, and then all that leaves it as it is."""
        tuning = state.tuning
        if not has_hamiltonian_move(number, tuning.ends):
            return
        path = tuning.draw_step(rng), tuning.n_steps
        probability, state.modal, diverged = hamiltonian_move(
            state.rowwise, self.likelihood, tuning.information, *path, rng, state.modal
        )
        state.last_move = probability, diverged
        tuning.learn(number, probability, partial(self.information, state.rowwise))
        for turn in rng.integers(2**16, size=2).tolist():
            self.update_given_mean(state.rowwise, turn, rng)

    def update_given_mean(self, state: ChainState, number: int, rng: Generator) -> None:
        """Move the priors' unknowns, and the latent values but for the modal category's bounds."""
        update_given_mean(state.tucker, None, self.rowwise.prior, rng)
        for term in self.rowwise.terms:
            term.update_given_mean(state, number, rng)
        arrays = state.filled[:, 0], state.mean()[:, 0], self.order.segments
        update_free_segments(*arrays, rng)
        update_side_segments(*arrays, rng)

    def information(self, state: ChainState) -> Information:
        """Return what the data say about a state's mean."""
        tucker = canonical_form(Tucker(state.tucker.core, state.tucker.factors))
        point = point_of(state, tucker, self.likelihood)
        bounds = self.order.modal_bounds(state.filled[:, 0])
        return Information.at(point, self.likelihood, bounds)

    def draw(self, state: HamiltonianState, number: int) -> Draw:
        draw = self.rowwise.draw(state.rowwise, number)
        draw.traced.update(zip(SAMPLE_STATS, state.last_move, strict=True))
        return draw

    def factored_draw(self, state: HamiltonianState, number: int) -> FactoredDraw:
        return self.rowwise.factored_draw(state.rowwise, number)

    def draw_size(self, rank: Shape) -> int:
        return self.rowwise.draw_size(rank)

    def mean_recorder(self, keeps_draws: bool, is_warm_up: bool) -> PartsMeanRecorder:
        """Trace cells of the modal category, which are the slowest."""
        order = self.order
        traced = observed_cells(order.variable_size * len(order.categories), order.exceptions)
        return PartsMeanRecorder(Cells.at(self.shape, traced), self.covariates, keeps_draws)

    def save(self, state: HamiltonianState) -> dict[str, Any]:
        return self.rowwise.save(state.rowwise) | {
            "tuning": state.tuning.save(),
            "last_move": state.last_move,
        }

    def restore(self, saved: dict[str, Any]) -> HamiltonianState:
        tuning = Tuning.restore(saved["tuning"])
        return HamiltonianState(self.rowwise.restore(saved), tuning, saved["last_move"])
