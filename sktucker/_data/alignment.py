"""The one rule by which anything labelled is matched to an array.

Axes go by name, and entries by label, wherever both sides have them. Labels that do not match are
refused. The row numbers that pandas makes up are not labels.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from sktucker._data.arguments import describe_mode
from sktucker._data.label_text import label_texts
from sktucker._data.labels import Labels
from sktucker._data.packed_indexes import Packed, items_of, keys_of
from sktucker._data.packed_scalars import PLAIN_TYPES
from sktucker._data.warn import warn
from sktucker._tensor.products import Array, Shape


class Alignment(NamedTuple):
    """The order in which to take an array's axes, and then each axis's entries."""

    axes: Sequence[int]
    orders: dict[int, Array]

    @property
    def transposes(self) -> bool:
        return list(self.axes) != sorted(self.axes)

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
    """Match the axes from ``first_axis`` on, which must have the same labels in any order."""
    axes, known_names, names = list(range(len(new.indexes))), fitted.names, new.names
    if len(new.indexes) != len(fitted.indexes):
        return Alignment(axes, {})
    if known_names and names and set(known_names[first_axis:]) <= set(names):
        later = [names.index(name) for name in known_names[first_axis:]]
        axes = [*(set(axes) - set(later)), *later]
    elif fitted.requires_names and new.requires_names:
        raise ValueError(
            f"Got the dimensions {names}, but expected {known_names}. Rename them to "
            "match, or pass a plain array to go by position."
        )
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
    places = locate(
        given,
        known,
        where,
        lambda label: f'Got the unknown label "{label}" in {where}. Drop or rename it.',
    )
    order = locate(
        known,
        given,
        where,
        lambda label: (
            f'The label "{label}" is absent from {where}. Reindex the array to have it: NaN '
            "marks a missing cell."
        ),
    )
    return None if np.array_equal(places, np.arange(len(order))) else order


def locate(wanted: Packed, among: Packed, where: str, complaint: Callable[[str], str]) -> Array:
    """Return where each wanted label lies among others, or refuse with a complaint about it."""
    expected, found = comparable_keys(wanted, among)
    if expected == found:
        return np.arange(len(found))
    position = {key: k for k, key in enumerate(found)}
    for k, key in enumerate(expected):
        if key not in position:
            label = label_texts(items_of(wanted))[k]
            alike = label in label_texts(items_of(among))
            hint = " One reads the same, but has another type or time zone."
            raise ValueError(complaint(label) + hint * alike)
    if len(position) < len(found):
        raise ValueError(f"The labels of {where} repeat, so they cannot be put in order.")
    return np.array([position[key] for key in expected], int)


def broadcast_by_label(
    values: Array, own: Labels, labels: Labels, shape: Shape, where: str, modes: Sequence[int]
) -> Array:
    """Order a labelled array to broadcast against X. It may have more labels than X does.

    Axes that are not named for one of X's modes take those of ``modes`` that are left.
    """
    dims, names = labels.axis_names(), own.axis_names()
    unknown = [name for name in names if name is None or name not in dims]
    if unknown and own.requires_names and labels.requires_names:
        raise ValueError(f"{where} has the dimension {unknown[0]!r}, but X has only {dims}.")
    if unknown and own.requires_names and values.ndim != len(shape):
        raise ValueError(f"{where} has named dimensions, but X has none to align them with.")
    if len(set(names)) < len(names) or len(set(dims)) < len(dims):
        # A network's two axes may have one name, which then tells nothing.
        names = [name if names.count(name) == dims.count(name) == 1 else None for name in names]
    named = [dims.index(name) if name is not None and name in dims else None for name in names]
    spare = iter(mode for mode in modes if mode not in named)
    taken = [next(spare) if mode is None else mode for mode in named]
    for axis, (mode, index) in enumerate(zip(taken, own.indexes, strict=True)):
        is_constant = values.shape[axis] == 1 < shape[mode] and named[axis] is None
        if index is not None and not is_constant and _go_by_label(labels, mode, index, where):
            values = values.take(_positions(labels, mode, index, where), axis)
    sizes = dict(zip(taken, values.shape, strict=True))
    return values.transpose(np.argsort(taken)).reshape([sizes.get(k, 1) for k in range(len(shape))])


def _positions(labels: Labels, mode: int, index: Packed, where: str) -> Array:
    of_mode = describe_mode(mode, labels.names)
    return locate(
        labels.indexes[mode] or {},
        index,
        f"{where[0].lower()}{where[1:]}, along {of_mode},",
        lambda label: f'{where} does not align with X: it lacks "{label}" of {of_mode}.',
    )


def _go_by_label(labels: Labels, mode: int, index: Packed, where: str) -> bool:
    """Tell labels from row numbers, which keep their values when scikit-learn splits a table."""
    known = labels.indexes[mode]
    if known is None or "positions" in index:
        return False
    expected, found = comparable_keys(known, index)
    if set(expected) <= set(found):
        return True
    if "positions" in known:
        return False
    if not (_are_unnamed_numbers(known, expected) or _are_unnamed_numbers(index, found)):
        return True
    wanted, given = (label_texts(items_of(own)) for own in (known, index))
    position = {text: k for k, text in enumerate(given)}
    if all(position.get(text, k) == k for k, text in enumerate(wanted)):
        return False
    if len(wanted) != len(given) or set(wanted) == set(given):
        return True
    ranks = [np.argsort(_as_numbers(own), kind="stable") for own in (expected, found)]
    if not np.array_equal(ranks[0], ranks[1]) and (np.diff(ranks[1]) < 0).any():
        return True
    warn(
        f"{where} is matched by position along {describe_mode(mode, labels.names)}, as its index "
        "looks like row numbers. Index it by X's labels to match by those."
    )
    return False


def _are_unnamed_numbers(index: Packed, keys: list[Any]) -> bool:
    return index.get("names", [None]) == [None] and all(type(key) is int for key in keys)


def _as_numbers(keys: list[Any]) -> list[float]:
    return [float(key) if str(key).isdecimal() else np.inf for key in keys]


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
