"""What the model asks of a term."""

from collections.abc import Sequence
from typing import Any

from numpy.random import Generator

from sktucker._sampling.term_names import traced_stride
from sktucker._sampling.terms.block import Block, Values
from sktucker._sampling.terms.noise import Noise
from sktucker._sampling.terms.state import ChainState
from sktucker._tensor.products import Array

# The shape and the scale of the noise variance's inverse-gamma prior.
NoisePrior = tuple[float, float]


class Term:
    """Owns some unknowns, their moves, their traces, and their part of the mean or the noise.

    A term never changes: its unknowns live in a state's ``values``. It overrides what it needs.
    """

    # Its part of the mean.
    blocks: Sequence[Block] = ()

    def start(self) -> Values:
        """Return the first values of its unknowns other than blocks, which start at zero."""
        return {}

    def shape_noise(self, noise: Noise, values: Values) -> Noise:
        """Return the noise with this term's part in it."""
        return noise

    def estimate(self, state: ChainState, residual: Array) -> None:
        """Jump to a point estimate, for a start. A noise term gets NaN at missing cells."""

    def is_pinned(self, state: ChainState, residual: Array) -> bool:
        """Tell whether the blocks keep a noise term's estimate far from what the residual says."""
        return False

    def update(self, state: ChainState, number: int, reflect: bool, rng: Generator) -> None:
        """Move its unknowns given the complete array. ``number`` counts its earlier updates."""

    def update_given_mean(self, state: ChainState, number: int, rng: Generator) -> None:
        """Make those of its moves that keep the mean, and so hold under any likelihood."""

    def update_unseen(self, state: ChainState, noise_prior: NoisePrior, rng: Generator) -> None:
        """Make those of its moves that integrate the missing cells out."""

    def report(self, state: ChainState) -> tuple[dict[str, Any], dict[str, Array]]:
        """Return what to trace, and what to average."""
        return {}, {}


def in_own_units(array: Array, block: Block, noise: Noise) -> Array:
    """Give coefficients that vary along the mode of units in each slice's own."""
    for mode, units in noise.units.items():
        if mode in block.modes:
            array = array * units.reshape(-1, *[1] * (array.ndim - 1 - mode))
    return array


def a_few(name: str, array: Array) -> Array:
    """Return the entries to trace, which are evenly spread."""
    return array.ravel()[:: traced_stride(name, array.size)]
