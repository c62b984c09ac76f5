"""Covariates in any accepted form, as named arrays that broadcast against the model's array."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from sktucker._data.alignment import Alignment, broadcast_by_label, comparable_keys
from sktucker._data.categories import Coded, check_distinct
from sktucker._data.labels import Labels, pandas_labels, xarray_labels
from sktucker._data.optional import is_instance, require
from sktucker._data.packed_indexes import Packed, pack_index
from sktucker._data.reading import read_array
from sktucker._data.storage.base import Covariates, Storage
from sktucker._data.storage.dense import find_missing
from sktucker._data.tables import (
    as_table,
    read_columns,
    read_objects,
    read_pandas_column,
    to_pandas,
)
from sktucker._data.times import is_sequence
from sktucker._tensor.products import Array, Shape


def read_covariates(
    covariates: Any, labels: Labels, shape: Shape, alignment: Alignment, folded: Shape
) -> dict[Hashable, Coded]:
    """Read covariates against an array as it was given, and order and fold them as it was."""
    arrays = {}
    for name, (own, levels) in _split(covariates, labels, shape, len(folded)).items():
        where = f"The covariate {name!r}"
        find_missing(own, where)
        if own.ndim <= len(shape) and _broadcasts(own.shape, shape):
            own = own.reshape((1,) * (len(shape) - own.ndim) + own.shape)
            own = _in_order(own.transpose(alignment.axes), alignment)
            if len(folded) != len(shape) and own.shape[1] > 1:
                own = own.reshape(len(own), *folded[1:])
            own = own.reshape(*own.shape, *[1] * (len(folded) - own.ndim))
        elif len(folded) == len(shape) or not _broadcasts(own.shape, folded):
            raise ValueError(
                f"{where} has shape {own.shape}, which does not broadcast against X's {shape}. "
                "Give it an axis of length 1 for each mode along which it is constant."
            )
        arrays[name] = Coded(own.reshape((1,) * (len(folded) - own.ndim) + own.shape), levels)
    return arrays


def _broadcasts(own: Shape, shape: Shape) -> bool:
    pairs = zip(own[::-1], shape[::-1], strict=False)
    return len(own) <= len(shape) and all(size in (1, full) for size, full in pairs)


def compact(array: Array) -> Array:
    """Return a copy in which each axis along which the array is constant has length 1."""
    for axis in range(array.ndim):
        first = array[(slice(None),) * axis + (slice(1),)]
        # Most arrays that vary show it in their last slice.
        parts = array[(slice(None),) * axis + (slice(-1, None),)], array
        if array.strides[axis] == 0 or all(
            np.array_equal(own, np.broadcast_to(first, own.shape), True) for own in parts
        ):
            array = first
    return np.array(array)


def _in_order(array: Array, alignment: Alignment) -> Array:
    for axis, order in alignment.orders.items():
        array = array.take(order, axis) if array.shape[axis] > 1 else array
    return array


def _split(covariates: Any, labels: Labels, shape: Shape, n_folded: int) -> dict[Hashable, Coded]:
    """Return each covariate by name, with its axes in X's order."""
    if covariates is None:
        return {}
    if is_instance(covariates, "pandas", "Series"):
        covariates = covariates.to_frame("x0" if covariates.name is None else covariates.name)
    if (table := as_table(covariates)) is not None:
        return _from_table(table, labels, shape)
    if isinstance(covariates, Mapping):
        return {
            name: read_against(own, labels, shape, f"The covariate {name!r}", vector_mode=0)
            for name, own in covariates.items()
        }
    if is_instance(covariates, "xarray", "DataArray"):
        further = [dim for dim in covariates.dims if dim not in labels.dims()]
        if not further:
            return _split({covariates.name or "x0": covariates}, labels, shape, n_folded)
        dim = further[-1]
        names = covariates[dim].values.tolist() if dim in covariates.coords else None
        parts = [covariates.isel({dim: k}, drop=True) for k in range(covariates.sizes[dim])]
        return _split(_named(names, parts), labels, shape, n_folded)
    stacked = read_array(covariates, "covariates").values
    if stacked.ndim - 1 not in (len(shape), n_folded):
        raise ValueError(
            f"covariates has shape {stacked.shape}, but an array needs X's {len(shape)} modes, of "
            f"lengths {shape} or 1, and then one more axis for the covariates. Or pass a table "
            "with a row a sample, or a dict of arrays that broadcast against X."
        )
    return _named(None, [Coded(own, None) for own in np.moveaxis(stacked, -1, 0)])


def _named(names: list[Any] | None, parts: list[Any]) -> dict[Hashable, Any]:
    names = names or [f"x{position}" for position in range(len(parts))]
    check_distinct(names)
    return dict(zip(names, parts, strict=True))


def _from_table(table: Any, labels: Labels, shape: Shape) -> dict[Hashable, Coded]:
    """Read a column a covariate. A column named for the samples' mode holds their labels."""
    own, columns = read_columns(table, "covariates")
    rows, header = own.indexes
    names = None if header is None or "positions" in header else own.texts(1, 0)
    readers, known, dim = _named(names, columns), labels.indexes[0], labels.axis_names()[0]
    if dim is not None and names and str(dim) in names:
        column = to_pandas(table).iloc[:, names.index(str(dim))]
        ids = pack_index(column.tolist()) | {"names": [dim]}
        # A column of years is a trend too, and then need not count them as X's labels do.
        is_trend = column.dtype.kind in "iuf" and (known is None or is_sequence(known, str(dim)))
        if not is_trend:
            del readers[str(dim)]
        if known is not None and (not is_trend or _all_occur(known, ids)):
            rows = ids
        elif column.dtype.kind in "iu" and (rows is None or "positions" in rows):
            # As with row numbers, labels that are out of place are then refused or warned of.
            rows = ids | {"names": [None]}
    covariates = {name: read() for name, read in readers.items()}
    order = np.arange(table.shape[0])
    order = broadcast_by_label(order, Labels(None, [rows], []), labels, shape, "covariates", [0])
    if order.size == len(order) != shape[0]:
        raise ValueError(
            f"covariates has {len(order)} rows, but X has {shape[0]} samples: they do not align."
        )
    return {name: Coded(values[order], levels) for name, (values, levels) in covariates.items()}


def _all_occur(wanted: Packed, among: Packed) -> bool:
    expected, found = comparable_keys(wanted, among)
    return set(expected) <= set(found)


def read_against(given: Any, labels: Labels, shape: Shape, where: str, vector_mode: int) -> Coded:
    """Read an array that is to broadcast against X. A Series runs along ``vector_mode``."""
    (values, levels), own = _read_coded(given, where)
    if not any(own.indexes) and own.keys is None:
        return Coded(values, levels)
    if values.ndim > len(shape) and not own.requires_names:
        return Coded(values, levels)
    is_series = is_instance(given, "pandas", "Series")
    modes = [vector_mode] if is_series else range(max(len(shape) - values.ndim, 0), len(shape))
    return Coded(broadcast_by_label(values, own, labels, shape, where, modes), levels)


def _read_coded(given: Any, where: str) -> tuple[Coded, Labels]:
    """Read numbers as `read_array` does, and text or categories as codes."""
    if is_instance(given, "pandas", "Categorical"):
        given = require("pandas", "labels").Series(given)
    if is_instance(given, "pandas", "Series"):
        return Coded(*read_pandas_column(given, where)), pandas_labels(given)
    labelled = is_instance(given, "xarray", "DataArray")
    if labelled and is_instance(given.data, "pandas", "Categorical"):
        return _read_coded(given.data, where)[0], xarray_labels(given)
    if (texts := _texts(given)) is None:
        own = read_array(given, where)
        return Coded(own.coded({}), None), own.labels
    codes, levels = read_objects(texts.ravel().tolist(), where)
    if is_instance(given, "pandas", "DataFrame"):
        return Coded(codes.reshape(texts.shape), levels), pandas_labels(given)
    labels = xarray_labels(given) if labelled else Labels.blank(texts.ndim)
    return Coded(codes.reshape(texts.shape), levels), labels


def _texts(given: Any) -> Array | None:
    """Return an array's entries as objects, if any is text."""
    dtypes = (
        given.dtypes
        if is_instance(given, "pandas", "DataFrame")
        else [getattr(given, "dtype", None)]
    )
    if all(getattr(dtype, "kind", "O") in "biuf" for dtype in dtypes):
        return None
    entries = np.asarray(given, object)
    return entries if any(isinstance(entry, str) for entry in entries.flat) else None


def without_gaps(
    covariates: Covariates, data: Storage | None, averages: Mapping[Hashable, float]
) -> Covariates:
    """Require each covariate at every observed cell, and put its average where it has none."""
    filled = {}
    for name, own in covariates.items():
        gaps = np.isnan(own)
        if data is not None and gaps.any() and (cell := data.first_observed(gaps)):
            raise ValueError(
                f"The covariate {name!r} is missing at the observed cell {cell}. Fill it in, or "
                "make that cell of X missing too."
            )
        filled[name] = np.where(gaps, averages[name], own) if gaps.any() else own
    return filled


def gap_warnings(covariates: Covariates) -> list[Warning]:
    """Warn of covariates that are missing where X is, and so take their average."""
    if not (names := [name for name, own in covariates.items() if np.isnan(own).any()]):
        return []
    message = (
        f"The covariates {names} are missing at some missing cells of X, where they take their "
        "training average. Predictions of those cells rest on that, and their intervals do not "
        "allow for it. Give the values, or planned ones for a forecast."
    )
    return [UserWarning(message)]


def complete_for_samples(
    given: Covariates, training: Covariates, routing_advice: str
) -> Covariates:
    """Add the training covariates that did not vary by sample, which alone have any rows."""
    if list(given) == [f"x{position}" for position in range(len(training))] != list(training):
        given = dict(zip(training, given.values(), strict=True))
    for name in given:
        if name not in training:
            raise ValueError(f"Got the unknown covariate {name!r}. The fit has {list(training)}.")
    if absent := [name for name, own in training.items() if name not in given and len(own) == 0]:
        raise ValueError(
            f"The covariates {absent} vary by sample, so new samples need them: pass covariates=. "
            + routing_advice
        )
    return training | given
