"""The move of orthonormal rows under a matrix von Mises-Fisher law."""

from math import sqrt

import numpy as np
from numpy.random import Generator

from sktucker._compiled.eigenvectors import find_eigenvectors
from sktucker._compiled.kernels import Handle, bare_routine, handle, kernel, routine
from sktucker._compiled.skinny_products import multiply, padded
from sktucker._compiled.tiles import Strided
from sktucker._sampling.laws.von_mises_fisher import draw_versine
from sktucker._tensor.products import Array

_FAILED = (
    "LAPACK's dsyevd failed while a factor was drawn, as it does if a draw has overflowed. Rescale "
    "the data, or lower the rank."
)


def move_frame(frame: Array, natural: Array, reflect: bool, rng: Generator) -> Array:
    """Return orthonormal rows after a move that keeps the density exp(sum(frame * natural))."""
    (rank, size), moved = frame.shape, frame.flatten()
    wide = np.zeros((rank, padded(size)))
    wide[:, :size] = natural
    _move_frame(moved, size, wide, reflect, handle(rng))
    return moved.reshape(rank, size)


@kernel
def _move_frame(frame: Array, size: int, natural: Array, reflect: bool, source: Handle) -> None:
    move_rows(Strided(frame, 0, size, 1), natural, reflect, source.rng)


@routine
def move_rows(frame: Strided, natural: Array, reflect: bool, rng: Generator) -> None:
    """Do so in place. ``natural`` is padded with zeros to whole tiles, and is overwritten."""
    (rank, width), size = natural.shape, frame.down
    # In the basis where the natural parameters are orthogonal, the rows are nearly independent. The
    # basis does not depend on the frame, so the law is unchanged.
    basis = np.empty(rank * rank)
    for a in range(rank):
        for b in range(a + 1):
            basis[a * rank + b] = basis[b * rank + a] = _inner(natural, a, natural, b)
    if not find_eigenvectors(basis, rank):
        raise FloatingPointError(_FAILED)
    rows, naturals, turn = natural.ravel(), np.empty(rank * width), Strided(basis, 0, rank, 1)
    turned = np.empty(rank * width)
    plain, moved = Strided(rows, 0, width, 1), Strided(turned, 0, width, 1)
    multiply(turn, plain, Strided(naturals, 0, width, 1), rank, rank, width)
    for row in range(rank):
        for i in range(size):
            natural[row, i] = frame.values[np.uint64(frame.start + row * size + i)]
    multiply(turn, plain, moved, rank, rank, width)
    _update_rows(turned.reshape(rank, width), naturals.reshape(rank, width), size, reflect, rng)
    multiply(Strided(basis, 0, 1, rank), moved, plain, rank, rank, width)
    for row in range(rank):
        for i in range(size):
            frame.values[np.uint64(frame.start + row * size + i)] = natural[row, i]


@routine
def _update_rows(frame: Array, natural: Array, size: int, reflect: bool, rng: Generator) -> None:
    """Draw each row from its von Mises-Fisher law on the sphere orthogonal to the others.

    With ``reflect``, mirror it about its mean direction instead, which keeps its density.
    """
    # The row is moved in an array of its own, since loops over one array do not vectorise.
    new = np.zeros((1, frame.shape[1]))
    for row in range(len(frame)):
        concentration = _orthonormalise(natural, row, frame, row)
        if concentration == 0:
            _combine(natural, row, 0.0, frame, row, 1.0)
        if reflect:
            _combine(new, 0, 0.0, frame, row, -1.0)
            _combine(new, 0, 1.0, natural, row, 2 * _inner(frame, row, natural, row))
        else:
            versine = draw_versine(concentration, size - len(frame) + 1, rng)
            for i in range(size):
                new[0, i] = rng.standard_normal()
            _combine(new, 0, 1.0, natural, row, -_inner(new, 0, natural, row))
            _orthonormalise(new, 0, frame, row)
            _combine(new, 0, sqrt(versine * (2 - versine)), natural, row, 1 - versine)
        # Without a second projection, rounding errors would compound from sweep to sweep.
        _orthonormalise(new, 0, frame, row)
        _combine(frame, row, 0.0, new, 0, 1.0)


@bare_routine
def _orthonormalise(rows: Array, row: int, frame: Array, skipped: int) -> float:
    """Project a row off all of the frame's but one, scale it to 1, and return its length."""
    last, weight = 0, 0.0
    for other in range(len(frame)):
        if other != skipped:
            # One pass takes off the last projection, and finds the next.
            total = 0.0
            for i in range(frame.shape[1]):
                value = rows[row, i] - weight * frame[last, i]
                rows[row, i], total = value, total + value * frame[other, i]
            last, weight = other, total
    square = 0.0
    for i in range(frame.shape[1]):
        rows[row, i] -= weight * frame[last, i]
        square += rows[row, i] * rows[row, i]
    scale = 1 / sqrt(square) if square > 0 else 0.0
    for i in range(frame.shape[1]):
        rows[row, i] *= scale
    return sqrt(square)


@bare_routine
def _inner(first: Array, a: int, second: Array, b: int) -> float:
    total = 0.0
    for i in range(first.shape[1]):
        total += first[a, i] * second[b, i]
    return total


@bare_routine
def _combine(target: Array, a: int, keep: float, other: Array, b: int, weight: float) -> None:
    """Set a row to keep * itself + weight * another."""
    for i in range(target.shape[1]):
        target[a, i] = keep * target[a, i] + weight * other[b, i]
