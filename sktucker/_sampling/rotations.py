"""Rotations of each factor within its span, with the core integrated out."""

from math import atan2, cos, hypot, sin

import numpy as np
from numpy.random import Generator

from sktucker._sampling.compiled import kernel, summing_kernel
from sktucker._sampling.state import State
from sktucker._sampling.von_mises_fisher import draw_angle
from sktucker._tensor.products import Array, around

# Each column meets about twice this many partners a sweep, which bounds the cost at high rank.
_MAX_OFFSETS = 4


def update_rotations(state: State, projection: Array, rng: Generator) -> None:
    """Turn pairs of columns, and the projection with them. The core must be redrawn after."""
    precisions = 1 / (state.noise_variance * (1 + state.core_variances()))
    for mode, factor in enumerate(state.factors):
        if factor.shape[1] > 1:
            frame = np.ascontiguousarray(factor.T)
            _rotate_pairs(frame, around(projection, mode), around(precisions, mode), rng)
            state.factors[mode] = frame.T


@kernel
def _rotate_pairs(frame: Array, projection: Array, precisions: Array, rng: Generator) -> None:
    """Draw Givens rotations from their conditional, a von Mises law in twice the angle.

    An entry of the projection is N(0, 1 / precision), and a rotation mixes two of its slices.
    """
    before, rank, after = projection.shape
    slices, weights = np.empty((rank, before * after)), np.empty((rank, before * after))
    for i in range(before):
        for row in range(rank):
            for j in range(after):
                slices[row, i * after + j] = projection[i, row, j]
                weights[row, i * after + j] = precisions[i, row, j]
    n_offsets = rank // 2
    for turn in range(min(n_offsets, _MAX_OFFSETS)):
        offset = 1 + (turn if n_offsets <= _MAX_OFFSETS else int(n_offsets * rng.random()))
        for first in range(offset if 2 * offset == rank else rank):
            second = (first + offset) % rank
            along, across = _pull(slices, weights, first, second)
            angle = (atan2(across, along) + draw_angle(hypot(along, across), rng)) / 2
            _rotate(slices, first, second, angle)
            _rotate(frame, first, second, angle)
    for i in range(before):
        for row in range(rank):
            for j in range(after):
                projection[i, row, j] = slices[row, i * after + j]


@summing_kernel
def _pull(slices: Array, weights: Array, first: int, second: int) -> tuple[float, float]:
    """Return the coefficients of cos(2 angle) and sin(2 angle) in the log density."""
    along = across = 0.0
    for j in range(slices.shape[1]):
        a, b, contrast = slices[first, j], slices[second, j], weights[second, j] - weights[first, j]
        along += contrast * (a * a - b * b)
        across += contrast * a * b
    return along / 4, across / 2


@summing_kernel
def _rotate(rows: Array, first: int, second: int, angle: float) -> None:
    cosine, sine, a, b = cos(angle), sin(angle), rows[first], rows[second]
    for j in range(len(a)):
        a[j], b[j] = cosine * a[j] + sine * b[j], cosine * b[j] - sine * a[j]
