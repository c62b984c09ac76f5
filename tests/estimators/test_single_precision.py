"""A large float32 array gives the fit of its float64 copy, which is never made."""

import tracemalloc

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from sktucker import BayesianTucker, HOOITucker, ScaleFreeTucker, _plan
from sktucker.datasets import make_tucker

SHORT = {"n_draws": 10, "n_warmup": 5, "n_chains": 1, "random_state": 0}


def single(shape, **options):
    X = make_tucker(shape, 3, **{"signal_sd": 1, "random_state": 0, **options})[0]
    return X.astype(np.float32)


def peak_of(work, X):
    work(X)
    tracemalloc.start()
    work(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


@pytest.fixture
def _all_are_large(monkeypatch):
    monkeypatch.setattr(_plan, "SMALL_CELLS", 0)


@pytest.mark.usefixtures("_all_are_large")
@pytest.mark.parametrize("shape", [(30, 12, 9), (600, 530), (70, 80, 90), (40_000, 3, 4)], ids=str)
def test_least_squares_is_that_of_the_copy(shape):
    X = single(shape)
    lean, full = (HOOITucker(3, random_state=0).fit(own) for own in (X, X.astype(float)))
    assert lean.core_.dtype == lean.transform(X).dtype == np.float64
    assert_allclose(lean.mean_array_, full.mean_array_, atol=1e-6)
    assert_allclose(lean.noise_variance_, full.noise_variance_, rtol=1e-9)
    assert_allclose(full.transform(X), full.transform(X.astype(float)), atol=1e-12)


@pytest.mark.usefixtures("_all_are_large")
@pytest.mark.parametrize("trouble", ["none", "uneven noise", "missing", "offset", "huge"])
@pytest.mark.parametrize(
    "model",
    [
        HOOITucker(random_state=0),
        HOOITucker(0.6, effects="main", random_state=0),
        BayesianTucker(**SHORT),
        BayesianTucker(2, noise_modes=[2], **SHORT),
        ScaleFreeTucker(2, **SHORT),
    ],
    ids=["least squares", "effects", "Bayesian", "noise modes", "scale-free"],
)
def test_every_model_fits_as_it_would_the_copy(model, trouble):
    X = single((20, 9, 6))
    X[0, 0, 0] = np.nan if trouble == "missing" else 1
    X[..., 0] *= 9 if trouble == "uneven noise" else 1
    X = X * np.float32(1e37 if trouble == "huge" else 1) + 1e4 * (trouble == "offset")
    expected = model.fit(X.astype(float)).mean_array_
    assert_allclose(model.fit(xr.DataArray(X)).mean_array_, expected, atol=1e-4 * expected.std())


def test_no_copy_is_made():
    X, model = single((160, 160, 160)), HOOITucker(3)
    assert peak_of(model.fit, X) < X.nbytes / 2
    sampler = BayesianTucker(3, **SHORT)
    assert peak_of(sampler.fit, X) < peak_of(sampler.fit, X.astype(float)) + X.nbytes / 4


def test_a_warm_start_knows_the_copy_for_the_same_data():
    X = single((110, 100, 100))
    model = BayesianTucker(2, warm_start=True, **SHORT).fit(X.astype(float))
    assert model.fit(X).n_iter_ == 25
