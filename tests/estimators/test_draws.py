"""Posterior draws, and the traces as ArviZ reads them."""

import gzip
import pickle
from pathlib import Path

import arviz_stats
import numpy as np
import pandas as pd
import pytest
import sparse
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from sktucker import BayesianTucker, ScaleFreeTucker, _plan
from sktucker._data import limits
from sktucker._sampling.latent.serial_noise import SerialNoise
from sktucker._scoring.margins import normal_margin
from sktucker.datasets import make_tucker
from tests.estimators.conftest import SHORT

pytestmark = pytest.mark.filterwarnings("ignore:The slice at")
RNG = np.random.default_rng(0)
FULL = make_tucker((16, 9, 5), 2, signal_sd=2, random_state=0)[0] + 3
X = np.where(RNG.random(FULL.shape) < 0.2, np.nan, FULL)
WITH_EMPTY = X.copy()
WITH_EMPTY[2] = WITH_EMPTY[:, :, 1] = np.nan
DOSE = {"covariates": {"dose": RNG.normal(size=X.shape)}}
EVENTS = make_tucker((30, 20, 4), 1, signal_sd=1, levels=(0.9, 0.07, 0.03), random_state=0)[0]
EVENTS[0, :5] = np.nan
TERMS = {"effects": [2, (0, 1)], "coef_mode": 2}
CASES = {
    "plain": (BayesianTucker, {}, X, {}),
    "terms": (BayesianTucker, TERMS | {"noise_modes": [2, 0]}, X, DOSE),
    "serial": (BayesianTucker, TERMS | {"noise_modes": [2, 1], "serial_mode": 1}, X, DOSE),
    "serial samples": (BayesianTucker, {"serial_mode": 0}, WITH_EMPTY, {}),
    "rowwise": (BayesianTucker, TERMS | {"sampler": "rowwise", "noise_modes": [2]}, X, DOSE),
    "empty slices": (BayesianTucker, {"effects": "main", "noise_modes": [1]}, WITH_EMPTY, DOSE),
    "ordinal": (ScaleFreeTucker, {}, np.exp(X), {}),
    "ordinal, serial": (ScaleFreeTucker, TERMS | {"serial_mode": 1}, X.round(), DOSE),
    "variables as times": (ScaleFreeTucker, {"serial_mode": 2}, X.round(), {}),
    "ordinal, empty slices": (ScaleFreeTucker, {"effects": "main"}, WITH_EMPTY.round(), {}),
    "ordinal, rowwise": (ScaleFreeTucker, {"sampler": "rowwise", "variable_mode": None}, X, {}),
    "hamiltonian": (ScaleFreeTucker, {"sampler": "hamiltonian"}, EVENTS, {}),
}


@pytest.fixture(scope="module", params=CASES)
def fitted(request):
    estimator, options, data, covariates = CASES[request.param]
    model = estimator(2, **SHORT | {"n_draws": 50}, **options).fit(data, **covariates)
    return pickle.loads(pickle.dumps(model)), data


def test_draws_of_the_mean_have_the_moments_of_the_fit(fitted):
    model, data = fitted
    draws = model.sample_posterior(2000, random_state=0)
    seen = ~np.isnan(data).all(axis=(1, 2), keepdims=True) & ~np.isnan(data).all(axis=(0, 1))
    seen = np.broadcast_to(seen, data.shape)
    # Every draw of so short a run is kept.
    assert_allclose(draws.mean(axis=0)[seen], model.mean_array_[seen], atol=1e-8)
    assert_allclose(draws.std(axis=0)[seen], model.mean_array_std_[seen], rtol=1e-6)
    assert np.abs((draws.mean(axis=0) - model.mean_array_) / model.mean_array_std_).max() < 0.1
    assert_allclose(draws.std(axis=0), model.mean_array_std_, rtol=0.15)
    cells = np.nonzero(data != 0)
    some = model.sample_posterior(5, cells=cells, random_state=0)
    assert_allclose(some, draws[:5][:, *cells], atol=1e-9)


def test_completed_arrays_keep_the_data_and_follow_the_predictions(fitted):
    model, data = fitted
    draws, missing = model.sample_posterior(400, of="data", random_state=0), np.isnan(data)
    assert (draws == data)[:, ~missing].all()
    assert len(np.unique(draws[:, missing], axis=0)) > 100 or data is EVENTS
    threshold = model.reconstruct()
    gaps = ((draws > threshold).mean(axis=0) - model.exceedance(threshold))[missing]
    assert abs(gaps.mean()) < 0.03
    assert np.abs(gaps).mean() < 0.05
    if isinstance(model, ScaleFreeTucker):
        assert np.isin(draws, data).all()
    else:
        low, high = model.predictive_interval(0.9)
        ratios = draws.std(axis=0) / ((high - low) / 2 / stats.norm.ppf(0.95))
        assert_allclose(ratios[missing].mean(), 1, atol=0.03)
        assert_allclose(ratios[missing], 1, atol=0.25)
    twice = tuple(np.repeat(np.argwhere(missing)[:3], 2, axis=0).T)
    some = model.sample_posterior(9, of="data", cells=twice)
    assert_array_equal(some[:, ::2], some[:, 1::2])


def test_arviz_reads_the_same_diagnostics(fitted):
    model = fitted[0]
    tree = model.to_arviz()
    assert set(tree.posterior.data_vars) == set(model.trace_)
    assert ("sample_stats" in tree) == (model.sampler_ == "hamiltonian")
    table = arviz_stats.summary(tree, kind="diagnostics", round_to="none")
    for ours, column in (model.ess_, "ess_bulk"), (model.r_hat_, "r_hat"):
        assert_allclose(table[column], np.hstack(list(ours.values())))


def test_a_hamiltonian_run_reports_its_moves():
    model = ScaleFreeTucker(1, sampler="hamiltonian", **SHORT).fit(EVENTS)
    moves = model.to_arviz().sample_stats
    assert 0.5 < moves["acceptance_rate"].mean() < 1
    assert moves["diverging"].dtype == bool
    assert not moves["diverging"].any()
    for chain in model._posterior.run.chains:
        chain["state"]["tuning"]["step"] = 1e4
    assert model.set_params(warm_start=True).fit(EVENTS).to_arviz().sample_stats["diverging"].any()


def test_traces_have_the_labels_of_their_slices():
    coords = {
        "chain": list("abcdefghijklmnop"),
        "day": pd.date_range("2024", periods=9),
        "v": range(5),
    }
    model = BayesianTucker(2, effects=["day", ("day", "v"), "chain"], noise_modes="v", **SHORT)
    traces = (
        model.set_params(serial_mode="day")
        .fit(xr.DataArray(WITH_EMPTY, coords))
        .to_arviz()
        .posterior
    )
    means = traces.to_dataset().mean(["chain", "draw"])
    assert_allclose(means["effects_1"].sel(day="2024-01-03"), model.effects_["day"][2])
    assert_allclose(means["effects_0"].sel(effects_0_chain="d"), model.effects_["chain"][3])
    assert list(means["noise_scales_2_v"]) == [0, 2, 3, 4]
    first, second = means["effects_1_2"][:2]
    assert second["effects_1_2_entry"].item() == "2024-01-03, 0"
    effect = model.effects_["day", "v"]
    assert_allclose(second - first, effect[2, 0] - effect[0, 0])


def test_a_long_run_keeps_a_bounded_number_of_evenly_spaced_draws():
    model = BayesianTucker(1, **SHORT | {"n_draws": 100}, warm_start=True).fit(X)
    model.set_params(n_draws=200).fit(X)
    numbers = [draw.number for draw in model._posterior.run.summary["draws"].draws]
    assert numbers == np.repeat(range(0, 300, 4), 2).tolist()
    assert len(np.unique(model.sample_posterior(400), axis=0)) == 150


def test_the_copy_of_the_data_is_the_fits_own_and_keeps_its_layout():
    table = pd.DataFrame(X.reshape(16, -1).copy())
    table[0] = pd.Categorical.from_codes(np.arange(16) % 3 - 1, [10, 20], ordered=True)
    model = ScaleFreeTucker(2, sample_shape=(9, 5), variable_mode=None, **SHORT).fit(table)
    draws = model.sample_posterior(3, of="data")
    assert draws.shape == (3, 16, 45)
    assert_array_equal(draws[:, 1:3, 0], [[10, 20]] * 3)
    array = FULL.copy()
    model = BayesianTucker(2, **SHORT).fit(array)
    array[:] = 0
    assert_array_equal(model.sample_posterior(2, of="data"), [FULL, FULL])


@pytest.mark.parametrize("fill", [0.0, np.nan])
def test_a_sparse_fit_draws_the_cells_that_are_asked_for(make_sampler, fill, monkeypatch):
    monkeypatch.setattr(_plan, "SMALL_CELLS", 0)
    dense = np.where(EVENTS == 0, fill, EVENTS)
    model = make_sampler(1).fit(sparse.COO.from_numpy(dense, fill_value=fill))
    monkeypatch.setattr(limits, "MAX_CELLS", 1000)
    with pytest.raises(ValueError, match="cells="):
        model.sample_posterior(1)
    cells = np.nonzero(np.ones((2, 20, 4)))
    draws, wanted = model.sample_posterior(5, of="data", cells=cells), dense[cells]
    assert np.isfinite(draws).all()
    assert (draws == wanted)[:, ~np.isnan(wanted)].all()
    with pytest.raises(ValueError, match=r"fewer draws.*cells="):
        model.sample_posterior(7, cells=cells)


def test_a_large_complete_array_is_not_kept():
    large = np.tile(FULL, (400, 1, 1))
    with pytest.raises(ValueError, match="no missing cell"):
        BayesianTucker(1, **SHORT).fit(large).sample_posterior(of="data")


@pytest.mark.parametrize("options", [{"n_draws": 0}, {"of": "noise"}, {"random_state": -1}])
def test_a_bad_argument_is_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        BayesianTucker(1, **SHORT).fit(X).sample_posterior(**options)


def opened(name):
    path = Path(__file__).parent.parent / "fixtures/format_2" / name
    return pickle.loads((gzip.decompress if path.suffix == ".gz" else bytes)(path.read_bytes()))


def test_an_older_model_says_to_refit_and_continues_with_one_correlation():
    saved = opened("ScaleFreeTucker_with_terms.pickle")
    model = saved["model"]
    with pytest.raises(ValueError, match="Refit"):
        model.sample_posterior()
    assert "effects_0_1" in model.to_arviz().posterior
    model.set_params(warm_start=True).fit(saved["X"], **saved["options"])
    assert "factor_correlation" not in model.trace_
    assert "persistence" not in model._posterior.run.chains[0]["state"]["values"]
    assert np.isfinite(model.sample_posterior(of="data")).all()
    model.set_params(warm_start=False).fit(saved["X"], **saved["options"])
    assert (model.trace_["factor_correlation"] >= model.trace_["serial_correlation"]).all()


def test_an_older_model_with_draws_has_no_data_to_complete():
    model = opened("ScaleFreeTucker_mostly_zero.pickle.gz")["model"]
    assert_allclose(model.sample_posterior(40).mean(axis=0), model.mean_array_, atol=1e-9)
    with pytest.raises(ValueError, match="Refit"):
        model.sample_posterior(of="data")


def test_serial_noise_in_intervals_has_the_joint_law():
    """Noise that is drawn given the signs of some true noise is as likely as that noise was."""
    rng, gaps = np.random.default_rng(0), np.array([1.0, 2.0, 0.5, 1.0])
    times = np.r_[0, gaps.cumsum()]
    covariance = 0.8 ** np.abs(times[:, None] - times)
    true = rng.multivariate_normal(np.zeros(5), covariance, 40_000).T
    missing = np.broadcast_to(np.array([0, 1, 0, 0, 1], bool)[:, None], true.shape)
    low, high = np.where(true > 0, 0, -np.inf), np.where(true > 0, np.inf, 0)
    drawn = SerialNoise(missing, 0).draw(low, high, 0.8**gaps, rng)
    assert ((drawn > 0) == (true > 0))[~missing].all()
    assert_allclose(np.cov(drawn), covariance, atol=0.02)


def test_cut_points_between_a_draws_own_move_in_step():
    margin = normal_margin(np.arange(6.0), 1.0)
    margins = margin.inserted(np.array([1, 2]), margin)
    before = margins.cuts.reshape(3, 6)[0]
    known = np.array([1, 3, 14])
    cuts = margins.moved(known, margins.cuts[known] + [0.1, 0.3, -1]).cuts.reshape(3, 6)
    assert_allclose(cuts[:, :5] - before[:5], [[0.1, 0.1, 0.2, 0.3, 0.3], [0] * 5, [-1] * 5])
    assert_allclose(before[:5], stats.norm.ppf(np.arange(1, 6) / 6))
