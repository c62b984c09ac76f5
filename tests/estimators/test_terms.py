"""Effects, covariates, noise scales and serial correlation, recovered by whole fits."""

import io
import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
import sklearn
import tensorly as tl
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter
from sklearn.decomposition import PCA
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

from sktucker import BayesianTucker, HOOITucker, ScaleFreeTucker
from sktucker.datasets import make_tucker
from sktucker.model_selection import cell_cross_val_score
from tests.estimators.panel import COEFFICIENTS, UNITS, make_panel
from tests.estimators.test_saved_models import PublicOnly
from tests.estimators.troubles import hide

TERMS = {"effects": "main", "serial_mode": "time", "random_state": 0}
MEDIUM, SHORT = {"n_draws": 300, "n_warmup": 200}, {"n_draws": 12, "n_warmup": 6}


def with_terms(estimator, rank=2, **options):
    own = {"noise_modes": ["item"]} if estimator is BayesianTucker else {}
    return estimator(rank, **TERMS | own | options)


@cache
def fitted(estimator):
    panel = make_panel()
    return with_terms(estimator, "auto", **MEDIUM).fit(panel.gappy, covariates=panel.covariates)


samplers = pytest.mark.parametrize("estimator", [BayesianTucker, ScaleFreeTucker])


@samplers
def test_the_terms_and_the_rank_are_recovered(estimator):
    model, panel = fitted(estimator), make_panel()
    assert model.effective_rank_ == (2, 2, 2)
    assert model.serial_correlation_ == pytest.approx(0.7, abs=0.04)
    assert model.noise_variance_ == pytest.approx(1, abs=0.15)
    for name, true in COEFFICIENTS.items():
        assert abs(model.coef_[name] - true) < 3 * model.coef_std_[name] < 0.6
    total = model.effects_["unit"] + model.coef_["age"] * panel.covariates["age"].to_numpy()
    assert np.corrcoef(total, panel.by_unit)[0, 1] > 0.9
    if estimator is BayesianTucker:
        assert_allclose(model.noise_scales_["item"], UNITS, rtol=0.1)


@samplers
def test_the_attributes_add_up_to_the_mean(estimator):
    model, panel = fitted(estimator), make_panel()
    fit = model.to_xarray()
    inside = fit["unit_effects"] + fit["time_effects"] + model.intercept_
    inside = inside + sum(fit[f"coef_{name}"] * panel.covariates[name] for name in COEFFICIENTS)
    inside = inside.transpose(*panel.X.dims) + tl.tucker_to_tensor((model.core_, model.factors_))
    units = fit.get("item_noise_scales", 1.0)
    assert abs((units * inside + fit["item_effects"] - fit["mean_array"]) / units).max() < 0.15
    assert_array_equal(fit["unit_effects"], model.effects_["unit"])
    assert fit["serial_correlation"] == model.trace_["serial_correlation"].mean()
    assert (
        {"coef_age", "effects_0", "effect_variance_1"} <= model.trace_.keys() == model.ess_.keys()
    )


@samplers
def test_missing_cells_follow_their_neighbours(estimator):
    model, panel = fitted(estimator), make_panel()
    hidden, (low, high) = panel.gappy.isnull().to_numpy(), model.predictive_interval()
    for guess in model.reconstruct(), model.impute(panel.gappy, covariates=panel.covariates):
        # Given both neighbours, the noise has a variance of 0.34; given neither, of 1.
        assert (((guess - panel.X) / UNITS).to_numpy()[hidden] ** 2).mean() < 0.55
    assert 0.86 < ((low <= panel.X) & (high >= panel.X)).to_numpy()[hidden].mean() < 0.94
    widths = (high - low) / UNITS
    assert np.median(widths[hidden]) < 0.75 * np.median(widths[~hidden])


def test_the_fit_follows_each_variables_units_and_origin():
    panel, units, origins = make_panel(), np.array([1e-4, 1, 7, 1e6]), np.array([0, 1e7, -3, 5e9])
    plain = fitted(BayesianTucker)
    moved = with_terms(BayesianTucker, "auto", **MEDIUM)
    moved.fit(panel.gappy * units + origins, covariates=panel.covariates)
    gaps = ((moved.mean_array_ - origins) / units - plain.mean_array_) / plain.mean_array_std_
    assert np.sqrt((gaps**2).mean()) < 0.25
    assert_allclose(moved.eigenvalues_[2][:2], plain.eigenvalues_[2][:2], atol=0.02)
    ratios = moved.noise_scales_["item"] / plain.noise_scales_["item"] / units
    assert_allclose(ratios, ratios.mean(), rtol=0.03)


@pytest.mark.parametrize(("effect", "slope", "signal"), [(30, 0, 1.5), (1, 30, 1.5), (5, 1, 10)])
def test_chains_start_well_whichever_part_dwarfs_the_others(effect, slope, signal):
    rng, shape = np.random.default_rng(0), (30, 20, 4)
    X, mean = make_tucker(shape, 2, signal_sd=signal, random_state=1)
    x = rng.normal(size=(30, 20, 1))
    X = UNITS * (X + effect * (rng.normal(size=(30, 1, 1)) + rng.normal(size=(20, 1))) + slope * x)
    model = BayesianTucker(
        2, effects="main", noise_modes=[2], random_state=0, n_draws=50, n_warmup=50
    )
    model.fit(np.where(rng.random(shape) < 0.2, np.nan, X), covariates={"x": x})
    assert_allclose(model.noise_scales_[2], UNITS, rtol=0.1)
    assert np.linalg.norm(model.core_) == pytest.approx(np.linalg.norm(mean), rel=0.1)


def test_a_forecast_fades_from_the_last_value_and_covers():
    panel = make_panel(correlation=0.95)
    future = panel.X["time"] >= 22
    model = with_terms(BayesianTucker, **MEDIUM).fit(
        panel.X.where(~future), covariates=panel.covariates
    )
    low, high = (end[:, 22:] for end in model.predictive_interval())
    truth = panel.X.to_numpy()[:, 22:]
    assert ((low <= truth) & (truth <= high)).mean() > 0.85
    assert np.all(np.diff(((high - low) / UNITS).mean(axis=(0, 2))) > 0)
    errors = [
        (guess - truth) / UNITS for guess in (model.reconstruct()[:, 22:], panel.X.values[:, 21:22])
    ]
    assert (errors[0] ** 2).mean() < (errors[1] ** 2).mean()


def test_labels_set_the_gaps():
    panel = make_panel()
    kept = np.flatnonzero(np.random.default_rng(0).random(25) < 0.7)
    X, covariates = panel.X.isel(time=kept), panel.covariates.isel(time=kept)
    dates = {"time": pd.Timestamp("2024") + pd.to_timedelta(7 * kept, "D")}
    by_number = with_terms(BayesianTucker, **MEDIUM).fit(X, covariates=covariates)
    assert by_number.serial_correlation_ == pytest.approx(0.7, abs=0.04)
    first, second = (
        with_terms(BayesianTucker, **SHORT).fit(
            X.assign_coords(c), covariates=covariates.assign_coords(c)
        )
        for c in ({}, dates)
    )
    assert_array_equal(first.mean_array_, second.mean_array_)


@samplers
def test_coefficients_differ_along_a_mode_in_each_slices_units(estimator):
    rng, slopes = np.random.default_rng(0), np.array([1.0, 0.0, -0.5, 2.0])
    x = rng.normal(size=(40, 15, 1))
    X = UNITS * (make_tucker((40, 15, 4), 2, signal_sd=1, random_state=0)[0] + slopes * x)
    options = {"noise_modes": [2]} if estimator is BayesianTucker else {}
    model = estimator(2, effects=[2], coef_mode=2, random_state=0, **options, **MEDIUM)
    model.fit(X, covariates=x[..., None])
    errors = (model.coef_["x0"] - slopes * (UNITS if options else 1)) / model.coef_std_["x0"]
    assert np.all(np.abs(errors) < 3.5)


@pytest.mark.parametrize("value", [0.0, 7.0])
def test_a_constant_slice_leaves_the_others_alone(value):
    panel = make_panel()
    X = panel.gappy.where(panel.X["item"] != "b", value)
    model = with_terms(BayesianTucker, 3, **MEDIUM).fit(X, covariates=panel.covariates)
    assert_allclose(model.reconstruct()[..., 1], value, atol=1e-2)
    assert model.serial_correlation_ == pytest.approx(0.7, abs=0.04)
    assert model.coef_["dose"] * model.noise_scales_["item"][2] == pytest.approx(-2, rel=0.1)
    errors = ((model.reconstruct() - panel.X) / UNITS).where(X.isnull())
    assert (errors**2).mean() < 0.6
    assert np.isfinite(model.score(X, covariates=panel.covariates))


@samplers
def test_a_pickle_continues_as_one_longer_run(estimator):
    panel = make_panel()
    data = {"X": panel.gappy, "covariates": panel.covariates}
    whole = with_terms(estimator, **SHORT | {"n_draws": 25}).fit(**data)
    saved = pickle.dumps(with_terms(estimator, n_jobs=2, **SHORT).fit(**data))
    model = PublicOnly(io.BytesIO(saved)).load().set_params(warm_start=True, n_draws=13, n_jobs=1)
    model.fit(**data)
    assert_allclose(model.predictive_interval(), whole.predictive_interval(), atol=1e-8)
    assert_allclose(model.trace_["coef_age"], whole.trace_["coef_age"], atol=1e-9)
    assert_allclose(model.score_samples(**data), whole.score_samples(**data), atol=1e-5)
    with pytest.raises(ValueError, match="covariates is other data"):
        model.fit(panel.gappy, covariates=panel.covariates * 2)
    with pytest.raises(ValueError, match="serial_mode was 1 and is now None"):
        model.set_params(serial_mode=None).fit(**data)


@samplers
@pytest.mark.parametrize(
    "options",
    [
        {"effects": [(1, 2)]},
        {"effects": [0, (0, 2), (0, 1)], "serial_mode": 1},
        {"effects": [], "serial_mode": 0, "coef_mode": 2},
        {"serial_mode": 2, "coef_mode": 0, "noise_modes": [1, 0]},
        {"effects": "main", "serial_mode": 1, "coef_mode": 1, "noise_modes": [0, 1]},
    ],
    ids=str,
)
def test_terms_combine_and_hold_for_new_samples(estimator, options):
    rng, shape = np.random.default_rng(0), (20, 6, 4, 2)
    x = rng.normal(size=(*shape, 1))
    X = make_tucker(shape, 2, signal_sd=2, random_state=0)[0] + 2 * x[..., 0]
    gappy = np.where(rng.random(shape) < 0.1, np.nan, X)
    options = {
        k: v for k, v in options.items() if k != "noise_modes" or estimator is BayesianTucker
    }
    model = estimator(2, variable_mode=2) if estimator is ScaleFreeTucker else estimator(2)
    model.set_params(n_draws=60, n_warmup=30, random_state=0, **options).fit(
        gappy[:15], covariates=x[:15]
    )
    filled, scores = (f(gappy[15:], covariates=x[15:]) for f in (model.impute, model.transform))
    assert ((filled - X[15:])[np.isnan(gappy[15:])] ** 2).mean() < 3
    assert ((model.inverse_transform(scores, covariates=x[15:]) - X[15:]) ** 2).mean() < 3
    together = model.score_samples(gappy[15:], covariates=x[15:])
    assert_allclose(model.score_samples(gappy[17:18], covariates=x[17:18]), together[2], rtol=1e-5)
    assert together.mean() > model.score(gappy[15:], covariates=-x[15:])


def test_searches_and_pipelines_route_the_covariates():
    panel = make_panel()
    X, x = panel.gappy.to_numpy(), panel.stacked()
    with sklearn.config_context(enable_metadata_routing=True):
        model = BayesianTucker(effects="main", noise_modes=[2], random_state=0, **SHORT)
        model.set_fit_request(covariates=True).set_score_request(covariates=True)
        search = GridSearchCV(
            model, {"rank": [2], "serial_mode": [None, 1]}, cv=2, error_score="raise"
        )
        assert search.fit(X, covariates=x).best_params_["serial_mode"] == 1
        steps = search.best_estimator_.set_transform_request(covariates=True), LinearRegression()
        y = steps[0].transform(X, covariates=x)[:, 0]
        assert make_pipeline(*steps).fit(X, y, covariates=x).score(X, y, covariates=x) > 0.99


@pytest.mark.slow
@samplers
def test_hidden_cells_prefer_the_true_terms(estimator):
    panel = make_panel()
    X, options = panel.X.where(panel.X["time"] != 5), {"cv": 2, "random_state": 0}
    scores = [
        cell_cross_val_score(
            with_terms(estimator, serial_mode=mode, **SHORT), data, covariates=x, **options
        )
        for mode, data, x in [
            ("time", X, panel.covariates),
            ("time", X, None),
            (None, panel.X, panel.covariates),
        ]
    ]
    assert scores[0].min() > max(scores[1].max(), scores[2].max())


def test_least_squares_with_column_effects_is_pca():
    X = make_tucker((50, 8), 3, signal_sd=3, random_state=0)[0] + 10 * np.arange(8)
    model, pca = HOOITucker(3, effects=[1]).fit(X[:40]), PCA(3).fit(X[:40])
    assert_allclose(model.intercept_ + model.effects_[1], pca.mean_)
    assert_allclose(np.abs(model.factors_[1].T), np.abs(pca.components_), atol=1e-8)
    scores = model.transform(X[40:])
    assert_allclose(np.abs(scores), np.abs(pca.transform(X[40:])) * 40**0.5 / pca.singular_values_)
    assert_allclose(model.inverse_transform(scores), pca.inverse_transform(pca.transform(X[40:])))


@pytest.mark.parametrize("share", [0.0, 0.2])
def test_least_squares_fits_effects_and_the_tucker_part_together(share):
    rng = np.random.default_rng(0)
    X = make_tucker((30, 12, 10), (3, 2, 2), signal_sd=5, random_state=0)[0]
    X += 1e7 + 4 * rng.normal(size=(30, 1, 1)) + 4 * rng.normal(size=(12, 10))
    X[rng.random(X.shape) < share] = np.nan
    model = HOOITucker(effects=["dim_0", ("dim_2", "dim_1")], tol=1e-6).fit(xr.DataArray(X))
    assert (model.rank_, model.effects_["dim_2", "dim_1"].shape) == ((3, 2, 2), (10, 12))
    assert model.noise_variance_ == pytest.approx(1, abs=0.08)
    residual = X - model.mean_array_
    assert max(np.abs(np.nanmean(residual, axis=axes)).max() for axes in (0, (1, 2))) < 0.01
    gappy = np.where(rng.random(X.shape) < 0.3, np.nan, X)
    assert np.nanmean((model.impute(gappy) - X)[np.isnan(gappy)] ** 2) < 1.3


@pytest.mark.parametrize("unit", [1e-135, 1e135])
def test_noise_scales_hold_at_the_most_extreme_magnitudes(unit):
    X = make_tucker((30, 4, 12), 2, signal_sd=2, random_state=0)[0]
    X[0, 0, :3] = np.nan
    model = BayesianTucker(2, noise_modes=[1, 0], random_state=0, **SHORT)
    plain = model.fit(X).mean_array_
    assert_allclose(model.fit(unit * X).mean_array_ / unit, plain, atol=1e-6)


def test_units_along_the_serial_mode_survive_a_time_that_is_far_off():
    rng = np.random.default_rng(0)
    X = 5 * rng.normal(size=(30, 12, 1)) + rng.normal(size=(30, 12, 30)).cumsum(axis=2)
    X[..., 14] += 30 * rng.normal(size=(30, 12))
    terms = {"effects": "main", "noise_modes": [2], "serial_mode": 2}
    model = BayesianTucker(2, n_draws=5, n_warmup=5, random_state=0, **terms).fit(X)
    sds = model.noise_scales_[2] * np.sqrt(model.noise_variance_)
    assert np.max(sds / X.std(axis=(0, 1))) < 3


@pytest.mark.parametrize("seed", range(3))
def test_filled_in_cells_do_not_inflate_the_unit_of_a_slice_with_few_others(seed):
    rng = np.random.default_rng(seed)
    X = np.exp(rng.normal(size=(60, 1, 1)) + rng.normal(size=(60, 1, 10)))
    X = X * np.exp(0.1 * rng.normal(size=(60, 18, 10)).cumsum(axis=1))
    hidden = rng.random(X.shape) < 0.85
    for sample, n_cells in enumerate([1, 2, 2, 3, 3, 5]):
        hidden[sample].flat = rng.permutation(hidden[sample].size) >= n_cells
    options = {"noise_modes": [0], "serial_mode": 1, "n_warmup": 50, "n_draws": 50}
    model = BayesianTucker(6, random_state=seed, **options).fit(np.where(hidden, np.nan, X))
    low, high = model.predictive_interval()
    assert ((high - low)[:6].mean(axis=(1, 2)) < 10 * X[:6].max(axis=(1, 2))).all()


@pytest.mark.parametrize("noise_modes", [[0], [0, 1], [1, 0]])
def test_a_series_with_no_two_neighbours_observed_gets_a_scale_like_the_others(noise_modes):
    rng = np.random.default_rng(0)
    X = rng.uniform(2, 7, (60, 1)) + 0.02 * rng.normal(size=(60, 40)).cumsum(axis=1)
    gappy = X.copy()
    gappy[:3, np.arange(40) % 20 != 5] = np.nan
    options = {"noise_modes": noise_modes, "serial_mode": 1, "n_warmup": 50, "n_draws": 100}
    model = BayesianTucker(3, random_state=0, **options).fit(gappy)
    scales = model.noise_scales_[0]
    assert scales[:3].max() < 5 * np.median(scales)
    # An observed cell's prediction leaves out its noise, and a random walk may hold all its level.
    assert np.abs(model.reconstruct() - X)[np.isnan(gappy)].max() < 0.25


def spectra(noise_sd, rng):
    """Return five samples' spectra, with noise and without."""
    emission = np.exp(-((np.linspace(0, 1, 50)[:, None] - [0.55, 0.3, 0.15]) ** 2) / 0.02)
    excitation = np.exp(-((np.linspace(0, 1, 60)[:, None] - [0.6, 0.55, 0.3]) ** 2) / 0.04)
    amounts = 500 * np.vstack([np.eye(3), rng.random((2, 3)) / 2])
    mean = np.einsum("ir,jr,kr->ijk", amounts, emission, excitation)
    return mean + noise_sd * rng.normal(size=mean.shape), mean


@pytest.mark.parametrize(
    ("rank", "share", "sampler"), [(4, 0, "gibbs"), (24, 0.2, "gibbs"), (4, 0.5, "rowwise")]
)
@pytest.mark.parametrize("seed", range(3))
def test_shared_effects_do_not_pin_the_units_to_the_size_of_the_signal(rank, share, sampler, seed):
    X = hide(spectra(0.2, np.random.default_rng(0))[0], share)
    options = {"sampler": sampler, "n_warmup": 20, "n_draws": 20, "random_state": seed}
    model = BayesianTucker(rank, effects="main", noise_modes=[1], **options).fit(X)
    assert np.log(model.noise_scales_[1]).std() < 0.33


@pytest.mark.parametrize(("effect", "slope"), [(300, 0), (0, 100)])
def test_units_that_large_shared_terms_settle_are_kept_though_the_noise_differs(effect, slope):
    rng, units = np.random.default_rng(0), np.logspace(0, 3, 8)
    mean = make_tucker((40, 20, 8), 3, signal_sd=2, random_state=0)[1]
    x = rng.normal(size=(40, 20, 1))
    mean = mean + effect * (rng.normal(size=(40, 1, 1)) + rng.normal(size=(20, 1))) + slope * x
    X = units * (mean + rng.lognormal(0, 0.5, 8) * rng.normal(size=mean.shape))
    options = {"n_warmup": 20, "n_draws": 20, "random_state": 0}
    model = BayesianTucker(3, effects="main", noise_modes=[2], **options)
    assert np.std(model.fit(X, covariates={"x": x}).mean_array_ / units - mean) < 0.4


@pytest.mark.parametrize(("noise_modes", "share"), [(None, 0), ([2], 0.2), (None, 0.6)])
def test_serial_noise_does_not_take_the_place_of_large_levels_of_the_series(noise_modes, share):
    rng = np.random.default_rng(0)
    X = make_tucker((40, 20, 8), 2, random_state=0)[0] + 100 * rng.normal(size=(40, 20, 1))
    options = {"noise_modes": noise_modes, "n_warmup": 100, "n_draws": 50, "random_state": 0}
    model = BayesianTucker(2, effects=[(0, 1)], serial_mode=2, **options).fit(hide(X, share))
    assert model.serial_correlation_ < 0.15
    assert model.noise_variance_ == pytest.approx(1, rel=0.15)


def errors_in_missing_spectra(**arguments):
    """Hide a quarter of the emission spectra."""
    rng = np.random.default_rng(0)
    X, mean = spectra(2, rng)
    hidden = np.broadcast_to(rng.random((5, 1, 60)) < 0.25, X.shape)
    model = BayesianTucker(8, n_warmup=50, n_draws=50, random_state=0).set_params(**arguments)
    return (model.fit(np.where(hidden, np.nan, X)).reconstruct() - mean)[hidden]


def error_in_missing_spectra(**terms):
    return np.sqrt(np.mean(errors_in_missing_spectra(**terms) ** 2))


def test_seeds_agree_at_times_whose_observed_samples_lack_a_component():
    arguments = {"noise_modes": [2], "serial_mode": 2, "n_draws": 1000}
    errors = [errors_in_missing_spectra(random_state=seed, **arguments) for seed in range(3)]
    assert np.sqrt(np.var(errors, axis=0, ddof=1).mean()) < 0.5


@pytest.mark.parametrize("noise_modes", [[2], [1, 2]])
def test_scales_along_the_serial_mode_do_not_spoil_the_fill_of_missing_spectra(noise_modes):
    assert error_in_missing_spectra(noise_modes=noise_modes, serial_mode=2) < 2.5


@pytest.mark.parametrize("log_sd", [2.5, 10])
def test_units_along_the_serial_mode_do_not_change_the_fill(log_sd):
    rng = np.random.default_rng(0)
    noise = lfilter([0.44], [1, -0.9], rng.normal(size=(60, 100)))[:, 50:]
    X = hide(30 * (5 + rng.normal(size=(60, 1)) + rng.normal(size=50)) + noise, 0.6)
    options = {"effects": "main", "n_warmup": 100, "n_draws": 100, "random_state": 0}
    model = BayesianTucker(1, noise_modes=[1], serial_mode=1, **options)
    units = rng.lognormal(0, log_sd, 50)
    changes = model.fit(units * X).reconstruct() / units - model.fit(X).reconstruct()
    assert np.std(changes[np.isnan(X)]) < 0.15


def test_scales_alone_fill_missing_spectra_as_well_as_the_plain_model():
    assert error_in_missing_spectra(noise_modes=[2]) < 1.5 * error_in_missing_spectra()
