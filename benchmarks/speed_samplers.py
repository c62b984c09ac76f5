"""A sampler's draw against the paper's own sampler and the machine's limits."""

from collections.abc import Callable
from copy import copy
from functools import partial
from unittest.mock import patch

import baseline
import numpy as np
from arviz_stats.base import array_stats
from report import Rows
from timing import ONE_CHAIN, SPARSE, in_turn, seconds_a_draw, simulate, timed

from sktucker import BayesianTucker, HOOITucker, ScaleFreeTucker
from sktucker._sampling.integrated import hamiltonian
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

    def normals() -> float:
        return timed(partial(rng.standard_normal, X.shape), 30)[0]

    draws = partial(seconds_a_draw, ScaleFreeTucker(4, sampler="gibbs"), X, 500)
    yield ["ms a draw that fills zeros in, against one normal a cell", *in_turn(draws, normals, 5)]
    filled = ScaleFreeTucker(4, n_chains=1, n_draws=1, sampler="gibbs", random_state=0).fit(X)
    with patch.object(hamiltonian, "_follow_path", wraps=hamiltonian._follow_path) as paths:
        model = ScaleFreeTucker(4, n_chains=1, random_state=0, warm_start=True)
        model.set_params(n_draws=1).fit(X)
    target, _, position = paths.call_args.args[:3]
    gradient = partial(target.gradient, position)
    yield [
        "ms a gradient, against one normal a cell",
        *in_turn(lambda: timed(gradient, 100)[0], normals, 7),
    ]
    ours = timed(partial(model.set_params(n_draws=1000).fit, X), 1)[0] / 1000

    # The baseline is spared its long warm-up: it starts from our chain's last state.
    saved = filled._posterior.run.chains[0]["state"]
    state = saved["tucker"]
    draw = baseline.Draw(
        np.moveaxis(state["core"], 0, -1),
        [np.array(factor) for factor in [*state["factors"][1:], state["factors"][0]]],
        state["tau_squared"],
        np.split(np.roll(state["shares"], -4), 4),
    )
    latent, cells = (
        np.moveaxis(saved["unseen"].reshape(-1, *X.shape[:-1]), 0, -1).copy(),
        rng.choice(X.size, 50),
    )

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
        # Serial noise fills cells in, so the plain draw must too.
        model = estimator(rank, warm_start=True, sampler="gibbs", **options, **ONE_CHAIN)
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
        both = draws(estimator, X, n_draws, True), draws(estimator, X, n_draws, False)
        yield [name, *in_turn(*both, 7)]
    long, short = (
        np.where(rng.random(s) < 0.2, np.nan, simulate(s, rank))
        for s in ((10, 20_000, 5), (10, 2000, 5))
    )
    yield [
        "20,000 times against 2,000",
        *in_turn(draws(BayesianTucker, long, 60, True), draws(BayesianTucker, short, 600, True), 5),
    ]
