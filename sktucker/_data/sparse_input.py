"""Sparse arrays of SciPy and of pydata's sparse, as lists of cells."""

from math import isnan, prod
from typing import Any

from scipy import sparse

from sktucker import _plan
from sktucker._data.floats import check_dtype
from sktucker._data.limits import MAX_CELLS, check_stored
from sktucker._data.optional import is_instance
from sktucker._tensor.sparse.array import SparseArray
from sktucker._tensor.sparse.cells import Cells


def stays_sparse(X: Any) -> bool:
    """Tell whether X is a sparse array, of zeros or of missing cells, that is best held as such."""
    if not sparse.issparse(X) and not is_instance(X, "sparse", "SparseArray"):
        return False
    fill, size = getattr(X, "fill_value", 0), prod(map(int, X.shape))
    if X.dtype.kind not in "biuf" or not (fill == 0 or isnan(fill)) or len(X.shape) < 2:
        return False
    return size > MAX_CELLS or _plan.stays_sparse(size, X.nnz)


def as_sparse(X: Any, name: str) -> SparseArray:
    """Copy the stored cells as float64."""
    check_dtype(X.dtype, name)
    shape = tuple(map(int, X.shape))
    check_stored(shape, X.nnz)
    if not sparse.issparse(X):
        X = X.asformat("coo")
        return SparseArray.of(Cells.of(shape, X.coords), X.data.astype(float), float(X.fill_value))
    # SciPy adds up the entries of a repeated cell in their own dtype, so True and True is True.
    X = X.tocoo(copy=True)
    X.sum_duplicates()
    return SparseArray.of(Cells.of(shape, X.coords), X.data.astype(float), 0.0)
