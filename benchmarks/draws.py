"""How well joint draws and forecasts do on simulated panels, and on California's cigarette sales.

Usage: python benchmarks/draws.py [section ...]

The section "placebo" reads the file named by the environment variable PROP99. That is an .npz with
X, the sales of 39 states in 31 years, and mask, which marks California from 1989.
"""

import os
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from recovery import over_seeds
from report import Rows, chosen_sections, print_table
from scipy import stats

from sktucker import BayesianTucker, ScaleFreeTucker
from sktucker.model_selection import suggest_model

RUN = {"n_draws": 200, "n_warmup": 150}
SAMPLERS = BayesianTucker, ScaleFreeTucker


def series(shape: tuple[int, ...], correlation: float, rng: np.random.Generator) -> np.ndarray:
    """Draw stationary AR(1) series of unit variance along the last axis."""
    values = rng.standard_normal(shape)
    for t in range(1, shape[-1]):
        values[..., t] *= np.sqrt(1 - correlation**2)
        values[..., t] += correlation * values[..., t - 1]
    return values


def panel(
    shape: tuple[int, ...], correlations: tuple[float, float], sd: float, rng: np.random.Generator
) -> np.ndarray:
    """Draw units x variables x times: two patterns of the first correlation, and noise."""
    loadings = rng.normal(size=(shape[0], 2)), rng.normal(size=(shape[1], 2))
    mean = np.einsum("ir,jr,rt->ijt", *loadings, series((2, shape[2]), correlations[0], rng))
    return sd * mean / mean.std() + series(shape, correlations[1], rng)


def slope_interval(completed: np.ndarray) -> tuple[float, float]:
    """Pool the regressions of variable 0 on variable 1 at the last time, by Rubin's rules."""
    fits = [stats.linregress(own[:, 1, -1], own[:, 0, -1]) for own in completed]
    slopes, within = [fit.slope for fit in fits], np.mean([fit.stderr**2 for fit in fits])
    between = (1 + 1 / len(fits)) * np.var(slopes, ddof=1)
    freedom = min((len(fits) - 1) * (1 + within / between) ** 2, len(completed[0]) - 2)
    return stats.t.interval(0.9, freedom, np.mean(slopes), np.sqrt(within + between))


def joint_cover(estimator: Any, correlation: float, seed: int) -> list[float]:
    """Return the cover of four hidden blocks' sums, and of a slope."""
    rng, shape = np.random.default_rng(seed), (60, 4, 12)
    loadings, patterns = rng.normal(size=(4, 2)), series((2, 12), correlation, rng)
    full = np.einsum("ir,jr,rt->ijt", rng.normal(size=(60, 2)), loadings, patterns)
    full += series(shape, correlation, rng)
    first, second = loadings[:2] * patterns[:, -1]
    slope, hidden = first @ second / (second @ second + 1), rng.random(shape) < 0.25
    blocks = [np.s_[5 * k : 5 * k + 5, k % 2 :: 2, 2 * k : 2 * k + 5] for k in range(4)]
    for block in blocks:
        hidden[block] = True
    options = {"variable_mode": 1} if estimator is ScaleFreeTucker else {}
    model = estimator(
        2, serial_mode=2 if correlation else None, random_state=seed, **RUN, **options
    )
    draws = model.fit(np.where(hidden, np.nan, full)).sample_posterior(
        200, of="data", random_state=0
    )
    ends = [np.quantile(draws[:, *own].sum(axis=(1, 2, 3)), [0.05, 0.95]) for own in blocks]
    hits = [low < full[own].sum() < high for own, (low, high) in zip(blocks, ends, strict=True)]
    low, high = slope_interval(draws[:20])
    return [np.mean(hits), low < slope < high]


def cover() -> Rows:
    for estimator, correlation in product(SAMPLERS, (0.0, 0.7)):
        hits = over_seeds(partial(joint_cover, estimator, correlation), 100)
        yield [estimator.__name__, correlation, *hits.mean(axis=0)]


def forecast_errors(estimator: Any, correlations: tuple[float, float], seed: int) -> list[float]:
    """Return the squared errors of our forecast and of the last value, the cover, and a trace."""
    full = panel((30, 6, 63), correlations, 3.0, np.random.default_rng(seed))
    options = {"variable_mode": None} if estimator is ScaleFreeTucker else {}
    model = estimator(serial_mode=2, random_state=seed, **RUN, **options)
    model.fit(np.where(np.arange(63) < 60, full, np.nan))
    truth, (low, high) = full[..., 60:], (own[..., 60:] for own in model.predictive_interval(0.9))
    return [
        np.mean((model.reconstruct()[..., 60:] - truth) ** 2),
        np.mean((full[..., 59:60] - truth) ** 2),
        np.mean((low <= truth) & (truth <= high)),
        model.trace_["factor_correlation"].mean(),
    ]


def forecasts() -> Rows:
    for estimator, correlations in product(SAMPLERS, [(0.95, 0.0), (0.8, 0.8)]):
        ours, last, *rest = over_seeds(partial(forecast_errors, estimator, correlations), 24).mean(
            0
        )
        yield [estimator.__name__, correlations, np.sqrt(ours / last), *rest]


def averages(X: np.ndarray, hidden: np.ndarray, seed: int) -> list[np.ndarray]:
    """Return draws of each state's average over its hidden years, less the average that it had."""
    gappy = np.where(hidden, np.nan, X)
    model = suggest_model(gappy, random_state=seed).fit(gappy)
    gaps = model.sample_posterior(1000, of="data", random_state=0) - X
    return [gaps[:, k, own].mean(axis=1) for k, own in enumerate(hidden) if own.any()]


def placebo_cover(controls: np.ndarray, seed: int) -> float:
    hidden = np.zeros(controls.shape, bool)
    hidden[np.random.default_rng(seed).choice(len(controls), 8, replace=False), 16:] = True
    ends = np.quantile(averages(controls, hidden, seed), [0.05, 0.95], axis=1)
    return float(np.mean((ends[0] < 0) & (ends[1] > 0)))


def placebo() -> Rows:
    if "PROP99" not in os.environ:
        return
    X, mask = (np.load(os.environ["PROP99"])[name] for name in ("X", "mask"))
    yield [
        "cover of 80 placebos",
        over_seeds(partial(placebo_cover, X[~mask.any(axis=1)]), 10).mean(),
    ]
    for seed, (gaps,) in enumerate(over_seeds(partial(averages, X, mask), 3)):
        low, high = np.quantile(-gaps, [0.05, 0.95])
        yield [f"California's effect, seed {seed}", f"{-gaps.mean():.1f} ({low:.1f} to {high:.1f})"]


SECTIONS = {
    cover: ["100 arrays", "noise correlation", "a block's sum", "a pooled slope"],
    forecasts: [
        "24 panels",
        "correlations of the patterns and the noise",
        "RMSE / last value's",
        "90 % cover",
        "factor_correlation",
    ],
    placebo: ["90 % intervals", "result"],
}

if __name__ == "__main__":
    for section in chosen_sections(__doc__, SECTIONS):
        print_table(section.__name__, SECTIONS[section], section())
