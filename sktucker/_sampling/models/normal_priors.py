"""Priors that follow the data's units, and their origin if that is free."""

from math import prod
from typing import NamedTuple

import numpy as np

from sktucker._sampling.terms.design import Design, TermPriors
from sktucker._sampling.tucker.state import Prior
from sktucker._tensor.dimensions import is_saturated
from sktucker._tensor.products import Array, Shape
from sktucker._tensor.stopping import RESOLUTION, UNIT_FLOOR


class GaussianPriors(NamedTuple):
    """The priors, and the mean of each slice of the units, to broadcast against the matrix."""

    tucker: Prior
    terms: TermPriors
    centres: Array


def plain_prior(name: str, shape: Shape, rank: Shape, n_observed: int, total: float) -> Prior:
    """Return the prior with no terms, for observed cells whose sum of squares is ``total``."""
    if is_saturated(shape, rank, n_observed):
        return Prior.named(name, prod(shape), 0.5, total / n_observed / 2)
    # The invariant prior, but for a floor under data with no noise at all.
    return Prior.named(name, prod(shape), 0.0, RESOLUTION * total / 2)


def gaussian_priors(matrix: Array, design: Design, name: str, saturated: bool) -> GaussianPriors:
    """Give the noise the invariant prior but for a floor, or a proper one if it is saturated.

    ``matrix`` holds the data on the design's grid, with NaN where they are missing.
    """
    grid, units = design.grid, tuple(design.noise_modes.values())[:1]
    mode, seen = next(iter(units), None), ~np.isnan(matrix)
    counts = grid.slice_sums(seen, mode)
    centres = grid.slice_sums(np.where(seen, matrix, 0.0), mode) / counts
    about = matrix - grid.along(centres, mode) if design.intercept == units else matrix
    spreads = _usable(
        np.sqrt(grid.slice_sums(np.where(seen, about**2, 0.0), mode) / counts), centres
    )
    spreads[design.constant] *= UNIT_FLOOR**0.5
    shape, fraction = 0.0, counts.mean() / 2 * (UNIT_FLOOR if units else RESOLUTION)
    if saturated:
        shape = fraction = 0.5 / len(spreads)
    noise_prior = (0.0, 0.0) if units else (shape, float(fraction * spreads.item() ** 2))
    floors = [fraction * spreads**2]
    floors[0][design.constant] = 0.0
    for other in tuple(design.noise_modes.values())[1:]:
        # A slice of another mode takes its share of the standardised squares, and never none.
        squares = np.where(seen, (about / grid.along(spreads, mode)) ** 2, 0.0) + RESOLUTION**2
        floors.append(grid.slice_sums(squares / squares.sum(), other))
    return GaussianPriors(
        Prior.named(name, prod(grid.shape), *noise_prior),
        TermPriors(unit_shape=shape, unit_spreads=spreads, floors=floors if units else ()),
        grid.along(centres, mode),
    )


def _usable(spreads: Array, centres: Array) -> Array:
    """A constant slice takes its absolute mean, and one of zeros the others' geometric mean."""
    spreads = np.where(spreads > 1e-14 * np.abs(centres), spreads, np.abs(centres))
    return np.where(spreads > 0, spreads, np.exp(np.log(spreads[spreads > 0]).mean()))
