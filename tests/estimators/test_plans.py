"""Which sampler runs: the one asked for, or the one that suits, and the same on a warm start."""

import pickle

import numpy as np
import pytest
import sparse
from numpy.testing import assert_allclose

from sktucker import BayesianTucker, ScaleFreeTucker, _plan
from sktucker.datasets import make_tucker

SHORT = {"n_draws": 6, "n_warmup": 6, "random_state": 0}
COMPLETE = make_tucker((40, 30, 20), 2, signal_sd=1, random_state=0)[0]
GAPS = np.where(np.random.default_rng(0).random(COMPLETE.shape) < 0.1, COMPLETE, np.nan)
EVENTS = (COMPLETE > 2.5).astype(float)


@pytest.mark.parametrize(
    ("make", "X", "options", "sampler"),
    [
        (BayesianTucker, COMPLETE, {}, "gibbs"),
        (BayesianTucker, EVENTS, {}, "gibbs"),
        (BayesianTucker, GAPS, {}, "rowwise"),
        (BayesianTucker, GAPS, {"serial_mode": 1}, "gibbs"),
        (BayesianTucker, GAPS, {"rank": 11}, "gibbs"),
        (ScaleFreeTucker, GAPS, {}, "rowwise"),
        (ScaleFreeTucker, EVENTS, {}, "hamiltonian"),
        (ScaleFreeTucker, EVENTS[:20], {}, "gibbs"),
        (BayesianTucker, GAPS, {"sampler": "gibbs"}, "gibbs"),
        (BayesianTucker, sparse.COO.from_numpy(EVENTS), {"sampler": "rowwise"}, "rowwise"),
        (ScaleFreeTucker, GAPS > 1, {"sampler": "rowwise"}, "rowwise"),
        (ScaleFreeTucker, EVENTS + 0 * GAPS, {"sampler": "hamiltonian"}, "hamiltonian"),
    ],
)
def test_the_sampler_that_ran_is_reported(make, X, options, sampler):
    assert make(**SHORT | {"rank": 1} | options).fit(X).sampler_ == sampler


@pytest.mark.parametrize(
    ("make", "options", "reason"),
    [
        (BayesianTucker, {"sampler": "hamiltonian"}, "only ScaleFreeTucker"),
        (ScaleFreeTucker, {"sampler": "hamiltonian"}, "one value in most"),
        (BayesianTucker, {"sampler": "rowwise", "serial_mode": 1}, "serial_mode links"),
        (ScaleFreeTucker, {"sampler": "hamiltonian", "serial_mode": 1}, "serial_mode links"),
        (BayesianTucker, {"sampler": "nuts"}, "sampler must be"),
    ],
)
def test_a_sampler_that_cannot_serve_says_why(make, options, reason):
    with pytest.raises(ValueError, match=reason):
        make(1, **options).fit(COMPLETE)


@pytest.mark.parametrize(
    ("make", "X", "thresholds"),
    [
        (BayesianTucker, GAPS, {"FEW_OBSERVED": 1e-6}),
        (BayesianTucker, GAPS, {"MOST_FEATURES": 0}),
        (BayesianTucker, GAPS, {"MOST_KEPT_DRAWS": 1000}),
        (BayesianTucker, COMPLETE, {"FEW_OBSERVED": 1}),
        (ScaleFreeTucker, EVENTS, {"LEAST_HAMILTONIAN_CELLS": np.inf}),
    ],
)
def test_a_warm_start_keeps_its_plan_when_thresholds_move(make, X, thresholds, monkeypatch):
    whole = make(1, **SHORT | {"n_draws": 12}).fit(X)
    half = pickle.loads(pickle.dumps(make(1, **SHORT).fit(X)))
    for name, value in thresholds.items():
        monkeypatch.setattr(_plan, name, value)
    assert make(1, **SHORT).fit(X)._posterior.plan != whole._posterior.plan
    half.set_params(warm_start=True).fit(X)
    assert half.sampler_ == whole.sampler_
    assert_allclose(half.mean_array_, whole.mean_array_, atol=1e-8)


def test_a_warm_start_refuses_another_sampler():
    model = BayesianTucker(1, warm_start=True, sampler="gibbs", **SHORT).fit(GAPS)
    assert model.set_params(sampler="auto").fit(GAPS).sampler_ == "gibbs"
    with pytest.raises(ValueError, match="sampler was 'gibbs' and is now 'rowwise'"):
        model.set_params(sampler="rowwise").fit(GAPS)
