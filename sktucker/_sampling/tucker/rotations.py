"""Rotations of each factor within its span, with the core integrated out."""

from math import atan2, cos, hypot, sin

import numpy as np
from numpy.random import Generator

from sktucker._compiled.kernels import Handle, handle, kernel, summing_routine
from sktucker._sampling.laws.von_mises_fisher import draw_angle
from sktucker._sampling.tucker.slices import core_variances, gather, scatter
from sktucker._sampling.tucker.state import State
from sktucker._tensor.products import Array

# Each column meets about twice this many partners a sweep, which bounds the cost at high rank.
_MAX_OFFSETS = 4


def update_rotations(
    state: State, projection: Array, rng: Generator, noise_share: float = 1.0
) -> None:
    """Turn pairs of columns, and the projection with them. The core must be redrawn after.

    With a ``noise_share`` of zero, the projection is the core itself.
    """
    turns = _rotate_modes(projection.reshape(-1), noise_share, *state.core_prior(), handle(rng))
    for mode, rank in enumerate(projection.shape):
        state.factors[mode] = state.factors[mode] @ turns[mode, :rank, :rank].T


@kernel
def _rotate_modes(
    projection: Array,
    noise_share: float,
    noise_variance: float,
    tau_squared: float,
    shares: Array,
    rank: Array,
    source: Handle,
) -> Array:
    """Rotate the projection in every mode. Returns each mode's rotation, padded to one size."""
    rng = source.rng
    precisions, largest = core_variances(tau_squared, shares, rank), 0
    for j in range(len(precisions)):
        precisions[j] = 1 / (noise_variance * (noise_share + precisions[j]))
    for size in rank:
        largest = max(largest, size)
    turns, before = np.zeros((len(rank), largest, largest)), 1
    for mode in range(len(rank)):
        size = rank[mode]
        slices, weights = gather(projection, before, size), gather(precisions, before, size)
        for row in range(size):
            turns[mode, row, row] = 1.0
        n_offsets = size // 2
        for lap in range(min(n_offsets, _MAX_OFFSETS)):
            offset = 1 + (lap if n_offsets <= _MAX_OFFSETS else int(n_offsets * rng.random()))
            for first in range(offset if 2 * offset == size else size):
                second = (first + offset) % size
                # A Givens rotation mixes two slices of independent normal entries, so its
                # conditional is a von Mises law in twice the angle.
                along, across = _pull(slices, weights, first, second)
                angle = (atan2(across, along) + draw_angle(hypot(along, across), rng)) / 2
                _rotate(slices, first, second, angle)
                _rotate(turns[mode], first, second, angle)
        scatter(slices, before, projection)
        before *= size
    return turns


@summing_routine
def _pull(slices: Array, weights: Array, first: int, second: int) -> tuple[float, float]:
    """Return the coefficients of cos(2 angle) and sin(2 angle) in the log density."""
    along = across = 0.0
    for j in range(slices.shape[1]):
        a, b, contrast = slices[first, j], slices[second, j], weights[second, j] - weights[first, j]
        along += contrast * (a * a - b * b)
        across += contrast * a * b
    return along / 4, across / 2


@summing_routine
def _rotate(rows: Array, first: int, second: int, angle: float) -> None:
    cosine, sine, a, b = cos(angle), sin(angle), rows[first], rows[second]
    for j in range(len(a)):
        a[j], b[j] = cosine * a[j] + sine * b[j], cosine * b[j] - sine * a[j]
