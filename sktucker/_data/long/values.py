"""Reading a long table's values, and saying how to mend those that are text."""

import re
from collections.abc import Hashable
from typing import Any

import numpy as np

from sktucker._data.levels import Levels, is_monotone, look_up
from sktucker._data.long.frame import is_blank
from sktucker._data.optional import require
from sktucker._tensor.products import Array

# A typographic minus or dash, an accountant's brackets, or a minus after the number.
_NEGATIVE = re.compile(
    r"\D*[\u2010-\u2015\u2212\uff0d].*\d.*|\D*\(\D*\d.*\)\D*|.*\d\s*[-\u2212]\D*"
)


def read_values(frame: Any, name: Hashable) -> tuple[Array, dict[str, list[Any]]]:
    """Return a column as floats, with NaN where it is empty, and attrs that list any levels."""
    pandas, column = require("pandas", "labels"), frame[name]
    if isinstance(column.dtype, pandas.CategoricalDtype) and column.cat.ordered:
        # Plain levels, so that the array can still be written to a file.
        levels = [v if isinstance(v, str | int | float) else str(v) for v in column.cat.categories]
        codes = np.where(column.isna(), np.nan, column.cat.codes)
        if (numbers := Levels.of(levels, True).numbers()) is not None and is_monotone(numbers):
            return look_up(codes, numbers, str(name)), {"levels": levels}
        return codes, {"ordered_levels": levels}
    if column.dtype.kind in "biuf":
        return np.asarray(column.to_numpy(dtype=float, na_value=np.nan)), {}
    if column.dtype.kind in "cmM":
        raise ValueError(f"The column {name!r} must hold real numbers; it holds {column.dtype}.")
    column = column.astype(object)
    numbers = pandas.to_numeric(column, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    present = ~is_blank(column)
    if (text := np.isnan(numbers) & present).any():
        row = int(np.argmax(text))
        others = [str(value).strip() for value in column[present].unique()]
        raise ValueError(
            f"The column {name!r} has text among its values, such as {column.iloc[row]!r} in the "
            f"row {column.index[row]}. {_advice(str(column.iloc[row]).strip(), others, str(name))}"
        )
    return np.asarray(numbers), {}


def _advice(example: str, values: list[str], name: str) -> str:
    if example == name:
        return "That row repeats the header: drop it."
    if re.fullmatch(r"[+-]?[\d,.'\u2019\s]*\d", example):
        return _separator_advice([value for value in values if re.search(r"\d", value)])
    if re.search(r"\d", example) and not example.startswith("#"):
        steps = "Strip units and signs such as % or < with .str.replace"
        if negative := next(filter(_NEGATIVE.fullmatch, values), None):
            steps = (
                f"A value such as {negative!r} is negative: with .str.replace, write it with a "
                "leading '-', and remove any units"
            )
        return f"{steps}, then convert with pandas.to_numeric."
    return (
        "Use read_csv's na_values for a marker of missing values, or an ordered categorical for "
        "named levels."
    )


def _separator_advice(values: list[str]) -> str:
    """Name the options of read_csv under which every value is a number."""

    def all_read(thousands: str, decimal: str) -> bool:
        grouped = rf"[1-9]\d{{0,2}}({re.escape(thousands)}\d{{3}})+|" if thousands else ""
        pattern = re.compile(rf"[+-]?({grouped}\d*)({re.escape(decimal)}\d+)?([eE][+-]?\d+)?")
        return all(map(pattern.fullmatch, values))

    grouped, fractional = all_read(",", "."), all_read("", ",")
    # Fractions written to exactly three places would be so in every row.
    if grouped and fractional and all("," in value for value in values):
        return (
            "If the comma groups digits, read the file with thousands=','. If it marks a "
            "fraction, use decimal=','."
        )
    if grouped:
        return "The commas seem to group digits: read the file with thousands=','."
    if fractional:
        return "The commas mark fractions: read the file with decimal=','."
    for thousands in ".", " ", "'":
        for decimal in ".,".replace(thousands, ""):
            if all_read(thousands, decimal):
                return f"Read the file with thousands={thousands!r} and decimal={decimal!r}."
    return (
        "Remove what groups the digits with .str.replace, make the fraction's mark a point, and "
        "convert with pandas.to_numeric."
    )
