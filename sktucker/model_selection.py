"""Choosing a model, and choosing a rank by cross-validation."""

from collections.abc import Mapping, Sequence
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
from sktucker._selection import search_results
from sktucker._selection.held_out import keep_slices_in_view
from sktucker._tensor.dimensions import attainable
from sktucker._tensor.products import Array, Shape
from sktucker._tensor.sparse.array import SparseArray
from sktucker._tensor.sparse.cells import Cells

__all__ = ["cell_cross_val_score", "compare_models", "rank_grid", "smallest_rank", "suggest_model"]

_MOST_RANKS = 10**7


def __dir__() -> list[str]:
    return __all__


def suggest_model(
    X: Any, *, random_state: arguments.Seed = None, verbose: bool = False, n_jobs: int | None = None
) -> BaseTucker:
    """Return the unfitted sampler that predicted held-out cells of an array best.

    It is the first estimator of `compare_models`, which describes the search.

    Parameters
    ----------
    X : array-like of shape (n_samples, n_1, ...)
        The array, with NaN for missing cells, in any form that the estimators take.
    random_state : int, RandomState or Generator, optional
        Fixes the cells held out, and so the choice. The estimator gets it too.
    verbose : bool, default=False
        Show a progress bar.
    n_jobs : int, optional
        Trials to run at once, through joblib. It never changes the result.

    Returns
    -------
    BayesianTucker or ScaleFreeTucker
        Its repr shows the rank and the terms that were chosen. It has ``n_draws="auto"`` and a
        low ``target_ess``, which is enough for predictions.

    See Also
    --------
    compare_models : Every model that was tried, with its loss.

    Examples
    --------
    >>> from sktucker.datasets import make_tucker
    >>> from sktucker.model_selection import suggest_model
    >>> X, _ = make_tucker((40, 12, 3), 2, signal_sd=1, random_state=0)
    >>> suggest_model(X * [1, 30, 900], random_state=0).noise_modes
    [2]
    """
    table = compare_models(X, random_state=random_state, verbose=verbose, n_jobs=n_jobs)
    best: BaseTucker = table["estimator"][0]
    return best


def compare_models(
    X: Any, *, random_state: arguments.Seed = None, verbose: bool = False, n_jobs: int | None = None
) -> dict[str, Any]:
    """Try samplers, terms and ranks on held-out cells of an array, and list them, best first.

    A tenth of the cells is held out, up to half of them in the shapes of the array's own gaps.
    About twenty short runs then try serial noise, each likelihood, noise scales, effects and the
    rank, a round at a time. Of an array with over 131,072 cells they use a part, and only the rank
    and the likelihood are tried on more.

    Parameters
    ----------
    X : array-like of shape (n_samples, n_1, ...)
        The array, with NaN for missing cells, in any form that the estimators take.
    random_state : int, RandomState or Generator, optional
        Fixes the cells held out, and so the table. The estimators get it too.
    verbose : bool, default=False
        Show a progress bar.
    n_jobs : int, optional
        Trials to run at once, through joblib. It changes only the times.

    Returns
    -------
    dict of columns
        Ready for ``pandas.DataFrame``. "estimator" lists the unfitted samplers. "loss" is the
        pinball loss of the predictive quantiles, in the data's units, or its geometric mean over
        variables whose units differ, or a weighted mean if those are mostly tied. It is raised by
        half a percent for each term, or by more if it is uncertain, and for a very large core. It
        is lowered a little for a high rank that the data support, whose gain a short run
        understates. "loss_std" is its standard error. The rows share their cells, so their
        differences are surer than that. "fit_time" is the seconds that the trial took. Nothing is
        tried with under 30 cells that differ from the median, or over four million zeros that are
        not stored. The one row then has a loss of NaN.

    See Also
    --------
    suggest_model : The best of these models alone.

    Examples
    --------
    >>> import numpy as np
    >>> from sktucker.datasets import make_tucker
    >>> from sktucker.model_selection import compare_models
    >>> X, _ = make_tucker((30, 12, 4), 2, signal_sd=1, random_state=0)
    >>> table = compare_models(np.exp(X), random_state=0)
    >>> type(table["estimator"][0]).__name__
    'ScaleFreeTucker'
    """
    # This loads the compiler, which the functions below may do without.
    from sktucker._selection.search import compare

    arguments.check_flag(verbose, "verbose")
    arguments.check_n_jobs(n_jobs)
    rng, training = arguments.make_generator(random_state), Training.of(read_stored(X), None)
    rows = compare(training.storage(), training.layout, rng, verbose, n_jobs)
    return {
        "estimator": [row.estimator.set_params(random_state=random_state) for row in rows],
        "loss": np.array([row.loss for row in rows]),
        "loss_std": np.array([row.loss_std for row in rows]),
        "fit_time": np.array([row.fit_time for row in rows]),
    }


def rank_grid(shape: Sequence[int], max_rank: int | Sequence[int | None]) -> list[Shape]:
    """List every attainable rank up to a limit.

    A rank is attainable if no entry exceeds its mode's size or the product of the others, so
    no two in the list give the same model.

    Parameters
    ----------
    shape : sequence of int
        The array's shape.
    max_rank : int or sequence
        The limit for all modes, or one for each mode, where None is the mode's size. Keep that
        of mode 0 within the number of samples in a training fold.

    Returns
    -------
    list of tuple of int
        Ready for ``GridSearchCV(estimator, {"rank": ranks})``.

    See Also
    --------
    smallest_rank : Pick from the results of the search.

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


def smallest_rank(cv_results: Mapping[str, Any]) -> int:
    """Return the index of the smallest rank that scores as well as the best, as a ``refit=``.

    A sampler shrinks spare components away, so its score is flat past the true rank, and the plain
    best is often a larger one. Here a candidate is as good as the best if its gap to it, fold by
    fold, is within one standard error, or within a tenth of the standard error of the best score.
    Of those, the one with the fewest components wins, and then the one that scores best.

    Parameters
    ----------
    cv_results : mapping
        The ``cv_results_`` of a ``GridSearchCV`` or ``RandomizedSearchCV``. The rank may be a
        parameter of a step, such as ``bayesiantucker__rank``, or part of a whole estimator in the
        grid. If there are several metrics, the one named "score" decides.

    Returns
    -------
    int
        The search's ``best_index_``. With a function as ``refit``, scikit-learn sets no
        ``best_score_``.

    See Also
    --------
    rank_grid : List the ranks to search.

    Examples
    --------
    >>> from sklearn.model_selection import GridSearchCV
    >>> from sktucker import BayesianTucker
    >>> from sktucker.datasets import make_tucker
    >>> from sktucker.model_selection import smallest_rank
    >>> X, _ = make_tucker((60, 10, 8), 2, signal_sd=1, random_state=0)
    >>> model = BayesianTucker(n_draws="auto", target_ess=25, random_state=0)
    >>> GridSearchCV(model, {"rank": [1, 2, 3, 4]}, refit=smallest_rank).fit(X).best_params_
    {'rank': 2}
    """
    scores = search_results.fold_scores(cv_results)
    ranks = list(map(search_results.ranks_in, cv_results["params"]))
    if not any(ranks):
        names = sorted({name for own in cv_results["params"] for name in own})
        raise ValueError(
            f"smallest_rank needs a search over a rank, but this one is over {names}. Add the "
            "rank to the grid, or pass refit=True."
        )
    sizes, means = list(map(search_results.rank_size, ranks)), scores.mean(axis=1)
    return int(min(search_results.as_good_as_best(scores), key=lambda k: (sizes[k], -means[k])))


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
        The array, with NaN for missing cells, in any form that the estimator takes.
    cv : int, default=5
        The number of folds.
    n_jobs : int, optional
        Folds to fit at once, through joblib.
    random_state : int, RandomState or Generator, optional
        Fixes the folds. Give the same integer when comparing estimators.
    covariates : mapping, Dataset, table or array, optional
        Known explanatory variables, which are passed to a sampler's ``fit``.

    Returns
    -------
    ndarray of shape (cv,)
        Each fold's mean log predictive density; higher is better. ScaleFreeTucker's is a log
        probability, which does not compare with the other two's densities.

    See Also
    --------
    compare_models : Try many models on held-out cells.
    sklearn.model_selection.cross_val_score : Hold out whole samples instead.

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
