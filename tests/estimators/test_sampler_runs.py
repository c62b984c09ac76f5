"""Traces, warm starts, and where chains run."""

import pickle
import signal
import subprocess
import sys
import threading

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from threadpoolctl import threadpool_info, threadpool_limits

from sktucker import BayesianTucker
from sktucker._compiled import thread_pool
from sktucker._sampling.models.model import TuckerModel
from sktucker._sampling.runner import chains, workers
from sktucker._sampling.runner.workers import chain_workers
from sktucker._sampling.tucker import cached_projection, contractions, factors
from sktucker.datasets import make_tucker


@pytest.mark.parametrize("n_chains", [1, 3])
def test_traces_are_laid_out_for_arviz(make_sampler, X, n_chains):
    model = make_sampler((3, 1, 4), n_chains=n_chains, n_draws=21, thin=2).fit(X)
    assert model.n_iter_ == 30 + 42
    assert model.trace_.keys() == model.ess_.keys() == model.r_hat_.keys()
    for name, trace in model.trace_.items():
        assert trace.shape[:2] == (n_chains, 21)
        assert np.shape(model.ess_[name]) == np.shape(model.r_hat_[name]) == trace.shape[2:]
        assert np.isfinite(model.ess_[name] + model.r_hat_[name]).all()
    for mode, rank in enumerate((3, 1, 3)):
        values = model.trace_[f"eigenvalues_{mode}"]
        assert values.shape[2] == rank
        assert_allclose(values.sum(axis=2), 1)
        assert np.all(np.diff(values) <= 0)


def test_chains_start_apart(make_sampler, X):
    first = make_sampler(2, n_warmup=0, n_draws=1).fit(X).trace_["mean_cells"]
    assert np.all(first[0] != first[1])


@pytest.mark.parametrize("missing", [0.0, 0.4])
def test_warm_start_equals_one_longer_run(make_sampler, X, missing):
    X[np.random.default_rng(0).random(X.shape) < missing] = np.nan
    whole, first = make_sampler(n_draws=50).fit(X), make_sampler(n_draws=23).fit(X)
    model = pickle.loads(pickle.dumps(first)).set_params(warm_start=True, n_draws=27).fit(X)
    assert model.n_iter_ == whole.n_iter_ == 80
    for name, trace in whole.trace_.items():
        assert_allclose(model.trace_[name], trace, atol=1e-9)
    assert_allclose(model.mean_array_, whole.mean_array_, atol=1e-9)
    assert_allclose(model.mean_array_std_, whole.mean_array_std_, atol=1e-9)
    assert_allclose(model.score_samples(X), whole.score_samples(X), atol=1e-7)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({}, "X is other data"),
        ({"rank": 3}, r"rank was \(2, 2, 2\) and is now \(3, 3, 3\)"),
        ({"prior": "homoscedastic"}, "prior was"),
        ({"n_chains": 3}, "n_chains was"),
    ],
)
def test_warm_start_refuses_other_data_or_another_model(make_sampler, X, change, message):
    model = make_sampler(2, warm_start=True).fit(X)
    X[3, 2, 1] += 0 if change else 1e-9
    with pytest.raises(ValueError, match=message):
        model.set_params(**change).fit(X)
    assert model.n_iter_ == 60


def test_warm_start_does_not_read_the_public_attributes(make_sampler, X):
    whole, model = make_sampler(2, n_draws=60).fit(X), make_sampler(2, warm_start=True).fit(X)
    for array in model.mean_array_, model.mean_array_std_, model.trace_["mean_cells"]:
        array[...] = 0
    assert_allclose(model.fit(X).mean_array_, whole.mean_array_, atol=1e-9)
    assert_allclose(model.mean_array_std_, whole.mean_array_std_, atol=1e-9)
    assert_allclose(model.trace_["mean_cells"], whole.trace_["mean_cells"], atol=1e-9)


@pytest.mark.parametrize("backend", ["threading", "loky"])
def test_n_jobs_never_changes_the_result(make_sampler, X, backend):
    X[0, 0, 0] = np.nan
    serial = make_sampler(2, n_chains=3).fit(X)
    with joblib.parallel_config(backend=backend):
        parallel = make_sampler(2, n_chains=3, n_jobs=2).fit(X)
    assert_array_equal(parallel.mean_array_, serial.mean_array_)
    assert_array_equal(parallel.mean_array_std_, serial.mean_array_std_)


def test_chains_handed_back_midway_give_the_same_result(make_sampler, X, monkeypatch):
    serial = make_sampler(2).fit(X)
    monkeypatch.setattr(chains._Leash, "__reduce__", lambda _: (chains._Leash, (None, 0.003, 0)))
    with joblib.parallel_config(backend="loky"):
        assert_array_equal(make_sampler(2, n_jobs=2).fit(X).mean_array_std_, serial.mean_array_std_)


@pytest.mark.parametrize(("start_up", "is_handed_over"), [(1e9, False), (0.0, True)])
def test_processes_are_started_only_if_they_would_pay(X, start_up, is_handed_over, monkeypatch):
    monkeypatch.setattr(workers, "_processes", processes := workers._Processes())
    monkeypatch.setattr(workers, "_START_UP", start_up)
    monkeypatch.setattr(workers, "_HAND_OVER", 0.0)
    monkeypatch.setattr(workers, "cpu_count", lambda: 2)
    monkeypatch.setattr(chains, "_TURN", 0.0)
    model = BayesianTucker(2, n_draws=30, n_warmup=0, random_state=0)
    serial = model.fit(X).mean_array_std_
    assert_array_equal(model.set_params(n_jobs=2).fit(X).mean_array_std_, serial)
    assert np.isfinite(processes.last_used) == is_handed_over


def test_spare_cores_share_a_chains_products_and_change_nothing(X, monkeypatch):
    threads, kernel = set(), contractions._contract_box

    def spy(*arguments):
        threads.add(threading.current_thread().name.split("_")[0])
        kernel(*arguments)

    monkeypatch.setattr(workers, "cpu_count", lambda: 2)
    monkeypatch.setattr(contractions, "_contract_box", spy)
    for module in thread_pool, factors:
        monkeypatch.setattr(module, "PART_CELLS", 100)
    model = BayesianTucker(2, n_draws=30, n_warmup=0, n_chains=1, random_state=0)
    alone = model.fit(X).mean_array_std_
    assert "sktucker-pool" not in threads
    assert_array_equal(model.set_params(n_jobs=2).fit(X).mean_array_std_, alone)
    assert "sktucker-pool" in threads


@pytest.mark.parametrize("n_draws", [3, 4])
def test_a_large_array_is_read_once_a_sweep_and_continues_exactly(n_draws, monkeypatch):
    X, reads = make_tucker((110, 100, 100), 3, signal_sd=1, random_state=0)[0], []
    options = {"n_warmup": 0, "n_chains": 1, "warm_start": True, "random_state": 0}
    stopped = pickle.dumps(BayesianTucker(3, n_draws=n_draws, **options).fit(X))
    continued = pickle.loads(stopped).fit(X)

    def spy(array, *arguments):
        reads.append(array.size == X.size)
        return contractions.times_matrix(array, *arguments)

    for module in cached_projection, factors:
        monkeypatch.setattr(module, "times_matrix", spy)
    whole = BayesianTucker(3, n_draws=2 * n_draws, **options).fit(X)
    assert sum(reads) == 1 + 2 * n_draws
    assert_array_equal(continued.trace_["noise_variance"], whole.trace_["noise_variance"])


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_threaded_chains_share_the_data_and_use_one_blas_thread(X, monkeypatch):
    seen, sweep = set(), TuckerModel.sweep

    def spy(model, *arguments):
        seen.add((*blas_threads(), np.shares_memory(model.sampler.data, X)))
        sweep(model, *arguments)

    monkeypatch.setattr(TuckerModel, "sweep", spy)
    with threadpool_limits(2), joblib.parallel_config(backend="threading"):
        before = blas_threads()
        BayesianTucker(2, n_draws=3, n_warmup=0, n_jobs=2).fit(X)
        assert blas_threads() == before
    assert seen == {(1, True)}


OVERLAPPING_FITS = """
import threading
from concurrent.futures import ThreadPoolExecutor
from threadpoolctl import ThreadpoolController
import numpy, scipy.linalg
from sktucker._sampling.runner.threads import one_blas_thread

blas = ThreadpoolController().select(user_api="blas")
setter = threading.Thread(target=lambda: blas.limit(limits=2))
setter.start(), setter.join()
count = lambda: print(*{pool["num_threads"] for pool in blas.info()})
with ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
    fits = [(first, one_blas_thread()), (second, one_blas_thread())]
    for thread, fit in fits:
        thread.submit(fit.__enter__).result()
    for thread, fit in fits:
        thread.submit(count).result()
        thread.submit(fit.__exit__, None, None, None).result()
    count()
"""


def test_the_blas_limit_lasts_until_the_last_of_overlapping_fits_ends():
    output = subprocess.check_output([sys.executable, "-c", OVERLAPPING_FITS], text=True)
    assert output.split() == ["1", "1", "2"]


@pytest.mark.parametrize(
    ("config", "n_cells", "backend"),
    [
        ({}, 10, "LokyBackend"),
        ({}, 10**6, "ThreadingBackend"),
        ({"prefer": "processes"}, 10**6, "LokyBackend"),
        ({"prefer": "threads"}, 10, "ThreadingBackend"),
        ({"require": "sharedmem"}, 10, "ThreadingBackend"),
        ({"backend": "loky"}, 10**6, "LokyBackend"),
    ],
    ids=str,
)
def test_joblibs_configuration_chooses_the_workers(config, n_cells, backend, capsys):
    with joblib.parallel_config(n_jobs=2, verbose=1, **config):
        chain_workers(None, 2, n_cells).parallel([joblib.delayed(abs)(1)])
    assert f"{backend} with 2 concurrent workers" in "".join(capsys.readouterr())


@pytest.mark.slow
def test_chains_sent_as_read_only_files_give_the_same_result(make_sampler, X, tmp_path):
    X[0, 0, 0] = np.nan
    with joblib.parallel_config("loky", n_jobs=2, max_nbytes=100, temp_folder=tmp_path):
        assert chain_workers(None, 2, 10).parallel._backend_kwargs["max_nbytes"] == 100
        mapped = make_sampler(2).fit(X)
    assert_allclose(mapped.mean_array_, make_sampler(2).fit(X).mean_array_, atol=1e-6)
    assert b"memmap" not in pickle.dumps(mapped)


def test_an_overflow_stops_the_fit(X, monkeypatch):
    starts = TuckerModel.starts

    def spoilt(*arguments):
        states = starts(*arguments)
        states[0].tucker.factors[1][0] = np.nan
        return states

    monkeypatch.setattr(TuckerModel, "starts", spoilt)
    with pytest.raises(FloatingPointError, match="overflowed"):
        BayesianTucker(2, n_draws=5, n_warmup=5).fit(X)


def test_a_failing_chain_stops_the_others(monkeypatch):
    X = make_tucker((20, 6, 5), 2, random_state=0)[0]
    lock, threads = threading.Lock(), []

    def sweep(*_):
        with lock:
            if threading.current_thread() not in threads:
                threads.append(threading.current_thread())
                if len(threads) == 2:
                    raise MemoryError

    monkeypatch.setattr(TuckerModel, "sweep", sweep)
    with joblib.parallel_config(backend="threading"), pytest.raises(MemoryError):
        BayesianTucker(2, n_warmup=10**12, n_jobs=2).fit(X)
    threads[0].join(timeout=60)
    assert not threads[0].is_alive()


ENDLESS_FIT = """
import signal, sys, joblib, sktucker
signal.signal(signal.SIGINT, signal.default_int_handler)
X = sktucker.datasets.make_tucker((20, 6, 5), 2, levels=3, random_state=0)[0]
sktucker.ScaleFreeTucker(2, n_warmup=5, n_draws=5).fit(X)
model = sktucker.ScaleFreeTucker(2, n_warmup=10**12, n_jobs=2, verbose=True)
try:
    with joblib.parallel_config(backend=sys.argv[1]):
        model.fit(X)
except KeyboardInterrupt:
    print("stopped, fitted:", hasattr(model, "rank_"))
"""


@pytest.mark.skipif(sys.platform == "win32", reason="SIGINT cannot be sent to a child there")
@pytest.mark.parametrize(
    "backend", ["sequential", "threading", pytest.param("loky", marks=pytest.mark.slow)]
)
def test_ctrl_c_stops_an_endless_fit(backend):
    command = [sys.executable, "-W", "ignore", "-c", ENDLESS_FIT, backend]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as child:
        try:
            shown = b""
            # The bar's second line shows that the chains are under way.
            while shown.count(b"sweep/s") < 2 and child.poll() is None:
                shown += child.stderr.read1()
            child.send_signal(signal.SIGINT)
            assert child.communicate(timeout=60)[0] == b"stopped, fitted: False\n"
        finally:
            child.kill()
