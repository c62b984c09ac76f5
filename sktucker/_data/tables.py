"""Data frames of pandas, and through narwhals those of polars, Arrow and others."""

from collections.abc import Callable
from functools import partial
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from sktucker._data.floats import as_floats, check_dtype
from sktucker._data.labels import Labels, pandas_labels
from sktucker._data.levels import Levels
from sktucker._data.optional import is_instance, require
from sktucker._data.packed_indexes import is_absent, items_of, pack_index, unpack_index
from sktucker._tensor.products import Array

# A column's numbers, or its codes and what they stand for.
Column = tuple[Array, Levels | None]


def as_table(X: Any) -> Any:
    """Return X as a data frame in memory, or None if it is no table."""
    if is_instance(X, "pyarrow", "RecordBatch"):
        return require("pyarrow", "labels").Table.from_batches([X])
    if _is_pandas(X):
        return X
    frame = nw.from_native(X, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        frame = frame.collect()
    return frame.to_native() if isinstance(frame, nw.DataFrame) else None


def _is_pandas(X: Any) -> bool:
    return is_instance(X, "pandas", "DataFrame")


def read_table(table: Any, name: str) -> tuple[Array, Labels, dict[int, Levels]]:
    """Return a table's values and labels, and the levels of the columns that hold codes."""
    if _is_pandas(table) and all(dtype.kind in "biuf" for dtype in table.dtypes):
        values = np.asarray(table.to_numpy(np.float64, na_value=np.nan), order="C")
        return values, pandas_labels(table), {}
    labels, columns = read_columns(table, name)
    values, levels = np.empty(table.shape), {}
    for position, read in enumerate(columns):
        values[:, position], own = read()
        if own is not None:
            levels[position] = own
    return values, labels, levels


def read_columns(table: Any, name: str) -> tuple[Labels, list[Callable[[], Column]]]:
    """Return a table's labels, and a function that reads each of its columns."""
    if _is_pandas(table):
        labels, series, read = pandas_labels(table), list(table.items()), read_pandas_column
    else:
        frame = nw.from_native(table, eager_only=True)
        labels = Labels(None, [None, pack_index(frame.columns)], [])
        series, read = [(column.name, column) for column in frame.iter_columns()], _read_column
    return labels, [partial(read, own, f"The column {label!r} of {name}") for label, own in series]


def read_pandas_column(column: Any, where: str) -> Column:
    """Read a Series."""
    column = numpy_backed(column)
    if column.dtype == "category":
        codes = column.cat.codes.to_numpy()
        return np.where(codes < 0, np.nan, codes), Levels.of(
            column.cat.categories, column.cat.ordered
        )
    check_dtype(column.dtype, where)
    if column.dtype.kind != "O":
        return column.to_numpy(np.float64, na_value=np.nan), None
    return read_objects(column.to_numpy(object, na_value=None).tolist(), where)


def numpy_backed(column: Any) -> Any:
    """Return a pandas column that Arrow backs as pandas itself would hold it."""
    if not is_instance(column.dtype, "pandas", "ArrowDtype"):
        return column
    plain = require("pyarrow", "labels").array(column).to_pandas(integer_object_nulls=True)
    return plain.set_axis(column.index).rename(column.name)


def _read_column(column: Any, where: str) -> Column:
    dtype = column.dtype
    if dtype.is_numeric() or dtype in (nw.Boolean, nw.Unknown):
        return as_floats(column.to_numpy(), where), None
    if nw.is_ordered_categorical(column):
        levels = column.cat.get_categories().to_list()
        return _codes(column.to_list(), levels), Levels.of(levels, True)
    if dtype in (nw.String, nw.Categorical, nw.Object):
        return read_objects(column.to_list(), where)
    raise ValueError(f"{where} must hold numbers, but its dtype is {dtype}.")


def read_objects(items: list[Any], where: str) -> Column:
    """Read text as unordered levels: a fitted model may know them."""
    if not any(isinstance(item, str) for item in items):
        return as_floats(np.fromiter(items, object, len(items)), where), None
    levels = [item for item in dict.fromkeys(items) if not is_absent(item)]
    return _codes(items, levels), Levels(pack_index(levels), ordered=False, is_text=True)


def _codes(items: list[Any], levels: list[Any]) -> Array:
    position = {level: code for code, level in enumerate(levels)}
    return np.array([position.get(item, np.nan) for item in items], float)


def table_like(table: Any, values: Array, levels: dict[int, Levels]) -> Any:
    """Return a table of the same library and labels. Columns with levels come as codes."""
    if _is_pandas(table):
        pandas = require("pandas", "labels")
        frame = pandas.DataFrame(values, index=table.index, columns=table.columns)
        for position, own in levels.items():
            codes, categories = values[:, position].astype(int), unpack_index(own.packed)
            frame.isetitem(position, pandas.Categorical.from_codes(codes, categories, ordered=True))
        return frame
    frame = nw.from_native(table, eager_only=True)
    columns = {
        label: _column_like(frame, values[:, position], levels.get(position))
        for position, label in enumerate(frame.columns)
    }
    return nw.from_dict(columns, backend=frame.implementation).to_native()


def _column_like(frame: Any, values: Array, levels: Levels | None) -> Any:
    if levels is None:
        return values
    items, codes = items_of(levels.packed), values.astype(np.int32)
    if frame.implementation.is_pyarrow():
        arrow = require("pyarrow", "labels")
        return arrow.DictionaryArray.from_arrays(codes, arrow.array(items), ordered=True)
    texts = list(map(str, items))
    entries = [texts[code] for code in codes]
    return nw.new_series("", entries, nw.Enum(texts), backend=frame.implementation).to_native()


def to_pandas(table: Any) -> Any:
    """Return a table in pandas and backed by NumPy. It needs no Arrow."""
    pandas = require("pandas", "labels")
    if not _is_pandas(table):
        frame = nw.from_native(table, eager_only=True)
        return pandas.DataFrame({name: _pandas_column(frame[name]) for name in frame.columns})
    table = table.copy(deep=False)
    for position, dtype in enumerate(table.dtypes):
        if isinstance(dtype, pandas.ArrowDtype):
            table.isetitem(position, numpy_backed(table.iloc[:, position]).array)
    return table


def _pandas_column(column: Any) -> Any:
    pandas, dtype = require("pandas", "labels"), column.dtype
    if nw.is_ordered_categorical(column):
        return pandas.Categorical(column.to_list(), column.cat.get_categories().to_list(), True)
    if isinstance(dtype, nw.Datetime) and dtype.time_zone:
        instants = column.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy()
        return pandas.DatetimeIndex(instants, tz="UTC").tz_convert(dtype.time_zone)
    whole = dtype.is_integer() and column.null_count() == 0
    if whole or dtype.is_float() or dtype in (nw.Datetime, nw.Duration):
        return column.to_numpy()
    return pandas.Series(column.to_list(), dtype="Int64" if dtype.is_integer() else object)
