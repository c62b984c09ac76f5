"""The normal equations of a core, given its factors and a list of cells."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from sktucker._plan import expanding_pays
from sktucker._tensor.products import Array, expand, project
from sktucker._tensor.sparse.cells import Cells
from sktucker._tensor.sparse.products import projected


def slice_weights(cells: Cells, weights: Array | float) -> list[Array]:
    """Return the total weight of the cells in each slice, by mode."""
    return [cells.sums(weights, (mode,)).ravel() for mode in range(len(cells.shape))]


def mode_grams(factors: Sequence[Array], weights: Sequence[Array]) -> list[Array]:
    """Return matrices whose Kronecker product is the core's Gram matrix, if weights factorise."""
    correction = weights[0].sum() ** (1 / len(weights) - 1)
    return [(own.T * (correction * w)) @ own for own, w in zip(factors, weights, strict=True)]


class CoreScaling(NamedTuple):
    """A matrix T for which T T' inverts a Kronecker Gram matrix plus the prior's precision."""

    turns: list[Array]
    scales: Array

    @classmethod
    def of(
        cls, grams: Sequence[Array], prior_eigenvalues: Sequence[Array], size: float
    ) -> "CoreScaling":
        """Take an entry's prior variance as ``size`` times a prior eigenvalue from each mode."""
        turns, spectra = [], []
        for gram, own in zip(grams, prior_eigenvalues, strict=True):
            roots = np.sqrt(own)[:, np.newaxis]
            values, vectors = np.linalg.eigh(roots * gram * roots.T)
            turns.append(roots * vectors)
            spectra.append(np.maximum(values, 1e-15 * values[-1]))
        return cls(turns, (reduce(np.multiply.outer, spectra) + 1 / size) ** -0.5)

    def colour(self, white: Array) -> Array:
        """Multiply by T."""
        return expand(self.scales * white.reshape(self.scales.shape), self.turns)

    def whiten(self, natural: Array) -> Array:
        """Multiply by T'."""
        return np.ravel(self.scales * project(natural, self.turns, range(natural.ndim)))


def gram_product(factors: Sequence[Array], cells: Cells) -> Callable[[Array], Array]:
    """Return a function that expands a core at the cells alone, and projects that back."""
    if not expanding_pays(cells.shape, len(cells), tuple(own.shape[1] for own in factors)):
        return lambda core: -projected(factors, cells, None, core)
    modes = tuple(range(len(factors)))
    is_listed = cells.sums(1.0, modes)

    def by_whole_array(core: Array) -> Array:
        array = expand(core, factors)
        array *= is_listed
        return project(array, factors, modes)

    return by_whole_array


def solve_core(
    factors: Sequence[Array],
    cells: Cells,
    scaling: CoreScaling,
    precisions: Array | float,
    natural: Array,
    *,
    error: float,
    fraction: float,
    max_iter: int,
) -> Array:
    """Solve (Gram matrix + diagonal precisions) step = natural, by conjugate gradients.

    It stops when the error, in units of the noise, is under ``error`` or ``fraction`` of the step.
    """
    times_gram = gram_product(factors, cells)

    def multiply(white: Array) -> Array:
        step = scaling.colour(white)
        return scaling.whiten(precisions * step + times_gram(step))

    operator = LinearOperator((natural.size, natural.size), multiply, dtype=float)
    white = cg(operator, scaling.whiten(natural), rtol=fraction, atol=error, maxiter=max_iter)[0]
    return scaling.colour(white)
