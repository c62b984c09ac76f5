"""Dask arrays, which are fitted and scored chunk by chunk."""

import pickle

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from sktucker import BayesianTucker, HOOITucker, ScaleFreeTucker, _plan
from sktucker._tensor.chunked import Chunked
from sktucker.datasets import make_tucker

SHORT = {"n_draws": 6, "n_warmup": 4, "random_state": 0}
CHUNKS = [(16, -1, -1), (25, 7, 10), (-1, -1, 2)]
pytestmark = pytest.mark.filterwarnings("error:X is being gathered")


@pytest.fixture(autouse=True)
def _all_are_large(monkeypatch):
    monkeypatch.setattr(_plan, "SMALL_CELLS", 0)
    with dask.config.set(scheduler="synchronous"):
        yield


@pytest.fixture
def X():
    return make_tucker((40, 14, 12), (3, 2, 2), signal_sd=1.5, random_state=0)[0]


@pytest.mark.parametrize("chunks", CHUNKS, ids=str)
@pytest.mark.parametrize("rank", [(3, 2, 2), (3, None, 2), "auto", 0.6], ids=str)
def test_least_squares_agrees_with_that_in_memory(X, chunks, rank):
    chunked = HOOITucker(rank, tol=1e-9, random_state=0).fit(da.from_array(X, chunks))
    whole = HOOITucker(rank, tol=1e-9).fit(X)
    assert chunked.rank_ == whole.rank_
    assert_allclose(chunked.mean_array_, whole.mean_array_, atol=1e-3)
    assert_allclose(chunked.noise_variance_, whole.noise_variance_)
    assert_allclose(chunked.explained_variance_ratio_, whole.explained_variance_ratio_, atol=1e-5)


@pytest.mark.parametrize("shape", [(300, 280), (9, 8, 7, 6)], ids=str)
def test_an_array_with_no_noise_is_recovered(shape):
    mean = make_tucker(shape, 2, random_state=0)[1]
    model = HOOITucker(2).fit(da.from_array(mean, (-1, shape[1] // 2, *shape[2:])))
    assert_allclose(model.mean_array_, mean, atol=1e-9)


def test_the_posterior_agrees_with_that_in_memory(X):
    options = {"n_warmup": 10, "n_chains": 1, "random_state": 0}
    chunked = BayesianTucker((3, 2, 2), n_draws=100, **options).fit(da.from_array(X, (20, -1, -1)))
    whole = BayesianTucker((3, 2, 2), n_draws=2000, **options).fit(X)
    errors = (chunked.mean_array_ - whole.mean_array_) / whole.mean_array_std_
    assert np.mean(errors**2) < 2 / 100
    assert np.mean(chunked.mean_array_std_ / whole.mean_array_std_) == pytest.approx(1, abs=0.04)
    assert chunked.noise_variance_ == pytest.approx(whole.noise_variance_, rel=0.01)


def test_a_pickle_continues_on_the_same_values_however_they_are_cut(X):
    model = BayesianTucker(warm_start=True, n_jobs=2, **SHORT | {"n_warmup": 40})
    assert model.fit(da.from_array(X, CHUNKS[0])).effective_rank_ == (3, 2, 2)
    model = pickle.loads(pickle.dumps(model))
    assert model.fit(da.from_array(X, CHUNKS[1])).n_iter_ == 52
    for other in -X, X[::-1]:
        with pytest.raises(ValueError, match="X is other data"):
            model.fit(da.from_array(other, CHUNKS[0]))


@pytest.mark.parametrize("missing", [False, True])
@pytest.mark.parametrize(
    "model",
    [
        HOOITucker(2),
        HOOITucker(2, effects="main"),
        BayesianTucker(2, **SHORT),
        ScaleFreeTucker(2, **SHORT),
    ],
    ids=["least squares", "effects", "Bayesian", "scale-free"],
)
def test_new_samples_are_aligned_and_scored_by_chunk(X, model, missing, monkeypatch):
    monkeypatch.setattr(Chunked, "gathered", None)
    labelled = xr.DataArray(X, {"b": range(14), "c": range(12)}, ["a", "b", "c"])
    model.fit(labelled)
    X[::3, 1, 2] = np.nan if missing else 0
    new = labelled.chunk({"a": 25, "b": 7}).isel(b=slice(None, None, -1)).transpose("c", "a", "b")
    assert_allclose(model.transform(new), model.transform(X), atol=1e-9)
    assert_allclose(model.score_samples(new), model.score_samples(X))


def test_each_chunk_gets_its_own_covariates(X):
    covariates = {"dose": np.random.default_rng(0).standard_normal((40, 1, 1))}
    model = BayesianTucker(2, **SHORT).fit(X, covariates=covariates)
    scores = model.transform(da.from_array(X, CHUNKS[0]), covariates=covariates)
    assert_allclose(scores, model.transform(X, covariates=covariates), atol=1e-9)


def test_rows_of_integers_are_folded_and_empty_chunks_skipped(X):
    rows = (100 * X).astype(np.int16).reshape(40, -1)
    model = HOOITucker(2, sample_shape=(14, 12), tol=1e-9)
    expected = model.fit(rows).mean_array_
    assert_allclose(
        model.fit(da.from_array(rows, ((30, 0, 10), -1))).mean_array_, expected, atol=0.1
    )


UNSUPPORTED = {
    "ScaleFreeTucker": ScaleFreeTucker(2, **SHORT),
    "A fit with effects": HOOITucker(2, effects="main"),
    "A fit with terms": BayesianTucker(2, noise_modes=[2], **SHORT),
}


@pytest.mark.parametrize("reason", UNSUPPORTED)
def test_what_needs_every_cell_says_so(X, reason):
    model = UNSUPPORTED[reason]
    with pytest.warns(UserWarning, match=f"gathered. {reason} needs every cell"):
        gathered = model.fit(da.from_array(X, 20)).mean_array_
    assert_allclose(gathered, model.fit(X).mean_array_)
    with pytest.raises(ValueError, match=f"{reason} needs every cell"):
        model.fit(da.ones((10**5, 10**3, 10**3), chunks=(10**3, -1, -1)))


@pytest.mark.parametrize("kind", ["NaN", "mask", "marker"])
def test_missing_cells_are_found(X, kind):
    X[1, 2, 3] = np.nan
    given = {
        "NaN": da.from_array(X, 20),
        "mask": da.from_array(np.ma.masked_equal(np.nan_to_num(X), 0), 20, asarray=False),
        "marker": xr.DataArray(np.nan_to_num(X, nan=-9), attrs={"_FillValue": -9}).chunk(20),
    }[kind]
    with pytest.warns(UserWarning, match="An array with missing cells needs every cell"):
        assert_allclose(HOOITucker(2).fit(given).mean_array_, HOOITucker(2).fit(X).mean_array_)


def test_bad_values_are_named(X):
    model = HOOITucker(2).fit(X)
    with pytest.raises(ValueError, match="Every observed cell of X is zero"):
        model.fit(da.zeros(X.shape))
    X[31, 2, 3] = np.inf
    with pytest.raises(ValueError, match=r"infinity, at \(31, 2, 3\)"):
        model.fit(da.from_array(X, 10))
    with pytest.raises(ValueError, match=r"from sample 30: X contains infinity, at \(1, 2, 3\)"):
        model.transform(da.from_array(X, (10, -1, -1)))


def test_a_projection_too_large_for_one_machine_is_refused():
    array = Chunked(da.ones((10**8, 6, 11), chunks=(10**7, -1, -1)))
    with pytest.raises(ValueError, match="Lower the rank of the other modes"):
        array.projected([np.empty((0, 1)), np.eye(6), np.eye(11)], (0,))
