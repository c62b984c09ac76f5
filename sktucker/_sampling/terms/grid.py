"""Arrays that broadcast against the data, as compiled code reads them: a row at a time."""

from math import prod
from typing import NamedTuple

import numpy as np

from sktucker._tensor.products import Array, Shape


def row_index(part: Shape, shape: Shape) -> Array:
    """Return, for each row of an array, the row of a part that broadcasts to it."""
    rows = np.arange(prod(part[:-1]), dtype=np.uint32).reshape(part[:-1])
    return np.broadcast_to(rows, shape[:-1]).flatten()


def by_row_and_column(
    vectors: dict[int, Array], shape: Shape, empty: float = 1.0
) -> tuple[Array, Array]:
    """Multiply vectors along some modes into one for the rows and one for the columns.

    Where there is none, the entries are ``empty``.
    """
    last = len(shape) - 1
    along_rows = [
        v.reshape(-1, *[1] * (last - 1 - mode)) for mode, v in vectors.items() if mode < last
    ]
    rows = np.full(shape[:-1], 1.0 if along_rows else empty)
    for vector in along_rows:
        rows *= vector
    return rows.reshape(-1), vectors[last] if last in vectors else np.full(shape[-1], empty)


class Stack(NamedTuple):
    """Arrays that broadcast to one shape. Row r of array p is ``table[rows[p, r]]``."""

    table: Array
    rows: Array

    @classmethod
    def of(cls, arrays: list[Array], shape: Shape) -> "Stack":
        """Stack arrays, repeating their entries along the last mode alone."""
        tables = [
            np.broadcast_to(a, (*a.shape[:-1], shape[-1])).reshape(-1, shape[-1]) for a in arrays
        ]
        starts = np.cumsum([0, *map(len, tables)])
        rows = [start + row_index(a.shape, shape) for start, a in zip(starts, arrays, strict=False)]
        return cls(np.ascontiguousarray(np.vstack(tables)), np.array(rows, np.uint32))
