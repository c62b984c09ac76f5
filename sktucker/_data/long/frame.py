"""Finding the named columns of a long table, and saying why one is not there."""

import re
from collections.abc import Hashable
from typing import Any

import numpy as np

from sktucker._data.optional import require
from sktucker._data.tables import as_table, to_pandas
from sktucker._tensor.products import Array

_SEPARATORS = ";\t|,"
# A title block is looked for in this many rows.
_TITLE_ROWS = 20


def read_frame(frame: Any, names: list[Hashable]) -> Any:
    """Return a pandas table in which each name is one column, without its wholly empty rows."""
    require("pandas", "labels")
    if (table := as_table(frame)) is None:
        raise TypeError(
            f"frame must be a pandas, polars or Arrow table; got {type(frame).__name__}. Read a "
            "file with pandas.read_csv first."
        )
    levels = list(getattr(getattr(table, "index", None), "names", []))
    table = to_pandas(table)
    if wanted := [n for n in dict.fromkeys(names) if n in levels and n not in list(table.columns)]:
        table = to_pandas(table.reset_index(wanted))
    columns = list(table.columns)
    for name in names:
        if name not in columns:
            raise ValueError(
                f"The table has no column {name!r}. Its columns are {columns}."
                + _why_absent(table, name)
            )
        if columns.count(name) > 1:
            raise ValueError(
                f"The table has more than one column {name!r}. Its columns are {columns}."
            )
    empty = is_blank(table[names[0]])
    empty[empty] = np.all([is_blank(column) for _, column in table[empty].items()], axis=0)
    if empty.all():
        raise ValueError("The table has no rows.")
    return table[~empty]


def is_blank(column: Any) -> Array:
    """Mark the entries that are missing, or text with nothing in it."""
    codes, distinct = column.factorize()
    # The code of a missing entry is -1.
    return np.array([*(isinstance(v, str) and not v.strip() for v in distinct), True])[codes]


def _bare(text: object) -> str:
    """Strip a column's name of what files add to it: a byte-order mark, quotes, case, spaces."""
    return re.sub(r"^(\ufeff|ï»¿|ÿþ)|[\x00\"']", "", str(text)).strip().casefold()


def _why_absent(table: Any, name: Hashable) -> str:
    """Look for the name in the header, unsplit or misspelt, and then in the first rows."""
    wanted = _bare(name)
    for column in table.columns:
        if _bare(column) == wanted:
            return f" {column!r} is close: rename it, or check read_csv's encoding."
    # Under a title of fewer fields, pandas takes a row's first fields for its index.
    for label, *row in table.head(_TITLE_ROWS).itertuples(name=None):
        fields = [*(label if isinstance(label, tuple) else [label]), *row]
        separator = _separator(fields, wanted, _SEPARATORS)
        if separator or wanted in map(_bare, fields):
            return (
                " The header seems to lie lower, under a title: skip the lines above it with "
                "read_csv's skiprows" + (f", and pass sep={separator!r}." if separator else ".")
            )
    if separator := _separator(
        list(table.columns), wanted, _SEPARATORS + " " * (table.shape[1] == 1)
    ):
        return f" The file seems to be separated by {separator!r}: read it with sep={separator!r}."
    return ""


def _separator(fields: list[Any], wanted: str, separators: str) -> str | None:
    """Return the character that splits the wanted name out of a line that was left whole."""
    for separator in separators:
        for parts in (str(field).split(separator) for field in fields):
            if len(parts) > 1 and wanted in map(_bare, parts):
                return separator
    return None
