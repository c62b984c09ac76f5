"""Matching one array's axes and labels to another's."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from sktucker._data.arguments import describe_mode
from sktucker._data.label_text import label_texts
from sktucker._data.labels import Labels
from sktucker._data.packed_indexes import Packed, items_of, keys_of
from sktucker._data.packed_scalars import PLAIN_TYPES
from sktucker._tensor.products import Array


class Alignment(NamedTuple):
    """The order in which to take an array's axes, and then each axis's entries."""

    axes: Sequence[int]
    orders: dict[int, Array]

    def apply(self, values: Any) -> Any:
        """Bring an array, dense or sparse, into the fitted order."""
        values = values.transpose(self.axes)
        for axis, order in self.orders.items():
            values = values.take(order, axis)
        return np.asarray(values, order="C") if isinstance(values, np.ndarray) else values

    def undo(self, values: Array) -> Array:
        """Bring an array back into the order that it came in."""
        for axis, order in self.orders.items():
            values = values.take(np.argsort(order), axis)
        return values.transpose(np.argsort(self.axes))


def align(fitted: Labels, new: Labels, first_axis: int = 1) -> Alignment:
    """Match the axes from ``first_axis`` on by name and by label, wherever both sides have them."""
    axes, known_names, names = list(range(len(new.indexes))), fitted.names, new.names
    if len(new.indexes) != len(fitted.indexes):
        return Alignment(axes, {})
    if known_names and names:
        if not set(known_names[first_axis:]) <= set(names):
            raise ValueError(
                f"Got the dimensions {names}, but expected {known_names}. Rename them to "
                "match, or pass a plain array to go by position."
            )
        later = [names.index(name) for name in known_names[first_axis:]]
        axes = [*(set(axes) - set(later)), *later]
    orders = {}
    for axis in range(first_axis, len(axes)):
        known, given = fitted.indexes[axis], new.indexes[axes[axis]]
        if known is not None and given is not None:
            order = label_order(known, given, describe_mode(axis, known_names))
            if order is not None:
                orders[axis] = order
    return Alignment(axes, orders)


def label_order(known: Packed, given: Packed, where: str) -> Array | None:
    """Return where each known label lies among the given ones, or None if all are in place."""
    expected, found = comparable_keys(known, given)
    if expected == found:
        return None
    position, allowed = {key: i for i, key in enumerate(found)}, set(expected)
    for i, key in enumerate(found):
        if key not in allowed:
            label = label_texts(items_of(given))[i]
            alike = label in label_texts(items_of(known))
            cure = "The expected one reads the same, but has another type or time zone."
            raise ValueError(
                f'Got the unknown label "{label}" in {where}. '
                + (cure if alike else "Drop or rename it.")
            )
    for i, key in enumerate(expected):
        if key not in position:
            raise ValueError(
                f'The label "{label_texts(items_of(known))[i]}" is absent from {where}. Reindex '
                "the array to have it: NaN marks a missing cell."
            )
    if not len(expected) == len(found) == len(position):
        raise ValueError(f"The labels of {where} repeat, so they cannot be put in order.")
    return np.array([position[key] for key in expected])


def comparable_keys(first: Packed, second: Packed) -> tuple[list[Any], list[Any]]:
    """Return two sets of labels in a form that can be compared.

    Beside text, other objects go by their own text: that is how a label of an unknown class is
    kept, and any but a number or a date in format 1.
    """
    keys = keys_of(first), keys_of(second)
    if keys[0] == keys[1] or not any(PLAIN_TYPES.issuperset(map(type, own)) for own in keys):
        return keys
    return _as_text(first, keys[0]), _as_text(second, keys[1])


def _as_text(packed: Packed, keys: list[Any]) -> list[Any]:
    pairs = zip(items_of(packed), keys, strict=True)
    return [key if type(key) in PLAIN_TYPES else str(item) for item, key in pairs]
