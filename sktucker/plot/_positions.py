"""Whether a mode's labels form a sequence, and how they lie along an axis."""

import re
from typing import Any

import numpy as np

from sktucker._data.calendar_names import calendar_positions
from sktucker._data.label_text import TIME_UNITS, label_texts
from sktucker._data.optional import require
from sktucker._data.packed_indexes import Packed, items_of
from sktucker._data.spacing import place
from sktucker._tensor.products import Array
from sktucker.plot._axes import shortened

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


def is_sequence(index: Packed | None, name: str, factor: Array | None) -> bool:
    """Tell whether a line through the labels means anything."""
    if index is None or "ordered" in index:
        return index is not None and bool(index["ordered"])
    items = items_of(index)
    if (placed := place(items)) is None:
        return _named_positions(items) is not None
    kind, numbers = placed
    if kind != "number" or (numbers[np.isfinite(numbers)] % 1).any():
        return True
    names = " ".join(map(str, [name, *index.get("names", [])]))
    words = {w.lower() for w in re.findall("[A-Z]+(?![a-z])|[A-Z]?[a-z]+", names)}
    words |= {word.removesuffix("s") for word in words}
    if words.intersection(_MARKS_OF_IDS.split()):
        return False
    if words.intersection(_QUANTITIES.split()) or "units" in index.get("attrs", {}):
        return True
    if words.intersection(_THINGS.split()):
        return False
    smooth = factor is not None and _is_smooth(factor[np.argsort(numbers), :3])
    return smooth or all(n in _YEARS for n in numbers)


def _is_smooth(columns: Array) -> bool:
    """Tell whether neighbours are more alike, in some column, than chance would make them."""
    centred = columns - columns.mean(axis=0)
    least = max(0.5, 3 / np.sqrt(len(columns)))
    return bool(((centred[1:] * centred[:-1]).sum(axis=0) > least * (centred**2).sum(axis=0)).any())


def _named_positions(items: list[Any]) -> list[int] | None:
    return calendar_positions(items) if all(isinstance(item, str) for item in items) else None


def lay_out(ax: Any, index: Packed | None, size: int) -> tuple[Array, Array, str | None]:
    """Set up the x axis. Return rising positions, the labels' order along them, and their unit."""
    items = list(range(size)) if index is None else items_of(index)
    kind, numbers = _kind_and_numbers(index or {}, items)
    order = np.argsort(numbers, kind="stable")[: np.count_nonzero(~np.isnan(numbers))]
    numbers = numbers[order]
    if kind == "number":
        ax.locator_params(axis="x", integer=not (numbers % 1).any())
        return numbers, order, (index or {}).get("attrs", {}).get("units")
    if kind == "instant":
        zone = getattr(items[order[0]], "tzinfo", None)
        return (
            _lay_out_instants(ax, numbers, zone),
            order,
            zone and _zone_name(zone, items[order[0]]),
        )
    if kind == "duration":
        # The largest unit of which the range holds a few.
        units = [*TIME_UNITS.items(), ("millisecond", 10**6), ("microsecond", 10**3)]
        reach = 1e9 * np.abs(numbers).max()
        unit, length = next((u for u in units if reach >= 3 * u[1]), ("nanosecond", 1))
        return numbers * (1e9 / length), order, f"{unit}s"
    from sktucker.plot._ticks import set_label_ticks

    texts = shortened(label_texts(items))
    set_label_ticks(ax, numbers, [texts[i] for i in order], every_one=kind == "names")
    return numbers, order, None


def even_ticks(ax: Any, texts: list[str]) -> None:
    """Name the positions 0, 1, ... along the x axis."""
    from sktucker.plot._ticks import set_label_ticks

    set_label_ticks(ax, np.arange(float(len(texts))), shortened(texts), every_one=True)


def _kind_and_numbers(index: Packed, items: list[Any]) -> tuple[str, Array]:
    placed, stated = place(items), index.get("kind") == "categories" and index["ordered"]
    given = index["codes"].astype(float) if stated else np.arange(float(len(items)))
    if placed is None:
        named = None if index.get("ordered") else _named_positions(items)
        return "names", given if named is None else np.array(named, float)
    kind, numbers = placed
    if stated and (np.diff(numbers[np.argsort(given)]) < 0).any():
        return "names", given
    if np.isinf(numbers).any():
        # An open-ended interval has no middle.
        return "names", numbers.argsort().argsort().astype(float)
    return kind, numbers


def _lay_out_instants(ax: Any, seconds: Array, zone: Any) -> Array:
    dates = require("matplotlib.dates", "plot")
    instants = np.rint(seconds * 1e6).astype("M8[us]")
    ax.xaxis_date(zone)
    locator = dates.AutoDateLocator(zone, minticks=3, maxticks=7)
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, zone))
    return instants


def _zone_name(zone: Any, instant: Any) -> str:
    return str(
        getattr(zone, "key", None)
        or getattr(zone, "zone", None)
        or instant.strftime("%Z")
        or instant.strftime("UTC%z")
    )
