"""Reading a long table's columns as the labels of a mode."""

import re
import unicodedata
from collections.abc import Hashable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from sktucker._data.long.frame import is_blank
from sktucker._data.long.suspects import TOTAL, warn_of_twins
from sktucker._data.optional import is_instance, require
from sktucker._data.times import NUMBERED, place
from sktucker._data.warn import warn
from sktucker._data.written_times import first_date_among
from sktucker._tensor.products import Array

# A lone decimal is one number, but a date or a version is several.
_NUMBER = re.compile(r"((?<![\d.])\d+\.\d+(?![\d.])|\d+)")


class Axis(NamedTuple):
    """The labels of a mode, and for each column that uses them, each row's position."""

    labels: Any
    # None for whole numbers, which may count time or merely name things.
    ordered: bool | None
    codes: dict[Hashable, Array]


def read_axis(frame: Any, names: list[Hashable]) -> Axis:
    """Find the one set of labels that the given columns share."""
    pandas = require("pandas", "labels")
    fixed, free = [], []
    ordered: bool | None = False
    for name in names:
        column, blank = frame[name], is_blank(frame[name])
        if blank.any():
            raise _missing_label(name, frame.iloc[int(np.argmax(blank))])
        if isinstance(column.dtype, pandas.CategoricalDtype):
            fixed.append(column.cat.categories)
            ordered = ordered or column.cat.ordered
        else:
            free.append(pandas.Index(column.unique()))
    if free:
        found, natural = _sorted(free[0].append(free[1:]).unique(), names[0])
        ordered = ordered if fixed else natural
        fixed.append(found)
    labels = fixed[0].append(fixed[1:]).unique()
    _check_distinct(labels, names)
    codes = {name: labels.get_indexer(frame[name]) for name in names}
    labels = _tidy(labels)
    if len(names) > 1:
        # Numbers that stand for a network's actors are names, not quantities.
        ordered = False
    elif free and labels.dtype.kind in "iu":
        ordered = None
    return Axis(labels, ordered, codes)


def _missing_label(name: Hashable, row: Any) -> ValueError:
    if any(isinstance(field, str) and TOTAL.fullmatch(field) for field in row):
        cure = "That looks like a row of totals: drop it."
    else:
        cure = (
            "Drop or fill such rows: ffill mends a spreadsheet's merged cells. If the label is a "
            "word such as NA or None, read the file with keep_default_na=False."
        )
    return ValueError(
        f"The column {name!r} has a missing label, for example in the row {row.name}: "
        f"{row.to_dict()}. {cure}"
    )


def _sorted(labels: Any, name: Hashable) -> tuple[Any, bool]:
    """Sort distinct labels, and tell whether their order means something."""
    pandas = require("pandas", "labels")
    kind = pandas.api.types.infer_dtype(labels)
    if all(is_instance(label, "cftime", "datetime") for label in labels):
        kind = "datetime"
    if kind not in ("string", "mixed", "mixed-integer", "bytes", "unknown-array"):
        return labels.sort_values(), kind != "boolean"
    texts = [str(label).strip() for label in labels]
    numbers = pandas.to_numeric(pandas.Series(texts, dtype=object), errors="coerce")
    if numbers.notna().all():
        return labels[np.argsort(numbers.to_numpy(), kind="stable")], False
    if (placed := place(texts)) is not None and placed[0] != NUMBERED:
        return labels[np.argsort(placed[1], kind="stable")], True
    if date := first_date_among(texts):
        warn(
            f"The column {name!r} holds dates as text, such as {date!r}, but they could not all "
            "be read as times. Convert it with pandas.to_datetime, giving the format."
        )
    order = sorted(range(len(texts)), key=lambda i: (_natural_key(texts[i]), texts[i]))
    return labels[order], False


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
    warn_of_twins(labels.tolist(), f"column {' or '.join(map(repr, names))}")


def _tidy(labels: Any) -> Any:
    """Give labels the type they would have had but for empty rows, or a Python container."""
    pandas = require("pandas", "labels")
    if pandas.api.types.infer_dtype(labels) in ("date", "datetime"):
        # Times of several zones have no one dtype, and stay as they are.
        with suppress(ValueError):
            return pandas.to_datetime(labels)
    if labels.dtype.kind == "f" and ((labels % 1 == 0) & (abs(labels) < 2**53)).all():
        return labels.to_numpy(dtype=np.int64)
    return labels.rename(None) if labels.dtype.kind == "M" else labels.to_numpy()
