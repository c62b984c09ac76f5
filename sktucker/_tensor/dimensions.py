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


def with_spare(rank: Shape, n_spare: int, shape: Shape) -> Shape:
    """Return a rank with so many more components in each mode, as far as the shape allows."""
    return within([entry + n_spare for entry in rank], shape)


def stages_below(rank: Shape, above: int = 0) -> list[Shape]:
    """List the ranks through which a start grows: at most 1, 2, 4 and so on in each mode.

    Starting at the whole rank, weak components would lock on to the errors of strong ones, or of a
    crude fill. Stages of at most ``above`` components are left out.
    """
    powers = range(above.bit_length(), (max(rank) - 1).bit_length())
    return [limited(rank, 2**power) for power in powers]


def n_parameters(shape: Shape, rank: Shape) -> int:
    """Return the dimension of the set of arrays of a rank."""
    return prod(rank) + sum(r * (n - r) for n, r in zip(shape, rank, strict=True))


def is_saturated(shape: Shape, rank: Shape, n_observed: int) -> bool:
    """Tell whether a rank leaves no residual degrees of freedom."""
    return n_parameters(shape, rank) >= n_observed
