"""Measures of how well a fit matches an array."""

from typing import Any

import numpy as np
from scipy.stats import kendalltau

from sktucker import _labels, _parameters, _validation
from sktucker._tensor.products import Array

__all__ = ["kendall_tau_by_variable", "relative_squared_error"]


def __dir__() -> list[str]:
    return __all__


def relative_squared_error(truth: Any, estimate: Any) -> float:
    """Return sum((truth - estimate) ** 2) / sum(truth ** 2), over the truth's observed cells.

    Parameters
    ----------
    truth : array-like
        NaN, or a masked cell, is left out.
    estimate : array-like of the same shape

    Returns
    -------
    float

    Examples
    --------
    >>> from sktucker.metrics import relative_squared_error
    >>> relative_squared_error([[2, 2], [0, float("nan")]], [[2, 1], [1, 9]])
    0.25
    """
    target, fitted, _ = _read_pair(truth, estimate, ("truth", "estimate"))
    observed = ~np.isnan(target)
    target, fitted = target[observed], fitted[observed]
    unit = np.abs(target).max(initial=0.0)
    if unit == 0:
        raise ValueError(
            "truth has no observed cell other than zero, so no error is relative to it."
        )
    return float((((target - fitted) / unit) ** 2).sum() / ((target / unit) ** 2).sum())


def kendall_tau_by_variable(
    X: Any, estimate: Any, *, variable_mode: int | str | None = -1
) -> Array:
    """Return Kendall's tau-b between each variable's observed cells and their estimates.

    Parameters
    ----------
    X : array-like
        The data. NaN, or a masked cell, is left out.
    estimate : array-like of the same shape
        On any scale: a fit's ``mean_array_``, say.
    variable_mode : int, str or None, default=-1
        The mode that holds the variables. None treats all cells as one variable.

    Returns
    -------
    ndarray of shape (n_variables,)
        NaN for a variable that is constant in the data or in the estimate.

    Examples
    --------
    >>> from sktucker.metrics import kendall_tau_by_variable
    >>> kendall_tau_by_variable([[1, 1], [2, 2], [3, 3]], [[0, 9], [5, 4], [6, 2]])
    array([ 1., -1.])
    """
    values, fitted, names = _read_pair(X, estimate, ("X", "estimate"))
    if variable_mode is None:
        values, fitted = values[None], fitted[None]
    else:
        mode = _parameters.resolve_mode(variable_mode, values.ndim, names, "variable_mode")
        values, fitted = np.moveaxis(values, mode, 0), np.moveaxis(fitted, mode, 0)
    taus = np.full(len(values), np.nan)
    for variable, (seen, guess) in enumerate(zip(values, fitted, strict=True)):
        observed = ~np.isnan(seen)
        if observed.sum() > 1:
            taus[variable] = kendalltau(seen[observed], guess[observed]).statistic
    return taus


def _read_pair(
    first: Any, second: Any, names: tuple[str, str]
) -> tuple[Array, Array, _parameters.Names]:
    """Return two arrays cell for cell, and the first one's dimension names."""
    target, fitted = map(_validation.as_float_array, (first, second), names)
    labels = _labels.read_labels(first, target.ndim)
    other = _labels.read_labels(second, fitted.ndim)
    fitted = _labels.align(labels, other, first_axis=0).apply(fitted)
    if target.shape != fitted.shape:
        raise ValueError(f"{names[0]} has shape {target.shape}, but {names[1]} has {fitted.shape}.")
    _validation.find_missing(target, names[0])
    gaps = _validation.find_missing(fitted, names[1])
    if gaps is not None and not np.isnan(target[gaps]).all():
        raise ValueError(f"{names[1]} has NaN in cells where {names[0]} is observed.")
    return target, fitted, labels.names
