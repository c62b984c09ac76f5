"""The factors' update on data that never change, which reads them once a sweep and not twice.

The data projected on one mode's factor serve every other mode. A sweep ends by projecting them on
a second mode's, to move the first, and hands that projection on: only rotations come between, and
they keep the factor's span. The two modes then trade places.
"""

from math import prod
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from sktucker._compiled.thread_pool import PART_CELLS
from sktucker._sampling.tucker.contractions import cheapest_order, times_matrix
from sktucker._sampling.tucker.factors import update_modes
from sktucker._sampling.tucker.state import State
from sktucker._tensor.products import Array, Shape

# Either projection must be so many times smaller than the data.
_LEAST_REDUCTION = 4


class CachedProjection(NamedTuple):
    """The data projected, along a mode, on an orthonormal basis of its factor's span."""

    mode: int
    basis: Array
    projected: Array

    @classmethod
    def of(cls, data: Array, mode: int, basis: Array) -> "CachedProjection":
        """Read the data."""
        return cls(mode, np.array(basis), times_matrix(data, basis.T, mode))

    def save(self) -> dict[str, Any]:
        """Return what `of` takes beside the data. These keys are part of the saved format."""
        return {"mode": self.mode, "basis": np.array(self.basis)}


def caching_pays(shape: Shape, rank: Shape) -> bool:
    """Tell whether reading the data is most of the work. A matrix would move one mode twice."""
    if prod(shape) <= PART_CELLS or len(shape) == 2:
        return False
    return all(_LEAST_REDUCTION * rank[k] <= shape[k] for k in cheapest_order(shape, rank)[:2])


def update_factors_cached(
    state: State, data: Array, cached: CachedProjection | None, reflect: bool, rng: Generator
) -> tuple[Array, CachedProjection]:
    """Move each factor as `update_factors` does. Returns the projected data, and the next cache."""
    first, second, *rest = cheapest_order(data.shape, state.core.shape)
    mode, basis, projected = cached or CachedProjection.of(data, first, state.factors[first])
    other = second if mode == first else first
    core = times_matrix(state.core, basis.T @ state.factors[mode], mode)
    update_modes(state, (*rest, other), projected, core, reflect, rng)
    cached = CachedProjection.of(data, other, state.factors[other])
    projected = cached.projected
    for k in rest:
        projected = times_matrix(projected, state.factors[k].T, k)
    return update_modes(state, (mode,), projected, state.core, reflect, rng), cached
