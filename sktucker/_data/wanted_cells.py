"""The argument ``cells``: some cells of the training array, by position or by label."""

from typing import Any

import numpy as np

from sktucker._data.alignment import comparable_keys
from sktucker._data.arguments import describe_mode
from sktucker._data.label_text import label_texts
from sktucker._data.labels import Labels
from sktucker._data.layout import Layout
from sktucker._data.limits import check_dense_result
from sktucker._data.optional import require
from sktucker._data.packed_indexes import items_of, pack_index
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
        expected, found = comparable_keys(known, given := pack_index(pandas.Index(distinct)))
        position, where = (
            {key: k for k, key in enumerate(expected)},
            describe_mode(mode, labels.names),
        )
        if len(position) < len(expected):
            raise ValueError(f"The labels of {where} repeat, so cells must go by position.")
        for k in (k for k, key in enumerate(found) if key not in position):
            label = label_texts(items_of(given))[k]
            raise ValueError(
                f'cells has the label "{label}", which {where} does not. Drop that row.'
            )
        indices.append(np.array([position[key] for key in found], int)[codes])
    return tuple(indices)
