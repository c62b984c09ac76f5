"""Ordered categories. A model sees codes 0, 1, ...; users give and get their own levels.

An array of floats can hold levels that are numbers. For named ones it holds the codes.
"""

from typing import Any, NamedTuple

import numpy as np

from sktucker._data.alignment import comparable_keys
from sktucker._data.label_text import label_texts
from sktucker._data.packed_indexes import Packed, items_of, pack_index
from sktucker._tensor.products import Array


class Levels(NamedTuple):
    """What a column's codes stand for."""

    packed: Packed
    ordered: bool
    # Whether they were found in text, and not declared as categories.
    is_text: bool = False

    @classmethod
    def of(cls, levels: Any, ordered: bool) -> "Levels":
        """Copy a pandas index or a list."""
        return cls(pack_index(levels), ordered)

    def numbers(self) -> Array | None:
        """Return the levels as numbers, or None if some are not."""
        numbers = np.array([as_number(item) for item in items_of(self.packed)], float)
        usable = np.isfinite(numbers).all() and len(set(numbers)) == len(numbers)
        return numbers if usable else None

    def in_arrays(self) -> Array:
        """Return the number that stands for each level in an array."""
        numbers = self.numbers()
        return np.arange(float(len(items_of(self.packed)))) if numbers is None else numbers

    def nearest(self, codes: Array) -> Array:
        """Round fitted codes to those of levels."""
        return np.clip(np.rint(codes), 0, len(items_of(self.packed)) - 1)

    def decode(self, codes: Array) -> Array:
        """Return the numbers for codes, which may lie between levels or beyond them."""
        numbers = self.in_arrays()
        if not is_monotone(numbers):
            codes = self.nearest(codes)
        return _extended_interpolation(codes, np.arange(len(numbers)), numbers)

    def encode(self, values: Array, where: str) -> Array:
        """Undo `decode`. A whole number must be a level, and others pass as fitted values."""
        numbers = self.in_arrays()
        unknown = ~np.isin(values, numbers) & np.isfinite(values)
        if is_monotone(numbers) and (numbers % 1 == 0).all():
            unknown[unknown] = values[unknown] % 1 == 0
        if unknown.any():
            raise self._unknown(f"{values[unknown][0]:.15g}", where)
        order = np.argsort(numbers)
        return _extended_interpolation(values, numbers[order], order)

    def recode(self, codes: Array, given: "Levels", where: str) -> Array:
        """Turn codes of the given levels into those of these, matching by value."""
        known, found = comparable_keys(self.packed, given.packed)
        if known == found:
            return codes
        if (numbers := self.numbers()) is not None:
            known, found = numbers.tolist(), [as_number(item) for item in items_of(given.packed)]
        position = {key: code for code, key in enumerate(known)}
        recoded = look_up(codes, [position.get(key, np.nan) for key in found], where)
        if (unknown := np.isnan(recoded) & ~np.isnan(codes)).any():
            raise self._unknown(given.text_of(codes[unknown][0]), where)
        return recoded

    def measurements(self, codes: Array, where: str, reason: str) -> Array:
        """Return the numbers that the codes' levels are, or refuse with a reason."""
        items = items_of(self.packed)
        numbers = look_up(codes, list(map(as_number, items)), where)
        for code in np.unique(codes[np.isnan(numbers) & ~np.isnan(codes)]):
            if str(item := items[int(code)]).lower() != "nan":
                raise ValueError(
                    f"{where} must hold numbers, with NaN for missing cells, but it has {item!r}, "
                    f"and {reason}."
                )
        return numbers

    def text_of(self, code: float) -> str:
        """Name one level for a message."""
        return label_texts(items_of(self.packed))[int(code)]

    def _unknown(self, level: str, where: str) -> ValueError:
        known = ", ".join(label_texts(items_of(self.packed)))
        return ValueError(
            f'{where} has the unknown level "{level}". The known categories are {known}. '
            "Recode it, or make it missing."
        )


def as_number(item: Any) -> float:
    """Return a level as a number, or NaN if it is none."""
    try:
        return float(item)
    except (TypeError, ValueError):
        return np.nan


def look_up(codes: Array, table: Any, where: str) -> Array:
    """Return the table's entry for each code, and NaN for a missing one."""
    missing = np.isnan(codes)
    if not np.isin(codes[~missing], np.arange(len(table))).all():
        raise ValueError(
            f"{where} does not hold the codes of its categories, so they cannot be matched. If "
            'it is a DataArray, drop "ordered_levels" from its attrs.'
        )
    return np.append(np.asarray(table, float), np.nan)[np.where(missing, -1, codes).astype(int)]


def is_monotone(numbers: Array) -> bool:
    """Tell whether numbers only rise, or only fall."""
    return len(set(np.sign(np.diff(numbers)))) <= 1


def _extended_interpolation(x: Array, knots: Array, heights: Array) -> Array:
    """Interpolate linearly, and continue the outer segments."""
    slopes = np.diff(heights) / np.diff(knots) if len(knots) > 1 else np.ones(1)
    beyond = slopes[0] * np.minimum(x - knots[0], 0) + slopes[-1] * np.maximum(x - knots[-1], 0)
    return np.interp(x, knots, heights) + beyond
