"""Predictive probabilities and expectations of the training array's cells."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from sktucker import BayesianTucker, ScaleFreeTucker
from sktucker.datasets import make_tucker
from tests.estimators.panel import UNITS, make_panel
from tests.estimators.troubles import hide

RUN = {"n_draws": 100, "n_warmup": 60, "random_state": 0}


@pytest.mark.parametrize(
    ("estimator", "levels", "threshold"),
    [(BayesianTucker, None, 0.5), (ScaleFreeTucker, (0.7, 0.2, 0.1), 0)],
)
def test_exceedance_is_calibrated_on_hidden_cells(estimator, levels, threshold):
    X = make_tucker((60, 50, 20), 3, signal_sd=2, levels=levels, random_state=0)[0]
    hidden = np.nonzero(np.random.default_rng(0).random(X.shape) < 0.4)
    gappy = X.copy()
    gappy[hidden] = np.nan
    chances = estimator(3, **RUN).fit(gappy).exceedance(threshold, cells=hidden)
    eighths = np.minimum(8 * chances, 7).astype(int)
    gaps = np.bincount(eighths, (X[hidden] > threshold) - chances) / np.bincount(eighths)
    assert len(gaps) == 8
    assert np.abs(gaps).max() < 0.05


@pytest.mark.parametrize(
    ("signal_sd", "correlation", "variable_mode"), [(1, 0.999, None), (1, 0.999, 2), (100, 0, 2)]
)
def test_an_uncertain_latent_scale_does_not_widen_intervals(signal_sd, correlation, variable_mode):
    rng, shape = np.random.default_rng(0), (30, 80, 3)
    noise = rng.standard_normal(shape)
    for time in range(1, shape[1]):
        noise[:, time] *= np.sqrt(1 - correlation**2)
        noise[:, time] += correlation * noise[:, time - 1]
    X = make_tucker(shape, 2, signal_sd=signal_sd, random_state=0)[1] + noise
    hidden = np.nonzero(rng.random(shape) < 0.2)
    gappy = X.copy()
    gappy[hidden] = np.nan
    options = RUN | {"serial_mode": 1 if correlation else None, "n_warmup": 300}
    model = ScaleFreeTucker(2, variable_mode=variable_mode, **options).fit(gappy)
    low, high = model.predictive_interval(0.9, cells=hidden)
    assert 0.86 < np.mean((low <= X[hidden]) & (X[hidden] <= high)) < 0.94
    # The data are normal, so the normal model's intervals are as narrow as they can be.
    best_low, best_high = BayesianTucker(2, **options).fit(gappy).predictive_interval(0.9)
    assert np.median((high - low) / (best_high - best_low)[hidden]) < 1.3
    assert_allclose(model.predictive_interval(0.9)[0][hidden], low)


@pytest.mark.parametrize(("n_warmup", "widest"), [(300, 3.0), (2000, 1.2)])
def test_a_drifting_transformation_widens_intervals_little(n_warmup, widest):
    """Precise spectra have a long tail, whose shape a short run is still learning."""
    rng, centres = np.random.default_rng(0), np.array([0.3, 0.5, 0.7])
    peaks = [np.exp(-50 * (np.linspace(0, 1, n)[:, np.newaxis] - centres) ** 2) for n in (80, 40)]
    X = 500 * np.einsum("ir,jr,kr->ijk", rng.random((5, 3)), *peaks) + rng.normal(size=(5, 80, 40))
    gappy = hide(X, seed=rng)
    model = ScaleFreeTucker(6, variable_mode=None, n_chains=2, **RUN | {"n_warmup": n_warmup})
    (low, high), hidden = model.fit(gappy).predictive_interval(0.9), np.isnan(gappy)
    assert 0.86 < np.mean((X.clip(low, high) == X)[hidden]) < 0.96
    # With the truth known, an interval would be 3.29 wide.
    assert np.mean((high - low)[hidden]) < widest * 3.29


def test_exceedance_follows_the_units_and_the_neighbours_of_the_intervals():
    gappy = make_panel().gappy
    terms = {"effects": "main", "noise_modes": ["item"], "serial_mode": "time"}
    model = BayesianTucker(2, n_draws=20, n_warmup=20, random_state=0, **terms).fit(gappy)
    assert_allclose(model.exceedance(model.predictive_interval(0.8)[1]), 0.1)
    by_name = xr.DataArray(40 * UNITS, {"item": list("abcd")})[::-1]
    assert_allclose(model.exceedance(by_name), model.exceedance(40 * UNITS))
    cells = np.nonzero(np.isnan(gappy.values))
    assert_allclose(model.exceedance(by_name, cells=cells), model.exceedance(40 * UNITS)[cells])


def test_the_expected_count_is_the_sum_of_the_exceedances():
    X = make_tucker((30, 20, 4), 2, signal_sd=1, levels=(0.8, 0.1, 0.1), random_state=0)[0] ** 2
    model = ScaleFreeTucker(2, **RUN).fit(X)
    expected = model.reconstruct(statistic="mean")
    assert_allclose(expected, sum(map(model.exceedance, range(4))), atol=1e-3)
    assert_allclose(expected.mean(), X.mean(), rtol=0.05)
    assert_allclose(model.reconstruct(statistic="median"), model.reconstruct())
    assert_allclose(model.reconstruct() > 0, model.exceedance(0) > 0.5)
    assert_allclose(model.exceedance(-1), 1)
    assert_allclose(model.exceedance(4), 0)
    cells = np.nonzero(X)
    assert_allclose(model.reconstruct(statistic="mean", cells=cells), expected[cells])


def test_an_ordered_column_is_compared_by_its_numbers(make_sampler):
    codes = make_tucker((60, 4), 1, signal_sd=2, levels=3, random_state=0)[0].astype(int)
    table = pd.DataFrame(codes)
    table[0] = pd.Categorical.from_codes(codes[:, 0], [100, 10, 1], ordered=True)
    model = make_sampler(1).fit(table)
    low, high = model.exceedance(5)[:, 0], model.exceedance(50)[:, 0]
    assert_allclose(model.reconstruct(statistic="mean")[:, 0], 1 + 9 * low + 90 * high)
    assert_allclose([low.mean(), high.mean()], [2 / 3, 1 / 3], atol=0.08)


@pytest.mark.parametrize("threshold", [np.nan, None, "high", np.zeros(7)])
def test_a_bad_threshold_is_named(threshold, make_sampler, X):
    with pytest.raises(ValueError, match="threshold must"):
        make_sampler(1).fit(X).exceedance(threshold)


def test_an_unknown_statistic_is_named(make, X):
    with pytest.raises(ValueError, match=r"statistic.*mean.*median"):
        make(1).fit(X).reconstruct(statistic="mode")
