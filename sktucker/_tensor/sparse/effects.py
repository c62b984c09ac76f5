"""Additive effects of an array that is never built: arrays that broadcast against it."""

from collections.abc import Sequence
from math import prod

import numpy as np

from sktucker._tensor.products import Array, Shape, sum_of_squares
from sktucker._tensor.sparse.cells import Cells

# By their modes, the intercept first and then the smallest terms. Empty if there is no intercept.
Effects = dict[Shape, Array]


def no_effects(shape: Shape, terms: Sequence[Shape] | None) -> Effects:
    """Return zeros for an intercept and some terms, or nothing if there is to be no intercept."""
    return {
        modes: np.zeros([size if mode in modes else 1 for mode, size in enumerate(shape)])
        for modes in ([] if terms is None else sorted([(), *terms], key=len))
    }


def effects_at(effects: Effects, cells: Cells) -> Array:
    """Return their sum at some cells."""
    return sum(map(cells.pick, effects.values()), np.zeros(len(cells)))


def average_within(array: Array, modes: Shape) -> Array:
    """Average over all other modes."""
    others = tuple(mode for mode in range(array.ndim) if mode not in modes)
    return np.asarray(array.mean(axis=others, keepdims=True))


def orthogonal_effects(effects: Effects) -> Effects:
    """Keep their sum, but have each average to zero over what it shares with those before it."""
    parts = dict(effects)
    for position, modes in enumerate(effects):
        for later in list(effects)[position + 1 :]:
            common = average_within(parts[later], modes)
            parts[modes], parts[later] = parts[modes] + common, parts[later] - common
    return parts


def effects_squares(effects: Effects, shape: Shape) -> float:
    """Return the sum of squares of their sum, over all cells."""
    parts = orthogonal_effects(effects).values()
    return sum(sum_of_squares(part) * (prod(shape) // part.size) for part in parts)


def summed_to(array: Array, factors: Sequence[Array]) -> list[Array]:
    """Return the factors that project an array as if it were broadcast."""
    return [
        factor if size == len(factor) else factor.sum(axis=0, keepdims=True)
        for factor, size in zip(factors, array.shape, strict=True)
    ]
