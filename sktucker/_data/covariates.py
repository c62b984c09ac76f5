"""Covariates in any accepted form, as named arrays that broadcast against the model's array."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from sktucker._data.alignment import Alignment, comparable_keys
from sktucker._data.arguments import describe_mode
from sktucker._data.held import Held, find_missing
from sktucker._data.labels import Labels
from sktucker._data.optional import is_instance
from sktucker._data.packed_indexes import Packed
from sktucker._data.reading import Reading, read_array
from sktucker._data.tables import as_table
from sktucker._tensor.products import Array, Shape

Covariates = dict[Hashable, Array]


def read_covariates(
    covariates: Any, labels: Labels, shape: Shape, alignment: Alignment, folded: Shape
) -> Covariates:
    """Read covariates against an array as it was given, and order and fold them as it was.

    An axis along which a covariate is constant has length 1.
    """
    arrays = {}
    for name, own in _split(covariates, labels, shape, len(folded)).items():
        where = f"The covariate {name!r}"
        find_missing(own, where)
        if own.ndim <= len(shape) and _broadcasts(own.shape, shape):
            whole = np.broadcast_to(own, shape).transpose(alignment.axes)
            own = _in_order(_compact(whole), alignment)
            if len(folded) != len(shape) and own.shape[1] > 1:
                own = own.reshape(len(own), *folded[1:])
            own = own.reshape(*own.shape, *[1] * (len(folded) - own.ndim))
        elif len(folded) == len(shape) or not _broadcasts(own.shape, folded):
            raise ValueError(
                f"{where} has shape {own.shape}, which does not broadcast against X's {shape}. "
                "Give it an axis of length 1 for each mode along which it is constant."
            )
        arrays[name] = np.array(_compact(own.reshape(*[1] * (len(folded) - own.ndim), *own.shape)))
    return arrays


def _broadcasts(own: Shape, shape: Shape) -> bool:
    pairs = zip(own[::-1], shape[::-1], strict=False)
    return len(own) <= len(shape) and all(size in (1, full) for size, full in pairs)


def _compact(array: Array) -> Array:
    for axis in range(array.ndim):
        first = array[(slice(None),) * axis + (slice(1),)]
        if array.strides[axis] == 0 or np.array_equal(
            array, np.broadcast_to(first, array.shape), True
        ):
            array = first
    return array


def _in_order(array: Array, alignment: Alignment) -> Array:
    for axis, order in alignment.orders.items():
        array = array.take(order, axis) if array.shape[axis] > 1 else array
    return array


def _split(covariates: Any, labels: Labels, shape: Shape, n_folded: int) -> Covariates:
    """Return each covariate by name, with its axes in X's order."""
    if covariates is None:
        return {}
    if is_instance(covariates, "pandas", "Series"):
        covariates = covariates.to_frame("x0" if covariates.name is None else covariates.name)
    if (table := as_table(covariates)) is not None:
        return _from_table(read_array(table, "covariates"), labels, shape)
    if isinstance(covariates, Mapping):
        return {name: _from_array(own, name, labels, shape) for name, own in covariates.items()}
    if is_instance(covariates, "xarray", "DataArray"):
        further = [dim for dim in covariates.dims if dim not in labels.dims()]
        if labels.names and not further:
            return _split({covariates.name or "x0": covariates}, labels, shape, n_folded)
        dim = further[-1]
        names = covariates[dim].values.tolist() if dim in covariates.coords else None
        parts = [covariates.isel({dim: k}, drop=True) for k in range(covariates.sizes[dim])]
        return _split(_named(names, parts), labels, shape, n_folded)
    stacked = read_array(covariates, "covariates").values
    if stacked.ndim - 1 not in (len(shape), n_folded):
        raise ValueError(
            f"covariates has shape {stacked.shape}, but an array needs X's {len(shape)} modes, of "
            f"lengths {shape} or 1, and then one more axis for the covariates. Or pass a table "
            "with a row a sample, or a dict of arrays that broadcast against X."
        )
    return _named(None, list(np.moveaxis(stacked, -1, 0)))


def _named(names: list[Any] | None, parts: list[Any]) -> dict[Hashable, Any]:
    names = names or [f"x{position}" for position in range(len(parts))]
    if len(set(names)) < len(names):
        raise ValueError(f"The covariates' names repeat: {names}. Give each its own.")
    return dict(zip(names, parts, strict=True))


def _from_table(table: Reading, labels: Labels, shape: Shape) -> Covariates:
    """Read a column a covariate. Rows go by label where both sides have the same kind."""
    values, (rows, columns) = table.coded({}), table.labels.indexes
    wanted = labels.indexes[0]
    if rows is not None and wanted is not None and "positions" not in rows:
        expected, found = comparable_keys(wanted, rows)
        # Row numbers are no labels, unless they are X's own.
        numbered = all(type(key) is int for key in found) and not set(expected) <= set(found)
        if not numbered and ("positions" not in wanted or set(expected) <= set(found)):
            values = values[_positions(labels, 0, rows, "covariates")]
    if len(values) != shape[0]:
        raise ValueError(
            f"covariates has {len(values)} rows, but X has {shape[0]} samples: they do not align."
        )
    names = None if columns is None or "positions" in columns else table.labels.texts(1, 0)
    return _named(names, [column.reshape(-1, *[1] * (len(shape) - 1)) for column in values.T])


def _from_array(given: Any, name: Hashable, labels: Labels, shape: Shape) -> Array:
    where, dims = f"The covariate {name!r}", labels.dims()
    if is_instance(given, "pandas", "Series"):
        if labels.names is None or given.index.name not in dims:
            return next(
                iter(
                    _from_table(
                        read_array(given.to_frame(name), "covariates"), labels, shape
                    ).values()
                )
            )
        given = given.to_xarray()
    own = read_array(given, where)
    values = own.coded({})
    if own.labels.names is None or labels.names is None:
        if own.labels.names is not None and values.ndim not in (0, len(shape)):
            raise ValueError(f"{where} has named dimensions, but X has none to align them with.")
        if values.ndim != len(shape) or own.labels.names is not None:
            return values
        modes = list(range(len(shape)))
    else:
        if unknown := [dim for dim in own.labels.dims() if dim not in dims]:
            raise ValueError(f"{where} has the dimension {unknown[0]!r}, but X has only {dims}.")
        modes = [dims.index(dim) for dim in own.labels.dims()]
    for axis, (mode, index) in enumerate(zip(modes, own.labels.indexes, strict=True)):
        if index is not None and labels.indexes[mode] is not None:
            values = values.take(_positions(labels, mode, index, where), axis)
    sizes = dict(zip(modes, values.shape, strict=True))
    return values.transpose(np.argsort(modes)).reshape([sizes.get(k, 1) for k in range(len(shape))])


def _positions(labels: Labels, mode: int, index: Packed, where: str) -> Array:
    """Find X's labels among a covariate's, which may have more."""
    expected, found = comparable_keys(labels.indexes[mode] or {}, index)
    if expected == found:
        return np.arange(len(found))
    position = {key: k for k, key in enumerate(found)}
    if len(position) < len(found):
        raise ValueError(
            f"{where} repeats labels of {describe_mode(mode, labels.names)}, so it does not align."
        )
    for k, key in enumerate(expected):
        if key not in position:
            raise ValueError(f"{where} does not align with X: it lacks {labels.describe(mode, k)}.")
    return np.array([position[key] for key in expected])


def without_gaps(
    covariates: Covariates, data: Held | None, averages: Mapping[Hashable, float]
) -> Covariates:
    """Require each covariate at every observed cell, and put its average where it has none."""
    filled = {}
    for name, own in covariates.items():
        gaps = np.isnan(own)
        if data is not None and gaps.any() and (cell := data.first_observed(gaps)):
            raise ValueError(
                f"The covariate {name!r} is missing at the observed cell {cell}. Fill it in, or "
                "make that cell of X missing too."
            )
        filled[name] = np.where(gaps, averages[name], own) if gaps.any() else own
    return filled


def complete_for_samples(given: Covariates, training: Covariates) -> Covariates:
    """Add the training covariates that did not vary by sample, which alone have any rows."""
    if list(given) == [f"x{position}" for position in range(len(training))] != list(training):
        given = dict(zip(training, given.values(), strict=True))
    for name in given:
        if name not in training:
            raise ValueError(f"Got the unknown covariate {name!r}. The fit has {list(training)}.")
    if absent := [name for name, own in training.items() if name not in given and len(own) == 0]:
        raise ValueError(
            f"The covariates {absent} vary by sample, so new samples need them: pass covariates=. "
            "In a Pipeline or a search, turn on scikit-learn's metadata routing and request them."
        )
    return training | given
