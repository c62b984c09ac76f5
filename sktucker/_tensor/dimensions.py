"""Which ranks exist, and how many parameters they have."""

from collections.abc import Sequence
from math import prod

from sktucker._tensor.products import Shape


def attainable(rank: Sequence[int]) -> Shape:
    """Lower any entry that exceeds the product of the others. At most one can."""
    return tuple(min(entry, prod(rank) // entry) for entry in rank)


def limited(rank: Sequence[int], limit: int) -> Shape:
    """Return the largest rank within this one that has no entry above a limit."""
    return attainable([min(entry, limit) for entry in rank])


def within(rank: Sequence[int], limits: Sequence[int]) -> Shape:
    """Return the largest rank within this one that has no entry above its own limit."""
    return attainable(list(map(min, rank, limits)))


def n_parameters(shape: Shape, rank: Shape) -> int:
    """Return the dimension of the set of arrays of a rank."""
    return prod(rank) + sum(r * (n - r) for n, r in zip(shape, rank, strict=True))


def is_saturated(shape: Shape, rank: Shape, n_observed: int) -> bool:
    """Tell whether a rank leaves no residual degrees of freedom."""
    return n_parameters(shape, rank) >= n_observed
