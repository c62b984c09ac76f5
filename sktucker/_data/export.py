"""A fit as an xarray Dataset, with the labels that the data came with."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from sktucker._data.labels import Labels
from sktucker._data.optional import require
from sktucker._data.packed_indexes import Packed, unpack_index
from sktucker._data.packed_scalars import unpack_scalar
from sktucker._tensor.products import Array


def fit_dataset(
    labels: Labels,
    arrays: dict[str, Array],
    core: Array,
    by_mode: dict[str, list[Array]],
    variance_ratios: Array | None,
    terms: dict[str, Any],
) -> Any:
    """Gather copies of a fit's arrays in an xarray Dataset. Those by mode end in its components."""
    dataset, dims = _coordinates(labels), labels.dims()
    taken = {*dims, *dataset.coords}
    components = [unused(f"{dim}_component", taken) for dim in dims]
    variables = {name: (dims, values) for name, values in arrays.items()}
    variables["core"] = list(components), core
    for mode, (dim, component) in enumerate(zip(dims, components, strict=True)):
        for name, own in by_mode.items():
            variables[f"{dim}_{name}"] = [dim, component][-own[mode].ndim :], own[mode]
        dataset.coords[component] = np.arange(core.shape[mode])
    if variance_ratios is not None:
        variables["explained_variance_ratio"] = [components[0]], variance_ratios
    variables = {unused(name, taken): value for name, value in (variables | terms).items()}
    return dataset.assign(variables).copy(deep=True)


def unused(name: str, taken: set[Hashable]) -> str:
    """Make way for the user's own names."""
    return unused(name + "_", taken) if name in taken else name


def _coordinates(labels: Labels) -> Any:
    """Return a Dataset of the coordinates alone."""
    xarray, dims = require("xarray", "labels"), labels.dims()
    dataset = xarray.Dataset()
    for dim, packed in zip(dims, labels.indexes, strict=True):
        if packed is None:
            continue
        if packed["kind"] == "stacked":
            index, taken = unpack_index(packed), {*dims, *dataset.coords}
            # A table's rows and columns may share level names, which xarray refuses.
            index = index.set_names([f"{dim}_{n}" if n in taken else n for n in index.names])
            dataset = dataset.assign_coords(xarray.Coordinates.from_pandas_multiindex(index, dim))
        else:
            dataset.coords[dim] = [dim], _values(packed), packed.get("attrs")
    for packed in labels.others:
        values, axes = _values(packed), packed["axes"]
        values = values if len(axes) == 1 else np.reshape(np.asarray(values), packed["shape"])
        dataset.coords[unpack_scalar(packed["key"])] = (
            [dims[k] for k in axes],
            values,
            packed["attrs"],
        )
    return dataset


def _values(packed: Packed) -> Any:
    return packed["values"] if packed["kind"] == "array" else unpack_index(packed).rename(None)


def plain_labels(labels: Labels, mode: int, size: int) -> Any:
    """Return a mode's labels as a vector that needs no MultiIndex, or else its positions."""
    if (packed := labels.indexes[mode]) is None:
        return np.arange(size)
    return np.array(labels.texts(mode, size)) if packed["kind"] == "stacked" else _values(packed)
