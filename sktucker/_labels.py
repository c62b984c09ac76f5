"""Dimension names and coordinates: reading them, and matching new samples to the fitted ones."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from sktucker._optional import is_instance, require
from sktucker._parameters import describe_mode
from sktucker._tensor.products import Array


class Labels(NamedTuple):
    """An array's labels, by axis, held in NumPy arrays and built-in types alone."""

    names: list[str] | None
    coords: list[Array | None]
    # Whether the axis has a natural order, such as time or wavelength.
    ordered: list[bool]

    def describe(self, mode: int, index: int) -> str:
        """Name one slice for a message."""
        coords = self.coords[mode]
        label = f"entry {index}" if coords is None else f'"{coords[index]}"'
        return f"{label} of {describe_mode(mode, self.names)}"

    def folded(self, n_modes: int) -> "Labels":
        """Return the labels left when each row of a matrix is folded into an array."""
        if n_modes == len(self.coords):
            return self
        later = n_modes - 1
        return Labels(None, [self.coords[0], *[None] * later], [self.ordered[0], *[False] * later])

    def dims(self) -> list[str]:
        """Return the dimension names, or stand-ins."""
        return self.names or [f"mode_{mode}" for mode in range(len(self.coords))]


def read_labels(X: Any, ndim: int) -> Labels:
    """Read the labels of a DataArray or a DataFrame. Other arrays have none."""
    if is_instance(X, "xarray", "DataArray"):
        names = [str(dim) for dim in X.dims]
        indexes = [X.indexes.get(dim) for dim in X.dims]
        # A coordinate need not have an index, but it labels the axis all the same.
        for axis, dim in enumerate(X.dims):
            if indexes[axis] is None and dim in X.coords:
                indexes[axis] = require("pandas", "labels").Index(X[dim].to_numpy())
        ordered = [
            index is not None and bool(X[dim].attrs.get("ordered", _is_ordered(index)))
            for dim, index in zip(X.dims, indexes, strict=True)
        ]
        return Labels(names, [None if i is None else _plain(i) for i in indexes], ordered)
    if is_instance(X, "pandas", "DataFrame"):
        return Labels(None, [_plain(axis) for axis in X.axes], [_is_ordered(a) for a in X.axes])
    return Labels(None, [None] * ndim, [False] * ndim)


def _is_ordered(index: Any) -> bool:
    if is_instance(index, "pandas", "RangeIndex"):
        return False
    is_period = is_instance(index, "pandas", "PeriodIndex")
    return index.dtype.kind in "iufmM" or is_period or bool(getattr(index.dtype, "ordered", False))


def _plain(index: Any) -> Array:
    """Copy a pandas index into an array that pickles without pandas."""
    if getattr(index, "tz", None) is not None:
        index = index.tz_convert(None)
    values = np.array(index.to_numpy())
    if values.dtype.kind == "O":
        values[:] = [v if type(v) in (str, int, float, bool) else str(v) for v in values]
    return values


class Alignment(NamedTuple):
    """The order in which to take new samples' axes, and then each axis's entries."""

    axes: Sequence[int]
    orders: dict[int, Array]

    def apply(self, values: Array) -> Array:
        """Bring an array into the fitted order."""
        values = values.transpose(self.axes)
        for axis, order in self.orders.items():
            values = values.take(order, axis)
        return np.ascontiguousarray(values)

    def undo(self, values: Array) -> Array:
        """Bring an array back into the order that the samples came in."""
        for axis, order in self.orders.items():
            values = values.take(np.argsort(order), axis)
        return values.transpose(np.argsort(self.axes))


def align(fitted: Labels, new: Labels, first_axis: int = 1) -> Alignment:
    """Match the axes from ``first_axis`` on by name and by label, wherever both sides have them."""
    axes = list(range(len(new.coords)))
    if len(new.coords) != len(fitted.coords):
        return Alignment(axes, {})
    if fitted.names and new.names:
        if not set(fitted.names[first_axis:]) <= set(new.names):
            raise ValueError(
                f"Got the dimensions {new.names}, but expected {fitted.names}. Rename them to "
                "match, or pass a plain array to go by position."
            )
        later = [new.names.index(name) for name in fitted.names[first_axis:]]
        axes = [*(set(axes) - set(later)), *later]
    orders = {}
    for axis in range(first_axis, len(axes)):
        known, given = fitted.coords[axis], new.coords[axes[axis]]
        if known is not None and given is not None and _keys(known) != _keys(given):
            orders[axis] = _order(_keys(known), _keys(given), describe_mode(axis, fitted.names))
    return Alignment(axes, orders)


def _keys(coords: Array) -> list[Any]:
    """Return labels that are equal when they mean the same, whatever their time unit."""
    if coords.dtype.kind in "mM":
        return list(coords.astype(f"{coords.dtype.kind}8[us]").astype(str))
    return [label if label == label else None for label in coords.tolist()]


def _order(known: list[Any], given: list[Any], where: str) -> Array:
    position, expected = {label: i for i, label in enumerate(given)}, set(known)
    for label in given:
        if label not in expected:
            raise ValueError(f'Got the unknown label "{label}" in {where}. Drop or rename it.')
    for label in known:
        if label not in position:
            raise ValueError(
                f'The label "{label}" is absent from {where}. Reindex the array to have it: NaN '
                "marks a missing cell."
            )
    if not len(known) == len(given) == len(position):
        raise ValueError(f"The labels of {where} repeat, so they cannot be put in order.")
    return np.array([position[label] for label in known])


def labelled_like(X: Any, values: Array) -> Any:
    """Give values the labels and the container of X, if it has labels."""
    if is_instance(X, "xarray", "DataArray"):
        return X.copy(data=values)
    if is_instance(X, "pandas", "DataFrame"):
        return require("pandas", "labels").DataFrame(values, index=X.index, columns=X.columns)
    return values


def fit_dataset(
    labels: Labels,
    arrays: dict[str, Array],
    core: Array,
    factors: list[Array],
    eigenvalues: list[Array],
) -> Any:
    """Gather copies of a fit's arrays in an xarray Dataset."""
    xarray = require("xarray", "labels")
    dims = labels.dims()
    components = [f"{dim}_component" for dim in dims]
    variables = {name: (dims, values) for name, values in arrays.items()}
    variables["core"] = components, core
    for dim, component, factor, shares in zip(dims, components, factors, eigenvalues, strict=True):
        variables[f"{dim}_factors"] = [dim, component], factor
        variables[f"{dim}_eigenvalues"] = [component], shares
    coords = {dim: c for dim, c in zip(dims, labels.coords, strict=True) if c is not None}
    coords |= {name: np.arange(size) for name, size in zip(components, core.shape, strict=True)}
    return xarray.Dataset(variables, coords).copy(deep=True)
