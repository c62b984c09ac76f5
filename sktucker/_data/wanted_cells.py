"""The argument ``cells``: some cells of the training array, by position or by label."""

from functools import partial
from typing import Any

import numpy as np

from sktucker._data.alignment import locate
from sktucker._data.arguments import describe_mode
from sktucker._data.covariates import read_against
from sktucker._data.labels import Labels, pandas_labels
from sktucker._data.layout import Layout
from sktucker._data.limits import check_dense_result
from sktucker._data.optional import is_instance, require
from sktucker._data.packed_indexes import pack_index
from sktucker._data.tables import as_table, numpy_backed, to_pandas
from sktucker._tensor.products import Array, Shape
from sktucker._tensor.sparse.cells import Cells


def read_cells(cells: Any, layout: Layout) -> Cells | None:
    """Return the cells in the model's shape, or None for all if they are not too many."""
    if cells is None:
        check_dense_result(layout.shape)
        return None
    if (table := as_table(cells)) is not None:
        cells = _look_up(to_pandas(table), layout.input_labels)
    # A list or an array of cells would pass for indices whenever there are as many as modes.
    if not isinstance(cells, tuple):
        raise ValueError(
            "cells must be a tuple of index arrays, one a mode, or a table with a column of labels "
            f"for each dimension; got {type(cells).__name__}. For a mask, pass "
            "numpy.nonzero(mask), and for a row a cell, tuple(numpy.transpose(rows))."
        )
    if len(cells) == len(layout.input_shape):
        given = _in_bounds(cells, layout.input_shape, layout.input_labels)
        return given if given.shape == layout.shape else Cells.at(layout.shape, given.flat())
    if len(cells) == len(layout.shape):
        return _in_bounds(cells, layout.shape, layout.labels)
    raise ValueError(
        f"cells has {len(cells)} index arrays, but the array has {len(layout.input_shape)} modes, "
        f"with shape {layout.input_shape}. Give one a mode."
    )


def read_thresholds(given: Any, layout: Layout, wanted: Cells | None, cells: Any) -> Array:
    """Return a threshold for each wanted cell. ``cells`` is those cells as they were given."""
    shape, labels = layout.input_shape, layout.input_labels
    is_series = is_instance(given, "pandas", "Series")
    if is_series and wanted is not None and len(given) == len(wanted):
        rows = (
            pandas_labels(cells).indexes[0] if is_instance(cells, "pandas", "DataFrame") else None
        )
        given = read_against(given, Labels(None, [rows], []), (len(wanted),), "threshold", 0).values
    elif is_series or as_table(given) is not None or is_instance(given, "xarray", "DataArray"):
        given, levels = read_against(given, labels, shape, "threshold", len(shape) - 1)
        given = (
            given if levels is None else levels.measurements(given, "threshold", "no text will do")
        )
        if wanted is not None:
            given = _broadcast(given, shape)[np.unravel_index(wanted.flat(), shape)]
    thresholds = _broadcast(given, shape if wanted is None else (len(wanted),))
    if np.isnan(thresholds).any():
        raise ValueError("threshold must not be NaN or None.")
    return thresholds


def _broadcast(given: Any, shape: Shape) -> Array:
    try:
        return np.broadcast_to(np.asarray(given, float), shape)
    except (TypeError, ValueError):
        raise ValueError(
            f"threshold must be a number, or numbers that broadcast to shape {shape}; got "
            f"{given!r:.60}."
        ) from None


def _in_bounds(cells: tuple[Any, ...], shape: Shape, labels: Labels) -> Cells:
    """Broadcast and wrap indices as NumPy does."""
    indices = [np.atleast_1d(own) for own in cells]
    lengths = [own.shape for own in indices]
    if any(len(own) > 1 for own in lengths) or len(set(lengths) - {(1,)}) > 1:
        raise ValueError(f"The index arrays of cells must be vectors of one length; got {lengths}.")
    for mode, (own, size) in enumerate(zip(indices, shape, strict=True)):
        where = describe_mode(mode, labels.names)
        if own.size and own.dtype.kind not in "iu":
            raise ValueError(
                f"cells must hold integer positions, but those for {where} are {own.dtype}. For "
                "labels, pass a table with a column for each dimension."
            )
        if (outside := (own < -size) | (own >= size)).any():
            raise ValueError(
                f"cells has the index {own[outside][0]}, but {where} has {size} entries."
            )
        indices[mode] = own.astype(np.int64) % size
    return Cells.of(shape, np.broadcast_arrays(*indices))


def _look_up(frame: Any, labels: Labels) -> tuple[Array, ...]:
    """Find each row's labels. A dimension that has none goes by position."""
    if labels.names is None:
        raise ValueError(
            "cells is a table, but the training array had no dimension names to match its columns "
            "with. Pass a tuple of index arrays."
        )
    columns, indices = (
        {str(name): frame.index.get_level_values(name) for name in frame.index.names if name},
        [],
    )
    columns |= {str(name): column for name, column in frame.items()}
    for mode, (name, known) in enumerate(zip(labels.names, labels.indexes, strict=True)):
        if name not in columns:
            raise ValueError(f"cells needs the columns {labels.names}, but lacks {name!r}.")
        pandas = require("pandas", "labels")
        column = numpy_backed(pandas.Series(columns[name]))
        if known is None:
            indices.append(column.to_numpy())
            continue
        codes, distinct = pandas.factorize(column, use_na_sentinel=False)
        where = describe_mode(mode, labels.names)
        places = locate(pack_index(pandas.Index(distinct)), known, where, partial(_unknown, where))
        indices.append(places[codes])
    return tuple(indices)


def _unknown(where: str, label: str) -> str:
    return f'cells has the label "{label}", which {where} does not. Drop that row.'
