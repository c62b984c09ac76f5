"""An array's dimension names and coordinates, held in NumPy arrays and built-in types alone."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from sktucker._data.arguments import describe_mode
from sktucker._data.label_text import label_texts
from sktucker._data.optional import is_instance
from sktucker._data.packed_indexes import Packed, items_of, pack_index
from sktucker._data.packed_scalars import PLAIN_TYPES, pack_scalar, unpack_scalar
from sktucker._tensor.products import Array, Shape


class Labels(NamedTuple):
    """The labels of each axis."""

    # The dimensions' names, packed: xarray takes any hashable.
    keys: list[Any] | None
    # An axis's packed index. It may also have a coordinate's "attrs", and "ordered", which says
    # whether the labels are a sequence, such as time, where their type does not. "positions" marks
    # the row or column numbers that pandas makes up, and "of_table" an axis of a table.
    indexes: list[Packed | None]
    # A DataArray's other coordinates, each a packed index with its "key", "axes" and "shape".
    others: list[Packed]

    @classmethod
    def blank(cls, n_modes: int) -> "Labels":
        """Return the labels of a plain array."""
        return cls(None, [None] * n_modes, [])

    @property
    def names(self) -> list[str] | None:
        """The dimensions' names as text, if they have any."""
        return None if self.keys is None else [str(dim) for dim in self.dims()]

    @property
    def requires_names(self) -> bool:
        """Whether the names must be matched, as a DataArray's must. A table's are optional."""
        return self.keys is not None and not any("of_table" in (own or {}) for own in self.indexes)

    def axis_names(self) -> list[Hashable]:
        """Return the name of each dimension, or else of its index, or else None."""
        if self.keys is not None:
            return self.dims()
        names = [(index or {}).get("names", []) for index in self.indexes]
        return [unpack_scalar(own[0]) if len(own) == 1 else None for own in names]

    def dims(self) -> list[Hashable]:
        """Return the dimensions' names, or stand-ins."""
        if self.keys is None:
            return [f"mode_{mode}" for mode in range(len(self.indexes))]
        return list(map(unpack_scalar, self.keys))

    def texts(self, mode: int, size: int) -> list[str]:
        """Return a mode's labels as text, or its positions if it has none."""
        index = self.indexes[mode]
        return label_texts(list(range(size)) if index is None else items_of(index))

    def describe(self, mode: int, position: int) -> str:
        """Name one slice for a message."""
        labelled = self.indexes[mode] is not None
        label = f'"{self.texts(mode, 0)[position]}"' if labelled else f"entry {position}"
        return f"{label} of {describe_mode(mode, self.names)}"

    def part(self, kept: list[Array], shape: Shape) -> "Labels":
        """Return labels by which messages can name some slices of each mode."""
        indexes = list(self.indexes)
        for mode, (own, size) in enumerate(zip(kept, shape, strict=True)):
            if len(own) < size:
                indexes[mode] = pack_index(np.array(self.texts(mode, size))[own])
        return Labels(self.keys, indexes, [])

    def folded(self, n_modes: int) -> "Labels":
        """Return the labels left when each row of a matrix is folded into an array."""
        if n_modes == len(self.indexes):
            return self
        return Labels(None, [self.indexes[0], *[None] * (n_modes - 1)], [])


def pandas_labels(X: Any) -> Labels:
    """Read the labels of a DataFrame or a Series. A pivot table's axis names name its modes."""
    indexes: list[Packed | None] = []
    for index in X.axes:
        counts = is_instance(index, "pandas", "RangeIndex") and index.start == 0
        marks = {"ordered": False, "positions": True} if counts and index.name is None else {}
        indexes.append(pack_index(index) | marks | {"of_table": True})
    names = [index.name for index in X.axes]
    is_pivot = len(set(names) - {None}) == 2
    return Labels(list(map(pack_scalar, names)) if is_pivot else None, indexes, [])


def xarray_labels(X: Any) -> Labels:
    """Read the labels of a DataArray."""
    # A coordinate need not have an index, but it labels the axis all the same.
    indexes = [_pack_coordinate(X[dim].variable) if dim in X.coords else None for dim in X.dims]
    stacked = {name for index in X.indexes.values() if index.nlevels > 1 for name in index.names}
    others = [
        _pack_coordinate(coordinate.variable)
        | {"key": pack_scalar(key), "axes": list(X.get_axis_num(coordinate.dims))}
        | {"shape": coordinate.shape}
        for key, coordinate in X.coords.items()
        if key not in X.dims and key not in stacked
    ]
    return Labels(list(map(pack_scalar, X.dims)), indexes, others)


def _pack_coordinate(variable: Any) -> Packed:
    if variable.ndim == 1 and not (
        isinstance(variable.dtype, np.dtype) and variable.dtype.kind in "SU"
    ):
        packed = pack_index(variable.to_index())
    else:
        packed = pack_index(variable.to_numpy().ravel())
    attrs = {k: v for k, v in variable.attrs.items() if type(k) is str and _is_plain(v)}
    return (
        packed
        | {"attrs": attrs}
        | ({"ordered": bool(attrs["ordered"])} if "ordered" in attrs else {})
    )


def _is_plain(value: Any) -> bool:
    if type(value) in (list, tuple):
        return all(map(_is_plain, value))
    if isinstance(value, np.ndarray | np.generic):
        return value.dtype.kind != "O"
    return type(value) in PLAIN_TYPES
