"""Results with the labels that the data came with."""

from contextlib import suppress
from typing import Any

import numpy as np

from sktucker._labels import Labels
from sktucker._optional import is_instance, require
from sktucker._tensor.products import Array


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
    variables = {name + "_" * (name in dims): value for name, value in variables.items()}
    coords = {
        dim: _rebuilt_index(known, recipe)
        for dim, known, recipe in zip(dims, labels.coords, labels.recipes, strict=True)
        if known is not None
    }
    coords |= {name: np.arange(size) for name, size in zip(components, core.shape, strict=True)}
    return xarray.Dataset(variables, coords).copy(deep=True)


def _rebuilt_index(coords: Array, recipe: dict[str, Any]) -> Any:
    """Return an axis's labels in the type that they came in."""
    pandas = require("pandas", "labels")
    if "freq" in recipe:
        return pandas.PeriodIndex.from_ordinals(recipe["ordinals"], freq=recipe["freq"])
    if "closed" in recipe:
        return pandas.IntervalIndex.from_arrays(**recipe)
    if "zone" in recipe:
        instants = pandas.DatetimeIndex(coords, tz="UTC")
        # A zone with no standard name stays UTC, which holds the same instants.
        with suppress(KeyError, ValueError):
            return instants.tz_convert(recipe["zone"])
        return instants
    return coords
