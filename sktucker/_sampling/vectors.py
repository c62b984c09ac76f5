"""Vector arithmetic for compiled code, without temporary arrays."""

from sktucker._compiled.kernels import bare_routine
from sktucker._tensor.products import Array


@bare_routine
def inner(first: Array, second: Array) -> float:
    """Return the inner product."""
    total = 0.0
    for i in range(len(first)):
        total += first[i] * second[i]
    return total


@bare_routine
def add_multiple(target: Array, other: Array, multiple: float) -> None:
    """Add a multiple of one vector to another."""
    for i in range(len(target)):
        target[i] += multiple * other[i]


@bare_routine
def assign_multiple(target: Array, other: Array, multiple: float) -> None:
    """Set one vector to a multiple of another."""
    for i in range(len(target)):
        target[i] = multiple * other[i]
