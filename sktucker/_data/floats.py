"""Unlabelled array-likes as floats, with NaN wherever a mask or a marker says "missing"."""

import sys
from typing import Any

import numpy as np
from scipy import sparse

from sktucker._data.optional import is_instance
from sktucker._tensor.chunked import Chunked
from sktucker._tensor.products import Array
from sktucker._tensor.sparse.array import SparseArray


def as_floats(X: Any, name: str) -> Array:
    """Convert real numbers to C-ordered float64, copying only if their type or layout differs."""
    if sparse.issparse(X):
        check_dtype(X.dtype, name)
        # SciPy cannot make a dense array of half precision.
        X = (X.astype(np.float64) if X.dtype.kind == "f" else X).toarray()
    elif isinstance(X, SparseArray):
        X = X.toarray()
    elif isinstance(X, Chunked):
        X = X.gathered()
    elif hasattr(X, "__dask_graph__"):
        # Dask's own conversion drops the masks of its chunks.
        X = X.compute()
    if is_instance(X, "sparse", "SparseArray"):
        X = X.todense()
    try:
        # A netCDF variable converts to a masked array, which asarray would strip.
        values = np.asanyarray(X)
    except ValueError as error:
        raise not_rectangular(name) from error
    check_dtype(values.dtype, name)
    if np.any(mask := getattr(values, "mask", False)):
        values = np.where(np.asarray(mask), np.nan, np.asarray(values))
    if values.dtype.kind == "O":
        values = _without_markers(np.asarray(values), name)
    try:
        return np.asarray(values, dtype=np.float64, order="C")
    except ValueError as error:
        raise ValueError(
            f"{name} must hold numbers, with NaN for missing cells: {error}"
        ) from error


def _without_markers(objects: Array, name: str) -> Array:
    kinds = set(map(type, objects.flat))
    for kind in kinds:
        # NumPy would read its own dates as counts of days.
        if hasattr(kind, "isoformat") or hasattr(kind, "total_seconds") or kind in _NUMPY_TIMES:
            raise ValueError(f"{name} must hold numbers, but it holds {kind.__name__} objects.")
    if type(np.ma.masked) in kinds:
        masked = np.reshape([item is np.ma.masked for item in objects.flat], objects.shape)
        objects = np.where(masked, np.nan, objects)
    if pandas := sys.modules.get("pandas"):
        objects = np.where(pandas.isna(objects), np.nan, objects)
    return objects


_NUMPY_TIMES = np.datetime64, np.timedelta64


def check_dtype(dtype: Any, name: str) -> None:
    """Require a dtype that can hold real numbers."""
    if dtype.kind == "c":
        raise ValueError(f"Complex data not supported: {name} must hold real numbers.")
    if dtype.kind not in "biufO":
        raise ValueError(f"{name} must hold numbers, but its dtype is {dtype}.")


def not_rectangular(name: str) -> ValueError:
    """Return the error for ragged input."""
    return ValueError(f"{name} is not a rectangular array: its parts differ in shape.")
