"""What the plots and the cross-validation may ask of an estimator, beyond its public names."""

from typing import Any

import numpy as np

from sktucker._data.layout import Layout
from sktucker._data.reading import read_stored
from sktucker._estimators.base import BaseTucker
from sktucker._estimators.fit import Fit
from sktucker._estimators.term_attributes import TermEstimates, term_estimates
from sktucker._tensor.products import Array, Tucker
from sktucker._tensor.sparse.cells import tucker_values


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


def explained_fraction(fitted: BaseTucker) -> float | None:
    """Return the Tucker part's fraction of the sum of squares, unless it was saved without that."""
    return fitted._explained


def sums_by_slice(fitted: BaseTucker, X: Any, mode: int) -> tuple[Array, Array]:
    """Return each slice's sums of squares about the fit, and about its additive terms."""
    data = fitted._layout.training_data(read_stored(X))
    cells, values = data.observed_values("Explaining its zeros")
    tucker, fit = Tucker(fitted.core_, fitted.factors_), fit_of(fitted)
    signal = tucker_values(tucker, cells) - fit.likelihood.unidentified(tucker, cells)
    left, whole = fit.squares(values, cells, signal)
    if cells is not None:
        return cells.sums(left, (mode,)).ravel(), cells.sums(whole, (mode,)).ravel()
    others = tuple(k for k in range(len(data.shape)) if k != mode)
    return np.nansum(left, others), np.nansum(whole, others)


def fit_of(fitted: BaseTucker) -> Fit:
    """Return what the fit says of the training array, with its likelihood."""
    return fitted._fitted


def estimates_of(fitted: BaseTucker) -> TermEstimates:
    """Return the effects, coefficients and noise scales, with their uncertainty."""
    return term_estimates(fit_of(fitted).terms, *fitted._term_keys)
