import numpy as np
import pytest
from sklearn.decomposition import PCA
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline, make_pipeline

from sktucker import BayesianTucker, HOOITucker
from sktucker.datasets import make_tucker
from sktucker.model_selection import smallest_rank

FOLDS = np.array([-12.0, -9.0, -10.0, -11.0])


def results(params, gaps, metric="score"):
    scores = np.array([FOLDS - own for own in gaps])
    splits = {f"split{k}_test_{metric}": own for k, own in enumerate(scores.T)}
    return {"params": params, f"mean_test_{metric}": scores.mean(axis=1), **splits}


@pytest.mark.parametrize(
    ("gap", "chosen"),
    [(0.3, 1), (0.03, 0), (np.array([1.3, -0.7, 1.3, -0.7]), 0), (np.nan, 1), (np.inf, 1)],
    ids=["steady", "negligible", "within the noise", "failed", "infinite"],
)
def test_a_smaller_rank_wins_unless_it_is_clearly_worse(gap, chosen):
    assert smallest_rank(results([{"rank": 1}, {"rank": 2}], [gap, 0])) == chosen


@pytest.mark.parametrize(
    ("larger", "smaller"),
    [
        ({"rank": 3}, {"rank": (3, 2, 2)}),
        ({"a__b__rank": [3, None, None]}, {"a__b__rank": [2, None, None]}),
        ({"rank": (2, None)}, {"rank": np.array([3, 3])}),
        ({"rank": 0.9}, {"rank": 0.8}),
        ({"rank": "auto"}, {"rank": np.int64(9)}),
        ({"step": HOOITucker(3)}, {"step": BayesianTucker(2)}),
        ({"step": make_pipeline(HOOITucker(3))}, {"step": HOOITucker(5), "step__rank": 2}),
        ({"step": PCA(1)}, {"step": HOOITucker()}),
    ],
)
def test_ranks_of_any_kind_are_ordered(larger, smaller):
    assert smallest_rank(results([larger, smaller], [0, 0.01], "r2")) == 1


def test_the_score_decides_among_equal_ranks():
    params = [{"rank": 2, "C": 1}, {"rank": 2, "C": 2}, {"rank": 3, "C": 1}]
    assert smallest_rank(results(params, [0.02, 0.01, 0])) == 1


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (results([{"C": 1}], [0]), r"over \['C'\]"),
        (results([{"rank": 1}], [np.nan]), "No candidate has a finite score"),
        (results([{"rank": 1}], [0], "a") | results([{"rank": 1}], [0], "b"), "one metric"),
    ],
)
def test_a_search_that_it_cannot_read_is_refused(given, message):
    with pytest.raises(ValueError, match=message):
        smallest_rank(given)


def test_it_finds_the_rank_inside_a_pipeline():
    X, mean = make_tucker((90, 8, 6), 2, signal_sd=2, random_state=0)
    y = np.linalg.svd(mean.reshape(90, -1))[0][:, :2].sum(axis=1)
    pipeline = Pipeline([("scores", HOOITucker(whiten=False)), ("ridge", Ridge())])
    search = GridSearchCV(pipeline, {"scores__rank": [5, 3, 2, 1]}, refit=smallest_rank)
    assert search.fit(X, y).best_estimator_[0].rank_ == (2, 2, 2)
