"""The update of each factor given the core."""

from functools import partial
from math import sqrt

import numpy as np
from numpy.random import Generator
from scipy.linalg.lapack import dsyev

from sktucker._compiled.kernels import Handle, handle, kernel, routine, summing_routine
from sktucker._sampling.laws.von_mises_fisher import draw_versine
from sktucker._sampling.tucker.state import State
from sktucker._sampling.vectors import inner
from sktucker._tensor.products import Array, unfold, visit_modes


def update_factors(state: State, data: Array, reflect: bool, rng: Generator) -> Array:
    """Move each factor under its matrix von Mises-Fisher law, and return the projected data."""
    return visit_modes(data, state.factors, partial(_update_factor, state, reflect, rng))


def _update_factor(
    state: State, reflect: bool, rng: Generator, mode: int, projected: Array
) -> Array:
    factor = state.factors[mode]
    if factor.shape[0] == factor.shape[1]:
        # The other columns fix each column of a square factor. Only rotations move it.
        return factor
    pull = unfold(state.core, mode) @ unfold(projected, mode).T
    pull /= state.noise_variance
    return move_frame(factor.T, pull, reflect, rng).T


def move_frame(frame: Array, pull: Array, reflect: bool, rng: Generator) -> Array:
    """Move orthonormal rows, leaving the density exp(sum(frame * pull)) invariant."""
    # In the basis where the pulls are orthogonal, the rows are nearly independent. The basis
    # does not depend on the frame, so the law is unchanged.
    _, basis, status = dsyev(np.dot(pull, pull.T))
    if status != 0:
        raise np.linalg.LinAlgError(
            f"LAPACK's dsyev failed with status {status} while a factor was drawn. Rescale the "
            "data, or lower the rank."
        )
    frame = np.dot(basis.T, frame)
    _update_rows(frame, np.dot(basis.T, pull), reflect, handle(rng))
    return np.dot(basis, frame)


@kernel
def _update_rows(frame: Array, pull: Array, reflect: bool, source: Handle) -> None:
    """Draw each row from its von Mises-Fisher law on the sphere orthogonal to the others.

    With ``reflect``, mirror it about its mean direction instead, which keeps its density.
    ``pull`` is overwritten.
    """
    rng = source.rng
    rank, size = frame.shape
    for row in range(rank):
        vector, direction = frame[row], pull[row]
        concentration = _orthonormalise(direction, frame, row)
        if concentration == 0:
            _combine(direction, 0.0, vector, 1.0)
        if reflect:
            _combine(vector, -1.0, direction, 2 * inner(vector, direction))
        else:
            versine = draw_versine(concentration, size - rank + 1, rng)
            for i in range(size):
                vector[i] = rng.standard_normal()
            _combine(vector, 1.0, direction, -inner(vector, direction))
            _orthonormalise(vector, frame, row)
            _combine(vector, sqrt(versine * (2 - versine)), direction, 1 - versine)
        # Without a second projection, rounding errors would compound from sweep to sweep.
        _orthonormalise(vector, frame, row)


@routine
def _orthonormalise(vector: Array, frame: Array, skip: int) -> float:
    """Project a vector off all rows but one, scale it to unit length, and return its length."""
    for row in range(len(frame)):
        if row != skip:
            _combine(vector, 1.0, frame[row], -inner(vector, frame[row]))
    length = sqrt(inner(vector, vector))
    if length > 0:
        for i in range(len(vector)):
            vector[i] /= length
    return length


@summing_routine
def _combine(target: Array, keep: float, other: Array, weight: float) -> None:
    """Set target to keep * target + weight * other."""
    for i in range(len(target)):
        target[i] = keep * target[i] + weight * other[i]
