"""`suggest_model` asks for what an array needs, and for nothing more."""

import numpy as np
import pytest
import sparse
import xarray as xr
from sklearn.exceptions import NotFittedError

from sktucker import BayesianTucker, ScaleFreeTucker
from sktucker._tensor import rank as limits
from sktucker.datasets import make_tucker
from sktucker.model_selection import suggest_model
from tests.estimators.troubles import CLEAN, TROUBLES, hide


def chosen(X, seed=0):
    model = suggest_model(X, random_state=seed)
    defaults = type(model)(n_draws="auto", random_state=seed).get_params()
    return type(model), {k: v for k, v in model.get_params().items() if v != defaults[k]}


@pytest.mark.parametrize(
    ("X", "estimator", "arguments"),
    [
        (CLEAN, BayesianTucker, {}),
        (TROUBLES["units"], BayesianTucker, {"noise_modes": [2]}),
        (TROUBLES["noisy samples"], BayesianTucker, {"noise_modes": [0]}),
        (TROUBLES["serial"], BayesianTucker, {"serial_mode": 1}),
        (TROUBLES["effects"], BayesianTucker, {"effects": "main"}),
        (TROUBLES["zeros"], ScaleFreeTucker, {"variable_mode": None}),
        (TROUBLES["skew"] * np.logspace(0, 3, 30)[:, None], ScaleFreeTucker, {"variable_mode": 1}),
    ],
    ids=["clean", "units", "noisy samples", "serial", "effects", "zeros", "skew"],
)
def test_each_trouble_gets_its_own_cure(X, estimator, arguments):
    assert chosen(hide(X)) == (estimator, arguments)


def test_a_panel_gets_every_term_by_name_and_the_same_seed_the_same_choice():
    values = (TROUBLES["serial"] + 50) * np.logspace(0, 3, 8)
    values.flags.writeable = False
    X = xr.DataArray(values, dims=["country", "year", "indicator"])
    model = suggest_model(X, random_state=1)
    assert " ".join(repr(model).split()) == (
        "BayesianTucker(effects='main', n_draws='auto', noise_modes=['indicator'], "
        "random_state=1, serial_mode='year')"
    )
    assert suggest_model(X, random_state=1).get_params() == model.get_params()
    with pytest.raises(NotFittedError):
        model.reconstruct()


def test_an_empty_time_is_bridged_and_an_empty_sample_is_refused():
    X = TROUBLES["serial"].copy()
    X[:, 7] = np.nan
    assert chosen(X)[1]["serial_mode"] == 1
    X[3] = np.nan
    with pytest.raises(ValueError, match="wholly missing"):
        suggest_model(X)


def test_a_rank_is_given_only_if_the_cap_would_bind(monkeypatch):
    X = make_tucker((30, 30, 8), (8, 8, 4), signal_sd=10, random_state=0)[0]
    assert chosen(X)[1] == {}
    monkeypatch.setattr(limits, "MAX_AUTO_RANK", 6)
    assert chosen(X)[1]["rank"][:2] == (8, 8)


def test_sparse_arrays_too_large_to_be_dense_are_read_from_their_cells():
    rng = np.random.default_rng(0)
    events = sparse.COO(rng.integers(3000, size=(3, 500)), 1.0, shape=(3000,) * 3)
    assert chosen(events) == (ScaleFreeTucker, {"variable_mode": None})


@pytest.mark.parametrize("shape", [(2, 2), (5, 1, 3), (1, 300), (300, 1), (6, 5, 4, 3)], ids=str)
def test_a_small_or_thin_array_gets_a_model_that_fits_it(shape):
    X = np.random.default_rng(0).normal(3, 1, shape)
    model = suggest_model(X, random_state=0).set_params(n_draws=5, n_warmup=5)
    assert np.isfinite(model.fit(X).reconstruct()).all()


@pytest.mark.parametrize(
    ("X", "message"),
    [
        (np.ones(5), "2 or more modes"),
        (np.full((30, 30), np.nan), "Every cell"),
        (np.zeros((30, 30)), "is zero"),
        (np.zeros((3, 3)), "is zero"),
        (np.full((30, 30), np.inf), "infinity"),
    ],
)
def test_bad_input_is_refused_as_a_fit_would_refuse_it(X, message):
    with pytest.raises(ValueError, match=message):
        suggest_model(X)
