"""A sampler's draw against the paper's own sampler and the machine's limits."""

from collections.abc import Callable
from copy import copy
from functools import partial

import baseline
import numpy as np
from arviz_stats.base import array_stats
from report import Rows
from timing import ONE_CHAIN, SPARSE, in_turn, seconds_a_draw, simulate, timed

from sktucker import BayesianTucker, HOOITucker, ScaleFreeTucker
from sktucker.datasets import make_tucker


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
    saved = model._run.chains[0]["state"]
    state = saved["tucker"]
    draw = baseline.Draw(
        np.moveaxis(state["core"], 0, -1),
        [np.array(factor) for factor in [*state["factors"][1:], state["factors"][0]]],
        state["tau_squared"],
        np.split(np.roll(state["shares"], -4), 4),
    )
    latent, cells = np.moveaxis(saved["latent"], 0, -1).copy(), rng.choice(X.size, 50)

    def baseline_draw() -> np.ndarray:
        mean = baseline.scale_free_sweep(draw, latent, X, rng)
        return (mean - mean.mean(axis=(0, 1, 2))).take(cells)

    plain, trace = timed(lambda: np.array([baseline_draw() for _ in range(500)]), 1)
    yield ["ms a draw, against the baseline", 1e3 * ours, 1e3 * plain / 500, ours * 500 / plain]
    ours = np.median(model.ess_["mean_cells"]) / (model.n_draws * ours)
    plain = np.median(array_stats.ess(trace[None], chain_axis=0, draw_axis=1)) / plain
    yield ["median effective draws a second, against the baseline", ours, plain, ours / plain]


def terms() -> Rows:
    """Time draws with every term on. The two covariates vary from cell to cell."""
    rng, rank = np.random.default_rng(0), (6, 5, 4)

    def draws(estimator: type, X: np.ndarray, n_draws: int, extended: bool) -> Callable[[], float]:
        options = {"effects": "main", "serial_mode": 1} if extended else {}
        options |= {"noise_modes": [2, 0]} if extended and estimator is BayesianTucker else {}
        covariates = rng.standard_normal((*X.shape, 2)) if extended else None
        model = estimator(rank, warm_start=True, **options, **ONE_CHAIN)
        model.set_params(n_draws=9).fit(X, covariates=covariates)
        fits = [
            partial(copy(model).set_params(n_draws=n).fit, X, covariates=covariates)
            for n in (20, 20 + n_draws)
        ]
        return lambda: (timed(fits[1], 1)[0] - timed(fits[0], 1)[0]) / n_draws

    for estimator, shape, levels, share, n_draws in [
        (BayesianTucker, (60, 50, 40), None, 0.0, 600),
        (BayesianTucker, (60, 50, 40), None, 0.2, 600),
        (BayesianTucker, (40, 30, 6), None, 0.0, 1200),
        (BayesianTucker, (150, 150, 100), None, 0.0, 60),
        (ScaleFreeTucker, (60, 50, 40), 5, 0.2, 120),
        (ScaleFreeTucker, (60, 50, 40), SPARSE, 0.0, 240),
    ]:
        X = np.where(rng.random(shape) < share, np.nan, simulate(shape, rank, levels=levels))
        name = f"{estimator.__name__}, {shape}, {share:.0%} missing, levels {levels}"
        yield [
            name,
            *in_turn(draws(estimator, X, n_draws, True), draws(estimator, X, n_draws, False), 7),
        ]
    long, short = (
        np.where(rng.random(s) < 0.2, np.nan, simulate(s, rank))
        for s in ((10, 20_000, 5), (10, 2000, 5))
    )
    yield [
        "20,000 times against 2,000",
        *in_turn(draws(BayesianTucker, long, 60, True), draws(BayesianTucker, short, 600, True), 5),
    ]
