"""Priors that follow the data's units, and their origin if that is free."""

from math import prod
from typing import NamedTuple

import numpy as np

from sktucker._sampling.terms.design import Design, TermPriors
from sktucker._sampling.terms.grid import Grid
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
    mode = next(iter(units), None)
    counts, centres = grid.slice_sums(~np.isnan(matrix), mode), _means(matrix, grid, mode)
    about = matrix - grid.along(centres, mode) if design.intercept == units else matrix
    spreads = _usable(np.sqrt(_means(about**2, grid, mode)), centres)
    spreads[design.constant] *= UNIT_FLOOR**0.5
    shape, fraction = 0.0, counts.mean() / 2 * (UNIT_FLOOR if units else RESOLUTION)
    if saturated:
        shape = fraction = 0.5 / len(spreads)
    noise_prior = (0.0, 0.0) if units else (shape, float(fraction * spreads.item() ** 2))
    # The units' floors are in the data's units, and each later mode only shares them out.
    floors = [fraction * spreads**2]
    floors[0][design.constant] = 0.0
    for other in tuple(design.noise_modes.values())[1:]:
        floors.append(_shares(about / grid.along(spreads, mode), design, other))
    return GaussianPriors(
        Prior.named(name, prod(grid.shape), *noise_prior),
        TermPriors(unit_shape=shape, unit_spreads=spreads, floors=floors if units else ()),
        grid.along(centres, mode),
    )


def _means(matrix: Array, grid: Grid, mode: int | None) -> Array:
    """Return the mean of each slice's observed cells, or 0 if it has none."""
    seen = ~np.isnan(matrix)
    sums = grid.slice_sums(np.where(seen, matrix, 0.0), mode)
    return np.asarray(sums / np.maximum(grid.slice_sums(seen, mode), 1))


def _shares(matrix: Array, design: Design, mode: int) -> Array:
    """Return each slice's positive share of the squares, about its mean if the origin is free."""
    if design.intercept is not None:
        matrix = matrix - design.grid.along(_means(matrix, design.grid, mode), mode)
    sums = design.grid.slice_sums(np.nan_to_num(matrix**2) + RESOLUTION**2, mode)
    return np.asarray(sums / sums.sum())


def _usable(spreads: Array, centres: Array) -> Array:
    """A constant slice takes its absolute mean, and one of zeros the others' geometric mean."""
    spreads = np.where(spreads > 1e-14 * np.abs(centres), spreads, np.abs(centres))
    return np.where(spreads > 0, spreads, np.exp(np.log(spreads[spreads > 0]).mean()))
