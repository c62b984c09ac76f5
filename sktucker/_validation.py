"""The boundary: whatever a user passes becomes a C-ordered float64 array, with NaN for missing."""

import hashlib
import sys
from math import isfinite, prod
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from sktucker._labels import Labels
from sktucker._optional import is_instance
from sktucker._parameters import check_cell_count, check_shape, describe_mode
from sktucker._tensor.products import Array, Shape, blocks, sum_of_squares

# Within this range of magnitudes, sums of squares and small variances all fit in a float.
_SMALLEST, _LARGEST = 1e-140, 1e140


class Data(NamedTuple):
    """A checked array. ``values`` may be the user's own memory, and is never written to."""

    values: Array
    # None if no cell is missing.
    missing: Array | None
    labels: Labels

    @property
    def n_observed(self) -> int:
        return self.values.size - (0 if self.missing is None else int(self.missing.sum()))


def as_float_array(X: Any, name: str = "X") -> Array:
    """Convert an array-like of real numbers, copying only if its type or layout differs."""
    if isinstance(X, list | tuple) and any(np.ma.isMaskedArray(item) for item in X):
        X = np.ma.stack(X)
    check_cell_count(getattr(X, "shape", ()))
    if sparse.issparse(X):
        _check_dtype(X.dtype, name)
        X = X.astype(np.float64).toarray()
    elif is_instance(X, "pandas", "DataFrame"):
        X = _table_values(X, name)
    try:
        values = np.asarray(X)
    except ValueError as error:
        raise ValueError(
            f"{name} is not a rectangular array: its parts differ in shape."
        ) from error
    _check_dtype(X.dtype if is_instance(X, "pandas", "Series") else values.dtype, name)
    if np.ma.is_masked(X):
        values = np.where(np.ma.getmaskarray(X), np.nan, values)
    if values.dtype.kind == "O" and (pandas := sys.modules.get("pandas")):
        values = np.where(pandas.isna(values), np.nan, values)
    try:
        return np.asarray(values, dtype=np.float64, order="C")
    except ValueError as error:
        raise ValueError(
            f"{name} must hold numbers, with NaN for missing cells: {error}"
        ) from error


def _table_values(frame: Any, name: str) -> Array:
    """Convert a DataFrame. An ordered categorical gives its codes, and a fault names its column."""
    if all(dtype.kind in "biuf" for dtype in frame.dtypes):
        return np.asarray(frame.to_numpy(dtype=np.float64, na_value=np.nan))
    columns = []
    for label, column in frame.items():
        if getattr(column.dtype, "ordered", False):
            column = column.cat.codes.where(column.notna())
        columns.append(as_float_array(column, f"The column {label!r} of {name}"))
    return np.column_stack(columns)


def _check_dtype(dtype: np.dtype[Any], name: str) -> None:
    if dtype.kind == "c":
        raise ValueError(f"Complex data not supported: {name} must hold real numbers.")
    if dtype.kind not in "biufO":
        raise ValueError(f"{name} must hold numbers, but its dtype is {dtype}.")


def check_modes(shape: Shape, labels: Labels) -> None:
    """Require two or more modes, none of them empty."""
    if len(shape) < 2:
        raise ValueError(
            f"X must have 2 or more modes, the samples first, but its shape is {shape}. "
            "Reshape your data: X[None] makes one sample of it."
        )
    if 0 in shape:
        mode = shape.index(0)
        raise ValueError(
            f"X is empty along {describe_mode(mode, labels.names)}: found 0 "
            f"{'feature' if mode else 'sample'}(s) (shape={shape}) while a minimum of 1 "
            "is required."
        )


def find_missing(values: Array, name: str = "X") -> Array | None:
    """Return where the NaN are, or None if there are none. Infinity is refused."""
    with np.errstate(over="ignore", invalid="ignore"):
        if isfinite(sum_of_squares(values)):
            return None
    if np.isinf(values).any():
        index = tuple(map(int, np.unravel_index(np.isinf(values).argmax(), values.shape)))
        raise ValueError(f"{name} contains infinity, at {index}. Use NaN for a missing cell.")
    missing = np.isnan(values)
    return missing if missing.any() else None


def fold(values: Array, sample_shape: Any) -> Array:
    """Fold each row of a matrix into an array, if a shape is given."""
    if sample_shape is None:
        return values
    shape = check_shape(sample_shape, "sample_shape", min_modes=1)
    if values.shape[1:] not in (shape, (prod(shape),)):
        raise ValueError(
            f"sample_shape {shape} needs rows of {prod(shape)} features, but X has shape "
            f"{values.shape}."
        )
    return values.reshape(len(values), *shape)


def check_observed(data: Data) -> None:
    """Require an observed cell in every slice: nothing else ties a slice to the fit."""
    if data.missing is None:
        return
    if data.missing.all():
        raise ValueError("Every cell of X is missing.")
    modes = range(data.missing.ndim)
    for mode in modes:
        empty = np.flatnonzero(data.missing.all(axis=tuple(k for k in modes if k != mode)))
        if len(empty):
            others = f", as are {len(empty) - 1} more in that mode" if len(empty) > 1 else ""
            raise ValueError(
                f"The slice at {data.labels.describe(mode, empty[0])} is wholly missing{others}, "
                "so nothing can be learned about it. Drop it from X."
            )


def check_magnitude(data: Data) -> None:
    """Require data that are not all zero, and whose variance a float can hold."""
    flat = data.values.reshape(-1)
    with np.errstate(over="ignore", invalid="ignore"):
        if _SMALLEST**2 * flat.size < sum_of_squares(flat) < _LARGEST**2:
            return
    largest = max(-np.nanmin(flat), np.nanmax(flat))
    if largest == 0:
        raise ValueError("Every observed cell of X is zero, so there is nothing to decompose.")
    if not _SMALLEST <= largest <= _LARGEST:
        raise ValueError(
            f"The largest magnitude in X is {largest:.1e}, outside {_SMALLEST:.0e} to "
            f"{_LARGEST:.0e}, so its variance would not fit in a float. Rescale X."
        )


def fingerprint(values: Array) -> str:
    """Return a hash of the values, whichever bits its NaN and zeros have."""
    digest, flat = hashlib.sha256(), values.reshape(-1)
    for part in blocks(len(flat), 1):
        block = flat[part] + 0.0
        block[np.isnan(block)] = np.nan
        digest.update(block.data)
    return digest.hexdigest()
