"""Finding the slices with no observed cell, setting them aside, and telling the user."""

import numpy as np

from sktucker._data.arguments import describe_mode
from sktucker._data.packed_indexes import keys_of
from sktucker._data.storage.base import Storage
from sktucker._tensor.empty_slices import EmptySlices

# The most actors whose pairs are laid out to give advice.
_LARGEST_NETWORK = 10_000


def find_empty_slices(data: Storage, bridged_mode: int | None = None) -> EmptySlices:
    """Find them in every mode but one whose empty slices their neighbours in time will fill."""
    if data.n_observed == 0:
        raise ValueError("Every cell of X is missing.")
    modes = () if data.is_complete else range(len(data.shape))
    found = {k: np.flatnonzero(~data.seen_along((k,))) for k in modes if k != bridged_mode}
    return EmptySlices(data.shape, {mode: own for mode, own in found.items() if len(own)})


def without_empty_slices(data: Storage, empty: EmptySlices) -> Storage:
    """Return the inner array."""
    return data.part(empty.kept, data.labels.part(empty.kept, data.shape)) if empty else data


def empty_slice_warnings(data: Storage, empty: EmptySlices) -> list[Warning]:
    """Name the first empty slice, and count the others."""
    if not empty:
        return []
    mode, n_more = min(empty.by_mode), sum(map(len, empty.by_mode.values())) - 1
    others = f", as {'is' if n_more == 1 else 'are'} {n_more:,} more" if n_more else ""
    message = (
        f"The slice at {data.labels.describe(mode, empty.by_mode[mode][0])} is wholly missing"
        f"{others}. Such a slice has loadings and effects of zero, so it is predicted from the "
        "other terms alone, and new samples' cells in it are ignored."
    )
    return [UserWarning(message + _network_advice(data, mode))]


def _network_advice(data: Storage, mode: int) -> str:
    """Give the likely cause of an empty slice in a network, if X is one."""
    labels, size = data.labels, data.shape[mode]
    for other in range(len(data.shape) if size <= _LARGEST_NETWORK else 0):
        if other == mode or data.shape[other] != size:
            continue
        pairs = data.seen_along((mode, other)).reshape(size, size)
        indexes = [labels.indexes[k] for k in (mode, other)]
        keys = [None if index is None else keys_of(index) for index in indexes]
        if keys[0] != keys[1]:
            continue
        between = pairs & ~np.eye(len(pairs), dtype=bool)
        if between.sum() >= max(len(pairs) - 1, 2) and not (between & between.T).any():
            return (
                f" Each pair of {describe_mode(mode, labels.names)} and "
                f"{describe_mode(other, labels.names)} is seen in one direction only. If the "
                "network is undirected, mirror the pairs, so that X has both directions."
            )
        if keys[0] is not None and not pairs.diagonal().any():
            return " If a pair with no row means no link, pass absent=0 to from_long."
    return ""
