"""Which slices of a core stand out from what a fit would take from pure noise."""

from collections.abc import Iterator
from itertools import combinations
from math import inf, prod, sqrt
from typing import NamedTuple

import numpy as np

from sktucker._tensor.dimensions import attainable, n_parameters
from sktucker._tensor.hosvd import slice_energies
from sktucker._tensor.products import Array, Shape, sum_of_squares


def _last_slices(core: Array, shape: Shape) -> list[float]:
    """Compare each mode's last slice with the top squared singular value of unit noise."""
    return [
        energies[-1] / (sqrt(core.size / r) + sqrt(n - r + 1)) ** 2 if r > 1 else inf
        for energies, n, r in zip(slice_energies(core), shape, core.shape, strict=True)
    ]


def pruning_path(core: Array, shape: Shape) -> Iterator[Array]:
    """Yield a canonical core, and what is left as its weakest last slice is dropped in turn."""
    yield core
    while core.size > 1:
        core = np.delete(core, -1, axis=int(np.argmin(_last_slices(core, shape))))
        yield core


class _Candidate(NamedTuple):
    residual: float
    freedom: float
    # What a fit takes from unit noise beyond its parameters, since its directions seek it out.
    excess: float

    def beats(self, smaller: "_Candidate", n_cells: float) -> bool:
        """Tell whether the residual is below what noise alone would leave of the smaller one's."""
        margin = 2 * sqrt(max(smaller.freedom - self.freedom, 0))
        excess = max(self.excess - smaller.excess, 0) * self.freedom / n_cells
        left = self.freedom - excess - margin
        # Near saturation, the residual of pure noise falls as the square of its freedom.
        left = max(left, 0.02 * self.freedom**2 / smaller.freedom)
        return self.residual / left < smaller.residual / smaller.freedom


def largest_significant(core: Array, residual: float, shape: Shape, n_cells: float) -> Shape | None:
    """Return the largest rank on the pruning path that beats all below it and the zero array."""
    path, previous = [], core
    for pruned in pruning_path(core, shape):
        if pruned is not previous:
            mode = int(np.argmax(np.subtract(previous.shape, pruned.shape)))
            residual += sum_of_squares(previous.take(-1, axis=mode))
        previous, rank = pruned, pruned.shape
        freedom = n_cells - n_parameters(shape, rank)
        if freedom > _least_freedom(shape, rank) * n_cells and rank == attainable(rank):
            clear = min(_last_slices(pruned, shape)) > 1.1 * residual / freedom
            path.append((rank, clear, _Candidate(residual, freedom, _excess(shape, rank))))
    nothing = _Candidate(residual + sum_of_squares(previous), n_cells, 0.0)
    for index, (rank, clear, candidate) in enumerate(path):
        smaller = [nothing, *(entry[2] for entry in path[index + 1 :])]
        if clear and all(candidate.beats(other, n_cells) for other in smaller):
            return rank
    return None


def _least_freedom(shape: Shape, rank: Shape) -> float:
    """Return the fraction of the degrees of freedom that a rank must leave to the residual.

    Centring, a repeated sample or a column of totals makes a nearly full rank fit exactly,
    noise and all. Such a dependence usually lowers one mode alone.
    """
    if prod(shape) < 50:
        return 0.0
    return 1 / 2 if np.count_nonzero(np.less(rank, shape)) == 1 else 1 / 3


def _excess(shape: Shape, rank: Shape) -> float:
    """Estimate the excess from the cross terms of (sum of roots of each block's parameters) ** 2.

    That square, the squared Gaussian width, bounds what a fit takes from unit noise. Fits to
    simulated noise reach about half of the cross terms, or nearly all of one that dominates.
    """
    sizes = [prod(rank), *(r * (n - r) for n, r in zip(shape, rank, strict=True))]
    terms = [2 * sqrt(first * second) for first, second in combinations(sizes, 2)]
    return max(0.65 * sum(terms), 1.1 * max(terms))
