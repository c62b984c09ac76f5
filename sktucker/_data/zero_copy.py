"""Large arrays that are read without a copy in double precision: float32 ones, and Dask's."""

from functools import partial
from math import isnan, prod
from typing import Any

import numpy as np

from sktucker._data.floats import as_floats
from sktucker._data.labels import Labels, xarray_labels
from sktucker._data.limits import check_cell_count
from sktucker._data.optional import is_instance
from sktucker._data.reading import Reading, markers_of, read_stored
from sktucker._plan import stays_uncopied
from sktucker._tensor.chunked import Chunked
from sktucker._tensor.products import Array


def read_zero_copy(X: Any) -> Reading:
    """Read as `read_stored` does, but leave a large float32 or Dask array as it is."""
    labelled = is_instance(X, "xarray", "DataArray")
    values = X.data if labelled else X
    if not _may_stay(values) or (labelled and {"ordered_levels", "levels"} & X.attrs.keys()):
        return read_stored(X)
    markers = markers_of(X) if labelled else np.empty(0)
    labels = xarray_labels(X) if labelled else Labels.blank(values.ndim)
    if not isinstance(values, np.ndarray):
        return Reading(_as_chunked(values, markers), labels, "X", {})
    if len(markers):
        return read_stored(X)
    if not values.flags.c_contiguous:
        check_cell_count(values.shape)
    return Reading(np.ascontiguousarray(values), labels, "X", {})


def _may_stay(values: Any) -> bool:
    if is_instance(values, "dask.array", "Array"):
        known = values.dtype.kind in "biuf" and not any(map(isnan, values.shape))
        return known and stays_uncopied(prod(values.shape))
    is_plain = type(values) in (np.ndarray, np.memmap)
    return is_plain and values.dtype == np.float32 and stays_uncopied(values.size)


def _as_chunked(lazy: Any, markers: Array) -> Chunked:
    # Slicing can leave empty chunks.
    lazy = lazy.rechunk(tuple(tuple(filter(None, sizes)) for sizes in lazy.chunks))
    return Chunked(lazy.map_blocks(partial(_read_chunk, markers), meta=np.empty((0,) * lazy.ndim)))


def _read_chunk(markers: Array, chunk: Any) -> Array:
    values = as_floats(chunk, "X")
    return np.where(np.isin(values, markers), np.nan, values) if len(markers) else values
