"""Rotations of each factor within its span, with the core integrated out."""

from math import atan2, cos, hypot, sin

import numpy as np
from numpy.random import Generator

from sktucker._compiled.kernels import (
    Handle,
    bare_routine,
    handle,
    kernel,
    ordered_routine,
)
from sktucker._sampling.laws.von_mises_fisher import draw_angle
from sktucker._sampling.tucker.contractions import first_column, joined, split
from sktucker._sampling.tucker.slices import others_variances, rolled
from sktucker._sampling.tucker.state import State, as_arrays
from sktucker._tensor.products import Array

# Each column meets about twice this many partners a sweep, which bounds the cost at high rank.
_MAX_OFFSETS = 4


def update_rotations(
    state: State, projection: Array, rng: Generator, noise_weight: float = 1.0
) -> None:
    """Turn pairs of columns, and the projection with them. The core must be redrawn after.

    With a ``noise_weight`` of zero, the projection is the core itself.
    """
    columns, (shape,) = joined(state.factors), as_arrays(tuple(map(len, state.factors)))
    turned = _rotate_modes(
        projection.ravel(), columns, shape, noise_weight, *state.core_prior(), handle(rng)
    )
    projection[...] = turned.reshape(projection.shape)
    state.factors[:] = split(columns, state.factors)


@kernel
def _rotate_modes(
    projection: Array,
    columns: Array,
    shape: Array,
    noise_weight: float,
    noise_variance: float,
    tau_squared: float,
    prior_eigenvalues: Array,
    rank: Array,
    source: Handle,
) -> Array:
    """Rotate the factors' columns in place, and return the projection, rotated in every mode."""
    first = 0
    for mode, size in enumerate(rank):
        others, start = (
            others_variances(prior_eigenvalues, rank, mode),
            first_column(shape, rank, mode),
        )
        precisions = np.empty((size, len(others)))
        for row in range(size):
            weight = tau_squared * prior_eigenvalues[first + row]
            for j in range(len(others)):
                precisions[row, j] = 1 / (noise_variance * (noise_weight + weight * others[j]))
        slices = projection.reshape(size, len(others))
        frame = columns[start : start + size * shape[mode]].reshape(size, shape[mode])
        _rotate_pairs(slices, precisions, frame, source.rng)
        projection, first = rolled(slices), first + size
    return projection


@ordered_routine
def _rotate_pairs(slices: Array, precisions: Array, frame: Array, rng: Generator) -> None:
    size, n_offsets = len(slices), len(slices) // 2
    for lap in range(min(n_offsets, _MAX_OFFSETS)):
        offset = 1 + (lap if n_offsets <= _MAX_OFFSETS else int(n_offsets * rng.random()))
        for first in range(offset if 2 * offset == size else size):
            second = (first + offset) % size
            # A Givens rotation mixes two slices of independent normal entries, so its conditional
            # is a von Mises law in twice the angle.
            along, across = _natural_parameter(slices, precisions, first, second)
            angle = (atan2(across, along) + draw_angle(hypot(along, across), rng)) / 2
            cosine, sine = cos(angle), sin(angle)
            _turn_rows(slices, first, second, cosine, sine)
            _turn_rows(frame, first, second, cosine, sine)


@bare_routine
def _natural_parameter(
    slices: Array, weights: Array, first: int, second: int
) -> tuple[float, float]:
    """Return the coefficients of cos(2 angle) and sin(2 angle) in the log density."""
    along = across = 0.0
    for j in range(slices.shape[1]):
        a, b, contrast = slices[first, j], slices[second, j], weights[second, j] - weights[first, j]
        along += contrast * (a * a - b * b)
        across += contrast * a * b
    return along / 4, across / 2


@bare_routine
def _turn_rows(rows: Array, a: int, b: int, cosine: float, sine: float) -> None:
    """Apply a Givens rotation."""
    for i in range(rows.shape[1]):
        first, second = rows[a, i], rows[b, i]
        rows[a, i], rows[b, i] = cosine * first + sine * second, cosine * second - sine * first
