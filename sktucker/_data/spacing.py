"""Where labels lie on a line: numbers, times of any calendar, durations, periods and intervals."""

import datetime as dt
import re
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

from sktucker._data.label_text import nanoseconds
from sktucker._data.optional import is_instance
from sktucker._data.packed_indexes import is_absent
from sktucker._tensor.products import Array

_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T][\d:.]+)?")
_EPOCH = dt.datetime(1970, 1, 1)


def place(items: list[Any]) -> tuple[str, Array] | None:
    """Return the labels' kind and a number for each, or None if they have no spacing.

    Times and durations are in seconds, and an absent label is at NaN.
    """
    first = next((item for item in items if not is_absent(item)), None)
    placed = [None if is_absent(item) else _place(item, first) for item in items]
    kinds = {own[0] for own in placed if own is not None}
    if len(kinds) != 1 or "other" in kinds:
        return None
    return kinds.pop(), np.array([np.nan if own is None else own[1] for own in placed], float)


def _place(item: Any, first: Any) -> tuple[str, float]:
    if isinstance(item, Real | Decimal) and not isinstance(item, bool):
        return "number", float(item)
    if isinstance(item, str) and _ISO_DATE.fullmatch(item):
        try:
            item = dt.datetime.fromisoformat(item)
        except ValueError:
            return "other", np.nan
    if isinstance(item, dt.datetime):
        return "instant", item.timestamp() if item.tzinfo else item.replace(
            tzinfo=dt.UTC
        ).timestamp()
    if isinstance(item, dt.date):
        return "instant", (item - _EPOCH.date()).total_seconds()
    if isinstance(item, dt.timedelta):
        return "duration", nanoseconds(item) / 1e9
    if isinstance(item, dt.time):
        return "clock", 3600 * item.hour + 60 * item.minute + item.second + item.microsecond / 1e6
    if is_instance(item, "cftime", "datetime") and type(item) is type(first):
        return "calendar", (item - first).total_seconds()
    if is_instance(item, "pandas", "Period"):
        return f"period {item.freqstr}", item.ordinal
    if is_instance(item, "pandas", "Interval"):
        return "interval", (_place(item.left, None)[1] + _place(item.right, None)[1]) / 2
    return "other", np.nan
