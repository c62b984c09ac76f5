"""Whatever a user passes, as a C-ordered float64 array with NaN for missing, and its labels."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from sktucker._data.alignment import Alignment, align
from sktucker._data.floats import as_floats, not_rectangular
from sktucker._data.labels import Labels, pandas_labels, xarray_labels
from sktucker._data.levels import Levels
from sktucker._data.limits import check_cell_count
from sktucker._data.optional import is_instance
from sktucker._data.packed_indexes import items_of
from sktucker._data.sparse_input import as_sparse, stays_sparse
from sktucker._data.tables import as_table, read_table
from sktucker._tensor.products import Array
from sktucker._tensor.sparse.array import SparseArray
from sktucker._tensor.sparse.cells import Cells
from sktucker._tensor.widened import is_single


class Reading(NamedTuple):
    """An array as it was given. ``values`` may be the user's own memory, and is never written."""

    # An array. `read_stored` may give a SparseArray, and `read_zero_copy` also float32 or a
    # Chunked.
    values: Any
    labels: Labels
    name: str
    # The levels of each table column that holds codes.
    columns: dict[int, Levels]
    # Those of a whole array of codes, as `from_long` makes.
    levels: Levels | None = None
    # The data frame that was read, if it was one.
    table: Any = None
    # Whether `from_long` made the values from ordered levels that are numbers.
    holds_levels: bool = False

    def aligned(self, labels: Labels, first_axis: int) -> tuple["Reading", Alignment]:
        """Return the array in the order of other labels."""
        alignment = align(labels, self.labels, first_axis)
        if alignment.transposes and self.columns:
            return self._replace(values=self.coded({}), columns={}).aligned(labels, first_axis)
        columns, own = self.columns, self.labels
        if (order := alignment.orders.get(1)) is not None:
            columns = {new: columns[old] for new, old in enumerate(order) if old in columns}
        if alignment.orders:
            own = labels
        values = alignment.apply(self.values)
        return self._replace(values=values, labels=own, columns=columns), alignment

    def ordered_columns(self) -> dict[int, Levels]:
        """Return the levels of the ordered categorical columns."""
        return {position: levels for position, levels in self.columns.items() if levels.ordered}

    def coded(self, columns: dict[int, Levels], levels: Levels | None = None) -> Array:
        """Return the values, as codes of the given levels where there are any, else as numbers."""
        values = read_array(self.values, self.name).values
        values = self._in_codes_of(levels, values)
        if columns or self.columns:
            values = values.copy()
            for position in sorted({*columns, *self.columns}):
                values[:, position] = self._column(position, columns.get(position))
        return values

    @property
    def is_single(self) -> bool:
        """Whether the values are an array in single precision, and so hold no codes."""
        return isinstance(self.values, np.ndarray) and is_single(self.values)

    def sparse(self, levels: Levels | None = None) -> SparseArray | None:
        """Return the values as codes of any levels, if they are sparse and stay so."""
        array = self.values
        if not isinstance(array, SparseArray):
            return None
        if not array.lists_observed and self._in_codes_of(levels, np.zeros(1))[0]:
            return None
        return replace(array, values=self._in_codes_of(levels, array.values))

    def without(self, cells: Cells, hidden: Array) -> "Reading":
        """Return a copy with some of its observed cells missing. ``cells`` lists them all."""
        if isinstance(self.values, SparseArray) and self.values.lists_observed:
            return self._replace(values=self.values.subset(~hidden))
        values = read_array(self.values).values.copy()
        values.put(cells.flat()[hidden], np.nan)
        return self._replace(values=values)

    def _in_codes_of(self, levels: Levels | None, values: Array) -> Array:
        if levels is not None and self.levels is not None:
            return levels.recode(values, self.levels, self.name)
        # A model of format 2 or earlier may have been fitted on the codes of such levels.
        return levels.encode(values, self.name) if levels and self.holds_levels else values

    def _column(self, position: int, known: Levels | None) -> Array:
        index, given = self.labels.indexes[1], self.columns.get(position)
        label = position if index is None else items_of(index)[position]
        values, where = self.values[:, position], f"The column {label!r} of {self.name}"
        if given is None:
            return values if known is None else known.encode(values, where)
        if known is not None:
            return known.recode(values, given, where)
        reason = "numbers were expected" if given.ordered else "only ordered categories have codes"
        return given.measurements(values, where, reason)


def read_stored(X: Any) -> Reading:
    """Read as `read_array` does, but leave a large sparse array as a list of cells."""
    labelled = is_instance(X, "xarray", "DataArray")
    if not stays_sparse(X.data if labelled else X):
        return read_array(X)
    if not labelled:
        return Reading(as_sparse(X, "X"), Labels.blank(X.ndim), "X", {})
    array = as_sparse(X.data, "X")
    fill = float(_unmarked(np.array(array.fill), X))
    array = SparseArray.of(array.cells, _unmarked(array.values, X), fill)
    return _labelled(array, X, "X")


def read_array(X: Any, name: str = "X") -> Reading:
    """Read an array, a table, a DataArray, or a sequence of any of them."""
    if isinstance(X, Reading):
        return X
    if type(X) is not np.ndarray and (table := as_table(X)) is not None:
        check_cell_count(table.shape)
        values, labels, columns = read_table(table, name)
        return Reading(values, labels, name, columns, table=table)
    check_cell_count(known_shape(X))
    if is_instance(X, "xarray", "DataArray"):
        return _labelled(_unmarked(as_floats(X.data, name), X), X, name)
    if is_instance(X, "pandas", "Series"):
        values = read_array(X.to_frame(), name).coded({})[:, 0]
        return Reading(values, pandas_labels(X), name, {})
    if isinstance(X, Sequence) and not isinstance(X, str | bytes | memoryview) and not _is_bare(X):
        return _stacked([read_array(part, name) for part in X], name)
    values = as_floats(X, name)
    return Reading(values, Labels.blank(values.ndim), name, {})


def known_shape(X: Any) -> list[int]:
    """Return what can be told of a shape without reading the cells. A list's first part tells."""
    if isinstance(X, Sequence) and not isinstance(X, str | bytes | memoryview):
        return [len(X), *known_shape(X[0])] if len(X) else [0]
    # A lazy array may not know its shape yet.
    return [size for size in getattr(X, "shape", ()) if size == size]


def _labelled(values: Any, X: Any, name: str) -> Reading:
    """Return the values of a DataArray with its labels and levels."""
    levels = X.attrs.get("ordered_levels")
    levels = None if levels is None else Levels.of(np.ravel(np.array(levels, object)), True)
    return Reading(values, xarray_labels(X), name, {}, levels, holds_levels="levels" in X.attrs)


def markers_of(X: Any) -> Array:
    """Return a DataArray's markers of missing cells, which a file opened without decoding keeps."""
    markers = [X.attrs[key] for key in ("_FillValue", "missing_value") if key in X.attrs]
    markers = [np.ravel(marker) for marker in markers if np.asarray(marker).dtype.kind in "iuf"]
    if not markers:
        return np.empty(0)
    return np.concatenate(markers).astype(X.dtype if X.dtype.kind == "f" else float)


def _unmarked(values: Array, X: Any) -> Array:
    markers = markers_of(X)
    return np.where(np.isin(values, markers), np.nan, values) if len(markers) else values


def _is_bare(parts: Sequence[Any]) -> bool:
    """Tell whether nested sequences hold no mask and no label, so that NumPy may read them."""
    kinds = set(map(type, parts)) - {np.ndarray, float, int, bool, type(None)}
    if all(issubclass(kind, np.generic) for kind in kinds):
        return True
    return all(
        _is_bare(part)
        if type(part) in (list, tuple)
        else type(part) is np.ndarray or _is_scalar(part)
        for part in parts
    )


def _is_scalar(value: Any) -> bool:
    return isinstance(value, str | bytes | np.generic) or not (
        hasattr(value, "__len__") or hasattr(value, "__array__") or hasattr(value, "columns")
    )


def _stacked(parts: list[Reading], name: str) -> Reading:
    """Join samples, which must all have the same labels, along a new first axis."""
    first = parts[0]
    if len({part.values.shape for part in parts}) > 1:
        raise not_rectangular(name)
    for position, part in enumerate(parts):
        alignment = align(first.labels, part.labels, first_axis=0)
        if alignment.orders or alignment.transposes:
            raise ValueError(
                f"Sample {position} of the list has its labels in another order than sample 0. "
                "Join the samples by label first, with xarray.concat say."
            )
    values = np.stack([part.coded({}, first.levels) for part in parts])
    keys = first.labels.keys and [
        "sample" + "_" * ("sample" in first.labels.keys),
        *first.labels.keys,
    ]
    return Reading(values, Labels(keys, [None, *first.labels.indexes], []), name, {}, first.levels)
