"""Sparse arrays give what dense ones do, and are never made dense unasked."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import sparse
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import GridSearchCV

from sktucker import BayesianTucker, HOOITucker, ScaleFreeTucker, _plan, from_long, metrics, plot
from sktucker._data import limits
from sktucker.datasets import make_tucker
from sktucker.model_selection import cell_cross_val_score
from tests.estimators.conftest import MAKERS, SHORT

RNG = np.random.default_rng(0)
RATINGS = make_tucker((40, 30, 4), 2, signal_sd=2, levels=5, random_state=0)[0]
RATINGS[RNG.random(RATINGS.shape) < 0.82] = np.nan
EVENTS = make_tucker((50, 40, 10), 2, signal_sd=1, levels=(0.93, 0.05, 0.02), random_state=0)[0]
EVENTS[range(40), range(40), 0] = np.nan
ARRAYS = {"gaps": (RATINGS, np.nan), "zeros": (EVENTS, 0.0)}


@pytest.fixture(autouse=True)
def _small_arrays_stay_sparse(monkeypatch):
    monkeypatch.setattr(_plan, "SMALL_CELLS", 0)


@pytest.fixture(params=ARRAYS)
def arrays(request):
    dense, fill = ARRAYS[request.param]
    return dense, sparse.COO.from_numpy(dense, fill_value=fill)


@pytest.mark.parametrize("effects", [None, "main"])
def test_the_storage_does_not_change_the_fit(make, arrays, effects):
    if make.func is HOOITucker:
        dense, stored = (make(2, effects=effects, tol=1e-9).fit(X) for X in arrays)
        assert stored.noise_variance_ < 1.001 * dense.noise_variance_
        assert np.corrcoef(*(m.mean_array_.ravel() for m in (dense, stored)))[0, 1] > 0.95
    elif make.func is BayesianTucker and arrays[0] is EVENTS and not effects:
        dense, stored = (make(2, n_draws=300).fit(X) for X in arrays)
        assert stored.noise_variance_ == pytest.approx(dense.noise_variance_, rel=0.003)
        assert (
            np.mean(((stored.mean_array_ - dense.mean_array_) / dense.mean_array_std_) ** 2) < 0.1
        )
    else:
        dense, stored = (make(2, effects=effects, n_draws=6, n_warmup=6).fit(X) for X in arrays)
        assert_allclose(stored.predictive_interval(), dense.predictive_interval(), atol=1e-9)


@pytest.mark.parametrize("effects", [None, "main"])
def test_sparse_samples_are_scored_as_dense_ones_are(make, arrays, effects):
    (dense, stored), short = (
        arrays,
        {} if make.func is HOOITucker else {"n_draws": 4, "n_warmup": 4},
    )
    model = make(2, effects=effects, **short).fit(stored)
    for method in model.transform, model.score_samples, model.impute:
        assert_allclose(method(stored[5:20]), method(dense[5:20]), atol=1e-6)
    assert metrics.relative_squared_error(stored, model.reconstruct()) == pytest.approx(
        metrics.relative_squared_error(dense, model.reconstruct())
    )


def test_scipy_adds_repeated_entries_and_a_stored_nan_is_missing():
    X, (rows, columns) = EVENTS[..., 0], np.nonzero(EVENTS[..., 0])
    halves = np.tile(X[rows, columns] / 2, 2), (np.tile(rows, 2), np.tile(columns, 2))
    given = scipy.sparse.coo_array(halves, shape=X.shape)
    fits = [HOOITucker(1, tol=1e-12).fit(own) for own in (X, given)]
    assert_allclose(fits[1].mean_array_, fits[0].mean_array_, atol=1e-3)
    assert given.nnz == 2 * len(rows)


def test_thin_draws_stand_in_for_dense_moments(make_sampler, monkeypatch):
    options = {"effects": "main", "n_draws": 40, "n_warmup": 10}
    covariates = {"trend": np.linspace(0, 1, 30 * 4).reshape(30, 4) ** 2}
    dense = make_sampler(2, **options).fit(RATINGS, covariates=covariates)
    monkeypatch.setattr(_plan, "MOST_KEPT_ENTRIES", RATINGS.size - 1)
    monkeypatch.setattr(_plan, "LEAST_KEPT_DRAWS", 64)
    thin = pickle.loads(
        pickle.dumps(make_sampler(2, **options).fit(RATINGS, covariates=covariates))
    )
    assert "mean" not in thin._posterior.run.summary
    assert_allclose(thin.credible_interval(), dense.credible_interval(), atol=1e-9)
    assert_allclose(thin.eigenvalues_[0], dense.eigenvalues_[0], atol=0.01)
    assert_allclose(thin.trace_["mean_square"], dense.trace_["mean_square"], rtol=0.1)
    thin.set_params(warm_start=True, n_draws=100).fit(RATINGS, covariates=covariates)
    assert 64 <= len(thin._posterior.run.summary["draws"].draws) <= 2 * 64


def test_a_search_splits_a_sparse_array_and_cells_are_cross_validated():
    X = make_tucker((120, 30, 8), 2, signal_sd=3, random_state=0)[0]
    stored = sparse.COO.from_numpy(
        np.where(RNG.random(X.shape) < 0.2, X, np.nan), fill_value=np.nan
    )
    search = GridSearchCV(HOOITucker(), {"rank": [1, 2, 5]}, cv=3).fit(stored)
    assert search.best_params_ == {"rank": 2}
    assert HOOITucker().fit(stored).rank_ == (2, 2, 2)
    assert BayesianTucker(**SHORT).fit(stored).effective_rank_ == (2, 2, 2)
    scores = [cell_cross_val_score(HOOITucker(r), stored, random_state=0).mean() for r in (1, 2, 5)]
    assert np.argmax(scores) == 1


@pytest.fixture(scope="module")
def huge():
    """A rank-one array of 8 billion cells, with 30 observed in each slice."""
    rng, size = np.random.default_rng(0), 2000
    coords = np.array([rng.permutation(np.arange(30 * size) % size) for _ in range(3)])
    means = np.prod(np.take_along_axis(rng.uniform(1, 2, (3, size)), coords, axis=1), axis=0)
    values = means + 0.2 * rng.normal(size=len(means))
    return sparse.COO(coords, values, (size,) * 3, fill_value=np.nan), tuple(coords), means


def test_an_array_too_large_to_be_dense_is_fitted_and_read_by_cell(make, huge):
    (X, cells, means), short = huge, {"n_draws": 8, "n_warmup": 8, "n_chains": 1}
    model = make(1, **{} if make.func is HOOITucker else short)
    tracemalloc.start()
    fitted = model.fit(X).reconstruct(cells=cells)
    assert model.transform(X[:50]).shape == (50, 1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 200e6
    # The fit is nearer the truth than the data are.
    assert np.std(fitted - means) < 0.2
    for dense in model.reconstruct, lambda: model.mean_array_, lambda: model.impute(X):
        with pytest.raises(ValueError, match=r"8,000,000,000 cells.*cells="):
            dense()
    assert set(model.to_xarray()) >= {"core", "mode_0_factors"}
    plot.plot_eigenvalues(model).figure.clear()


def test_what_needs_more_than_the_limits_is_refused_with_the_reason(huge, monkeypatch):
    with pytest.raises(ValueError, match=r"serial_mode.*needs every cell"):
        BayesianTucker(1, serial_mode=1).fit(huge[0])
    zeros = scipy.sparse.coo_array(([1.0], ([0], [0], [0])), shape=(15000, 15000, 10000))
    with pytest.raises(ValueError, match=r"2,250,000,000,000 cells. ScaleFreeTucker visits every"):
        ScaleFreeTucker().fit(zeros)
    with pytest.raises(ValueError, match="terms, on zeros, needs every cell"):
        BayesianTucker(effects="main").fit(zeros)
    monkeypatch.setattr(limits, "MAX_STORED_CELLS", 1000)
    with pytest.raises(ValueError, match="60,000 are stored"):
        HOOITucker().fit(huge[0])


@pytest.mark.parametrize("absent", [None, 0])
def test_from_long_gives_the_same_array_in_either_storage(absent):
    table = pd.DataFrame(RNG.integers(0, 9, (60, 4)), columns=["from", "to", "kind", "n"])
    options = {"absent": absent, "aggregate": "sum", "network": ("from", "to")}
    dense, stored = (
        from_long(table, ["from", "to", "kind"], "n", sparse=own, **options)
        for own in (False, True)
    )
    assert isinstance(stored.data, sparse.COO)
    assert_array_equal(stored.data.fill_value, np.nan if absent is None else 0)
    xr.testing.assert_identical(stored.copy(data=stored.data.todense()), dense)


@pytest.mark.parametrize("name", MAKERS)
def test_cells_pick_from_the_dense_results_by_position_or_label(name):
    values = make_tucker((8, 6, 3), 2, levels=4, random_state=0)[0]
    values[1, 2:4] = np.nan
    coords = {
        "who": list("abcdefgh"),
        "day": pd.date_range("2024", periods=6),
        "item": [30, 10, 20],
    }
    options = {"effects": "main"} | ({} if name == "HOOITucker" else {"serial_mode": "day"})
    model = MAKERS[name](2, **options).fit(xr.DataArray(values, coords))
    cells = np.array([1, 7, 1, 1]), np.array([3, 0, -4, 3]), np.array([0, 2, 1, 0])
    table = pd.DataFrame(
        {k: np.array(v)[at] for (k, v), at in zip(coords.items(), cells, strict=True)}
    )
    for method in "reconstruct", "credible_interval", "predictive_interval":
        for own in (cells, table.iloc[:, ::-1]) if hasattr(model, method) else ():
            whole = np.array(getattr(model, method)())
            assert_allclose(getattr(model, method)(cells=own), whole[(..., *cells)], atol=1e-12)
    assert model.reconstruct(cells=np.nonzero(values > 99)).shape == (0,)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (np.zeros((3, 3), int), "must be a tuple of index arrays"),
        (([0], [0]), "has 2 index arrays, but the array has 3 modes"),
        (([0], [6], [0]), r"index 6, but mode 1 .*has 6 entries"),
        (([0.5], [0], [0]), "integer positions"),
        (([0, 1], [0, 1, 2], [0]), "vectors of one length"),
        (pd.DataFrame({"a": [0], "b": [0]}), "lacks 'c'"),
        (pd.DataFrame({"a": [0], "b": [0], "c": ["z"]}), 'the label "z"'),
    ],
)
def test_bad_cells_are_named(X, cells, message):
    model = HOOITucker(1).fit(xr.DataArray(X, {"c": list("pqrst")}, list("abc")))
    with pytest.raises(ValueError, match=message):
        model.reconstruct(cells=cells)
