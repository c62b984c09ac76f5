"""A request that cannot be met is refused before anything large is allocated."""

import signal
import tracemalloc
from contextlib import contextmanager, suppress

import numpy as np
import pytest
import scipy.sparse
import sparse
from numpy.testing import assert_allclose

from sktucker import BayesianTucker, HOOITucker, MisfitWarning, ScaleFreeTucker
from sktucker._data import memory
from sktucker._sampling.models.model import TuckerModel
from sktucker.model_selection import cell_cross_val_score, rank_grid

RNG = np.random.default_rng(0)
SHAPE, N_STORED = (20_000, 10_000, 30), 40_000
COORDS = np.array([RNG.permutation(np.arange(N_STORED) % size) for size in SHAPE])
RATINGS = sparse.COO(COORDS, RNG.normal(size=N_STORED), SHAPE, fill_value=np.nan)
SMALL = RNG.normal(size=(9, 8, 7))
SHORT = {"n_draws": 2, "n_warmup": 0, "random_state": 0}


@contextmanager
def allocating_under(n_bytes):
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < n_bytes
    finally:
        tracemalloc.stop()


def many_covariates():
    covariates = {k: RNG.normal(size=(1, 1, 30)) for k in range(100)}
    BayesianTucker(1, coef_mode=0).fit(RATINGS, covariates=covariates)


REQUESTS = {
    "the rank": lambda: HOOITucker((None, 3000, None)).fit(RATINGS),
    "equations of the rank": lambda: ScaleFreeTucker((200, 200, 1)).fit(RATINGS),
    "the effects": lambda: HOOITucker(1, effects=[(0, 1)]).fit(RATINGS),
    "200,000,000 entries": lambda: BayesianTucker(1, effects=[(0, 1)]).fit(RATINGS),
    "100 covariates": many_covariates,
    "n_chains": lambda: BayesianTucker(1, n_chains=10**7).fit(SMALL),
    "Lower cv": lambda: cell_cross_val_score(HOOITucker(1), SMALL, cv=10**10),
    "max_rank": lambda: rank_grid((1000, 1000, 1000), 1000),
    "400 x 3000 x 3000": lambda: HOOITucker(1).fit([scipy.sparse.eye_array(3000)] * 400),
    "100000 x 100000": lambda: HOOITucker(1).fit([[0.0] * 10**5] * 10**5),
    "900,000,000 cells": lambda: HOOITucker(1).fit(np.broadcast_to(np.int8(1), (30_000, 30_000))),
    "50000 x 50000": lambda: HOOITucker(1).fit(np.broadcast_to(np.float32(1), (50_000, 50_000))),
}


@pytest.mark.parametrize("cause", REQUESTS)
def test_a_request_past_the_limit_is_refused_by_its_cause(cause, monkeypatch):
    monkeypatch.setattr(memory, "memory_limit", lambda: 4e9)
    with allocating_under(5e7), pytest.raises(ValueError, match="limit") as refusal:
        REQUESTS[cause]()
    assert cause in str(refusal.value)


@pytest.mark.slow
@pytest.mark.parametrize("make", [HOOITucker, BayesianTucker, ScaleFreeTucker])
@pytest.mark.parametrize("share", [1.0, 0.1])
def test_the_estimate_is_below_what_a_fit_takes(make, share, monkeypatch):
    X = np.where(RNG.random((60, 50, 40)) < share, RNG.normal(size=(60, 50, 40)), np.nan)
    options = {"max_iter": 2} if make is HOOITucker else SHORT | {"n_chains": 3}
    model, needs = make(3, effects=[(0, 1)], **options).fit(X), []
    monkeypatch.setattr(memory, "require_memory", lambda own: needs.append(sum(own.values())))
    tracemalloc.start()
    model.fit(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak / 20 < max(needs) < peak


def test_a_rank_is_not_refused_for_a_sampler_that_will_not_run(monkeypatch):
    X = np.where(RNG.random((3000, 60)) < 0.19, RNG.normal(size=(3000, 60)), np.nan)
    monkeypatch.setattr(memory, "memory_limit", lambda: 7e7)
    with pytest.raises(ValueError, match="normal equations"):
        BayesianTucker(55, sampler="rowwise", **SHORT).fit(X)
    assert BayesianTucker(55, **SHORT).fit(X).sampler_ == "gibbs"


@pytest.mark.slow
def test_a_covariate_of_the_samples_keeps_a_fit_sparse():
    covariates = {"age": RNG.normal(size=(SHAPE[0], 1, 1))}
    with allocating_under(5e8):
        model = BayesianTucker(1, **SHORT).fit(RATINGS, covariates=covariates)
    assert abs(model.coef_["age"]) < 0.1


def test_showing_a_model_builds_no_array(make):
    model = make(1).fit(SMALL)
    before = set(vars(model))
    assert "factors_" in dir(model)
    assert "factors_" in model._repr_html_() or not hasattr(model, "_get_fitted_attr_html")
    assert set(vars(model)) == before


def test_a_model_too_large_to_be_dense_can_be_shown():
    model = HOOITucker(1, max_iter=1).fit(RATINGS)
    assert type(model).__name__ in model._repr_html_()
    assert "core_" in dir(model)


@pytest.mark.parametrize("size", [3, 2000])
@pytest.mark.parametrize(("dtype", "value"), [(bool, 1), (np.longdouble, 2), (np.int8, 2)])
def test_a_repeated_entry_is_read_as_scipy_reads_it(size, dtype, value):
    X = scipy.sparse.coo_array((np.ones(3, dtype), ([0, 0, 0], [0, 0, 1])), shape=(size, size))
    assert_allclose(HOOITucker(1).fit(X).reconstruct(cells=([0], [0])), value)
    assert X.nnz == 3


def test_a_warning_of_zeros_says_that_scipy_has_no_gaps():
    ratings = scipy.sparse.csr_array(RNG.integers(1, 6, (80, 40)) * (RNG.random((80, 40)) < 0.15))
    with pytest.warns(MisfitWarning, match="does not store count as zeros"):
        BayesianTucker(1, **SHORT).fit(ratings)


@pytest.mark.parametrize("becomes", [None, SystemError])
def test_a_ctrl_c_that_compiled_code_swallows_still_stops_the_fit(becomes, monkeypatch):
    numbers = []

    def swallowing(model, state, number, rng):
        numbers.append(number)
        with suppress(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)
        if becomes:
            raise becomes

    monkeypatch.setattr(TuckerModel, "sweep", swallowing)
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            BayesianTucker(1, n_draws=1, n_warmup=5).fit(SMALL)
    finally:
        assert signal.signal(signal.SIGINT, earlier) is signal.default_int_handler
    assert numbers == [0]
