"""The scikit-learn protocol, and the contract that all three estimators share."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import tensorly as tl
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from sktucker import HOOITucker, ScaleFreeTucker
from sktucker.datasets import make_tucker
from tests.estimators.conftest import MAKERS


@parametrize_with_checks([make() for make in MAKERS.values()])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@pytest.fixture(params=[(25, 6, 5), (25, 4, 3, 5), (25, 3, 4, 2, 3)], ids=str)
def multiway(request):
    X = make_tucker(request.param, 2, signal_sd=3, random_state=1)[0]
    X[::3, 1, 1] = np.nan
    return X


def test_fitted_attributes_describe_one_decomposition(make, multiway):
    model = make(2).fit(multiway)
    n = len(multiway)
    assert model.rank_ == model.core_.shape == (2,) * multiway.ndim
    assert all(type(r) is int for r in model.rank_)
    tucker = tl.tucker_to_tensor((model.core_, model.factors_))
    assert np.linalg.norm(tucker - model.mean_array_) < 0.05 * np.linalg.norm(tucker)
    assert_allclose(
        np.sqrt(n) * model.factors_[0] @ model.components_, tucker.reshape(n, -1), atol=1e-10
    )
    for mode, (factor, shares) in enumerate(zip(model.factors_, model.eigenvalues_, strict=True)):
        assert_allclose(factor.T @ factor, np.eye(2), atol=1e-12)
        squares = np.linalg.svd(tl.unfold(tucker, mode), compute_uv=False)[:2] ** 2
        assert_allclose(shares, squares / squares.sum())
    assert 0.8 < model.noise_variance_ < 1.2
    assert np.corrcoef(model.transform(multiway)[:, 0], model.factors_[0][:, 0])[0, 1] > 0.99
    assert 0.8 < np.sqrt((model.transform(multiway)[:, 0] ** 2).mean()) < 1.2


def test_clone_and_pickle_give_the_same_results(make, multiway):
    model = make(2).fit(multiway)
    assert_array_equal(clone(model).fit_transform(multiway), model.transform(multiway))
    copy = pickle.loads(pickle.dumps(model))
    assert_array_equal(copy.score_samples(multiway), model.score_samples(multiway))


@pytest.mark.parametrize("method", ["transform", "score_samples", "impute"])
def test_each_sample_is_treated_on_its_own(make, multiway, method):
    call = getattr(make(2).fit(multiway), method)
    singly = np.concatenate([call(sample[None]) for sample in multiway])
    assert_allclose(singly, call(multiway), atol=1e-8)
    assert_allclose(call(multiway[::-1])[::-1], call(multiway), atol=1e-8)


def test_set_output_names_the_scores(make, multiway):
    model = make(2).set_output(transform="pandas")
    frame, prefix = model.fit_transform(multiway), type(model).__name__.lower()
    assert isinstance(frame, pd.DataFrame)
    assert list(frame) == list(model.get_feature_names_out()) == [f"{prefix}0", f"{prefix}1"]
    assert model.inverse_transform(frame).shape == model.impute(multiway).shape == multiway.shape


def test_sample_shape_folds_rows_and_answers_in_rows(make, X):
    rows = X.reshape(len(X), -1)
    folded, plain = make(2, sample_shape=(6, 5)).fit(rows), make(2).fit(X)
    assert_array_equal(folded.mean_array_, plain.mean_array_)
    assert_array_equal(folded.reconstruct(), plain.reconstruct().reshape(rows.shape))
    assert folded.inverse_transform(folded.transform(rows)).shape == rows.shape
    pipeline = make_pipeline(StandardScaler(), make(2, sample_shape=(6, 5)))
    assert pipeline.set_output(transform="pandas").fit_transform(rows).shape == (20, 2)
    with pytest.raises(ValueError, match=r"sample_shape \(7, 5\) needs rows of 35"):
        make(2, sample_shape=(7, 5)).fit(rows)


def test_impute_fills_gaps_well_and_touches_nothing_else(make):
    X = make_tucker((60, 8, 6), 2, signal_sd=4, random_state=0)[0]
    hidden = np.random.default_rng(0).random(X.shape) < 0.2
    gaps = np.where(hidden, np.nan, X)
    model = make(2).fit(gaps[:45])
    filled = model.impute(gaps[45:])
    assert_array_equal(filled[~hidden[45:]], X[45:][~hidden[45:]])
    assert ((filled - X[45:])[hidden[45:]] ** 2).mean() < 2.5
    assert ((model.reconstruct() - X[:45])[hidden[:45]] ** 2).mean() < 2.5


def test_a_sample_with_no_observed_cell_gets_the_prior(make, X):
    model, blank = make(2).fit(X), np.full((1, 6, 5), np.nan)
    assert_array_equal(model.transform(blank), [[0, 0]])
    assert_allclose(model.score_samples(blank), 0, atol=1e-10)


@pytest.mark.parametrize("seed", [int, np.random.RandomState, np.random.default_rng])
def test_the_same_seed_gives_the_same_factors(make, X, seed):
    first, second = (make(random_state=seed(3)).fit(X) for _ in range(2))
    for a, b in zip(first.factors_, second.factors_, strict=True):
        assert_array_equal(a, b)


def test_a_failed_fit_leaves_the_estimator_as_it_was(make, X):
    model = make((2, 2, 9))
    with pytest.raises(ValueError, match="rank"):
        model.fit(X)
    assert vars(model).keys() == model.get_params().keys()
    for method in (model.reconstruct, model.to_xarray, lambda: model.transform(X)):
        with pytest.raises(NotFittedError):
            method()
    scores = model.set_params(rank=2).fit_transform(X)
    with pytest.raises(ValueError, match=r"zero|constant"):
        model.fit(np.zeros((4, 3)))
    assert_array_equal(model.transform(X), scores)


def test_verbose_alone_shows_progress(make, X, capsys):
    make(2).fit(X)
    assert capsys.readouterr() == ("", "")
    make(2, verbose=True).fit(X)
    assert "sweep" in capsys.readouterr().err


def test_hooi_warns_only_at_max_iter():
    noise = np.random.default_rng(0).standard_normal((12, 11, 10))
    with pytest.warns(ConvergenceWarning, match="max_iter=1 "):
        assert HOOITucker(3, max_iter=1).fit(noise).n_iter_ == 1
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert HOOITucker(3).fit(noise).n_iter_ > 1


def test_variables_in_mode_0_fit_but_refuse_new_samples(X):
    model = ScaleFreeTucker(2, variable_mode=0, n_draws=20, n_warmup=20).fit(X)
    assert all(
        np.isin(fitted, row).all() for fitted, row in zip(model.reconstruct(), X, strict=True)
    )
    for method in (model.transform, model.score, model.impute):
        with pytest.raises(ValueError, match="each sample has its own transformation"):
            method(X)
