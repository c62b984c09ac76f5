"""What the plots and the cross-validation may ask of an estimator, beyond its public names."""

from typing import Any

import numpy as np

from sktucker._data.held import SparseData
from sktucker._data.layout import Layout
from sktucker._data.reading import read_stored
from sktucker._estimators.base import BaseTucker
from sktucker._estimators.term_attributes import TermEstimates, term_estimates
from sktucker._tensor.products import Array
from sktucker._tensor.sparse.cells import Cells


def check_type(estimator: object) -> None:
    """Require one of our estimators."""
    if not isinstance(estimator, BaseTucker):
        raise TypeError(
            "estimator must be a HOOITucker, BayesianTucker or ScaleFreeTucker; got "
            f"{type(estimator).__name__}. Take it out of a pipeline or a search first."
        )


def layout_of(fitted: BaseTucker) -> Layout:
    """Return the training array's shape, labels and levels."""
    return fitted._layout


def explained_share(fitted: BaseTucker) -> float | None:
    """Return the Tucker part's share of the sum of squares, unless it was saved without that."""
    return fitted._explained


def sums_by_slice(fitted: BaseTucker, X: Any, mode: int) -> tuple[Array, Array]:
    """Return each slice's sums of squares about the fit, and about its additive terms."""
    data = fitted._layout.training_data(read_stored(X))
    cells = data.array.cells if isinstance(data, SparseData) and data.array.lists_observed else None
    values = data.dense("A share of its zeros").values if cells is None else data.values
    signal = fitted._tucker_values(cells) - fitted._unseen_levels(cells)
    left, whole = fitted._squares(values, cells, signal)
    if cells is not None:
        return cells.sums(left, (mode,)).ravel(), cells.sums(whole, (mode,)).ravel()
    others = tuple(k for k in range(len(data.shape)) if k != mode)
    return np.nansum(left, others), np.nansum(whole, others)


def is_latent(fitted: BaseTucker) -> bool:
    """Tell whether the fit is of a latent array."""
    return fitted._is_latent


def variable_mode_of(fitted: BaseTucker) -> int | None:
    """Return the mode whose slices the estimator took for variables, if any."""
    return fitted._variable_mode


def cell_log_densities(fitted: BaseTucker, values: Array, cells: Cells) -> Array:
    """Return the log predictive density of values at some cells of the training array."""
    return fitted._cell_log_densities(values, cells)


def estimates_of(fitted: BaseTucker) -> TermEstimates:
    """Return the effects, coefficients and noise scales, with their uncertainty."""
    return term_estimates(fitted._terms, *fitted._term_keys)
