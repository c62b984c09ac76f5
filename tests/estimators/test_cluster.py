"""Fits on a Dask cluster of two worker processes."""

import os
from contextlib import contextmanager

import dask
import dask.array as da
import distributed
import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import GridSearchCV

from sktucker import BayesianTucker, HOOITucker, ScaleFreeTucker, _plan
from sktucker._tensor.chunked import Chunked

MEMORY_LIMIT, SHAPE, HEIGHT = 400 * 10**6, (20_000, 100, 100), 200


@contextmanager
def two_workers(memory_limit="auto"):
    # Workers otherwise hand each chunk's pages back to the system, which takes most of their time.
    sizes = {"MALLOC_TRIM_THRESHOLD_": 2**26, "MALLOC_MMAP_THRESHOLD_": 2**25}
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        dask.config.set({"distributed.nanny.pre-spawn-environ": sizes | {"OMP_NUM_THREADS": 1}}),
        distributed.LocalCluster(2, memory_limit=memory_limit, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


@pytest.mark.slow
def test_chains_searches_and_chunks_give_the_serial_result(X, monkeypatch):
    options = {"n_draws": 30, "n_warmup": 30, "random_state": 0, "n_jobs": -1}
    model = ScaleFreeTucker(2, **options)
    search = GridSearchCV(BayesianTucker(**options), {"rank": [1, 2]}, cv=2, n_jobs=-1)

    def results():
        return model.fit(X).mean_array_, search.fit(X).cv_results_["mean_test_score"]

    monkeypatch.setattr(_plan, "SMALL_CELLS", 0)
    lazy, sampler = da.from_array(X, (15, -1, -1)), BayesianTucker(2, **options)
    sampler.set_params(n_draws=2, n_warmup=1)
    with joblib.parallel_config(backend="sequential"):
        serial, expected = results(), sampler.fit(lazy).mean_array_
    with (
        two_workers() as client,
        joblib.parallel_config(backend="dask"),
        distributed.get_task_stream(client) as tasks,
    ):
        remote = results()
        by_chunk = sampler.fit(lazy).mean_array_
    assert any("_advance" in str(task["key"]) for task in tasks.data)
    assert_array_equal(remote[0], serial[0])
    assert_allclose(remote[1], serial[1], rtol=1e-12)
    assert_allclose(by_chunk, expected)


def generated(scores, loadings, tally):
    """Return scores @ loadings plus noise of variance 1. One chunk's third reading is fatal."""

    def chunk(rows, block_id):
        if block_id[0] == 40:
            with tally.open("ab") as file:
                file.write(b".")
            if tally.stat().st_size == 3:
                os._exit(1)
        # Drawing every cell afresh would take most of the time, so each sample shifts one series.
        rng = np.random.default_rng(block_id[0])
        values = rows[:, :, 0] @ (loadings[0][:, :, None] * loadings[1][:, None, :]).reshape(2, -1)
        series = 12**0.5 * (rng.random(2 * values.shape[1]) - 0.5)
        for sample, start in zip(values, rng.integers(len(series) // 2, size=HEIGHT), strict=True):
            sample += series[start : start + len(sample)]
        return values.reshape(HEIGHT, *SHAPE[1:])

    rows = da.from_array(scores[:, :, None], (HEIGHT, -1, -1))
    return rows.map_blocks(chunk, chunks=(HEIGHT, *SHAPE[1:]), meta=np.empty((0, 0, 0)))


@pytest.mark.slow
def test_an_array_beyond_the_workers_memory_is_fitted_though_one_is_lost(tmp_path, monkeypatch):
    monkeypatch.setattr(Chunked, "gathered", None)
    rng, tally = np.random.default_rng(0), tmp_path / "readings"
    scores, *loadings = (rng.standard_normal((2, size)) for size in SHAPE)
    X, cells = generated(scores.T, loadings, tally), tuple(rng.integers(SHAPE, size=(99, 3)).T)
    truth = np.prod([own[:, k] for own, k in zip([scores, *loadings], cells, strict=True)], 0).sum(
        0
    )
    assert X.nbytes == 4 * MEMORY_LIMIT

    with two_workers(MEMORY_LIMIT):
        model = HOOITucker(2).fit(X)
        found = model.transform(X[:1000])

    assert tally.stat().st_size > 3
    assert_allclose(model.reconstruct(cells=cells), truth, atol=0.15)
    assert model.noise_variance_ == pytest.approx(1, abs=0.01)
    assert np.linalg.lstsq(found, scores.T[:1000])[1].max() < 1
