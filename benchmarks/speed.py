"""Speed and memory, as ratios to the peers, the baseline and the machine within one run.

Usage: python benchmarks/speed.py [section ...]    (needs the bench extra, and 4 GB of memory)
"""

import os
import shutil
import subprocess
import sys
import tempfile
import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from time import perf_counter
from typing import Any

import baseline
import numpy as np
import pyttb
import tensorly as tl
from arviz_stats.base import array_stats
from report import chosen_sections, print_table
from scipy.stats import gmean
from sklearn.decomposition import FactorAnalysis
from sklearn.exceptions import ConvergenceWarning
from tensorly.decomposition import tucker
from threadpoolctl import threadpool_limits

import sktucker
from sktucker import BayesianTucker, HOOITucker, ScaleFreeTucker
from sktucker.datasets import make_tucker

Rows = Iterator[list[object]]
SPARSE = (0.98, 0.01, 0.006, 0.004)
ONE_CHAIN = {"n_chains": 1, "n_warmup": 0, "random_state": 0}


def timed(work: Callable[[], Any], repeats: int = 3) -> tuple[float, Any]:
    """Return the median time in seconds, and the last result."""
    times = []
    for _ in range(repeats):
        start = perf_counter()
        result = work()
        times.append(perf_counter() - start)
    return float(np.median(times)), result


def peak_bytes(work: Callable[[], object]) -> int:
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def simulate(shape: tuple[int, ...], rank: Any, **options: Any) -> np.ndarray:
    return make_tucker(shape, rank, **{"signal_sd": 1.0, "random_state": 0, **options})[0]


def seconds_a_draw(estimator: Any, X: np.ndarray, n_draws: int) -> float:
    """Time a kept draw, summaries included, as the difference between a long fit and a short."""
    short, long = (
        timed(partial(estimator.set_params(n_draws=n, **ONE_CHAIN).fit, X), 1)[0]
        for n in (20, 20 + n_draws)
    )
    return (long - short) / n_draws


def in_turn(first: Callable[[], float], second: Callable[[], float], rounds: int) -> list[float]:
    """Take two timings in turn, as the machine's speed drifts. Returns ms, ms and their ratio."""
    times = np.array([(first(), second()) for _ in range(rounds)])
    return [*(1e3 * np.median(times, axis=0)), np.median(times[:, 0] / times[:, 1])]


def least_squares() -> Rows:
    cases = [
        ("60x50x40", make_tucker(random_state=0)[0], (6, 5, 4)),
        ("Indian Pines", np.array(tl.datasets.load_indian_pines().tensor, float), (20, 20, 10)),
        ("200^3", simulate((200,) * 3, 10), (10,) * 3),
        ("30x30x20x52", simulate((30, 30, 20, 52), 4), (4,) * 4),
    ]
    ratios = []
    for name, X, rank in cases:
        ours, model = timed(partial(HOOITucker(rank).fit, X), 7)
        peer, fit = timed(partial(pyttb.tucker_als, pyttb.tensor(X), rank, printitn=0), 5)
        other, pair = timed(partial(tucker, X, rank))
        fits = model.mean_array_, fit[0].full().data, tl.tucker_to_tensor(pair)
        residuals = [np.linalg.norm(X - mean) for mean in fits]
        ratios.append((peer / ours, other / ours))
        excess = f"{100 * (residuals[0] / min(residuals[1:]) - 1):+.4f} %"
        yield [f"{name} at {rank}", 1e3 * ours, *ratios[-1], excess]
    yield ["geometric mean", "", *gmean(ratios), ""]


def bayesian() -> Rows:
    X, rng = make_tucker(random_state=0)[0], np.random.default_rng(0)
    start = HOOITucker((6, 5, 4)).fit(X)
    sweep = partial(
        baseline.gaussian_sweep, baseline.Draw(start.core_, start.factors_, 40.0, None), X, rng
    )
    ours = partial(seconds_a_draw, BayesianTucker((6, 5, 4)), X, 1000)
    yield [
        "60x50x40 at (6, 5, 4): baseline sweep / our draw",
        *in_turn(lambda: timed(sweep, 80)[0], ours, 11),
    ]

    X, factor = simulate((200,) * 3, 10), rng.standard_normal((200, 10))

    def products() -> float:
        return timed(lambda: (X.reshape(-1, 200) @ factor, factor.T @ X.reshape(200, -1)), 30)[0]

    ours = partial(seconds_a_draw, BayesianTucker(10), X, 80)
    yield ["200^3 at 10: our draw / two matrix products", *in_turn(ours, products, 3)]


def scale_free() -> Rows:
    X, rng = simulate((30, 30, 52, 20), 4, signal_sd=1.5, levels=SPARSE), np.random.default_rng(0)
    draws = partial(seconds_a_draw, ScaleFreeTucker(4), X, 500)
    times = in_turn(draws, lambda: timed(partial(rng.standard_normal, X.shape), 100)[0], 5)
    yield ["ms a draw, against one normal a cell", *times]
    ours, normals = times[0] / 1e3, times[1] / 1e3
    whole, model = timed(partial(ScaleFreeTucker(4, n_chains=1, random_state=0).fit, X), 1)
    share = whole / model.n_iter_
    yield [
        "ms a sweep of a default fit, start included",
        1e3 * share,
        1e3 * normals,
        share / normals,
    ]

    # The baseline is spared its long warm-up: it starts from our chain's last state.
    state = model._run["chains"][0]["state"]
    draw = baseline.Draw(
        np.moveaxis(state["core"], 0, -1),
        [np.array(factor) for factor in [*state["factors"][1:], state["factors"][0]]],
        state["tau_squared"],
        np.split(np.roll(state["shares"], -4), 4),
    )
    latent, cells = np.moveaxis(state["latent"], 0, -1).copy(), rng.choice(X.size, 50)

    def baseline_draw() -> np.ndarray:
        mean = baseline.scale_free_sweep(draw, latent, X, rng)
        return (mean - mean.mean(axis=(0, 1, 2))).take(cells)

    plain, trace = timed(lambda: np.array([baseline_draw() for _ in range(500)]), 1)
    yield ["ms a draw, against the baseline", 1e3 * ours, 1e3 * plain / 500, ours * 500 / plain]
    ours = np.median(model.ess_["mean_cells"]) / (model.n_draws * ours)
    plain = np.median(array_stats.ess(trace[None], chain_axis=0, draw_axis=1)) / plain
    yield ["median effective draws a second, against the baseline", ours, plain, ours / plain]


def parallel() -> Rows:
    small = BayesianTucker(5, n_draws=15000)
    cases = [
        ("BayesianTucker, 60x50x40, processes started", small, simulate((60, 50, 40), 5)),
        ("BayesianTucker, 60x50x40, processes reused", small, simulate((60, 50, 40), 5)),
        ("BayesianTucker, 120^3", BayesianTucker(10), simulate((120,) * 3, 10)),
        (
            "ScaleFreeTucker, 30x30x52x20",
            ScaleFreeTucker(4),
            simulate((30, 30, 52, 20), 4, levels=SPARSE),
        ),
    ]
    for name, model, X in cases:
        serial, both = (timed(partial(model.set_params(n_jobs=n).fit, X), 1)[0] for n in (1, 2))
        yield [name, serial, both, serial / both]


def memory() -> Rows:
    X = simulate((300,) * 3, 10)
    yield ["HOOITucker", peak_bytes(partial(HOOITucker(10).fit, X)) / X.nbytes, ""]
    cases = [
        ("BayesianTucker", BayesianTucker, X),
        ("ScaleFreeTucker, continuous", ScaleFreeTucker, X),
        ("ScaleFreeTucker, 98 % zeros", ScaleFreeTucker, simulate(X.shape, 10, levels=SPARSE)),
    ]
    for name, estimator, data in cases:
        fits = (partial(estimator(10, n_draws=n, **ONE_CHAIN).fit, data) for n in (10, 40))
        yield [name, *(peak_bytes(fit) / X.nbytes for fit in fits)]


def growth() -> Rows:
    cases = [
        ("BayesianTucker", BayesianTucker, None, 100),
        ("ScaleFreeTucker, five levels", ScaleFreeTucker, 5, 10),
    ]
    for name, estimator, levels, n_draws in cases:
        arrays = (simulate((n,) * 3, 10, levels=levels) for n in (180, 388))
        small, large = (seconds_a_draw(estimator(10), X, n_draws) for X in arrays)
        yield [name, 1e3 * small, 1e3 * large, large / small]


def new_samples() -> Rows:
    X = simulate((100_000, 6, 11), (6, 3, 5))
    gaps = np.where(np.random.default_rng(0).random(X.shape) < 0.2, np.nan, X)
    peer, rows = FactorAnalysis(6).fit(X[:500].reshape(500, -1)), X.reshape(len(X), -1)
    for estimator in (HOOITucker, BayesianTucker, ScaleFreeTucker):
        model = estimator((6, 3, 5), random_state=0).fit(X[:500])
        for method in ("transform", "score"):
            reference = timed(partial(getattr(peer, method), rows), 9)[0]
            for name, data in (("complete", X), ("20 % missing", gaps)):
                call = getattr(model, method)
                tenth, whole = (timed(partial(call, part))[0] for part in (data[:10_000], data))
                used = peak_bytes(partial(call, data)) / 1e6
                yield [
                    f"{estimator.__name__}.{method}, {name}",
                    whole / reference,
                    whole / tenth,
                    used,
                ]


def start_up() -> Rows:
    with tempfile.TemporaryDirectory() as folder:
        source, ignored = Path(sktucker.__file__).parent, shutil.ignore_patterns("__pycache__")
        for name in ("HOOITucker", "BayesianTucker", "ScaleFreeTucker"):
            shutil.copytree(source, Path(folder, name, "sktucker"), ignore=ignored)
            program = (
                f"import sktucker; sktucker.{name}(2).fit(sktucker.datasets.make_tucker("
                "(20, 8, 6), 2, levels=2, random_state=0)[0])"
            )
            command = [sys.executable, "-W", "ignore", "-c", program]
            run = partial(subprocess.run, command, cwd=Path(folder, name), check=True)
            yield [name, timed(run, 1)[0], timed(run)[0]]


SECTIONS = {
    least_squares: [
        "array",
        "ms a fit",
        "pyttb / ours",
        "TensorLy / ours",
        "residual over the best peer's",
    ],
    bayesian: ["first / second", "ms, first", "ms, second", "ratio"],
    scale_free: ["30x30x52x20 at 4, 98 % zeros", "ours", "that", "ours / that"],
    parallel: ["two chains", "s, n_jobs=1", "s, n_jobs=2", "speed-up"],
    memory: ["300^3 at 10, peak above the input / input", "10 draws", "40 draws"],
    growth: ["rank 10", "ms a draw, 180^3", "ms a draw, 388^3", "ratio"],
    new_samples: [
        "100,000 samples of 6x11",
        "time / FactorAnalysis",
        "time / that of 10,000",
        "peak MB",
    ],
    start_up: ["import and a small fit", "s, first", "s, later"],
}


def main() -> None:
    sections = chosen_sections(__doc__, SECTIONS)
    warnings.simplefilter("ignore", ConvergenceWarning)
    versions = ", ".join(f"{m.__name__} {m.__version__}" for m in (np, tl, pyttb))
    print(f"{os.cpu_count()} cores, {versions}")
    for estimator in (BayesianTucker, ScaleFreeTucker):
        # Compile, and load the kernels, before anything is timed.
        estimator(2, n_draws=9, **ONE_CHAIN).fit(simulate((9, 8, 7), 2, levels=2))
    for section in sections:
        # Samplers are compared on one thread, and least squares at every library's default.
        with threadpool_limits(None if section in (least_squares, new_samples) else 1):
            print_table(section.__name__, SECTIONS[section], section())


if __name__ == "__main__":
    main()
