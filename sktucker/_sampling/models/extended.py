"""What the extended model does under either likelihood."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from math import prod, sqrt
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.linalg.lapack import dpotrf, dtrtrs

from sktucker._sampling.latent.runs import Runs, update_runs
from sktucker._sampling.runner.model import Draw
from sktucker._sampling.terms.block import Values
from sktucker._sampling.terms.grid import Grid
from sktucker._sampling.terms.noise import Noise
from sktucker._sampling.terms.series import Whitener
from sktucker._sampling.terms.state import ExtendedState
from sktucker._sampling.terms.term import Term
from sktucker._sampling.tucker.state import Prior, State
from sktucker._sampling.tucker.sweep import gaussian_sweep
from sktucker._tensor.hooi import hooi
from sktucker._tensor.predictive_rank import sampler_rank
from sktucker._tensor.products import Array, Shape, Tucker
from sktucker._tensor.rank import Estimate


@dataclass(frozen=True)
class ExtendedModel(ABC):
    """Terms around the paper's sweep, which runs on the array that they leave, whitened."""

    missing: Array
    runs: Runs
    terms: list[Term]
    serial: bool
    prior: Prior
    # One sweep in this many draws afresh, and the others reflect.
    period: int

    @property
    def shape(self) -> Shape:
        return self.grid.data_shape

    @property
    def grid(self) -> Grid:
        return Grid(self.missing.shape)

    @abstractmethod
    def first_array(self, rng: Generator) -> Array:
        """Return a new, complete array from which to start."""

    @abstractmethod
    def update_array(
        self, state: ExtendedState, number: int, reflect: bool, rng: Generator
    ) -> None:
        """Move what is not seen of the array, starting with its missing cells."""

    def first_values(self) -> Values:
        """Return the terms' unknowns before anything is known of them."""
        values = {block.name: np.zeros(block.shape) for term in self.terms for block in term.blocks}
        for term in self.terms:
            values |= term.start()
        return values

    def state(self, tucker: State, values: Values, filled: Array) -> ExtendedState:
        """Return a state that owns the given parts."""
        width = self.grid.shape[-1]
        noise = Noise(self.grid, Whitener.identity(width))
        for term in self.terms:
            noise = term.shape_noise(noise, values)
        blocks = [block for term in self.terms for block in term.blocks]
        return ExtendedState(tucker, values, noise, filled.reshape(-1, width), blocks)

    def sweep(self, state: ExtendedState, number: int, rng: Generator) -> None:
        """Move one term, the Tucker part, and then the array."""
        reflect = number % self.period != 0
        # A term's update reads the whole array, so the terms take turns, and many leave a rest.
        turn, position = divmod(number, len(self.terms) + (len(self.terms) > 2))
        for term in self.terms[position : position + 1]:
            term.update(state, turn, turn % self.period != 0, rng)
        self.update_tucker(state, reflect, rng)
        # These integrate the missing cells out, so a fresh draw of those must follow.
        for term in () if reflect else self.terms:
            term.update_unseen(state, rng)
        self.update_array(state, number, reflect, rng)

    def update_tucker(self, state: ExtendedState, reflect: bool, rng: Generator) -> None:
        """Move the Tucker part and the noise variance."""
        shape, scale = self.noise_prior(state)
        for block in state.blocks:
            if precision := block.precision(state.values):
                shape += prod(block.shape) / 2
                scale += precision * block.misfit(state.values, state.noise) / 2
        prior = self.prior._replace(noise_shape=shape, noise_scale=scale)
        self.sweep_white(state, prior, reflect, rng)
        state.touch(additive=False)

    def sweep_white(
        self, state: ExtendedState, prior: Prior, reflect: bool, rng: Generator
    ) -> None:
        """Move the Tucker part and the noise variance, given the whitened array."""
        gaussian_sweep(state.tucker, *state.whitened(), prior, reflect, rng)

    def fit_white(self, state: ExtendedState, rank: Shape, rng: Generator) -> tuple[Tucker, float]:
        """Return a rough least-squares fit of the whitened array, and its residual."""
        return hooi(state.whitened()[0], None, rank, rng, max_iter=5, tol=1e-3)[:2]

    def white_rank(self, state: ExtendedState) -> Estimate:
        """Return the rank to sample the whitened array at."""
        return sampler_rank(state.whitened()[0], None, self.prior.heteroscedastic)

    def noise_prior(self, state: ExtendedState) -> tuple[float, float]:
        """Return the shape and the scale of the noise variance's inverse-gamma prior."""
        parts = [term.noise_prior(state.values) for term in self.terms]
        shape, scale = (sum(part[k] for part in parts) for k in range(2))
        return self.prior.noise_shape + shape, self.prior.noise_scale + scale

    def update_missing(self, state: ExtendedState, reflect: bool, rng: Generator) -> None:
        """Draw or mirror the missing cells given their neighbours."""
        if self.runs.n_cells:
            noise, (rows, columns) = state.noise, state.noise.sizes
            sd = rows, sqrt(state.tucker.noise_variance * noise.inflation) * columns
            moments = update_runs(
                state.filled, state.mean(), self.runs, sd, noise.serial.links, reflect, rng
            )
            state.predictions = moments if self.serial else None

    def report(self, state: ExtendedState, mean: Any) -> Draw:
        """Report the terms, and the core of the unwhitened Tucker array."""
        core, traced = state.tucker.core, state.tucker.traces(self.prior)
        factors = state.tucker.factors
        averaged: dict[str, Array] = {}
        if self.serial:
            factor = state.noise.serial.undo(factors[-1].T)
            root, status = dpotrf(factor @ factor.T)
            if status != 0:
                root = np.linalg.qr(factor.T, mode="r")
            core, factors = core @ root.T, [*factors[:-1], dtrtrs(root, factor, trans=1)[0].T]
        for term in self.terms:
            own_traced, own_averaged = term.report(state)
            traced |= own_traced
            averaged |= own_averaged
        return Draw(mean, core, factors, traced, averaged)

    def save(self, state: ExtendedState) -> dict[str, Any]:
        values = {name: np.array(value) for name, value in state.values.items()}
        return {
            "tucker": state.tucker.save(),
            "values": values,
            "unseen": self._unseen(state.filled),
        }

    def restore(self, saved: dict[str, Any]) -> ExtendedState:
        values = {name: np.array(value) for name, value in saved["values"].items()}
        return self.state(
            State.restore(saved["tucker"]), values, self._with_unseen(saved["unseen"])
        )

    @abstractmethod
    def _unseen(self, filled: Array) -> Array:
        """Return what the data do not give of a complete array."""

    @abstractmethod
    def _with_unseen(self, unseen: Array) -> Array:
        """Undo `_unseen`, into a new array."""
