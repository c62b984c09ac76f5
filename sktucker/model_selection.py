"""Choosing a model, and choosing a rank by cross-validation."""

from collections.abc import Sequence
from itertools import product
from math import prod
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.utils.parallel import Parallel, delayed

from sktucker._data import arguments
from sktucker._data.layout import Training
from sktucker._data.reading import Reading, read_stored
from sktucker._estimators.base import BaseTucker
from sktucker._estimators.inspection import check_type, fit_of
from sktucker._tensor.dimensions import attainable
from sktucker._tensor.held_out import keep_slices_in_view
from sktucker._tensor.products import Array, Shape
from sktucker._tensor.sparse.array import SparseArray
from sktucker._tensor.sparse.cells import Cells

__all__ = ["cell_cross_val_score", "rank_grid", "suggest_model"]

_MOST_RANKS = 10**7


def __dir__() -> list[str]:
    return __all__


def suggest_model(X: Any, *, random_state: arguments.Seed = None) -> BaseTucker:
    """Return an unfitted sampler whose class and arguments suit an array.

    Cheap checks look for ties, skew, additive effects, uneven noise and serial residuals. Short
    runs with a tenth of the cells held out then judge each change that those propose. It takes less
    time than the fit that it suggests.

    Parameters
    ----------
    X : array-like of shape (n_samples, n_1, ...)
        As for an estimator's ``fit``.
    random_state : int, RandomState or Generator, optional
        Fixes the cells held out, and so the choice. The estimator gets it too.

    Returns
    -------
    BayesianTucker or ScaleFreeTucker
        With ``n_draws="auto"``, and any of ``effects``, ``noise_modes``, ``serial_mode`` and
        ``variable_mode`` that help. Its repr shows them. The rank is automatic, unless one past
        that rank's cap predicts better.

    Examples
    --------
    >>> from sktucker.datasets import make_tucker
    >>> from sktucker.model_selection import suggest_model
    >>> X, _ = make_tucker((40, 12, 3), 2, signal_sd=1, random_state=0)
    >>> suggest_model(X * [1, 30, 900], random_state=0)
    BayesianTucker(n_draws='auto', noise_modes=[2], random_state=0)
    """
    # This loads the compiler, which the other two functions may do without.
    from sktucker._estimators.suggestion import suggest

    rng, training = arguments.make_generator(random_state), Training.of(read_stored(X), None)
    estimator, chosen = suggest(training.storage(), training.layout, rng)
    return estimator(n_draws="auto", random_state=random_state, **chosen)


def rank_grid(shape: Sequence[int], max_rank: int | Sequence[int | None]) -> list[Shape]:
    """List every attainable rank up to a limit.

    A rank is attainable if no entry exceeds its mode's size or the product of the others, so
    no two in the list give the same model.

    Parameters
    ----------
    shape : sequence of int
        The tensor's shape.
    max_rank : int or sequence
        The limit for all modes, or one a mode, where None is the mode's size. Keep that of mode
        0 within the number of samples in a training fold.

    Returns
    -------
    list of tuple of int
        Ready for ``GridSearchCV(estimator, {"rank": ranks})``.

    Examples
    --------
    >>> from sktucker.model_selection import rank_grid
    >>> rank_grid((50, 6, 11), 2)
    [(1, 1, 1), (1, 2, 2), (2, 1, 2), (2, 2, 1), (2, 2, 2)]
    """
    sizes = arguments.check_shape(shape, "shape", min_modes=2)
    limits = arguments.rank_limits(max_rank, sizes, None, "max_rank")
    if (n_ranks := prod(attainable(limits))) > _MOST_RANKS:
        raise ValueError(
            f"There are {n_ranks:,} ranks up to {attainable(limits)}, and the limit for a grid is "
            f"{_MOST_RANKS:,}. Lower max_rank."
        )
    ranks = product(*(range(1, limit + 1) for limit in attainable(limits)))
    return [rank for rank in ranks if rank == attainable(rank)]


def cell_cross_val_score(
    estimator: BaseTucker,
    X: Any,
    *,
    cv: int = 5,
    n_jobs: int | None = None,
    random_state: arguments.Seed = None,
    covariates: Any = None,
) -> Array:
    """Cross-validate by hiding cells, for arrays in which no mode can spare samples.

    The observed cells are dealt at random into folds. Each fold is hidden from a fresh fit and
    scored under it. If a fold would leave a slice empty, one cell of it stays in view.

    Parameters
    ----------
    estimator : HOOITucker, BayesianTucker or ScaleFreeTucker
        It is cloned for each fold.
    X : array-like of shape (n_samples, n_1, ...)
        As for the estimator's ``fit``.
    cv : int, default=5
        The number of folds.
    n_jobs : int, optional
        Folds to fit at once, through joblib.
    random_state : int, RandomState or Generator, optional
        Fixes the folds. Give the same integer when comparing estimators.
    covariates : optional
        As for a sampler's ``fit``.

    Returns
    -------
    ndarray of shape (cv,)
        Each fold's mean log predictive density; higher is better. ScaleFreeTucker's is a log
        probability, which does not compare with the other two's densities.

    Examples
    --------
    >>> from sktucker import HOOITucker
    >>> from sktucker.datasets import make_tucker
    >>> from sktucker.model_selection import cell_cross_val_score
    >>> X, _ = make_tucker((12, 12, 8), 2, signal_sd=2, random_state=0)
    >>> scores = {r: cell_cross_val_score(HOOITucker(r), X, random_state=0) for r in (1, 2, 3)}
    >>> max(scores, key=lambda r: scores[r].mean())
    2
    """
    check_type(estimator)
    arguments.check_integer(cv, "cv", minimum=2)
    arguments.check_n_jobs(n_jobs)
    given = read_stored(X)._replace(table=None)
    data = Training.of(given, estimator.sample_shape).storage()
    observed = data.observed("Hiding some of the zeros").array
    if cv > len(observed.values):
        raise ValueError(
            f"X has too few observed cells for cv={cv}: the limit is one fold for each of its "
            f"{len(observed.values):,}. Lower cv."
        )
    options = {} if covariates is None else {"covariates": covariates}
    folds = np.empty(len(observed.values), np.int32)
    folds.put(arguments.make_generator(random_state).permutation(len(folds)), np.arange(cv))
    scores = Parallel(n_jobs)(
        delayed(_score_fold)(
            clone(estimator), given, observed, _hidden_cells(observed.cells, folds == fold), options
        )
        for fold in range(cv)
    )
    return np.array(scores)


def _hidden_cells(cells: Cells, hidden: Array) -> Array:
    keep_slices_in_view(cells, hidden)
    if not hidden.any():
        raise ValueError("X has too few observed cells to hide some in every fold. Lower cv.")
    return hidden


def _score_fold(
    estimator: BaseTucker,
    given: Reading,
    observed: SparseArray,
    hidden: Array,
    options: dict[str, Any],
) -> float:
    estimator.fit(given.without(observed.cells, hidden), **options)
    held_out = observed.subset(hidden)
    return float(fit_of(estimator).log_densities(held_out.values, held_out.cells).mean())
