"""What a pickle holds, and how each earlier format becomes the current one.

Saved state is made of NumPy arrays and built-in types alone, so that no private class is named.
"""

import re
from typing import Any

from sktucker._data.labels import Labels
from sktucker._data.layout import Layout
from sktucker._data.levels import Levels
from sktucker._data.packed_indexes import Packed, pack_index

State = dict[str, Any]

# Raise this when saved state changes, and add a step to _MIGRATIONS.
FORMAT_VERSION = 2


def save_state(attributes: State) -> State:
    """Return an estimator's attributes as they are pickled."""
    state = {**attributes, "_format_version": FORMAT_VERSION}
    if "_layout" in state:
        state["_layout"] = _save_layout(state["_layout"])
    return state


def open_state(state: State, owner: str) -> State:
    """Undo `save_state`, for a pickle of this format or an earlier one."""
    state = dict(state)
    version = state.pop("_format_version")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"This {owner} was saved in format {version}, but this sktucker reads formats up to "
            f"{FORMAT_VERSION}. Upgrade sktucker to open it."
        )
    for earlier in range(version, FORMAT_VERSION):
        _MIGRATIONS[earlier](state)
    if "_layout" in state:
        state["_layout"] = _open_layout(state["_layout"])
    return state


def _save_layout(layout: Layout) -> State:
    labels, columns = layout.input_labels, layout.columns
    return {
        "input_shape": layout.input_shape,
        "shape": layout.shape,
        "labels": {"keys": labels.keys, "indexes": labels.indexes, "others": labels.others},
        "columns": columns and {position: own.packed for position, own in columns.items()},
        "levels": layout.levels and layout.levels.packed,
    }


def _open_layout(saved: State) -> Layout:
    labels, columns = saved["labels"], saved["columns"]
    return Layout(
        saved["input_shape"],
        saved["shape"],
        Labels(labels["keys"], labels["indexes"], labels["others"]),
        columns and {position: Levels(packed, True) for position, packed in columns.items()},
        saved["levels"] and Levels(saved["levels"], True),
    )


def _from_format_1(state: State) -> None:
    if "_input_labels" not in state:
        return
    names, *axes = state.pop("_input_labels")
    indexes = [_index_from_format_1(*axis) for axis in zip(*axes, strict=True)]
    state["_layout"] = {
        "input_shape": state.pop("_input_shape"),
        "shape": tuple(len(factor) for factor in state["factors_"]),
        "labels": {"keys": names, "indexes": indexes, "others": []},
        "columns": None,
        "levels": None,
    }


def _index_from_format_1(coords: Any, ordered: bool, recipe: State) -> Packed | None:
    if coords is None:
        return None
    if "freq" in recipe:
        return {"kind": "periods", "values": recipe["ordinals"], "freq": recipe["freq"]}
    if "closed" in recipe:
        ends = {side: pack_index(recipe[side]) for side in ("left", "right")}
        return {"kind": "intervals", "closed": recipe["closed"], **ends}
    if "zone" in recipe:
        return {"kind": "instants", "values": coords, "zone": _zone(recipe["zone"]), "freq": None}
    # Format 1 took all whole numbers for a sequence.
    return pack_index(coords) | (
        {} if ordered and coords.dtype.kind in "iuf" else {"ordered": ordered}
    )


def _zone(text: str) -> str | float:
    """Read a zone that format 1 kept as its text, such as "UTC+05:30"."""
    if offset := re.fullmatch(r"UTC([+-])(\d\d):(\d\d)", text):
        return float(offset[1] + "60") * (60 * int(offset[2]) + int(offset[3]))
    return text


_MIGRATIONS = {1: _from_format_1}
