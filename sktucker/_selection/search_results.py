"""Reading the ranks and the scores in a scikit-learn search's results."""

from collections.abc import Mapping
from math import inf, sqrt
from numbers import Integral
from typing import Any

import numpy as np

from sktucker._estimators.base import BaseTucker
from sktucker._tensor.products import Array

# Spare components move a sampler's score by very little, but in the same way on every fold. So a
# gap is also ignored if it is under this fraction of the standard error of the best score itself.
_NEGLIGIBLE = 0.1


def fold_scores(results: Mapping[str, Any]) -> Array:
    """Return the test scores, with a row for each candidate and a column for each fold."""
    metrics = [key.removeprefix("mean_test_") for key in results if key.startswith("mean_test_")]
    if len(metrics) != 1 and "score" not in metrics:
        raise ValueError(
            f"smallest_rank needs a search's cv_results_ with one metric, but found {metrics}. "
            'If there are several, name the one that is to decide "score".'
        )
    metric = "score" if "score" in metrics else metrics[0]
    names = (f"split{fold}_test_{metric}" for fold in range(len(results)))
    return np.column_stack([results[name] for name in names if name in results]).astype(float)


def as_good_as_best(scores: Array) -> Array:
    """Return the candidates whose gap to the best is within its standard error over the folds."""
    usable = np.flatnonzero(np.isfinite(scores).all(axis=1))
    if not len(usable):
        raise ValueError("No candidate has a finite score on every fold, so none can be chosen.")
    best = scores[usable[scores[usable].mean(axis=1).argmax()]]
    gaps, root = best - scores[usable], sqrt(max(len(best) - 1, 1))
    errors = np.maximum(gaps.std(axis=1), _NEGLIGIBLE * best.std()) / root
    return usable[gaps.mean(axis=1) <= errors]


def ranks_in(parameters: Mapping[str, Any]) -> list[Any]:
    """Return the ranks that a candidate sets, as parameters or within whole estimators."""
    ranks: dict[str, Any] = {}
    for name, value in parameters.items():
        inner = value.get_params() if hasattr(value, "get_params") else {}
        if isinstance(value, BaseTucker) or any(key.endswith("__rank") for key in inner):
            ranks |= {f"{name}__{key}": own for key, own in inner.items()}
    return [own for name, own in (ranks | dict(parameters)).items() if _is_rank(name)]


def _is_rank(name: str) -> bool:
    return name.rpartition("__")[2] == "rank"


def rank_size(ranks: list[Any]) -> tuple[float, ...]:
    """Return a key that orders ranks by their average number of components a mode.

    The array's shape is not known here. So whole modes, fractions and "auto" count as larger than
    any number of components, and a candidate with no rank as larger still.
    """
    entries = [entry for rank in ranks for entry in np.ravel(np.array(rank, object))]
    counts = [int(entry) for entry in entries if isinstance(entry, Integral)]
    fractions = [float(entry) for entry in entries if isinstance(entry, float | np.floating)]
    n_open = len(entries) - len(counts) if entries else inf
    return n_open, float(np.mean(counts)) if counts else inf, min(fractions, default=1.0)
