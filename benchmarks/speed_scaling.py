"""How the fits use cores and memory, and grow with the array."""

from functools import partial

from report import Rows
from timing import ONE_CHAIN, SPARSE, peak_bytes, seconds_a_draw, simulate, timed

from sktucker import BayesianTucker, HOOITucker, ScaleFreeTucker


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
