"""Whole indexes as dicts of built-in and NumPy values, from which they are rebuilt exactly."""

import datetime as dt
from contextlib import suppress
from typing import Any

import numpy as np

from sktucker._data.optional import is_instance, require
from sktucker._data.packed_scalars import (
    PLAIN_TYPES,
    pack_scalar,
    pack_zone,
    unpack_scalar,
    unpack_zone,
)

Packed = dict[str, Any]


def pack_index(index: Any) -> Packed:
    """Copy a pandas index, a vector or a list."""
    if isinstance(index, list) or (isinstance(index, np.ndarray) and index.dtype.kind in "OT"):
        return _pack_objects(list(index))
    if isinstance(index, np.ndarray):
        return {"kind": "array", "values": index.copy()}
    return {**_pack_pandas(index), "names": [pack_scalar(name) for name in index.names]}


def _pack_objects(values: list[Any]) -> Packed:
    plain = PLAIN_TYPES.issuperset(map(type, values))
    return {"kind": "objects", "values": values if plain else list(map(pack_scalar, values))}


def _pack_pandas(index: Any) -> Packed:
    pandas = require("pandas", "labels")
    if isinstance(index, pandas.MultiIndex):
        packed = list(map(pack_index, index.levels))
        return {"kind": "stacked", "levels": packed, "codes": list(map(np.array, index.codes))}
    if isinstance(index, pandas.CategoricalIndex):
        levels, codes = pack_index(index.categories), np.array(index.codes)
        return {"kind": "categories", "levels": levels, "codes": codes, "ordered": index.ordered}
    if isinstance(index, pandas.PeriodIndex):
        return {"kind": "periods", "values": np.array(index.asi8), "freq": index.freqstr}
    if isinstance(index, pandas.IntervalIndex):
        left, right = pack_index(index.left), pack_index(index.right)
        return {"kind": "intervals", "left": left, "right": right, "closed": index.closed}
    if isinstance(index, pandas.DatetimeIndex):
        values = np.array(index if index.tz is None else index.tz_convert(None))
        zone = pack_zone(index.tz)
        return {"kind": "instants", "values": values, "zone": zone, "freq": index.freqstr}
    if isinstance(index.dtype, np.dtype):
        return pack_index(index.to_numpy())
    return {**_pack_objects(index.tolist()), "dtype": str(index.dtype)}


def unpack_index(packed: Packed) -> Any:
    """Rebuild a pandas index."""
    index = _unnamed_index(packed, require("pandas", "labels"))
    return index.set_names(list(map(unpack_scalar, packed.get("names", index.names))))


def _unnamed_index(packed: Packed, pandas: Any) -> Any:
    match packed["kind"]:
        case "array":
            values = packed["values"]
            return pandas.Index(values.astype(float) if values.dtype == np.float16 else values)
        case "stacked":
            return pandas.MultiIndex(list(map(unpack_index, packed["levels"])), packed["codes"])
        case "categories":
            parts = packed["codes"], unpack_index(packed["levels"]), packed["ordered"]
            return pandas.CategoricalIndex(pandas.Categorical.from_codes(*parts))
        case "periods":
            return pandas.PeriodIndex.from_ordinals(packed["values"], freq=packed["freq"])
        case "intervals":
            ends = unpack_index(packed["left"]), unpack_index(packed["right"])
            return pandas.IntervalIndex.from_arrays(*ends, packed["closed"])
        case "instants":
            index = pandas.DatetimeIndex(packed["values"])
            if packed["zone"] is not None:
                index = index.tz_localize("UTC").tz_convert(unpack_zone(packed["zone"]))
            # A frequency with holidays of its own is not described by its name.
            with suppress(ValueError):
                return pandas.DatetimeIndex(index, freq=packed["freq"])
            return index
    index = pandas.Index(items_of(packed), dtype=object, tupleize_cols=False)
    with suppress(TypeError, ValueError, NotImplementedError, ImportError):
        return index.astype(packed.get("dtype", object))
    return index


def items_of(packed: Packed) -> list[Any]:
    """Return the labels one by one. Numbers and text need no pandas."""
    if packed["kind"] == "objects":
        return list(map(unpack_scalar, packed["values"]))
    if packed["kind"] == "array" and packed["values"].dtype.kind not in "mM":
        return list(packed["values"].tolist())
    return list(unpack_index(packed))


def keys_of(packed: Packed) -> list[Any]:
    """Return labels that are equal when they mean the same, whatever their type or time zone."""
    return [item if type(item) in (str, int) else _key(item) for item in items_of(packed)]


def _key(item: Any) -> Any:
    if isinstance(item, tuple):
        return tuple(map(_key, item))
    if is_absent(item):
        return None
    if isinstance(item, dt.datetime):
        return item.astimezone(dt.UTC).replace(tzinfo=None) if item.tzinfo else item
    if isinstance(item, dt.date):
        return dt.datetime(item.year, item.month, item.day)
    if is_instance(item, "cftime", "datetime"):
        # Dates of two calendars refuse to be compared.
        return item.calendar, item.isoformat()
    return item


def is_absent(item: Any) -> bool:
    """Tell whether a label is None, NaN, NaT or pandas' NA."""
    return item is None or type(item).__name__ == "NAType" or bool(item != item)
