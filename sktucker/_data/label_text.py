"""Labels in the words that a person would use, for messages and plots."""

import datetime as dt
from enum import Enum
from typing import Any

import numpy as np

from sktucker._data.optional import is_instance
from sktucker._data.packed_indexes import is_absent

# In nanoseconds.
TIME_UNITS = {"day": 86_400 * 10**9, "hour": 3600 * 10**9, "minute": 60 * 10**9, "second": 10**9}


def label_texts(items: list[Any]) -> list[str]:
    """Write labels as briefly as keeps them apart."""
    present = [item for item in items if not is_absent(item)]
    texts = iter(_texts(present) if present else [])
    return ["missing" if is_absent(item) else next(texts) for item in items]


def _texts(items: list[Any]) -> list[str]:
    if all(isinstance(item, tuple) and 0 < len(item) == len(items[0]) for item in items):
        parts = [label_texts(list(level)) for level in zip(*items, strict=True)]
        return [", ".join(row) for row in zip(*parts, strict=True)]
    if all(is_instance(item, "pandas", "Interval") for item in items):
        ends = label_texts([end for item in items for end in (item.left, item.right)])
        return [f"{left} to {right}" for left, right in zip(ends[::2], ends[1::2], strict=True)]
    if all(isinstance(i, dt.datetime) or is_instance(i, "cftime", "datetime") for i in items):
        return _instant_texts(items)
    if all(isinstance(item, float | np.floating) for item in items):
        return _float_texts(items)
    return list(map(_text, items))


def _text(item: Any) -> str:
    if isinstance(item, dt.timedelta):
        return _duration_text(nanoseconds(item))
    if isinstance(item, dt.time) and not (item.second or item.microsecond):
        return item.isoformat("minutes")
    if isinstance(item, Enum):
        return item.name
    return item.decode(errors="replace") if isinstance(item, bytes) else str(item)


def _float_texts(items: list[Any]) -> list[str]:
    for digits in range(6, 18):
        texts = [
            f"{x:.0f}" if 1 <= abs(x) < 1e15 and x % 1 == 0 else f"{x:.{digits}g}" for x in items
        ]
        if len(set(texts)) == len(set(items)):
            break
    return texts


def _instant_texts(items: list[Any]) -> list[str]:
    """Write wall-clock times, down to the smallest field that any of them uses."""
    parts = [10**3 * item.microsecond + getattr(item, "nanosecond", 0) for item in items]
    digits = max(len(f"{part:09d}".rstrip("0")) for part in parts)
    if digits or any(item.second for item in items):
        pattern = "%Y-%m-%d %H:%M:%S"
    else:
        pattern = "%Y-%m-%d %H:%M" if any(i.hour or i.minute for i in items) else "%Y-%m-%d"
    texts = [
        item.strftime(pattern) + f".{part:09d}"[: digits + 1] * (digits > 0)
        for item, part in zip(items, parts, strict=True)
    ]
    if len(set(texts)) < len(set(items)):
        # The hour that repeats when clocks go back.
        return [f"{text} {item.strftime('%Z')}" for text, item in zip(texts, items, strict=True)]
    return texts


def nanoseconds(duration: dt.timedelta) -> int:
    """Return a duration's exact length."""
    seconds = 86_400 * duration.days + duration.seconds
    rest = getattr(duration, "nanoseconds", 0)
    return 10**9 * seconds + 10**3 * duration.microseconds + int(rest)


def _duration_text(length: int) -> str:
    words, rest = [], abs(length)
    for unit, size in TIME_UNITS.items():
        count = rest / size if unit == "second" else rest // size
        if count:
            words.append(f"{count:.11g} {unit}{'s' * (count != 1)}")
        rest %= size
    return "-" * (length < 0) + (" ".join(words) or "0")
