"""Short runs of a model with terms, or on a list of cells, that find its starts.

The terms and the Tucker array can only be told apart together: with too low a rank, the noise
looks larger and smoother than it is. So the rank grows in stages. Each jumps the noise terms to
point estimates, fits the whitened array by least squares, and samples for a while.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.random import Generator

from sktucker._sampling.models.model import TuckerModel
from sktucker._sampling.runner.model import Snapshot
from sktucker._sampling.terms.noise import Noise
from sktucker._sampling.terms.scales import Scales
from sktucker._sampling.terms.state import ChainState
from sktucker._sampling.terms.term import Term
from sktucker._sampling.terms.units import Units
from sktucker._sampling.tucker.start import noise_after_refit, rounds_until_settled, scattered_state
from sktucker._sampling.tucker.state import State
from sktucker._tensor.dimensions import stages_below, with_spare
from sktucker._tensor.products import Array, Shape, sum_of_squares
from sktucker._tensor.stopping import RESOLUTION

if TYPE_CHECKING:
    from sktucker._sampling.models.term_samplers import TermSampler

# The sweeps of a stage, before a full run and before a trial.
_SWEEPS, TRIAL_SWEEPS = 28, 8
_SETTLING_SWEEPS, _NOISE_ROUNDS = 3, 3
# The terms are fitted alone for at most so many rounds. A draw of a large effect adds noise of its
# own, which takes many rounds to die down.
_MOST_ROUNDS = 30
# Errors in the terms can take this many components a mode, which early stages have to spare.
_SPARE = 2
# At a high rank a residual shows only a part of the units' error, so they are mended by degrees.
# The noise variance may rise by this factor on the way, since wrong units let a few slices overfit.
_MOST_RESTARTS, _MOST_RISE = 8, 1.15
# A run whose units of times were free is kept if it has under this fraction of the noise variance.
# Units that only follow the signal leave that much the same.
_CLEAR_FALL = 0.5


class Pilot(NamedTuple):
    """A model, its sampler, and the sweeps of a stage."""

    model: TuckerModel
    sampler: TermSampler
    n_sweeps: int = _SWEEPS
    # Whether any scales along the serial mode stay at 1. At a low rank they would follow the signal
    # in whichever series are observed, and jump from time to time. Gaps would then be bridged
    # badly, and later components would keep that fill.
    holds_scales_of_times: bool = False

    def starts(
        self, rank: Shape, rngs: list[Generator], earlier: Snapshot | None = None
    ) -> list[ChainState]:
        """Scatter a state for each generator about the end of a pilot run.

        Given the end of an earlier run, the pilot run needs only its last stages.
        """
        rng = rngs[0]
        state = self._grown(rank, rng) if earlier is None else self._resumed(earlier, rng)
        self._run_stage(state, rank, rng)
        if earlier is None:
            # After a second stage, the slices whose units are too small would have components of
            # their own, and would no longer show it.
            state = self._unpinned(state, rank, rng)
        if self.model.terms:
            self._run_stage(state, rank, rng)
        states = [
            self.model.state(state.tucker, dict(state.values), state.filled.copy()) for _ in rngs
        ]
        for scattered, own in zip(states, rngs, strict=True):
            self._refit(scattered, rank, own)
        return states

    def _grown(self, rank: Shape, rng: Generator) -> ChainState:
        """Grow a state, with any scales of times held at first.

        Units that truly differ are slow to recover from that, so they also get a run without it.
        """
        early = self._replace(holds_scales_of_times=self.sampler.runs.n_cells > 0)
        state = self._grown_after(early, rank, rng)
        if any(isinstance(term, Units) and early._is_held(term) for term in self.model.terms):
            free = self._grown_after(self, rank, rng)
            if self._noise_variance(free) < _CLEAR_FALL * self._noise_variance(state):
                return free
        return state

    def _grown_after(self, early: Pilot, rank: Shape, rng: Generator) -> ChainState:
        """Let an early pilot fit the terms alone and raise the rank in stages, and then go on."""
        state = early._fit_terms_alone(rng)
        early._run_stages(state, stages_below(rank) if self.sampler.runs.n_cells else [], rng)
        if self.model.terms:
            roomy = with_spare(rank, _SPARE, self.model.shape)
            self.sampler.guess_missing(state, roomy, rng)
            self._run_stages(state, [roomy] * 2, rng)
        return state

    def _unpinned(self, state: ChainState, rank: Shape, rng: Generator) -> ChainState:
        """Start again from the residual while the blocks pin a noise term.

        That is given up if it fits much worse, as when the blocks are right and the noise is not
        in proportion to them.
        """
        most_variance = _MOST_RISE * self._noise_variance(state)
        for _ in range(_MOST_RESTARTS):
            residual = self._observed(state.residual(white=False))
            if not any(term.is_pinned(state, residual) for term in self._noise_terms):
                break
            restarted = self._resumed(Snapshot(state.filled, state.mean()), rng)
            self._run_stage(restarted, rank, rng)
            if self._noise_variance(restarted) > most_variance:
                break
            state = restarted
        return state

    def _run_stages(self, state: ChainState, ranks: list[Shape], rng: Generator) -> None:
        for rank in ranks:
            self._run_stage(state, rank, rng)
            # Under a poor estimate of the noise, the Tucker part takes up the blocks' errors, and
            # would keep them.
            self._fit_blocks_alone(state, rng)

    def _fit_terms_alone(self, rng: Generator) -> ChainState:
        state = self._first_state(self.model.augmentation.first_array(self.model, rng))
        # The noise terms wait, or they would absorb effects that are not yet fitted.
        for number in _rounds(state):
            self._update_additive(state, number, rng)
            self.sampler.update_missing(state, False, rng)
        for number in _rounds(state):
            self._update_additive(state, number, rng)
            self._estimate_noise(state)
            # Cells that were drawn under the old scales would inflate the noise, round after round.
            self.sampler.update_missing(state, False, rng)
            state.tucker.noise_variance = self._noise_variance(state)
        return state

    def _resumed(self, earlier: Snapshot, rng: Generator) -> ChainState:
        """Estimate the noise from an earlier run's residual, and fit the blocks under it."""
        augmentation = self.model.augmentation
        latent = augmentation.latent_values(self.sampler, np.ascontiguousarray(earlier.filled))
        state = self._first_state(augmentation.with_latent_values(self.sampler, latent))
        residual = self._observed((earlier.filled - earlier.mean).reshape(state.filled.shape))
        for term in self._noise_terms * _NOISE_ROUNDS:
            rows, columns = state.noise.sizes
            scaled = residual / rows[:, np.newaxis] / columns
            squares = np.nansum(scaled**2) / state.noise.inflation
            floor = 2 * self.model.noise_prior(state)[1]
            state.tucker.noise_variance = (squares + floor) / np.isfinite(scaled).sum()
            term.estimate(state, scaled)
        self._fit_blocks_alone(state, rng)
        return state

    def _first_state(self, filled: Array) -> ChainState:
        """Return a state with no Tucker part, and with any intercept at the mean."""
        factors = [np.full((size, 1), size**-0.5) for size in self.model.shape]
        ones = np.ones(len(factors))
        tucker = State(np.zeros([1] * len(factors)), factors, ones, 1.0, 1.0, ones)
        values = self.model.first_values()
        for term in filter(self._is_held, self.model.terms):
            values |= {name: np.ones_like(own) for name, own in term.start().items()}
        state = self.model.state(tucker, values, filled)
        for term in self._additive_terms:
            term.estimate(state, state.residual(white=False))
        return state

    @property
    def _additive_terms(self) -> list[Term]:
        return [term for term in self.model.terms if term.blocks]

    @property
    def _noise_terms(self) -> list[Term]:
        return [term for term in self.model.terms if not (term.blocks or self._is_held(term))]

    def _is_held(self, term: Term) -> bool:
        return self.holds_scales_of_times and isinstance(term, Scales) and term.serial

    def _fit_blocks_alone(self, state: ChainState, rng: Generator) -> None:
        if state.blocks:
            state.tucker.core = np.zeros(state.tucker.core.shape)
            state.touch()
            for number in _rounds(state):
                self._update_additive(state, number, rng)

    def _update_additive(self, state: ChainState, number: int, rng: Generator) -> None:
        for term in self._additive_terms:
            state.tucker.noise_variance = self._noise_variance(state)
            term.update(state, number, False, rng)
        state.tucker.noise_variance = self._noise_variance(state)

    def _observed(self, matrix: Array) -> Array:
        observed = matrix.copy()
        observed.put(self.sampler.missing, np.nan)
        return observed

    def _noise_variance(self, state: ChainState) -> float:
        white = state.residual(white=True)
        return (sum_of_squares(white) + 2 * self.model.noise_prior(state)[1]) / white.size

    def _estimate_noise(self, state: ChainState) -> None:
        """Jump each noise term to its estimate, with the unwhitened Tucker array held."""
        for term in self._noise_terms:
            before, core = state.noise, state.tucker.core
            term.estimate(state, self._observed(state.residual(white=False)))
            if state.noise is not before:
                _hold_tucker(state, before, core)

    def _refit(self, state: ChainState, rank: Shape, rng: Generator) -> None:
        """Scatter the Tucker part about the least-squares fit of the whitened array."""
        (tucker, residual), (white, total) = (
            self.sampler.fit_white(state, rank, rng),
            state.whitened(),
        )
        residual_squares = residual + 2 * self.model.noise_prior(state)[1]
        noise_variance = state.tucker.noise_variance
        # A latent array that the rank fits exactly says nothing of its noise, which has no floor.
        if residual_squares > RESOLUTION**2 * total:
            noise_variance = noise_after_refit(noise_variance, tucker, residual_squares, white.size)
        state.tucker = scattered_state(tucker, noise_variance, self.model.prior, rng)
        # The terms would take the scatter for noise, so it is undone first.
        for _ in range(_SETTLING_SWEEPS):
            self.model.update_tucker(state, False, rng)

    def _run_stage(self, state: ChainState, rank: Shape, rng: Generator) -> None:
        """Sample at a rank, and estimate the noise.

        Scales other than the units are only estimated. While a unit is still falling, their moves
        would shrink most of them, at the cost of the slices that have the fewest observed cells.
        """
        self._refit(state, rank, rng)
        moving = [t for t in self.model.terms if type(t) is not Scales and not self._is_held(t)]
        replace(self.model, terms=moving).run_for_start(state, self.n_sweeps, rng)
        self._estimate_noise(state)
        # Cells that were drawn under a larger noise would look like signal to the next fit.
        self.model.augmentation.update(self.sampler, state, 0, False, rng)


def _rounds(state: ChainState) -> Iterator[int]:
    return rounds_until_settled(lambda: state.tucker.noise_variance, _MOST_ROUNDS)


def _hold_tucker(state: ChainState, before: Noise, core: Array) -> None:
    """Whiten the factors anew. They are then not orthonormal, until they are refitted."""
    factors = before.coloured(state.tucker.factors)
    for mode, units in before.units.items():
        ratios = units / state.noise.units[mode]
        factors[mode] = factors[mode] * ratios[:, np.newaxis]
    state.tucker.core = core
    state.tucker.factors = [state.noise.whiten(mode, own.T).T for mode, own in enumerate(factors)]
    state.touch()
