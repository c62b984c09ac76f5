"""The update of each factor given the core."""

from collections.abc import Iterator

import numpy as np
from numpy.random import Generator

from sktucker._compiled.kernels import Handle, handle, kernel, routine
from sktucker._compiled.skinny_products import multiply, padded
from sktucker._compiled.thread_pool import PART_CELLS
from sktucker._compiled.tiles import Strided, unlocked
from sktucker._sampling.tucker.contractions import (
    cheapest_order,
    contracted,
    first_column,
    flat,
    joined,
    split,
    times_matrix,
)
from sktucker._sampling.tucker.frame_rows import move_rows
from sktucker._sampling.tucker.state import State, as_arrays
from sktucker._tensor.products import Array, Shape

# What a prior adds to the last factor's natural parameter, with a row for each component.
UNIFORM = np.empty((0, 0))


def update_factors(
    state: State, data: Array, reflect: bool, rng: Generator, last_prior: Array = UNIFORM
) -> Array:
    """Move each factor under its matrix von Mises-Fisher law, and return the projected data."""
    for modes, partial in _partial_projections(data, state.factors, state.core.shape):
        projection = update_modes(state, modes, partial, state.core, reflect, rng, last_prior)
    return projection


def update_modes(
    state: State,
    modes: Shape,
    partial: Array,
    core: Array,
    reflect: bool,
    rng: Generator,
    last_prior: Array = UNIFORM,
) -> Array:
    """Move some modes, given the data and the core in the same bases along all the others."""
    columns = joined(state.factors)
    sizes = as_arrays(tuple(map(len, state.factors)), core.shape, modes)
    inputs = flat(partial), (core / state.noise_variance).ravel()
    projection = _update_modes(
        *inputs, columns, sizes, np.ascontiguousarray(last_prior), reflect, handle(rng)
    )
    state.factors[:] = split(columns, state.factors)
    return projection.reshape(core.shape)


def _partial_projections(
    data: Array, factors: list[Array], rank: Shape
) -> Iterator[tuple[Shape, Array]]:
    """Yield groups of modes, each with the data projected on the others' latest factors."""
    order = cheapest_order(data.shape, rank)
    if data.size <= PART_CELLS and data.dtype == np.float64:
        yield order, data
    else:
        for group in order[:1], order[1:]:
            partial = data
            for mode in (mode for mode in order if mode not in group):
                partial = times_matrix(partial, factors[mode].T, mode)
            yield group, partial


@kernel
def _update_modes(
    array: Array,
    core: Array,
    columns: Array,
    sizes: tuple[Array, ...],
    last_prior: Array,
    reflect: bool,
    source: Handle,
) -> Array:
    """Move some modes' factors in turn, projecting the array on each as it is done.

    The array is projected on the other modes already, and is read twice however many are left.
    ``core`` is over the noise variance.
    """
    (shape, rank, modes), done = sizes, unlocked(array)
    now = rank.copy()
    for mode in modes:
        now[mode] = shape[mode]
    for step, mode in enumerate(modes):
        frame = Strided(columns, first_column(shape, rank, mode), shape[mode], 1)
        # The other columns fix each column of a square factor. Only rotations move it.
        if rank[mode] < shape[mode]:
            partial, own = done, now.copy()
            for k in modes[step + 1 :]:
                later = Strided(columns, first_column(shape, rank, k), shape[k], 1)
                partial = contracted(partial, own, k, later, rank[k])
            natural = _natural_parameter(partial, core, rank, mode, shape[mode])
            for i in range(len(last_prior) if mode == len(rank) - 1 else 0):
                for t in range(shape[mode]):
                    natural[i, t] += last_prior[i, t]
            move_rows(frame, natural, reflect, source.rng)
        done = contracted(done, now, mode, frame, rank[mode])
    return done


@routine
def _natural_parameter(partial: Array, core: Array, rank: Array, mode: int, size: int) -> Array:
    """Return each slice of the core times each of the projected data, in padded rows."""
    after = 1
    for k in range(mode + 1, len(rank)):
        after *= rank[k]
    depth, width = len(core) // rank[mode], padded(size)
    slices = Strided(_fibres(core, rank[mode], after, rank[mode]), 0, 1, rank[mode])
    fibres, natural = (
        Strided(_fibres(partial, size, after, width), 0, width, 1),
        np.empty(rank[mode] * width),
    )
    multiply(slices, fibres, Strided(natural, 0, width, 1), rank[mode], depth, width)
    return natural.reshape(rank[mode], width)


@routine
def _fibres(array: Array, size: int, after: int, width: int) -> Array:
    """Copy out a mode's fibres, each padded with zeros to a width."""
    before = len(array) // (size * after)
    rows = np.zeros(before * after * width)
    for i in range(before):
        for k in range(size):
            source, target = (i * size + k) * after, i * after * width + k
            for j in range(after):
                rows[np.uint64(target + j * width)] = array[np.uint64(source + j)]
    return rows
