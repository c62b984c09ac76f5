"""How a mode's labels lie along an axis."""

from typing import Any

import numpy as np

from sktucker._data.label_text import TIME_UNITS, label_texts
from sktucker._data.optional import require
from sktucker._data.packed_indexes import Packed, items_of
from sktucker._data.times import NUMBERED, place
from sktucker._data.written_times import CYCLE_LENGTHS
from sktucker._tensor.products import Array
from sktucker.plot._axes import shortened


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
    if placed is None or placed[0] == NUMBERED:
        return "names", given
    kind, numbers = placed
    if kind in CYCLE_LENGTHS:
        return "names", given if index.get("ordered") else numbers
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
