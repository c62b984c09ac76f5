"""Placing a table's rows in an array."""

from collections.abc import Hashable, Sequence
from numbers import Real
from typing import Any

import numpy as np

from sktucker._long.columns import is_blank, read_axis, read_values
from sktucker._optional import require
from sktucker._parameters import check_cell_count, check_choice
from sktucker._tensor.products import Array


def from_long(
    frame: Any,
    axes: Sequence[Hashable],
    values: Hashable | None = None,
    *,
    absent: float | None = None,
    aggregate: str | None = None,
    network: Sequence[Hashable] | None = None,
) -> Any:
    """Turn a long table into a labelled array.

    Labels sort naturally (2 before 10) and dates by time. A categorical column keeps its order
    and its unused categories. Wholly empty rows are skipped. Needs the ``labels`` extra.

    Parameters
    ----------
    frame : pandas.DataFrame
        The table.
    axes : sequence of column names
        The two or more columns that become modes. The first holds the samples.
    values : column name, optional
        The column of numbers, or an ordered categorical, which gives its codes. An empty value
        is a missing cell. By default, rows are counted.
    absent : float, optional
        The value of a cell with no row. By default it is missing, or 0 when counting.
    aggregate : {"sum", "mean", "max"}, optional
        How to combine the rows of one cell. Without it, a repeated cell is an error.
    network : pair of column names, optional
        Two of ``axes`` that name the same actors. They get one set of labels, and their
        diagonal is missing, whatever rows it has.

    Returns
    -------
    xarray.DataArray
        Floats, with NaN for missing cells and one dimension for each of ``axes``.

    Examples
    --------
    >>> import pandas as pd
    >>> from sktucker import from_long
    >>> mail = pd.DataFrame({"sender": ["Ada", "Ada", "Bo"], "receiver": ["Bo", "Bo", "Cy"]})
    >>> from_long(mail, ["sender", "receiver"], network=("sender", "receiver")).to_numpy()
    array([[nan,  2.,  0.],
           [ 0., nan,  1.],
           [ 0.,  0., nan]])
    """
    pandas, xarray = require("pandas", "labels"), require("xarray", "labels")
    if not isinstance(frame, pandas.DataFrame):
        raise TypeError(
            f"frame must be a pandas DataFrame; got {type(frame).__name__}. Read a file with "
            "pandas.read_csv first."
        )
    axes, pair = _check_columns(frame, axes, values, network)
    if aggregate is not None:
        check_choice(aggregate, "aggregate", ("sum", "mean", "max"))
    if absent is not None and not isinstance(absent, Real):
        raise ValueError(f"absent must be a number or None; got {absent!r}.")
    frame = _without_empty_rows(frame, axes[0])

    read = {name: read_axis(frame, [name]) for name in axes if name not in pair}
    read |= dict.fromkeys(pair, read_axis(frame, pair)) if pair else {}
    shape = tuple(len(read[name].labels) for name in axes)
    check_cell_count(shape)
    cells = np.ravel_multi_index([read[name].codes[name] for name in axes], shape)
    numbers = np.ones(len(frame)) if values is None else read_values(frame, values)
    if pair:
        defined = np.not_equal(*read[pair[0]].codes.values())
        frame, cells, numbers = frame[defined], cells[defined], numbers[defined]
    if values is None:
        absent, aggregate = 0.0 if absent is None else absent, aggregate or "sum"
    cells, numbers = _one_value_a_cell(frame[axes], cells, numbers, aggregate)

    array = np.full(shape, np.nan if absent is None else float(absent))
    array.put(cells, numbers)
    if pair:
        actors = np.arange(len(read[pair[0]].labels))
        np.moveaxis(array, [axes.index(name) for name in pair], [0, 1])[actors, actors] = np.nan
    coords = {
        str(name): (str(name), read[name].labels, {"ordered": int(read[name].ordered)})
        for name in axes
    }
    return xarray.DataArray(array, coords, list(coords), "count" if values is None else str(values))


def _check_columns(frame: Any, axes: Any, values: Any, network: Any) -> tuple[list[Any], list[Any]]:
    """Return the axes and the network's pair as lists, once every name is one distinct column."""
    axes = [axes] if isinstance(axes, str) else list(axes)
    if len(axes) < 2:
        raise ValueError(f"axes must name 2 or more columns; got {axes}.")
    if not isinstance(values, Hashable):
        raise ValueError(
            f"values must name one column; got {values!r}. To make a mode of several columns, "
            "melt them into one with DataFrame.melt."
        )
    names, columns = axes if values is None else [*axes, values], list(frame.columns)
    for name in names:
        if columns.count(name) != 1:
            fault = "more than one" if name in columns else "no"
            raise ValueError(f"The table has {fault} column {name!r}. Its columns are {columns}.")
        if names.count(name) > 1:
            raise ValueError(f"The column {name!r} is used twice among axes and values.")
    pair = [] if network is None else list(network) if np.iterable(network) else [network]
    if network is not None and not len(pair) == len(set(pair) & set(axes)) == 2:
        raise ValueError(f"network must name two different columns of {axes}; got {network!r}.")
    return axes, pair


def _without_empty_rows(frame: Any, first_axis: Hashable) -> Any:
    empty = is_blank(frame[first_axis])
    empty[empty] = np.all([is_blank(column) for _, column in frame[empty].items()], axis=0)
    if empty.all():
        raise ValueError("The table has no rows.")
    return frame[~empty]


def _one_value_a_cell(
    labels: Any, cells: Array, numbers: Array, aggregate: str | None
) -> tuple[Array, Array]:
    """Combine the rows of each cell, skipping empty values."""
    series = require("pandas", "labels").Series(numbers, index=cells)
    if series.index.is_unique:
        return cells, numbers
    if aggregate is None:
        row = int(np.argmax(series.index.duplicated()))
        where = ", ".join(f"{name}={column.iloc[row]}" for name, column in labels.items())
        raise ValueError(
            f"The cell ({where}) has {np.count_nonzero(cells == cells[row])} rows. Pass "
            'aggregate="sum", "mean" or "max", or add the column that tells them apart to axes.'
        )
    groups = series.groupby(level=0)
    combined = groups.agg(aggregate).where(groups.count() > 0)
    return combined.index.to_numpy(), combined.to_numpy()
