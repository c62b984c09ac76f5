"""What the plots and the cross-validation may ask of an estimator, beyond its public names."""

from sktucker._data.layout import Layout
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
    """Return the share of the data's sum of squares that the Tucker part explains, if known."""
    return fitted._explained


def variable_mode_of(fitted: BaseTucker) -> int | None:
    """Return the mode whose slices the estimator took for variables, if any."""
    return fitted._variable_mode


def cell_log_densities(fitted: BaseTucker, values: Array, cells: Cells) -> Array:
    """Return the log predictive density of values at some cells of the training array."""
    return fitted._cell_log_densities(values, cells)


def estimates_of(fitted: BaseTucker) -> TermEstimates:
    """Return the effects, coefficients and noise scales, with their uncertainty."""
    return term_estimates(fitted._terms, *fitted._term_keys)
