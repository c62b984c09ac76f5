"""The one reader of labels as places on a line, for `from_long`, the serial mode and the plots."""

import datetime as dt
import re
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

from sktucker._data.arguments import describe_mode
from sktucker._data.label_text import nanoseconds
from sktucker._data.labels import Labels
from sktucker._data.optional import is_instance
from sktucker._data.packed_indexes import Packed, is_absent, items_of, keys_of
from sktucker._data.written_times import CYCLE_LENGTHS, read_written, seconds_of
from sktucker._tensor.products import Array

# The kind of texts that differ only in one number, such as "day 7". They may be mere names.
NUMBERED = "numbered"
_ONE_NUMBER = re.compile(r"(\D*?)((?:(?<!\w)-)?\d+(?:\.\d+)?)(\D*)")

# Words in a dimension's name which settle what its whole numbers are.
_MARKS_OF_IDS = "id code key uid zip"
_QUANTITIES = """
    t time timepoint date year quarter month week weekday day hour minute second ms lag step slot
    period wave visit session epoch frame age dose depth height level distance temperature
    concentration frequency hz wavelength wavenumber nm emission excitation"""
_THINGS = """
    sample subject patient participant person respondent user customer student judge panelist
    rater item product store site station sensor firm country gene replicate node source target"""
_YEARS = range(1800, 2200)
# A shorter mode may be tried as time, but is not presumed to be unless its labels say so.
LEAST_PRESUMED_TIMES = 5


def place(items: list[Any]) -> tuple[str, Array] | None:
    """Return the labels' kind and a number for each, or None if they have no spacing.

    Instants and durations are in seconds, and an absent label is at NaN.
    """
    present = np.array([not is_absent(item) for item in items], bool)
    placed = _place_all([item for item, own in zip(items, present, strict=True) if own])
    if placed is None:
        return None
    numbers = np.full(len(items), np.nan)
    numbers[present] = placed[1]
    return placed[0], numbers


def _place_all(items: list[Any]) -> tuple[str, Array] | None:
    if not items:
        return None
    if all(isinstance(item, str) for item in items):
        return read_written(items) or _numbered(items)
    kinds, numbers = zip(*(_place(item, items[0]) for item in items), strict=True)
    if len(set(kinds)) != 1 or "other" in kinds:
        return None
    packed = _are_whole(items) and read_written([f"{number:.0f}" for number in numbers])
    return packed or (kinds[0], np.array(numbers, float))


def _are_whole(items: list[Any]) -> bool:
    return all(_place(item, None)[0] == "number" and float(item).is_integer() for item in items)


def _numbered(texts: list[str]) -> tuple[str, Array] | None:
    matches = [match for text in texts if (match := _ONE_NUMBER.fullmatch(text.strip()))]
    if len(matches) < len(texts) or len({match.group(1, 3) for match in matches}) > 1:
        return None
    return NUMBERED, np.array([match[2] for match in matches], float)


def _place(item: Any, first: Any) -> tuple[str, float]:
    if isinstance(item, Real | Decimal) and not isinstance(item, bool):
        return "number", float(item)
    if isinstance(item, dt.datetime):
        return "instant", seconds_of(item)
    if isinstance(item, dt.date):
        return "instant", seconds_of(dt.datetime.combine(item, dt.time()))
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


def is_sequence(index: Packed | None, name: str, factor: Array | None = None) -> bool:
    """Tell whether labels are quantities, such as times, and not the names of things."""
    if index is None:
        return False
    if (stated := _reads_as_sequence(index, name)) is not None or factor is None:
        return bool(stated)
    placed = place(items_of(index))
    return placed is not None and _is_smooth(factor[np.argsort(placed[1]), :3])


def may_be_time(labels: Labels, mode: int, size: int, if_unsure: bool) -> bool:
    """Tell whether a mode's name and labels are those of times, or else return ``if_unsure``."""
    try:
        steps = time_steps(labels, mode, size)
    except ValueError:
        return False
    index, name = labels.indexes[mode], str(labels.axis_names()[mode])
    if index is None or "positions" in index:
        stated = _names_quantity(name)
    else:
        stated = _reads_as_sequence(index, name)
        # Texts such as "week 3" are times if they, or the dimension, are named so.
        if stated is False and steps is not None and "ordered" not in index:
            stated = bool(_names_quantity(f"{name} {labels.texts(mode, size)[0]}"))
    return if_unsure if stated is None else stated


def _reads_as_sequence(index: Packed, name: str) -> bool | None:
    """Tell whether labels are quantities, or return None for whole numbers that may be either."""
    if "ordered" in index:
        return bool(index["ordered"])
    items = items_of(index)
    if (placed := place(items)) is None or placed[0] == NUMBERED:
        return False
    kind, numbers = placed
    if not _are_whole([item for item in items if not is_absent(item)]):
        return True
    names = " ".join(map(str, [name, *index.get("names", [])]))
    if (named := _names_quantity(names, "units" in index.get("attrs", {}))) is not None:
        return named
    return (kind != "number" or all(n in _YEARS for n in numbers)) or None


def _names_quantity(names: str, has_units: bool = False) -> bool | None:
    """Tell whether words are those of a quantity or of things, or return None for neither."""
    words = {w.lower() for w in re.findall("[A-Z]+(?![a-z])|[A-Z]?[a-z]+", names)}
    words |= {word.removesuffix("s") for word in words}
    if words.intersection(_MARKS_OF_IDS.split()):
        return False
    if words.intersection(_QUANTITIES.split()) or has_units:
        return True
    return False if words.intersection(_THINGS.split()) else None


def _is_smooth(columns: Array) -> bool:
    """Tell whether neighbours are more alike, in some column, than chance would make them."""
    centred = columns - columns.mean(axis=0)
    least = max(0.5, 3 / np.sqrt(len(columns)))
    return bool(((centred[1:] * centred[:-1]).sum(axis=0) > least * (centred**2).sum(axis=0)).any())


def time_steps(labels: Labels, mode: int, size: int) -> Array | None:
    """Return the distance from each label to the next, or None if they have no spacing."""
    index = labels.indexes[mode]
    if index is None or size == 1:
        return None
    keys = keys_of(index)
    if (steps := _steps(index)) is not None:
        rises = steps
    elif _states_order(index):
        rises = np.diff(index["codes"].astype(int))
    else:
        first = {key: position for position, key in reversed(list(enumerate(keys)))}
        rises = np.diff([first[key] for key in keys])
    if not (rises > 0).all():
        at, texts = int(np.argmin(rises > 0)), labels.texts(mode, size)
        fault = "is repeated" if keys[at + 1] in keys[: at + 1] else f'follows "{texts[at]}"'
        raise ValueError(
            f"serial_mode needs labels sorted in increasing order, but in "
            f'{describe_mode(mode, labels.names)} "{texts[at + 1]}" {fault}. Put the array in '
            "order of time, and merge or drop any labels that repeat."
        )
    return steps


def unread_times(labels: Labels, mode: int) -> list[Warning]:
    """Warn if a serial mode has labels that say nothing of its order."""
    index = labels.indexes[mode]
    if index is None or _states_order(index) or _steps(index) is not None:
        return []
    message = (
        f'The labels of {describe_mode(mode, labels.names)}, such as "{labels.texts(mode, 0)[0]}", '
        "could not be read as times, so serial_mode takes them as evenly spaced and in order. "
        "Make them dates, numbers or an ordered categorical."
    )
    return [UserWarning(message)]


def _states_order(index: Packed) -> bool:
    return bool(index["kind"] == "categories" and index["ordered"])


def _steps(index: Packed) -> Array | None:
    if index["kind"] == "instants":
        # Seconds since 1970 are too coarse for labels a microsecond apart.
        return np.asarray(np.diff(index["values"]) / np.timedelta64(1, "s"))
    items = items_of(index)
    if (placed := place(items)) is None or np.isinf(placed[1]).any():
        return None
    kind, steps = placed[0], np.diff(placed[1])
    if cycle := CYCLE_LENGTHS.get(kind):
        # A year may start in July, but a pivot table leaves its months in alphabetical order.
        if (steps % cycle).sum() < cycle and items != sorted(items, key=str):
            return steps % cycle
    elif kind == NUMBERED and not (steps > 0).all():
        return None
    return steps
