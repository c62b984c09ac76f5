"""Slices with no observed cell."""

import pickle
import warnings

import dask.array as da
import numpy as np
import pytest
import sparse
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import KFold, cross_val_score

from sktucker import BayesianTucker, HOOITucker, ScaleFreeTucker, _plan
from sktucker.datasets import make_tucker
from tests.estimators.conftest import SHORT

pytestmark = pytest.mark.filterwarnings("ignore:The slice at")
FULL = make_tucker((24, 9, 7), 2, signal_sd=2, random_state=0)[0] + 1
EMPTY = [3], [0, 5], [6]
INNER = np.ix_(*(np.delete(np.arange(n), own) for n, own in zip(FULL.shape, EMPTY, strict=True)))


def emptied(array):
    gappy = np.full(array.shape, np.nan)
    gappy[INNER] = array[INNER]
    return gappy


X = emptied(FULL)
RARE = emptied(np.where(np.random.default_rng(0).random(X.shape) < 0.3, FULL, np.nan))
ZEROS = np.where(np.abs(FULL) > 4, FULL, 0.0)
ZEROS[3] = np.nan


@pytest.mark.parametrize("effects", [None, "main"])
def test_the_fit_is_that_of_the_other_slices(make, effects):
    with pytest.warns(UserWarning, match="entry 3 of mode 0 is wholly missing, as are 3 more") as w:
        model = make(2, effects=effects).fit(X)
    assert sum("wholly" in str(own.message) for own in w) == 1
    model, inner = pickle.loads(pickle.dumps(model)), make(2, effects=effects).fit(X[INNER])
    assert_allclose(model.reconstruct()[INNER], inner.reconstruct(), atol=1e-9)
    assert_allclose(model.transform(X)[INNER[0].ravel()], inner.transform(X[INNER]), atol=1e-5)
    for mode, empty in enumerate(EMPTY):
        assert not model.factors_[mode][empty].any()
        assert not effects or not model.effects_[mode][empty].any()
    assert not model.transform(X)[3].any()
    assert np.isfinite(model.to_xarray().to_dataarray()).all()
    assert_allclose(model.reconstruct(cells=np.nonzero(FULL)), model.reconstruct().ravel())


@pytest.mark.parametrize("effects", [None, "main"])
def test_new_cells_in_an_empty_slice_are_ignored(make, effects):
    model, seen = make(2, effects=effects).fit(X), FULL[4:]
    assert_allclose(model.transform(seen), model.transform(X[4:]))
    assert_allclose(model.score_samples(seen), model.score_samples(X[4:]))
    assert_array_equal(model.impute(seen), seen)
    assert np.isfinite(model.impute(X)).all()


def test_an_empty_slice_is_predicted_from_the_other_terms():
    dose = np.random.default_rng(0).normal(size=X.shape)
    model = BayesianTucker(2, effects="main", **SHORT).fit(X + 3 * dose, covariates={"dose": dose})
    effects = model.effects_[0][:, None] + model.effects_[2]
    expected = model.intercept_ + effects + model.coef_["dose"] * dose[:, 5]
    assert_allclose(model.mean_array_[:, 5], expected)
    plain = BayesianTucker(2, effects="main", **SHORT).fit(X)
    assert_allclose(
        model.mean_array_std_[:, 5].mean(), plain.mean_array_std_[:, 5].mean(), rtol=0.1
    )


@pytest.mark.parametrize("mode", [0, 2])
@pytest.mark.slow
def test_its_intervals_are_those_of_an_unseen_slice(make_sampler, mode):
    full = make_tucker((150, 4, 150), 3, signal_sd=3, random_state=0)[0]
    gappy = full.copy()
    np.moveaxis(gappy, mode, 0)[::3] = np.nan
    model, hidden = make_sampler(3, effects="main").fit(gappy), np.isnan(gappy)
    low, high = model.predictive_interval(0.9)
    assert 0.85 < ((low <= full) & (full <= high))[hidden].mean() < 0.95
    some = model.predictive_interval(0.9, cells=np.nonzero(hidden))
    assert_allclose(some, (low[hidden], high[hidden]))
    assert_allclose(model.factors_std_[mode][::3], 100**-0.5)


@pytest.mark.parametrize(
    ("dense", "stored"),
    [
        (RARE, sparse.COO.from_numpy(RARE, fill_value=np.nan)),
        (ZEROS, sparse.COO.from_numpy(ZEROS)),
        (X, da.from_array(X, 8)),
    ],
    ids=["observed", "nonzero", "chunks"],
)
def test_every_storage_takes_them(make, dense, stored, monkeypatch):
    monkeypatch.setattr(_plan, "SMALL_CELLS", 0)
    monkeypatch.setattr(_plan, "CROWDED_FRACTION", 1)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "X is being gathered")
        model = make(1, effects=None).fit(stored)
    assert not model.factors_[0][3].any()
    assert np.isfinite(model.reconstruct()).all()
    assert_allclose(model.transform(stored), model.transform(dense), atol=1e-6)


def test_a_rank_is_lowered_to_the_slices_that_are_left(make):
    assert make((3, None, None)).fit(X).rank_ == (3, 7, 6)


def test_a_warm_start_needs_the_same_empty_slices(make_sampler):
    model = make_sampler(2, warm_start=True).fit(X).fit(X)
    assert model.trace_["mean_square"].shape == (2, 60)
    with pytest.raises(ValueError, match="the empty slices was"):
        model.fit(X[[0, 1, 3, 2, *range(4, 24)]])


def test_dropped_times_keep_their_distances():
    gappy = FULL.copy()
    gappy[:, [2, 3]] = np.nan
    terms = BayesianTucker(2, serial_mode=1, noise_modes=[1], **SHORT).fit(gappy)._posterior.terms
    assert_array_equal(terms.gaps, np.ones(8))


def test_a_message_names_a_slice_by_its_place_in_the_whole():
    dose = np.random.default_rng(0).normal(size=X.shape) * (np.arange(9) != 7)[:, None]
    with pytest.raises(ValueError, match='within "7" of mode 1'):
        BayesianTucker(2, coef_mode=1, **SHORT).fit(X, covariates={"dose": dose})


def test_trials_of_unequal_length_are_cross_validated(make):
    trials, lengths = FULL.transpose(0, 2, 1), np.r_[9, 8, [6] * 22]
    ragged = np.where(np.arange(9) < lengths[:, None, None], trials, np.nan)
    scores = [cross_val_score(make(r), ragged, cv=3, error_score="raise") for r in (1, 2)]
    assert np.isfinite(scores).all()
    assert scores[1].mean() > scores[0].mean()


@pytest.mark.parametrize("estimator", [HOOITucker, BayesianTucker, ScaleFreeTucker])
@pytest.mark.slow
def test_ratings_with_rare_items_are_cross_validated(estimator):
    ratings = make_tucker((90, 40), 1, signal_sd=2, levels=5, random_state=0)[0]
    ratings[np.random.default_rng(0).random(ratings.shape) > 0.7 / np.arange(1, 41) ** 0.8] = np.nan
    model = estimator(1, effects="main", **{} if estimator is HOOITucker else SHORT)
    assert np.isfinite(cross_val_score(model, ratings, cv=KFold(3), error_score="raise")).all()
