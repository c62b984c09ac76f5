"""Reading a table's columns as labels and as numbers."""

import re
import unicodedata
import warnings
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from sktucker._optional import require
from sktucker._tensor.products import Array

# A lone decimal is one number, but a date or a version is several.
_NUMBER = re.compile(r"((?<![\d.])\d+\.\d+(?![\d.])|\d+)")
# Text dates that a natural sort puts in order of time, and the wider set that look like dates.
_SORTABLE_DATE = re.compile(r"\d{4}([-/.]\d\d?){1,2}([ T][\d:.]+Z?)?")
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = re.compile(
    rf"(\d\d?[-/.]\d\d?[-/.]|(\d\d?[- ])?{_MONTH}[- .]+(\d\d?,? )?)\d{{2,4}}( .*)?"
    rf"|\d{{4}}([- ]{_MONTH}|[-/.]\d\d?[-/.]\d\d?[ T]).*",
    re.IGNORECASE,
)


class Axis(NamedTuple):
    """The labels of a mode, and for each column that uses them, each row's position."""

    labels: Any
    ordered: bool
    codes: dict[Hashable, Array]


def is_blank(column: Any) -> Array:
    """Mark the entries that are missing, or text with nothing in it."""
    codes, distinct = column.factorize()
    # The code of a missing entry is -1.
    return np.array([*(isinstance(v, str) and not v.strip() for v in distinct), True])[codes]


def read_axis(frame: Any, names: list[Hashable]) -> Axis:
    """Find the one set of labels that the given columns share."""
    pandas = require("pandas", "labels")
    fixed, free, ordered = [], [], False
    for name in names:
        column, blank = frame[name], is_blank(frame[name])
        if blank.any():
            row = frame.iloc[int(np.argmax(blank))]
            raise ValueError(
                f"The column {name!r} has a missing label, for example in the row {row.name}: "
                f"{row.to_dict()}. Drop or fill such rows. If the label is a word such as NA or "
                "None, read the file with keep_default_na=False."
            )
        if isinstance(column.dtype, pandas.CategoricalDtype):
            fixed.append(column.cat.categories)
            ordered |= column.cat.ordered
        else:
            free.append(pandas.Index(column.unique()))
    if free:
        found, natural = _sorted(free[0].append(free[1:]).unique(), names[0])
        ordered |= natural and not fixed
        fixed.append(found)
    labels = fixed[0].append(fixed[1:]).unique()
    _check_distinct(labels, names)
    codes = {name: labels.get_indexer(frame[name]) for name in names}
    # Numbers that stand for a network's actors are names, not quantities.
    return Axis(_tidy(labels), ordered and len(names) == 1, codes)


def _sorted(labels: Any, name: Hashable) -> tuple[Any, bool]:
    """Sort distinct labels, and tell whether their order means something."""
    pandas = require("pandas", "labels")
    kind = pandas.api.types.infer_dtype(labels)
    if kind not in ("string", "mixed", "mixed-integer", "bytes", "unknown-array"):
        return labels.sort_values(), kind != "boolean"
    texts = [str(label).strip() for label in labels]
    numbers = pandas.to_numeric(pandas.Series(texts, dtype=object), errors="coerce")
    if numbers.notna().all():
        return labels[np.argsort(numbers.to_numpy(), kind="stable")], False
    by_time = all(map(_SORTABLE_DATE.fullmatch, texts))
    if not by_time and all(map(_DATE.fullmatch, texts)):
        warnings.warn(
            f"The column {name!r} holds dates as text, such as {texts[0]!r}, which may not sort by "
            "time. Convert it with pandas.to_datetime, giving the format.",
            stacklevel=5,
        )
    order = sorted(range(len(texts)), key=lambda i: (_natural_key(texts[i]), texts[i]))
    return labels[order], by_time


def _natural_key(text: str) -> list[Any]:
    # Splitting on a group alternates text and numbers, so like always meets like.
    parts = _NUMBER.split(text.casefold())
    return [float(part) if index % 2 else part for index, part in enumerate(parts)]


def _check_distinct(labels: Any, names: list[Hashable]) -> None:
    if labels.dtype.kind in "biufmM":
        return
    seen: dict[str, Any] = {}
    for label in labels.tolist():
        key = unicodedata.normalize("NFKC", str(label)).strip().casefold()
        if key in seen:
            raise ValueError(
                f"The labels {seen[key]!r} and {label!r} in column {' or '.join(map(repr, names))} "
                "differ only in case, outer spaces or type. Make them the same, with "
                ".astype(str).str.strip().str.lower() say, or clearly different."
            )
        seen[key] = label


def _tidy(labels: Any) -> Any:
    """Give labels the type they would have had but for empty rows, or a Python container."""
    pandas = require("pandas", "labels")
    if pandas.api.types.infer_dtype(labels) in ("date", "datetime"):
        return pandas.to_datetime(labels)
    if labels.dtype.kind == "f" and ((labels % 1 == 0) & (abs(labels) < 2**53)).all():
        return labels.to_numpy(dtype=np.int64)
    return labels.rename(None) if labels.dtype.kind == "M" else labels.to_numpy()


def read_values(frame: Any, name: Hashable) -> Array:
    """Return a column as floats, with NaN where it is empty."""
    pandas, column = require("pandas", "labels"), frame[name]
    if isinstance(column.dtype, pandas.CategoricalDtype) and column.cat.ordered:
        return np.where(column.isna(), np.nan, column.cat.codes)
    if column.dtype.kind in "biuf":
        return np.asarray(column.to_numpy(dtype=float, na_value=np.nan))
    if column.dtype.kind in "cmM":
        raise ValueError(f"The column {name!r} must hold real numbers; it holds {column.dtype}.")
    column = column.astype(object)
    numbers = pandas.to_numeric(column, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    text = np.isnan(numbers) & ~is_blank(column)
    if text.any():
        row = int(np.argmax(text))
        raise ValueError(
            f"The column {name!r} has text among its values, such as {column.iloc[row]!r} in the "
            f"row {column.index[row]}. Use read_csv's na_values for a marker of missing values, "
            "its decimal for decimal commas, or an ordered categorical for named levels."
        )
    return np.asarray(numbers)
