"""Simulated arrays that are too large to be dense: memory, growth, and time beside SMURFF.

Usage: python benchmarks/large_arrays.py [section ...]    (needs Unix, and the sparse extra)
"""

import resource
import sys
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from copy import copy
from functools import partial
from importlib.util import find_spec
from itertools import product
from multiprocessing import get_context
from typing import NamedTuple

import numpy as np
import sparse
from report import Rows, chosen_sections, print_table
from scipy.optimize import brentq
from scipy.special import ndtr
from threadpoolctl import threadpool_limits
from timing import in_turn, timed

from sktucker import BayesianTucker, HOOITucker, ScaleFreeTucker

RATINGS, EVENTS, RANK = (20_000, 10_000, 30), (200, 200, 20, 365), 3


class Simulated(NamedTuple):
    """An array, and other cells with their true means and their values under unit noise."""

    X: sparse.COO
    cells: tuple[np.ndarray, ...]
    means: np.ndarray
    values: np.ndarray


def simulate_ratings(shape: tuple[int, ...], n_observed: int, diagonal: bool = False) -> Simulated:
    """Draw a Tucker array of sd 2, whose core may be diagonal, at scattered cells."""
    rng = np.random.default_rng(0)
    factors = [rng.standard_normal((size, RANK)) for size in shape]
    core = np.eye(RANK)[..., None] * np.eye(RANK) if diagonal else rng.standard_normal([RANK] * 3)
    flat = rng.choice(np.prod(shape), n_observed + 100_000, replace=False)
    cells = np.array(np.unravel_index(flat, shape))
    rows = (factor[own] for factor, own in zip(factors, cells, strict=True))
    means = np.einsum("ijk,ci,cj,ck->c", core, *rows)
    means *= 2 / means.std()
    values, rest = means + rng.standard_normal(len(means)), slice(n_observed, None)
    X = sparse.COO(cells[:, :n_observed], values[:n_observed], shape, fill_value=np.nan)
    return Simulated(X, tuple(cells[:, rest]), means[rest], values[rest])


def simulate_events() -> Simulated:
    """Draw counts, of which 0.1 % are not zero, a slice at a time."""
    rng = np.random.default_rng(0)
    factors = [rng.standard_normal((size, RANK)) / 2 + np.eye(RANK)[0] for size in EVENTS]
    cells = tuple(rng.integers(size, size=100_000) for size in EVENTS)
    means = np.prod([factor[own] for factor, own in zip(factors, cells, strict=True)], 0).sum(1) / 2
    cut = brentq(lambda value: ndtr(means - value).mean() - 0.001, 0, 20)
    others, coords, counts = np.einsum("jr,kr,lr->jklr", *factors[1:]) / 2, [], []
    for source, row in enumerate(factors[0]):
        latent = others @ row + rng.standard_normal(EVENTS[1:]) - cut
        coords.append(np.insert(np.nonzero(latent > 0), 0, source, axis=0))
        counts.append(np.ceil(2 * latent[latent > 0]))
    X = sparse.COO(np.hstack(coords), np.concatenate(counts), EVENTS)
    return Simulated(X, cells, means, means)


def _fit_and_measure(simulate: Callable[[], Simulated], model: HOOITucker) -> list[object]:
    warnings.simplefilter("ignore")
    X, cells, means, _ = simulate()
    seconds = timed(partial(model.fit, X), 1)[0]
    if isinstance(model, ScaleFreeTucker):
        # The latent scale has no level.
        fitted = np.mean(model.credible_interval(cells=cells), axis=0)
        fitted += np.mean(means - fitted)
    else:
        fitted = model.reconstruct(cells=cells)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1024, 1)[sys.platform == "darwin"]
    rank = getattr(model, "effective_rank_", model.rank_)
    return [f"{X.nnz:,}", rank, np.var(fitted - means) / means.var(), seconds, peak / 1e9]


def memory() -> Rows:
    """Fit each in a process of its own, whose peak includes the libraries and the simulation."""
    ratings, short = partial(simulate_ratings, RATINGS, 10**6), {"n_jobs": 2, "random_state": 0}
    for simulate, model in [
        (ratings, HOOITucker()),
        (ratings, BayesianTucker(RANK, n_draws=400, n_warmup=100, **short)),
        (
            simulate_events,
            ScaleFreeTucker(RANK, variable_mode=None, n_draws=16, n_warmup=16, **short),
        ),
    ]:
        with ProcessPoolExecutor(1, get_context("spawn")) as process:
            yield [
                " ".join(repr(model).split()),
                *process.submit(_fit_and_measure, simulate, model).result(),
            ]


def growth() -> Rows:
    def sweeps(shape: tuple[int, ...], n_observed: int, count: int) -> Callable[[], float]:
        X = simulate_ratings(shape, n_observed).X
        model = BayesianTucker(RANK, n_draws=1, n_warmup=9, n_chains=1, warm_start=True).fit(X)
        fits = [partial(copy(model).set_params(thin=n).fit, X) for n in (1, 1 + count)]
        return lambda: (timed(fits[1], 1)[0] - timed(fits[0], 1)[0]) / count

    with threadpool_limits(1):
        many, few = sweeps(RATINGS, 3 * 10**6, 10), sweeps(RATINGS, 3 * 10**5, 100)
        yield ["3 million against 300,000", *in_turn(many, few, 3)]


def _our_error(data: Simulated, n_sweeps: int) -> float:
    lengths = {"n_draws": n_sweeps // 2, "n_warmup": n_sweeps // 2}
    model = BayesianTucker(RANK, n_chains=1, random_state=0, **lengths).fit(data.X)
    return np.sqrt(np.mean((model.reconstruct(cells=data.cells) - data.values) ** 2))


def _smurff_error(data: Simulated, n_sweeps: int) -> float:
    """It is told the true noise and rank."""
    import smurff

    def tensor(cells: tuple[np.ndarray, ...], values: np.ndarray) -> object:
        return smurff.SparseTensor((values, [own.astype(np.uint32) for own in cells]), data.X.shape)

    lengths = {"burnin": n_sweeps // 2, "nsamples": n_sweeps // 2}
    session = smurff.TrainSession(["normal"] * 3, RANK, 1, seed=1, verbose=0, **lengths)
    training = tensor(tuple(data.X.coords), data.X.data)
    session.addTrainAndTest(training, tensor(data.cells, data.values), smurff.FixedNoise(1.0))
    session.init()
    return [status.rmse_avg for status in iter(session.step, None)][-1]


def peer() -> Rows:
    """Run one chain of each on one thread. The core is diagonal, as SMURFF's model has it."""
    runs = {"BayesianTucker": _our_error} | (
        {"SMURFF": _smurff_error} if find_spec("smurff") else {}
    )
    for shape, n_observed in ((2000, 1000, 30), 300_000), (RATINGS, 10**6):
        data = simulate_ratings(shape, n_observed, diagonal=True)
        for name, n_sweeps in product(runs, (16, 48, 144)):
            with threadpool_limits(1):
                seconds, error = timed(partial(runs[name], data, n_sweeps), 1)
            yield [shape, name, n_sweeps, seconds, f"{error:.4f}"]


SECTIONS = {
    memory: ["fit", "stored cells", "rank", "error at other cells", "s", "peak GB"],
    growth: ["observed cells", "ms a sweep, many", "ms a sweep, few", "ratio"],
    peer: ["shape", "library", "sweeps", "s", "held-out RMSE"],
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for section in chosen_sections(__doc__, SECTIONS):
        print_table(section.__name__, SECTIONS[section], section())
