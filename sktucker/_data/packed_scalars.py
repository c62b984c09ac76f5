"""Single labels as built-in and NumPy values, so that a pickle names no other class.

A plain value stands for itself. Any other becomes a tuple of a tag and its parts.
"""

import datetime as dt
import sys
from decimal import Decimal
from enum import Enum
from fractions import Fraction
from functools import reduce
from importlib import import_module
from pathlib import Path
from typing import Any
from uuid import UUID
from zoneinfo import ZoneInfo

import numpy as np

from sktucker._data.optional import is_instance, require

PLAIN_TYPES = frozenset({str, int, float, bool, bytes, type(None)})
# The types that their own text rebuilds.
_FROM_TEXT: dict[str, Any] = {"decimal": Decimal, "fraction": Fraction, "uuid": UUID, "path": Path}
_DATE_FIELDS = "year", "month", "day"
_TIME_FIELDS = "hour", "minute", "second", "microsecond"


def pack_scalar(value: Any) -> Any:
    """Pack one label. An object of a class unknown here becomes its text."""
    if type(value) in PLAIN_TYPES or isinstance(value, np.generic):
        return value
    if isinstance(value, Enum):
        return "enum", type(value).__module__, type(value).__qualname__, value.name
    if isinstance(value, tuple | frozenset):
        return "tuple" if isinstance(value, tuple) else "set", *map(pack_scalar, value)
    for tag, kind in _FROM_TEXT.items():
        if isinstance(value, kind):
            return tag, str(value)
    return _pack_pandas(value) or _pack_time(value) or str(value)


def _pack_pandas(value: Any) -> tuple[Any, ...] | None:
    if (pandas := sys.modules.get("pandas")) is None:
        return None
    if value is pandas.NA or value is pandas.NaT:
        return "pandas", "NA" if value is pandas.NA else "NaT"
    if isinstance(value, pandas.Timestamp):
        return "pandas", "Timestamp", value.to_datetime64(), pack_zone(value.tzinfo)
    if isinstance(value, pandas.Timedelta):
        return "pandas", "Timedelta", value.to_timedelta64()
    if isinstance(value, pandas.Period):
        return "pandas", "Period", value.ordinal, value.freqstr
    if isinstance(value, pandas.Interval):
        return "pandas", "Interval", pack_scalar(value.left), pack_scalar(value.right), value.closed
    return None


def _pack_time(value: Any) -> tuple[Any, ...] | None:
    def fields(names: tuple[str, ...]) -> list[int]:
        return [getattr(value, name) for name in names]

    if isinstance(value, dt.datetime):
        return "datetime", fields(_DATE_FIELDS + _TIME_FIELDS), pack_zone(value.tzinfo), value.fold
    if isinstance(value, dt.time):
        return "time", fields(_TIME_FIELDS), pack_zone(value.tzinfo), value.fold
    if isinstance(value, dt.date):
        return "date", *fields(_DATE_FIELDS)
    if isinstance(value, dt.timedelta):
        return "timedelta", value.days, value.seconds, value.microseconds
    if is_instance(value, "cftime", "datetime"):
        options = {"has_year_zero": value.has_year_zero}
        if type(value).__name__ == "datetime":
            options["calendar"] = value.calendar
        return "cftime", type(value).__name__, fields(_DATE_FIELDS + _TIME_FIELDS), options
    return None


def unpack_scalar(packed: Any) -> Any:
    """Undo `pack_scalar`."""
    if type(packed) is not tuple:
        return packed
    match packed:
        case "tuple", *parts:
            return tuple(map(unpack_scalar, parts))
        case "set", *parts:
            return frozenset(map(unpack_scalar, parts))
        case "enum", module, path, name:
            return _enum_member(module, path, name)
        case "pandas", name, *parts:
            return _unpack_pandas(name, parts)
        case "datetime" | "time" as name, fields, zone, fold:
            return getattr(dt, name)(*fields, tzinfo=unpack_zone(zone), fold=fold)
        case "date" | "timedelta" as name, *fields:
            return getattr(dt, name)(*fields)
        case "cftime", name, fields, options:
            return getattr(import_module("cftime"), name)(*fields, **options)
    return _FROM_TEXT[packed[0]](packed[1])


def _enum_member(module: str, path: str, name: str) -> Any:
    """Find a member among the loaded modules, or else return its text."""
    try:
        return reduce(getattr, [*path.split("."), name], sys.modules[module])
    except (KeyError, AttributeError, TypeError):
        return f"{path.rpartition('.')[2]}.{name}"


def _unpack_pandas(name: str, parts: list[Any]) -> Any:
    kind = getattr(require("pandas", "labels"), name)
    if name == "Timestamp" and parts[1] is not None:
        return kind(parts[0]).tz_localize("UTC").tz_convert(unpack_zone(parts[1]))
    if name == "Timestamp":
        return kind(parts[0])
    if name == "Period":
        return kind(ordinal=parts[0], freq=parts[1])
    return kind(*map(unpack_scalar, parts)) if parts else kind


def pack_zone(zone: Any) -> str | float | None:
    """Return a time zone's name, or its fixed offset in seconds. With neither, it becomes UTC."""
    if zone is None:
        return None
    if is_instance(zone, "dateutil.tz", "tzlocal"):
        return "dateutil/"
    if is_instance(zone, "dateutil.tz", "tzfile"):
        # dateutil shows a zone's name only as the file in its repr.
        return "dateutil/" + repr(zone).split("'")[1].rpartition("zoneinfo/")[2]
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):
        return str(name)
    offset = zone.utcoffset(None)
    return 0.0 if offset is None else offset.total_seconds()


def unpack_zone(packed: str | float | None) -> Any:
    """Undo `pack_zone`. A name unknown on this machine gives UTC, which keeps the instants."""
    if packed is None:
        return None
    if not isinstance(packed, str):
        return dt.timezone(dt.timedelta(seconds=packed))
    if packed.startswith("dateutil/"):
        zones, name = import_module("dateutil.tz"), packed.removeprefix("dateutil/")
        return (zones.gettz(name) if name else zones.tzlocal()) or dt.UTC
    try:
        return ZoneInfo(packed)
    except (KeyError, ValueError):
        return dt.UTC
