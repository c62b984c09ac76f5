"""All that the runner knows of a model."""

from typing import Any, NamedTuple, Protocol

from numpy.random import Generator

from sktucker._sampling.runner.factored_draws import FactoredDraw
from sktucker._sampling.runner.moments import Summary
from sktucker._tensor.products import Array, Shape


class Draw(NamedTuple):
    """What a model reports of one state."""

    # The mean array, in whatever form the model's own `MeanRecorder` takes.
    mean: Any
    # The Tucker part's core, under orthonormal factors.
    core: Array
    # Quantities to keep from every draw, and those of which only the moments are kept.
    traced: dict[str, Any]
    averaged: dict[str, Array]


class Snapshot(NamedTuple):
    """A state's normal array, with its missing or latent cells, and that array's mean."""

    filled: Array
    mean: Array

    def transposed(self, axes: Shape) -> "Snapshot":
        return Snapshot(self.filled.transpose(axes), self.mean.transpose(axes))


class MeanRecorder(Protocol):
    """Summarises one chain's draws of the mean array."""

    def add(self, mean: Any) -> None:
        """Keep a draw."""

    def finish(self) -> tuple[Summary, dict[str, Array]]:
        """Return the moments of the draws, and their traces. More draws may follow."""


class Model(Protocol):
    """Data and priors, which never change, with the moves that sample their posterior."""

    @property
    def shape(self) -> Shape:
        """The array's shape, in the order of modes that the chains hold it in."""

    @property
    def covariates(self) -> dict[str, Array]:
        """What the coefficients of a factored draw multiply."""

    def starts(self, rank: Shape, rngs: list[Generator]) -> list[Any]:
        """Return a starting state for each generator."""

    def trial_start(self, rank: Shape, earlier: Snapshot | None, rng: Generator) -> Any:
        """Return a state for a short run, from another's `snapshot` if that helps."""

    def snapshot(self, state: Any) -> Snapshot | None:
        """Return what another model can use of a state, if the state holds every cell."""

    def sweep(self, state: Any, number: int, rng: Generator) -> None:
        """Advance a state in place. ``number`` counts the chain's earlier sweeps."""

    def draw(self, state: Any, number: int) -> Draw:
        """Report a state. ``number`` counts the chain's earlier kept draws."""

    def factored_draw(self, state: Any, number: int) -> FactoredDraw:
        """Return a state in the form that is kept, which no later sweep changes."""

    def draw_size(self, rank: Shape) -> int:
        """Count the numbers in one factored draw of the mean."""

    def mean_recorder(self, keeps_draws: bool, is_warm_up: bool) -> MeanRecorder:
        """Return a recorder for one chain, as a plan has it. A warm-up needs only the traces."""

    def save(self, state: Any) -> dict[str, Any]:
        """Return a state as arrays and built-in types, without the observed data."""

    def restore(self, saved: dict[str, Any]) -> Any:
        """Return a saved state, sharing no memory with it."""
