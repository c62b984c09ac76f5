"""One factor out of its orthonormal frame, for moves that would break it.

Draw R as the Bartlett factor of a Wishart(n, I), and set X = U R and G = R^-1 S. Then X is
standard normal a priori, and the density of (X, G) is N(X) w(X' X), where the weight w is
p(R G) |R|^q for the Cholesky factor R of X' X, and q is the product of the other ranks. A move
changes X with G held, and the factor and the core are read back by Gram-Schmidt.

Components are taken in order of falling prior eigenvalue. A large one then never leaks into a small
one, whose prior would refuse it.
"""

from math import prod, sqrt
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from sktucker._compiled.kernels import Handle, handle, summing_kernel
from sktucker._sampling.tucker.slices import core_variances, gather, scatter
from sktucker._sampling.tucker.state import State
from sktucker._sampling.tucker.weight import Weight
from sktucker._sampling.vectors import add_multiple, assign_multiple, inner
from sktucker._tensor.products import Array, expand


class Frame(NamedTuple):
    """A mode's free parameters. Rows are components, in the order ``order``."""

    mode: int
    order: Array
    # X', and G.
    free: Array
    slices: Array
    weight: Weight


def open_frame(state: State, mode: int, rng: Generator) -> Frame:
    """Return a mode's free parameters."""
    first = sum(state.core.shape[:mode])
    prior_eigenvalues = state.prior_eigenvalues[first : first + state.core.shape[mode]]
    order = (-prior_eigenvalues).argsort(kind="stable")
    free = np.ascontiguousarray(state.factors[mode].T[order])
    slices, energy = _open(free, state.core.ravel(), mode, order, *state.core_prior(), handle(rng))
    return Frame(
        mode, order, free, slices, Weight(energy, prior_eigenvalues[order], slices.shape[1])
    )


def close_frame(state: State, frame: Frame, free: Array) -> None:
    """Set the factor and the core from a new X', which is overwritten."""
    core, free = np.empty(state.core.shape), np.ascontiguousarray(free)
    before = prod(core.shape[: frame.mode])
    _close(free, frame.slices, frame.order, before, core.reshape(-1))
    state.core, state.factors[frame.mode] = core, free[frame.order.argsort()].T


def frame_patterns(frame: Frame, factors: list[Array]) -> Array:
    """Return, stacked, the slice of the array that each column of X multiplies."""
    others = [factor for mode, factor in enumerate(factors) if mode != frame.mode]
    core = frame.slices.reshape(len(frame.slices), *(factor.shape[1] for factor in others))
    return expand(core, [np.eye(len(core)), *others], range(1, core.ndim))


@summing_kernel
def _open(
    free: Array,
    core: Array,
    mode: int,
    order: Array,
    noise_variance: float,
    tau_squared: float,
    prior_eigenvalues: Array,
    rank: Array,
    source: Handle,
) -> tuple[Array, Array]:
    """Turn U' into X' in place. Returns G, and its energy."""
    (size, length), before, first = free.shape, 1, 0
    for k in range(mode):
        before, first = before * rank[k], first + rank[k]
    rows = gather(core, before, size)
    variances = gather(
        core_variances(noise_variance * tau_squared, prior_eigenvalues, rank), before, size
    )[0]
    slices, energy = np.empty(rows.shape), np.empty((size, size))
    root = np.zeros((size, size))
    for i in range(size - 1, -1, -1):
        root[i, i] = sqrt(2 * source.rng.standard_gamma((length - i) / 2))
        assign_multiple(slices[i], rows[order[i]], 1 / root[i, i])
        for j in range(i + 1, size):
            root[i, j] = source.rng.standard_normal()
            add_multiple(slices[i], slices[j], -root[i, j] / root[i, i])
    for j in range(size - 1, -1, -1):
        assign_multiple(free[j], free[j], root[j, j])
        for i in range(j):
            add_multiple(free[j], free[i], root[i, j])
    weighted = np.empty(len(variances))
    for i in range(size):
        for column in range(len(variances)):
            weighted[column] = slices[i, column] * prior_eigenvalues[first] / variances[column]
        for j in range(i + 1):
            energy[i, j] = energy[j, i] = inner(weighted, slices[j])
    return slices, energy


@summing_kernel
def _close(free: Array, slices: Array, order: Array, before: int, core: Array) -> None:
    """Orthonormalise X' in place, and write R G into the core."""
    rows = np.zeros(slices.shape)
    for j in range(len(free)):
        # A second pass keeps the rows orthogonal however nearly dependent they were.
        for _ in range(2):
            for i in range(j):
                overlap = inner(free[i], free[j])
                add_multiple(free[j], free[i], -overlap)
                add_multiple(rows[order[i]], slices[j], overlap)
        length = sqrt(inner(free[j], free[j]))
        assign_multiple(free[j], free[j], 1 / length)
        add_multiple(rows[order[j]], slices[j], length)
    scatter(rows, before, core)
