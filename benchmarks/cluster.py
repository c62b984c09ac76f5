"""Fit an array four times a Dask worker's memory on two, and compare with the fit in memory.

Usage: python benchmarks/cluster.py    (needs the bench extra, 2 GB of disk and 4 GB of memory)
"""

import logging
import multiprocessing
import resource
import sys
import tempfile
import warnings
from functools import partial

import dask.array as da
import numpy as np
import zarr
from dask.array.core import slices_from_chunks
from distributed import Client, LocalCluster
from report import Rows, print_table
from sklearn.exceptions import ConvergenceWarning
from timing import ONE_CHAIN, seconds_a_draw, simulate, timed

from sktucker import BayesianTucker, HOOITucker

SHAPE, CHUNKS, RANK, MEMORY_LIMIT = (800, 640, 400), (100, 160, 100), 5, 400 * 10**6
LOCAL = {
    "threads_per_worker": 1,
    "host": "127.0.0.1",
    "dashboard_address": None,
    "silence_logs": logging.ERROR,
}


def write(folder: str) -> None:
    rng = np.random.default_rng(0)
    factors = [rng.normal(size=(size, RANK)) for size in SHAPE]
    stored = zarr.create_array(folder, shape=SHAPE, chunks=CHUNKS, dtype=float, compressors=None)
    for part in slices_from_chunks(da.from_zarr(stored).chunks):
        rows = (factor[own] for factor, own in zip(factors, part, strict=True))
        mean = np.einsum("ir,jr,kr->ijk", *rows, optimize=True)
        stored[part] = rng.normal(mean, 20)


def peak_gigabytes() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def beyond_memory(folder: str) -> Rows:
    X = da.from_zarr(folder)
    cells = tuple(np.random.default_rng(0).integers(SHAPE, size=(9999, 3)).T)
    makers = partial(HOOITucker, RANK), partial(BayesianTucker, RANK, n_draws=4, **ONE_CHAIN)
    with LocalCluster(2, memory_limit=MEMORY_LIMIT, **LOCAL) as cluster, Client(cluster):
        fits = [timed(partial(make().fit, X), 1) for make in makers]
    peak, whole = peak_gigabytes(), X.compute()
    for seconds, chunked in fits:
        own, model = timed(partial(HOOITucker(RANK).fit, whole), 1)
        means = [fit.reconstruct(cells=cells) for fit in (chunked, model)]
        gap = np.linalg.norm(means[0] - means[1]) / np.linalg.norm(means[1])
        noise = chunked.noise_variance_ / model.noise_variance_ - 1
        yield [type(chunked).__name__, seconds, seconds / own, gap, noise, peak * 1e9 / X.nbytes]


def overhead() -> Rows:
    X = simulate((200,) * 3, 10)
    # This compiles, or loads the kernels.
    BayesianTucker(10, n_draws=2, **ONE_CHAIN).fit(X)
    in_memory = seconds_a_draw(BayesianTucker(10), X, 200)
    with LocalCluster(2, **LOCAL) as cluster, Client(cluster):
        for chunks in 100, 50:
            held = da.from_array(X, chunks).persist()
            seconds = seconds_a_draw(BayesianTucker(10), held, 20)
            yield [held.npartitions, 1e3 * seconds, seconds / in_memory]


if __name__ == "__main__":
    warnings.simplefilter("ignore", ConvergenceWarning)
    warnings.filterwarnings("ignore", "Sending large graph")
    with tempfile.TemporaryDirectory() as scratch:
        # Another process writes it, so that this one's peak memory is the fits' alone.
        (writer := multiprocessing.Process(target=write, args=[scratch])).start()
        writer.join()
        header = ["fit", "s", "/ HOOITucker in memory", "mean's gap", "noise's gap", "peak / array"]
        print_table(f"{SHAPE} in Zarr", header, beyond_memory(scratch))
    print_table("200^3, held by the workers", ["chunks", "ms a draw", "/ in memory"], overhead())
