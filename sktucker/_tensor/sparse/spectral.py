"""Further columns for the factors, from the leading singular vectors of sparse unfoldings."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csc_array

from sktucker._tensor.hosvd import fixed_generator
from sktucker._tensor.products import Array, Shape
from sktucker._tensor.sparse.cells import Cells

_N_STEPS, _OVERSAMPLING = 8, 4
_LEAST_PAIRS_A_ROW = 20


class Unfoldings:
    """Where each cell lies in each mode's unfolding, of which empty columns are left out.

    If the cells are ``sampled`` from a whole array, a cell's square says nothing of that array,
    and a large value would draw a vector to its own row.
    """

    def __init__(self, cells: Cells, sampled: bool) -> None:
        self._cells, self._sampled = cells, sampled
        self._columns = [_columns(cells, mode, sampled) for mode in range(len(cells.shape))]

    def widened(self, factors: Sequence[Array], values: Array, rank: Shape) -> list[Array]:
        """Return orthonormal factors of a rank, whose first columns span those given."""
        if self._sampled:
            reach = 2 * np.sqrt(np.mean(values**2))
            values = values.clip(-reach, reach)
        wider = []
        for mode, (factor, columns) in enumerate(zip(factors, self._columns, strict=True)):
            if rank[mode] > factor.shape[1]:
                kept, shape = columns >= 0, (len(factor), int(columns.max(initial=0)) + 1)
                rows = self._cells.coords[mode, kept].astype(np.int32)
                matrix = csc_array((values[kept], (rows, columns[kept])), shape=shape)
                own = matrix.power(2).sum(axis=1) * self._sampled
                factor = np.hstack([factor, _further_columns(matrix, own, factor, rank[mode])])
            wider.append(factor)
        return wider


def _columns(cells: Cells, mode: int, sampled: bool) -> Array:
    """Number the cells' columns, or give -1 to a sampled cell that is alone in its own.

    Rows are compared only where they share a column. If a sample has too few such pairs of cells,
    the shortest modes are summed over.
    """
    others = sorted(set(range(len(cells.shape))) - {mode}, key=cells.shape.__getitem__)
    while True:
        _, columns, counts = np.unique(cells.flat(others), return_inverse=True, return_counts=True)
        enough = counts @ (counts - 1) >= _LEAST_PAIRS_A_ROW * cells.shape[mode]
        if enough or not sampled or len(others) == 1:
            used = counts > sampled
            return np.where(used, np.cumsum(used) - 1, -1).astype(np.int32)[columns]
        others = others[1:]


def _further_columns(matrix: csc_array, diagonal: Array, known: Array, rank: int) -> Array:
    """Find the leading eigenvectors of matrix matrix' less a diagonal, outside known columns."""
    size, n_known = known.shape
    image = fixed_generator().standard_normal((size, min(rank + _OVERSAMPLING, size) - n_known))
    for _ in range(_N_STEPS):
        vectors = np.linalg.qr(np.hstack([known, image]))[0][:, n_known:]
        image = matrix @ (matrix.T @ vectors) - diagonal[:, np.newaxis] * vectors
    turn = np.linalg.eigh(vectors.T @ image)[1]
    return np.asarray(vectors @ turn[:, ::-1][:, : rank - n_known])
