"""Leading singular subspaces, the truncated higher-order SVD, and the canonical Tucker form."""

from typing import Any

import numpy as np
from numpy.random import Generator

from sktucker._tensor.products import (
    Array,
    Shape,
    Tucker,
    contraction_order,
    mode_product,
    unfold,
)
from sktucker._tensor.widened import gram, times

# A Gram matrix squares the condition number. Below this ratio of its eigenvalues, the smallest
# kept direction has lost too many digits.
_WIDEST_SPECTRUM = 1e-10
# Past this size a Gram matrix and its eigenvectors cost more than subspace iteration.
_LARGEST_GRAM = 512
_FOLD = 8


def fixed_generator() -> Generator:
    """Return the same stream every time, for results that no seed should change."""
    # Users hide cells with small seeds, and ours must not be the same cells.
    return np.random.default_rng(0x7C3E_91A5_D204_6B8F)


def orthonormal_frame(matrix: Array) -> Array:
    """Return the columns after Gram-Schmidt: the Q of a QR whose R has a positive diagonal."""
    basis, triangle = np.linalg.qr(matrix)
    return basis * np.copysign(1.0, np.diag(triangle))


def leading_vectors(matrix: Array, rank: int, rng: Generator) -> Array:
    """Return an orthonormal basis of a matrix's leading left singular subspace."""
    n_rows, n_columns = matrix.shape
    if min(n_rows, n_columns) > max(_LARGEST_GRAM, 8 * rank):
        sketch = refine_vectors(matrix, rng.standard_normal((n_rows, 2 * rank + 10)), n_steps=4)
        return sketch @ leading_vectors(times(matrix.T, sketch).T, rank, rng)
    if n_columns < rank:
        padding = rng.standard_normal((n_rows, rank - n_columns))
        return np.linalg.qr(np.hstack([matrix, padding]))[0]
    wide = n_rows <= n_columns
    values, vectors = np.linalg.eigh(gram(matrix if wide else matrix.T))
    if values[-rank] > _WIDEST_SPECTRUM * values[-1]:
        vectors = np.ascontiguousarray(vectors[:, : -rank - 1 : -1])
        return vectors if wide else np.linalg.qr(times(matrix, vectors))[0]
    return np.ascontiguousarray(_left_svd(matrix)[0][:, :rank])


def _rough_vectors(matrix: Array, rank: int, rng: Generator) -> Array:
    """Return a start for the leading subspace, from folded columns if those show it clearly.

    Random sums of columns keep the column space and the fraction of noise, and make the Gram
    matrix cheaper.
    """
    n_rows, n_columns = matrix.shape
    width = n_columns // _FOLD
    if 2 * rank < n_rows and 64 <= n_rows <= _LARGEST_GRAM and width >= 8 * n_rows:
        # The weights need only be generic. Fixing them keeps the fit free of the seed.
        weights, whole = np.cos(np.arange(1, _FOLD + 1) ** 2).astype(matrix.dtype), _FOLD * width
        if matrix.flags.f_contiguous:
            folded = (weights @ matrix.T[:whole].reshape(_FOLD, -1)).reshape(width, n_rows).T
        else:
            folded = weights @ matrix[:, :whole].reshape(n_rows, _FOLD, width)
        values, vectors = np.linalg.eigh(gram(folded) + gram(matrix[:, whole:]))
        if values[-rank] > max(3 * np.median(values), _WIDEST_SPECTRUM * values[-1]):
            return np.ascontiguousarray(vectors[:, : -rank - 1 : -1])
    return leading_vectors(matrix, rank, rng)


def _left_svd(matrix: Array) -> tuple[Array, Array]:
    """Return left singular vectors and singular values, without long right vectors."""
    n_rows, n_columns = matrix.shape
    if n_columns > 2 * n_rows:
        # Triangularise a block of columns at a time, so that the data are never copied whole.
        triangle: Any = np.empty((0, n_rows))
        step = max(8 * n_rows, 4096)
        for start in range(0, n_columns, step):
            stacked = np.vstack([triangle, matrix[:, start : start + step].T])
            triangle = np.linalg.qr(stacked, mode="r")
        matrix = triangle.T
    vectors, values, _ = np.linalg.svd(np.asarray(matrix, float), full_matrices=False)
    return vectors, values


def refine_vectors(matrix: Array, vectors: Array, n_steps: int) -> Array:
    """Move a basis towards the leading left singular subspace, by subspace iteration."""
    for _ in range(n_steps):
        right = times(matrix.T, vectors)
        right /= np.abs(right).max() or 1.0
        vectors = np.linalg.qr(times(matrix, right))[0]
    return vectors


def truncated_hosvd(array: Array, rank: Shape, rng: Generator, *, rough: bool = False) -> Tucker:
    """Compress one mode after another, each from the array as compressed so far.

    With ``rough``, the first and dearest mode may be approximate, for an iteration to mend.
    """
    factors: dict[int, Array] = {}
    for mode in contraction_order(array.shape, rank, range(array.ndim)):
        if rank[mode] == array.shape[mode]:
            factors[mode] = np.eye(rank[mode])
        else:
            find = _rough_vectors if rough and not factors else leading_vectors
            factors[mode] = find(unfold(array, mode), rank[mode], rng)
            array = mode_product(array, factors[mode].T, mode)
    return Tucker(np.asarray(array, float), [factors[mode] for mode in range(array.ndim)])


def canonical_form(tucker: Tucker) -> Tucker:
    """Rotate to orthogonal core slices of falling norm, with each column's largest entry > 0."""
    core, factors = tucker.core, []
    for mode, factor in enumerate(tucker.factors):
        rotation = _left_svd(unfold(core, mode))[0]
        factor = factor @ rotation
        signs = column_signs(factor)
        factors.append(factor * signs)
        core = mode_product(core, (rotation * signs).T, mode)
    return Tucker(core, factors)


def column_signs(factor: Array) -> Array:
    """Return the sign of each column's largest entry."""
    # Entries that tie but for rounding must not decide the sign: take the first of them.
    size = np.abs(factor)
    largest = np.argmax(size >= (1 - 1e-9) * size.max(axis=0), axis=0)
    return np.asarray(np.sign(factor[largest, np.arange(factor.shape[1])]))


def slice_energies(core: Array) -> list[Array]:
    """Return each slice's sum of squares, by mode: the eigenvalues, for a canonical core."""
    squares = core**2
    return [unfold(squares, mode).sum(axis=1) for mode in range(core.ndim)]
