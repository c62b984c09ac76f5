"""Core-shaped arrays in compiled code, held flat so that one kernel serves any number of modes."""

import numpy as np

from sktucker._compiled.kernels import routine
from sktucker._tensor.products import Array


@routine
def core_variances(tau_squared: float, prior_eigenvalues: Array, rank: Array) -> Array:
    """Return each core entry's prior variance, relative to the noise variance."""
    n_entries = 1
    for size in rank:
        n_entries *= size
    variances, filled, first = np.empty(n_entries), 1, 0
    variances[0] = tau_squared
    for size in rank:
        # An outer product in place, from the back so that nothing is overwritten before use.
        for i in range(filled - 1, -1, -1):
            value = variances[i]
            for j in range(size):
                variances[np.uint64(i * size + j)] = value * prior_eigenvalues[np.uint64(first + j)]
        filled, first = filled * size, first + size
    return variances


@routine
def others_variances(prior_eigenvalues: Array, rank: Array, mode: int) -> Array:
    """Return the product of the other modes' prior eigenvalues, in the order of `rolled`."""
    later, sizes, first = np.empty(len(prior_eigenvalues)), np.empty(len(rank) - 1, np.int64), 0
    for k in range(len(rank)):
        first += rank[k] if k <= mode else 0
        if k != mode:
            sizes[(k - mode - 1) % len(rank)] = rank[k]
    for j in range(len(prior_eigenvalues)):
        later[j] = prior_eigenvalues[(first + j) % len(prior_eigenvalues)]
    return core_variances(1.0, later, sizes)


@routine
def rolled(slices: Array) -> Array:
    """Move the leading mode, whose slices are the rows, to the end. The result is flat."""
    size, length = slices.shape
    flat = np.empty(size * length)
    for j in range(length):
        for row in range(size):
            flat[np.uint64(j * size + row)] = slices[row, j]
    return flat


@routine
def gather(flat: Array, before: int, size: int) -> Array:
    """Copy out, as rows, the slices of a mode of ``size`` with ``before`` entries ahead of it."""
    after = len(flat) // (before * size)
    rows = np.empty((size, before * after))
    for i in range(before):
        for row in range(size):
            for j in range(after):
                rows[row, i * after + j] = flat[(i * size + row) * after + j]
    return rows


@routine
def scatter(rows: Array, before: int, flat: Array) -> None:
    """Write back what `gather` copied out."""
    size, after = len(rows), rows.shape[1] // before
    for i in range(before):
        for row in range(size):
            for j in range(after):
                flat[(i * size + row) * after + j] = rows[row, i * after + j]
