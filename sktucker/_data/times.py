"""The spacing of a serial mode's labels."""

import numpy as np

from sktucker._data.arguments import describe_mode
from sktucker._data.labels import Labels
from sktucker._data.packed_indexes import items_of, keys_of
from sktucker._data.spacing import place
from sktucker._tensor.products import Array


def time_steps(labels: Labels, mode: int, size: int) -> Array | None:
    """Return the distance from each label to the next, or None if they have no spacing."""
    index = labels.indexes[mode]
    if index is None or size == 1:
        return None
    placed, keys = place(items_of(index)), keys_of(index)
    if placed is None or np.isinf(placed[1]).any():
        steps, ordered = None, index["kind"] == "categories" and index["ordered"]
        first = {key: position for position, key in reversed(list(enumerate(keys)))}
        rises = np.diff(index["codes"].astype(int) if ordered else [first[key] for key in keys])
    elif placed[0] == "instant" and index["kind"] == "instants":
        # Seconds since 1970 are too coarse for labels a microsecond apart.
        steps = rises = np.diff(index["values"]) / np.timedelta64(1, "s")
    else:
        steps = rises = np.diff(placed[1])
    if not (rises > 0).all():
        at, texts = int(np.argmin(rises > 0)), labels.texts(mode, size)
        fault = "is repeated" if keys[at + 1] in keys[: at + 1] else f'follows "{texts[at]}"'
        raise ValueError(
            f"serial_mode needs labels sorted in increasing order, but in "
            f'{describe_mode(mode, labels.names)} "{texts[at + 1]}" {fault}. Sort the array by '
            "them, and merge or drop any that repeat."
        )
    return steps
