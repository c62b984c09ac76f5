"""What users read off a fit: shares, simple structure, and the loadings' uncertainty."""

import pickle
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import sparse
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar
from scipy.stats import ortho_group
from sklearn.base import clone
from sklearn.decomposition import PCA
from sklearn.decomposition._factor_analysis import _ortho_rotation

from sktucker import BayesianTucker, HOOITucker, ScaleFreeTucker
from sktucker._tensor.products import expand
from sktucker.datasets import make_tucker
from sktucker.metrics import explained_by_slice
from tests.estimators.panel import UNITS, make_panel

RUN = {"n_draws": 150, "n_warmup": 50, "random_state": 0}
RELEASED = Path(__file__).parent.parent / "fixtures/format_1"


def diagonal_array(factors, sizes, rng):
    return np.einsum("r,ir,jr,kr->ijk", sizes, *factors) + rng.normal(size=list(map(len, factors)))


def random_factors(shape, rank, rng):
    return [ortho_group.rvs(n, random_state=rng)[:, :rank] for n in shape]


def covered(model, truth):
    """Tell, for each true loading, whether its 90 % interval holds it."""
    for factor, sd, true in zip(model.factors_, model.factors_std_, truth, strict=True):
        cosines = factor.T @ true
        order = np.abs(cosines).argmax(axis=0)
        signs = np.sign(cosines[order, range(len(order))])
        yield from (np.abs(factor[:, order] * signs - true) < 1.645 * sd[:, order]).ravel()


def test_on_a_matrix_the_shares_are_pcas():
    X = make_tucker((50, 12), 4, signal_sd=1, random_state=0)[0] + np.arange(12)
    shares = PCA(3).fit(X).explained_variance_ratio_
    assert_allclose(HOOITucker(3).fit(X - X.mean(axis=0)).explained_variance_ratio_, shares)
    assert_allclose(HOOITucker(3, effects=[1]).fit(X).explained_variance_ratio_, shares)
    sampler = BayesianTucker(3, effects=[1], **RUN).fit(X)
    assert (sampler.explained_variance_ratio_ < shares).all()
    assert sampler.explained_variance_ratio_[0] > shares[0] / 2


def test_monte_carlo_error_does_not_take_the_shares_past_one():
    X = 1000 + np.random.default_rng(0).normal(size=(12, 6, 5))
    for seed in range(8):
        model = BayesianTucker(1, **RUN | {"random_state": seed}).fit(X)
        assert 0.9999 < model.explained_variance_ratio_.sum() <= 1


def test_the_latent_shares_are_those_of_the_array_behind_the_order():
    X = make_tucker((60, 20, 5), 2, signal_sd=1, random_state=0)[0]
    seen = BayesianTucker(2, effects="main", **RUN).fit(X)
    latent = ScaleFreeTucker(2, effects="main", **RUN).fit(np.exp(X))
    assert_allclose(latent.explained_variance_ratio_, seen.explained_variance_ratio_, atol=0.02)
    assert_allclose(
        explained_by_slice(latent, np.exp(X), 1), explained_by_slice(seen, X, 1), atol=0.05
    )


def test_shares_do_not_follow_a_variables_units():
    X = make_panel().X
    model = BayesianTucker(2, effects="main", noise_modes=["item"], **RUN)
    first, second = (clone(model).fit(own) for own in (X, X / UNITS))
    assert_allclose(first.explained_variance_ratio_, second.explained_variance_ratio_, atol=0.02)
    shares = explained_by_slice(first, X, "unit"), explained_by_slice(second, X / UNITS, "unit")
    assert_allclose(*shares, atol=0.03)


def test_a_slices_share_counts_its_observed_cells_however_they_are_stored(X):
    X[np.random.default_rng(0).random(X.shape) < 0.2] = np.nan
    model = HOOITucker(2).fit(X)
    left, whole = (np.nansum(own**2, axis=(0, 2)) for own in (X - model.mean_array_, X))
    assert_allclose(explained_by_slice(model, X, 1), 1 - left / whole)
    assert_allclose(
        explained_by_slice(model, sparse.COO(X, fill_value=np.nan), 1), 1 - left / whole
    )
    assert_allclose(model.explained_variance_ratio_.sum(), 1 - left.sum() / whole.sum())
    X[:, 2] = np.nan
    assert np.isnan(explained_by_slice(model, X, 1)).tolist() == [k == 2 for k in range(6)]
    with pytest.raises(ValueError, match="training shape"):
        explained_by_slice(model, X[:5], 1)


def test_slices_are_judged_without_the_covariates_at_hand():
    panel = make_panel()
    X = panel.X / UNITS
    model = BayesianTucker(2, effects="main", **RUN).fit(X, covariates=panel.covariates)
    # The Tucker part's variance is 2.25, and the noise's 1.
    assert_allclose(explained_by_slice(model, X, "unit").max(), 0.9, atol=0.08)
    assert_allclose(model.explained_variance_ratio_.sum(), 2.25 / 3.25, atol=0.08)


def test_a_sample_unlike_the_others_is_explained_least(make):
    X = make_tucker((30, 12, 6), 2, signal_sd=4, random_state=0)[0]
    X[7] = np.random.default_rng(0).permutation(X[7].ravel()).reshape(12, 6)
    assert explained_by_slice(make(2).fit(X), X, 0).argmin() == 7


def test_varimax_agrees_with_scikit_learns():
    rng = np.random.default_rng(0)
    simple = [np.linalg.qr(rng.normal(size=(n, 3)) ** 3)[0] for n in (30, 20, 12)]
    X = expand(40 * rng.normal(size=(3, 3, 3)), simple) + rng.normal(size=(30, 20, 12))
    plain, turned = (HOOITucker(3, rotation=own).fit(X) for own in (None, "varimax"))
    for before, after in zip(plain.factors_, turned.factors_, strict=True):
        theirs = _ortho_rotation(before, "varimax", tol=1e-14, max_iter=5000)
        assert_allclose(np.abs(theirs @ after).max(axis=0), 1, atol=1e-8)


def test_varimax_leaves_a_symmetric_factor_for_the_best_angle():
    factor = np.array([[1, 1], [1, 1], [1, -1], [1, -1]]) / 2

    def turned(angle):
        return factor @ [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]

    best = minimize_scalar(lambda angle: -(turned(angle) ** 4).sum(), bounds=(0, np.pi / 2))
    model = HOOITucker(2, rotation="varimax").fit(np.diag([2.0, 1.0]) @ factor.T)
    assert_allclose((model.factors_[1] ** 4).sum(), -best.fun)


def test_a_rotation_turns_what_is_read_and_leaves_the_fit(make, X):
    plain, turned = make(2).fit(X), make(2, rotation="varimax").fit(X)
    assert_allclose(turned.reconstruct(), plain.reconstruct(), atol=1e-9)
    assert_allclose(turned.score_samples(X), plain.score_samples(X), rtol=1e-6)
    turn = plain.factors_[0].T @ turned.factors_[0]
    assert np.abs(turn).min() > 0.01
    assert_allclose(turned.transform(X), plain.transform(X) @ turn, atol=1e-5)
    assert_allclose(turned.explained_variance_ratio_.sum(), plain.explained_variance_ratio_.sum())
    for factor, shares in zip(turned.factors_, turned.eigenvalues_, strict=True):
        assert_allclose(factor.T @ factor, np.eye(2), atol=1e-12)
        assert_allclose(factor.max(axis=0), np.abs(factor).max(axis=0))
        assert shares[0] >= shares[1]


def test_spare_components_stay_out_of_the_rotation():
    X = make_tucker((30, 20, 10), 2, signal_sd=2, random_state=0)[0]
    exact, roomy = (BayesianTucker(r, rotation="varimax", **RUN).fit(X) for r in (2, 5))
    assert_allclose(roomy.factors_[1][:, :2], exact.factors_[1], atol=0.02)


def test_an_unknown_rotation_is_refused(make, X):
    with pytest.raises(ValueError, match=r"rotation.*varimax"):
        make(2, rotation="promax").fit(X)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        BayesianTucker(2, **RUN),
        BayesianTucker(2, serial_mode=1, noise_modes=[0], **RUN),
        ScaleFreeTucker(2, variable_mode=None, effects=[], **RUN),
    ],
    ids=["plain", "with terms", "scale-free"],
)
def test_intervals_cover_well_separated_loadings(model):
    rng, hits = np.random.default_rng(0), []
    for _ in range(6):
        truth = random_factors((30, 20, 12), 2, rng)
        hits += covered(model.fit(diagonal_array(truth, [50, 25], rng)), truth)
    assert 0.85 < np.mean(hits) < 0.95


def test_close_eigenvalues_are_uncertain_until_a_rotation_settles_them():
    rng = np.random.default_rng(0)
    truth = [np.kron(np.eye(2), np.ones((n, 1))) / n**0.5 for n in (15, 10, 6)]
    X = diagonal_array(truth, [50, 50], rng)
    plain, turned = (BayesianTucker(2, rotation=own, **RUN).fit(X) for own in (None, "varimax"))
    assert_allclose(np.concatenate(turned.factors_std_).mean(), 1 / 50, rtol=0.1)
    assert plain.factors_std_[1].mean() > 1.5 / 50
    assert 0.8 < np.mean(list(covered(turned, truth))) < 0.98


def test_continued_chains_pool_the_loadings_spread(X):
    whole = BayesianTucker(2, n_draws=405, n_warmup=50, random_state=0).fit(X)
    model = clone(whole).set_params(n_draws=400).fit(X)
    model = pickle.loads(pickle.dumps(model)).set_params(warm_start=True, n_draws=5).fit(X)
    assert_allclose(model.factors_std_[0], whole.factors_std_[0], rtol=0.3)
    assert_allclose(model.to_xarray()["mode_0_factors_std"], model.factors_std_[0])


def test_the_loadings_memory_does_not_grow_with_the_draws():
    X = make_tucker((1500, 3, 3), 3, signal_sd=2, random_state=0)[0]
    peaks = []
    for n_draws in (10, 400, 1000):
        tracemalloc.start()
        BayesianTucker(3, n_draws=n_draws, n_warmup=0, n_chains=1, random_state=0).fit(X)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    # Keeping every draw of the factors would take 22 MB more.
    assert peaks[2] < peaks[1] + 3e6


def test_a_released_model_says_what_it_never_stored():
    saved = pickle.loads((RELEASED / "ScaleFreeTucker.pickle").read_bytes())
    model = saved["model"]
    for name in ("factors_std_", "explained_variance_ratio_"):
        with pytest.raises(AttributeError, match=f"did not store what {name} needs. Refit it"):
            getattr(model, name)
    assert 0.3 < model.exceedance(1.5).mean() < 0.9
    assert explained_by_slice(model, saved["X"], "item").max() > 0.5
    assert model.set_params(warm_start=True).fit(saved["X"]).factors_std_[0].shape == (10, 2)
