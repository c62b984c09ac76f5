"""What a user would do by hand to fill an array. A method yields a fill for each way to use it.

The arrays have NaN where cells are missing. A fill may keep NaN where the method has no answer.
"""

import warnings
from collections.abc import Iterator
from math import prod

import numpy as np
from scipy import sparse
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer, KNNImputer
from sklearn.linear_model import Ridge

Fills = Iterator[np.ndarray]

# An unfolding is left out if it would take an imputer more than so many operations.
KNN_BUDGET, ITERATIVE_BUDGET, MOST_COLUMNS = 3e10, 3e10, 200


def interpolation(X: np.ndarray) -> Fills:
    """Interpolate linearly along each mode, and carry the nearest value past either end."""
    for mode in range(X.ndim):
        yield np.apply_along_axis(interpolated, mode, X)


def interpolated(series: np.ndarray) -> np.ndarray:
    """Fill one series."""
    seen = np.flatnonzero(~np.isnan(series))
    return np.interp(np.arange(len(series)), seen, series[seen]) if len(seen) else series


def ridge_effects(X: np.ndarray) -> Fills:
    """Fit an effect for each slice of each mode, under each of three penalties."""
    columns = np.indices(X.shape).reshape(X.ndim, -1).T + np.cumsum([0, *X.shape[:-1]])
    starts = np.arange(0, columns.size + 1, X.ndim)
    design = sparse.csr_array((np.ones(columns.size), columns.ravel(), starts))
    seen = ~np.isnan(X.ravel())
    for alpha in (1, 5, 25):
        yield Ridge(alpha).fit(design[seen], X.ravel()[seen]).predict(design).reshape(X.shape)


def knn(X: np.ndarray) -> Fills:
    """Run KNNImputer on each unfolding."""
    for axes, n_rows, n_columns in unfoldings(X):
        if n_rows**2 * n_columns * 5 <= KNN_BUDGET:
            yield imputed(KNNImputer(keep_empty_features=True), X, axes, n_rows)


def iterative(X: np.ndarray) -> Fills:
    """Run IterativeImputer on each unfolding."""
    for axes, n_rows, n_columns in unfoldings(X):
        if n_columns <= MOST_COLUMNS and 10 * n_rows * n_columns**3 <= ITERATIVE_BUDGET:
            yield imputed(IterativeImputer(keep_empty_features=True), X, axes, n_rows)


def unfoldings(X: np.ndarray) -> Iterator[tuple[tuple[int, ...], int, int]]:
    """Yield a row for each sample, and then a column for each slice of each later mode."""
    yield tuple(range(X.ndim)), len(X), prod(X.shape[1:])
    for mode in range(1 if X.ndim > 2 else X.ndim, X.ndim):
        others = tuple(k for k in range(X.ndim) if k != mode)
        yield (*others, mode), X.size // X.shape[mode], X.shape[mode]


def imputed(imputer: KNNImputer, X: np.ndarray, axes: tuple[int, ...], n_rows: int) -> np.ndarray:
    turned = X.transpose(axes)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        filled = imputer.fit_transform(turned.reshape(n_rows, -1))
    return filled.reshape(turned.shape).transpose(np.argsort(axes))
