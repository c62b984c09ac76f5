"""The noise's covariance, as the noise terms currently have it."""

from dataclasses import dataclass, field
from functools import cached_property
from math import prod

import numpy as np

from sktucker._sampling.terms.grid import Grid
from sktucker._sampling.terms.series import Whitener
from sktucker._sampling.terms.time_factor import TimeFactorPrior
from sktucker._tensor.products import Array, Shape


@dataclass(frozen=True)
class Noise:
    """The units and the scales, as vectors by mode, and the correlation along the last mode."""

    grid: Grid
    serial: Whitener
    units: dict[int, Array] = field(default_factory=dict)
    scales: dict[int, Array] = field(default_factory=dict)
    # None if the time factor is uniform once whitened, as the other factors are.
    time_factor: TimeFactorPrior | None = None
    # What the units' priors add to the shape of the innovation variance's inverse-gamma prior.
    prior_shape: float = 0.0
    # Each slice's floor over its squared unit or scale, by mode.
    floors: dict[int, Array] = field(default_factory=dict)

    @property
    def shape(self) -> Shape:
        return self.grid.shape

    @cached_property
    def matrix_units(self) -> tuple[Array, Array]:
        """The units of each row and each column."""
        return self.grid.by_row_and_column(self.units)

    @cached_property
    def matrix_scales(self) -> tuple[Array, Array]:
        """The scales of each row and each column."""
        return self.grid.by_row_and_column(self.scales)

    @cached_property
    def sizes(self) -> tuple[Array, Array]:
        """The units times the scales, of each row and each column."""
        (rows, columns), scales = self.matrix_units, self.matrix_scales
        return rows * scales[0], columns * scales[1]

    @cached_property
    def prior_scale(self) -> float:
        """What the floors add to the scale of the innovation variance's inverse-gamma prior.

        They act as a rounding error in each cell would, so every mode's scales divide them. If only
        the units did, a variable with no noise would get under its floor by shrinking nearly all of
        another mode's scales, and the few others would grow vastly.
        """
        return prod(float(own.sum()) for own in self.floors.values()) if self.floors else 0.0

    @cached_property
    def along_last(self) -> Whitener:
        """The last mode's whitener, with its scales."""
        return self.serial.after_dividing(self.matrix_scales[1])

    @cached_property
    def inflation(self) -> float:
        """The marginal variance over that of an innovation."""
        return float(self.serial.diagonal[0] ** -2)

    def whiten(self, mode: int, vector: Array) -> Array:
        """Whiten a vector, in the common units, along a mode."""
        if mode == len(self.shape) - 1:
            return self.along_last.apply(vector)
        return np.asarray(vector / self.scales.get(mode, 1.0))

    def coloured(self, factors: list[Array]) -> list[Array]:
        """Undo the whitening of the Tucker factors, which applies the scales too."""
        last = len(self.shape) - 1
        factors = [*factors[:last], *(self.serial.undo(own.T).T for own in factors[last:])]
        for mode, scales in self.scales.items():
            factors[mode] = factors[mode] * scales[:, np.newaxis]
        return factors
