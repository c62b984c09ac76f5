"""How the residual sum of squares changes when each slice of a mode is multiplied by 1 + d.

Each function returns the gradient of half the residual sum of squares in d, its curvature, and its
coupling to the slice before.
"""

import numpy as np

from sktucker._compiled.kernels import summing_kernel
from sktucker._sampling.terms.grid import Grid
from sktucker._sampling.terms.series import Whitener, lag_products, whiten_row
from sktucker._tensor.products import Array


def by_slice(white: Array, grid: Grid, mode: int) -> Array:
    """Return them for |(1 + d) white|^2 / 2, where white is a matrix on a grid."""
    if mode == len(grid.shape) - 1:
        return np.outer([1.0, 1.0, 0.0], np.einsum("ij,ij->j", white, white))
    return np.outer([1.0, 1.0, 0.0], grid.row_sums(np.einsum("ij,ij->i", white, white), mode))


@summing_kernel
def shared_by_row(
    white: Array, shared: Array, weights: Array, diagonal: Array, below: Array
) -> Array:
    """Return them by row, for |white + d (white + the shared part, whitened)|^2 / 2."""
    terms, part = np.zeros((3, len(white))), np.empty(len(diagonal))
    for row in range(len(white)):
        whiten_row(shared[row], diagonal, below, part)
        gradient = curvature = 0.0
        for t in range(len(part)):
            divided = white[row, t] + weights[row] * part[t]
            gradient += divided * white[row, t]
            curvature += divided * divided
        terms[0, row], terms[1, row] = gradient, curvature
    return terms


def by_column(divided: Array, residual: Array, whitener: Whitener) -> Array:
    """Return them for |W (residual + d * divided)|^2 / 2, where d varies by column."""
    diagonal, coupling = whitener.precision
    squares, lagged = lag_products(divided, divided)
    same, back, forth = squares, lagged, lagged
    if divided is not residual:
        (same, back), forth = lag_products(divided, residual), lag_products(residual, divided)[1]
    gradients = diagonal * same + coupling * back
    gradients[:-1] += (coupling * forth)[1:]
    return np.array([gradients, diagonal * squares, coupling * lagged])
