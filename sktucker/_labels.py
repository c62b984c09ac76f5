"""Dimension names and coordinates: reading them, and matching new samples to the fitted ones."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from sktucker._optional import is_instance
from sktucker._parameters import describe_mode
from sktucker._tensor.products import Array


class Labels(NamedTuple):
    """An array's labels, by axis, held in NumPy arrays and built-in types alone."""

    names: list[str] | None
    coords: list[Array | None]
    # Whether the axis has a natural order, such as time or wavelength.
    ordered: list[bool]
    # What it takes to rebuild an index of periods, intervals or zoned times from its coords.
    recipes: list[dict[str, Any]]

    def describe(self, mode: int, index: int) -> str:
        """Name one slice for a message."""
        coords = self.coords[mode]
        label = f"entry {index}" if coords is None else f'"{coords[index]}"'
        return f"{label} of {describe_mode(mode, self.names)}"

    def folded(self, n_modes: int) -> "Labels":
        """Return the labels left when each row of a matrix is folded into an array."""
        if n_modes == len(self.coords):
            return self
        labels = Labels.blank(n_modes)
        labels.coords[0], labels.ordered[0] = self.coords[0], self.ordered[0]
        labels.recipes[0] = self.recipes[0]
        return labels

    @classmethod
    def blank(cls, n_modes: int) -> "Labels":
        """Return the labels of a plain array."""
        return cls(None, [None] * n_modes, [False] * n_modes, [{}] * n_modes)

    def dims(self) -> list[str]:
        """Return the dimension names, or stand-ins."""
        return self.names or [f"mode_{mode}" for mode in range(len(self.coords))]


def read_labels(X: Any, ndim: int) -> Labels:
    """Read the labels of a DataArray, a pandas object, or a list of them. Others have none."""
    if is_instance(X, "xarray", "DataArray"):
        # A coordinate need not have an index, but it labels the axis all the same.
        indexes = [X[dim].variable.to_index() if dim in X.coords else None for dim in X.dims]
        names, hints = [str(dim) for dim in X.dims], [X[dim].attrs for dim in X.dims]
    elif is_instance(X, "pandas", "DataFrame") or is_instance(X, "pandas", "Series"):
        indexes, names, hints = X.axes, None, [{}] * ndim
    elif isinstance(X, list | tuple) and X and any(hasattr(X[0], a) for a in ("dims", "axes")):
        return _stacked([read_labels(sample, ndim - 1) for sample in X])
    else:
        return Labels.blank(ndim)
    labels = Labels.blank(ndim)._replace(names=names)
    for axis, (index, hint) in enumerate(zip(indexes, hints, strict=True)):
        if index is not None:
            labels.coords[axis], labels.recipes[axis] = _plain(index), _recipe(index)
            labels.ordered[axis] = bool(hint.get("ordered", _is_ordered(index)))
    return labels


def _stacked(samples: list[Labels]) -> Labels:
    """Return the labels of a list of samples, which must all have the same."""
    first = samples[0]
    for position, sample in enumerate(samples):
        axes, orders = align(first, sample, first_axis=0)
        if orders or list(axes) != sorted(axes):
            raise ValueError(
                f"Sample {position} of the list has its labels in another order than sample 0. "
                "Join the samples by label first, with xarray.concat say."
            )
    names = first.names and ["sample" + "_" * ("sample" in first.names), *first.names]
    return Labels(names, [None, *first.coords], [False, *first.ordered], [{}, *first.recipes])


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


def _recipe(index: Any) -> dict[str, Any]:
    if is_instance(index, "pandas", "CategoricalIndex"):
        index = index.categories.take(index.codes)
    if is_instance(index, "pandas", "PeriodIndex"):
        return {"ordinals": np.array(index.asi8), "freq": index.freqstr}
    if is_instance(index, "pandas", "IntervalIndex"):
        return {"left": _plain(index.left), "right": _plain(index.right), "closed": index.closed}
    return {"zone": str(index.tz)} if getattr(index, "tz", None) is not None else {}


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
