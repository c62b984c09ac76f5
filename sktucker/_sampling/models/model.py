"""The model that every fit samples: a sampler's Tucker part, a likelihood and any terms.

The paper's model is the case of no terms. The Hamiltonian sampler wraps this one.
"""

from dataclasses import dataclass
from math import prod
from typing import Any, Protocol

import numpy as np
from numpy.random import Generator

from sktucker._sampling.integrated.scarce_rows import SCARCE_PERIOD, update_scarce_rows
from sktucker._sampling.models.sampler import Sampler
from sktucker._sampling.runner.factored_draws import FactoredDraw, MeanParts
from sktucker._sampling.runner.model import Draw, MeanRecorder, Snapshot
from sktucker._sampling.term_names import CORRELATION, INTERCEPT
from sktucker._sampling.terms.block import Block, Values
from sktucker._sampling.terms.noise import Noise
from sktucker._sampling.terms.series import Whitener
from sktucker._sampling.terms.state import ChainState
from sktucker._sampling.terms.term import Term
from sktucker._sampling.tucker.cached_projection import CachedProjection
from sktucker._sampling.tucker.state import Prior, State
from sktucker._tensor.products import Array, Shape
from sktucker._tensor.sparse.cells import Cells

# Over-relaxed sweeps keep the size of the residuals, so it takes fresh draws to forget a start's.
# So many first sweeps of a chain therefore have a period of at most this.
_EARLY_SWEEPS, _EARLY_PERIOD = 100, 4


class Augmentation(Protocol):
    """A likelihood as a chain sees it: the draws that turn the data into a normal array.

    That array is a state's ``filled``. Given it, the Tucker part and the terms are those of normal
    data, whatever the likelihood.
    """

    @property
    def n_variable_means(self) -> int:
        """The number of means that the data do not identify, and that `report` takes off."""

    @property
    def n_kept_cuts(self) -> int:
        """The number of cut-points in a factored draw."""

    def starts(self, model: "TuckerModel", rank: Shape, rngs: list[Generator]) -> list[ChainState]:
        """Return a starting state for each generator."""

    def first_array(self, model: "TuckerModel", rng: Generator) -> Array:
        """Return a new, complete array from which a pilot run can start."""

    def update(
        self, sampler: Sampler, state: ChainState, number: int, reflect: bool, rng: Generator
    ) -> None:
        """Move whatever the data leave unknown of the array, given its mean."""

    def report(self, sampler: Sampler, state: ChainState, number: int, draw: Draw) -> Draw:
        """Add the mean, and the likelihood's own unknowns, to a draw."""

    def factored(self, sampler: Sampler, state: ChainState) -> tuple[MeanParts, Array | None]:
        """Return the mean that `report` gives, in its parts, and any cut-points."""

    def traced_cells(self, sampler: Sampler) -> Cells:
        """Pick a few cells that the data speak of."""

    def latent_values(self, sampler: Sampler, filled: Array) -> Array:
        """Return what must be saved of the array, beside the data."""

    def with_latent_values(self, sampler: Sampler, latent: Array) -> Array:
        """Undo `latent_values`, into a new array."""


@dataclass(frozen=True)
class TuckerModel:
    """Terms around the paper's sweep, which runs on the array that they leave, whitened."""

    sampler: Sampler
    augmentation: Augmentation
    terms: list[Term]
    prior: Prior
    # One sweep in this many draws afresh, and the others are over-relaxed.
    period: int

    @property
    def shape(self) -> Shape:
        return self.sampler.shape

    @property
    def covariates(self) -> dict[str, Array]:
        return self.sampler.covariates

    @property
    def blocks(self) -> list[Block]:
        return [block for term in self.terms for block in term.blocks]

    def starts(self, rank: Shape, rngs: list[Generator]) -> list[ChainState]:
        return self.augmentation.starts(self, rank, rngs)

    def trial_start(self, rank: Shape, earlier: Snapshot | None, rng: Generator) -> ChainState:
        has_every_cell = self.sampler.grid.cells is None
        return self.sampler.trial_start(self, rank, earlier if has_every_cell else None, rng)

    def snapshot(self, state: ChainState) -> Snapshot | None:
        if state.filled.size != prod(self.shape):
            return None
        return Snapshot(state.filled.reshape(self.shape), state.mean().reshape(self.shape))

    def first_values(self) -> Values:
        """Return the terms' unknowns before anything is known of them."""
        values = {block.name: np.zeros(block.shape) for block in self.blocks}
        for term in self.terms:
            values |= term.start()
        return values

    def state(self, tucker: State, values: Values, filled: Array) -> ChainState:
        """Return a state that owns the given parts."""
        matrix = filled.reshape(-1, self.sampler.grid.shape[-1])
        return ChainState(tucker, values, self._noise(values), matrix, self.blocks)

    def _noise(self, values: Values) -> Noise:
        noise = Noise(self.sampler.grid, Whitener.identity(self.sampler.grid.shape[-1]))
        for term in self.terms:
            noise = term.shape_noise(noise, values)
        return noise

    def sweep(self, state: ChainState, number: int, rng: Generator) -> None:
        period = min(self.period, _EARLY_PERIOD) if number < _EARLY_SWEEPS else self.period
        self._sweep(state, number, period, rng)

    def run_for_start(self, state: ChainState, n_sweeps: int, rng: Generator) -> None:
        """Sweep at the full period, which learns a transformation or a fill in fewer sweeps."""
        for number in range(n_sweeps):
            self._sweep(state, number, self.period, rng)

    def _sweep(self, state: ChainState, number: int, period: int, rng: Generator) -> None:
        """Move the terms whose turn it is, the Tucker part, and then the array."""
        reflect = number % period != 0
        if self.terms:
            due, turn = self.sampler.terms_due(self.terms, number)
            for term in due:
                term.update(state, turn, turn % period != 0, rng)
        self.update_tucker(state, reflect, rng)
        if not reflect:
            # These leave the missing cells out of date, so a fresh draw of those must follow.
            if self.sampler.scarce and number % SCARCE_PERIOD < period:
                update_scarce_rows(state, self.sampler.scarce, self.sampler.is_serial, rng)
            for term in self.terms:
                term.update_unseen(state, self.noise_prior(state), rng)
        self.augmentation.update(self.sampler, state, number, reflect, rng)

    def update_tucker(self, state: ChainState, reflect: bool, rng: Generator) -> None:
        """Move the Tucker part and the noise variance, on which the blocks' priors depend too."""
        prior = self.prior
        if self.terms:
            shape, scale = self.noise_prior(state)
            for block in state.blocks:
                if precision := block.precision(state.values):
                    shape += prod(block.shape) / 2
                    scale += precision * block.prior_squares(state.values, state.noise) / 2
            prior = prior._replace(noise_shape=shape, noise_scale=scale)
        self.sampler.update_tucker(state, prior, reflect, rng)
        state.touch(additive=False)

    def noise_prior(self, state: ChainState) -> tuple[float, float]:
        """Return the shape and the scale of the noise variance's inverse-gamma prior."""
        prior, noise = self.prior, state.noise
        return prior.noise_shape + noise.prior_shape, prior.noise_scale + noise.prior_scale

    def draw(self, state: ChainState, number: int) -> Draw:
        """Report the core, the terms and the mean."""
        draw = Draw(None, self.sampler.tucker_part(state).core, state.tucker.traces(self.prior), {})
        for term in self.terms:
            traced, averaged = term.report(state)
            draw.traced.update(traced)
            draw.averaged.update(averaged)
        for block in state.blocks:
            draw.averaged[block.name] = self.sampler.grid.off_grid(draw.averaged[block.name])
        return self.augmentation.report(self.sampler, state, number, draw)

    def factored_draw(self, state: ChainState, number: int) -> FactoredDraw:
        parts, cuts = self.augmentation.factored(self.sampler, state)
        variance = state.tucker.noise_variance * state.noise.inflation
        return FactoredDraw(number, parts, variance, float(state.values.get(CORRELATION, 0)), cuts)

    def draw_size(self, rank: Shape) -> int:
        """Count the numbers in one factored draw of the mean."""
        blocks = {block.name: prod(block.shape) for block in self.blocks}
        additive = {INTERCEPT: self.augmentation.n_variable_means} | blocks
        scales = self._noise(self.first_values()).scales.values()
        return (
            prod(rank)
            + int(np.dot(self.shape, rank))
            + sum(additive.values())
            + sum(map(len, scales))
            + self.augmentation.n_kept_cuts
        )

    def mean_recorder(self, keeps_draws: bool, is_warm_up: bool) -> MeanRecorder:
        traced = self.augmentation.traced_cells(self.sampler)
        return self.sampler.recorder(traced, keeps_draws, is_warm_up)

    def save(self, state: ChainState) -> dict[str, Any]:
        return {
            "tucker": state.tucker.save(),
            "values": {name: np.array(value) for name, value in state.values.items()},
            "unseen": self.augmentation.latent_values(self.sampler, np.asarray(state.filled)),
            "total": state.total,
            "projection": state.projection and state.projection.save(),
        }

    def restore(self, saved: dict[str, Any]) -> ChainState:
        values = {name: np.array(value) for name, value in saved["values"].items()}
        filled = self.augmentation.with_latent_values(self.sampler, saved["unseen"])
        state = self.state(State.restore(saved["tucker"]), values, filled)
        state.total = saved["total"]
        state.projection = saved["projection"] and CachedProjection.of(
            self.sampler.data, **saved["projection"]
        )
        return state
