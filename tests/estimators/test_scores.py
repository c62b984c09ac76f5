"""The size of factor scores, and their uncertainty."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.decomposition import PCA

from sktucker import BayesianTucker, HOOITucker, ScaleFreeTucker
from sktucker.datasets import make_tucker
from tests.estimators.conftest import SHORT


@pytest.mark.parametrize("options", [{}, {"rotation": "varimax"}, {"effects": "main"}])
def test_whitening_changes_only_the_size_of_scores(make, X, options):
    X[0, 1] = np.nan
    white = make((3, 2, 2), **options).fit(X)
    plain = pickle.loads(pickle.dumps(make((3, 2, 2), whiten=False, **options).fit(X)))
    sizes, scores = np.linalg.norm(white.components_, axis=1), plain.transform(X)
    assert_allclose(np.linalg.norm(plain.components_, axis=1), 1)
    assert_allclose(scores, white.transform(X) * sizes, atol=1e-6)
    assert_allclose(plain.inverse_transform(scores), white.inverse_transform(scores / sizes))
    assert_allclose(plain.score_samples(X), white.score_samples(X))
    assert_allclose(plain.impute(X), white.impute(X))
    if hasattr(white, "transform_std"):
        assert_allclose(plain.transform_std(X), white.transform_std(X) * sizes)


@pytest.mark.parametrize("whiten", [False, True])
def test_scores_of_a_centred_matrix_are_those_of_pca(whiten):
    X = make_tucker((50, 8), 3, signal_sd=2, random_state=0)[0]
    ours = HOOITucker(3, effects=[1], whiten=whiten, tol=1e-12).fit_transform(X)
    theirs = PCA(3, whiten=whiten).fit_transform(X) * np.sqrt(50 / 49) ** whiten
    assert_allclose(np.abs(ours), np.abs(theirs), atol=1e-6)


def test_whitening_is_settled_by_the_fit(X):
    model = HOOITucker(2, whiten=False).fit(X)
    scores = model.transform(X)
    assert_allclose(model.set_params(whiten=True).transform(X), scores)
    assert_allclose((model.fit_transform(X) ** 2).mean(axis=0), 1, rtol=1e-3)
    with pytest.raises(ValueError, match="whiten"):
        HOOITucker(whiten="no").fit(X)


def test_a_component_of_no_size_scores_zero():
    X = np.einsum("i,j,k", np.arange(6.0), np.eye(4)[0], np.eye(3)[0])
    model = HOOITucker(2, whiten=False).fit(X)
    assert_allclose(model.transform(X), np.c_[np.arange(6), np.zeros(6)], atol=1e-12)


def test_sds_are_those_of_a_factor_analysis(X):
    model = BayesianTucker((3, 2, 2), rotation="varimax", **SHORT).fit(X)
    X[0], X[1, 1:] = np.nan, np.nan
    for sample, sds in zip(X.reshape(20, -1), model.transform_std(X), strict=True):
        own = model.components_[:, ~np.isnan(sample)]
        covariance = np.linalg.inv(np.eye(3) + own @ own.T / model.noise_variance_)
        assert_allclose(sds, np.sqrt(np.diag(covariance)))
    assert_allclose(model.transform_std(X[2:]), model.transform_std(X)[2:])


@pytest.mark.parametrize("options", [{}, {"effects": "main", "serial_mode": 1}])
@pytest.mark.parametrize(("estimator", "levels"), [(BayesianTucker, None), (ScaleFreeTucker, 5)])
@pytest.mark.slow
def test_intervals_of_scores_cover(estimator, levels, options):
    X, mean = make_tucker((600, 12, 10), 3, signal_sd=1, levels=levels, random_state=1)
    model = estimator(3, **SHORT | {"n_draws": 100}, **options).fit(X[:300])
    true = np.linalg.lstsq(model.components_.T, mean[300:].reshape(300, -1).T)[0].T
    for missing in 0.1, 0.5, 0.9:
        new = np.where(np.random.default_rng(0).random((300, 12, 10)) < missing, np.nan, X[300:])
        errors = (model.transform(new) - true) / model.transform_std(new)
        assert 0.85 < np.mean(np.abs(errors) < 1.645) < 0.95


@pytest.mark.parametrize(("n_shared", "rank"), [(2, 10), (20, 20)])
def test_mode_0_is_halved_if_its_components_describe_single_samples(n_shared, rank):
    from sktucker._selection.few_samples import fit_for_new_samples

    rng = np.random.default_rng(0)
    shared = rng.normal(size=(20, n_shared)) @ rng.normal(size=(n_shared, 600))
    X = (shared + 0.3 * rng.normal(size=(20, 600))).reshape(20, 30, 20)
    assert fit_for_new_samples((20, 8, 8), 20, X) == (rank, 8, 8)
    assert fit_for_new_samples((9, 8, 8), 20, X) == (9, 8, 8)
