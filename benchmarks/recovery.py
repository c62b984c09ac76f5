"""How well ranks, means and intervals are recovered on simulated arrays, at default settings.

Usage: python benchmarks/recovery.py [section ...]
"""

import warnings
from collections.abc import Callable
from functools import partial
from itertools import product
from statistics import NormalDist
from typing import Any

import numpy as np
from joblib import Parallel, delayed
from report import Rows, chosen_sections, print_table
from simulated_panel import COEFFICIENTS, simulate_panel
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV

from sktucker import BayesianTucker, HOOITucker, ScaleFreeTucker
from sktucker.datasets import make_tucker
from sktucker.metrics import relative_squared_error
from sktucker.model_selection import smallest_rank

# The fractions of cells that are missing in the training samples, and in the new ones.
MISSING = (0.1, 0.1), (0.1, 0.5), (0.1, 0.9), (0.5, 0.5), (0.9, 0.9)


def over_seeds(trial: Callable[[int], Any], n_seeds: int) -> np.ndarray:
    return np.array(Parallel(-1)(delayed(quietly)(trial, seed) for seed in range(n_seeds)))


def quietly(trial: Callable[[int], Any], seed: int) -> Any:
    warnings.simplefilter("ignore", ConvergenceWarning)
    return trial(seed)


def span(values: np.ndarray) -> str:
    return f"{values.min():.2f} to {values.max():.2f}, median {np.median(values):.2f}"


def searched_rank(estimator: Any, seed: int) -> list[bool]:
    """Tell whether the best score, and then `smallest_rank`, is right, and has every component."""
    levels = 5 if estimator is ScaleFreeTucker else None
    X, mean = make_tucker((80, 15, 12), (4, 3, 2), psi=2500, levels=levels, random_state=seed)
    grid = list(product((3, 4, 5), (2, 3, 4), (1, 2, 3)))
    short = {} if estimator is HOOITucker else {"n_draws": 200, "n_warmup": 200, "n_chains": 1}
    search = GridSearchCV(estimator(random_state=seed, **short), {"rank": grid}, refit=False).fit(X)
    picks = search.best_params_["rank"], grid[smallest_rank(search.cv_results_)]
    variances = np.linalg.svd(mean.reshape(len(mean), -1), compute_uv=False) ** 2 / len(mean)
    right = (4, 3, 2), (np.count_nonzero(variances > 1), 3, 2)
    return [picks[0] in right, picks[1] in right, picks[1] == right[0]]


def grid_search() -> Rows:
    for estimator in HOOITucker, BayesianTucker, ScaleFreeTucker:
        yield [estimator.__name__, *over_seeds(partial(searched_rank, estimator), 10).sum(axis=0)]


def scores_cover(
    estimator: Any, levels: int | None, missing: tuple[float, float], seed: int
) -> float:
    """Fit 300 samples, and score 300 more. The true scores are taken along the fit's loadings."""
    X, mean = make_tucker((600, 12, 10), 3, signal_sd=1, levels=levels, random_state=seed)
    X = np.where(
        np.random.default_rng(seed).random(X.shape) < np.repeat(missing, 300)[:, None, None],
        np.nan,
        X,
    )
    model = estimator(3, n_draws="auto", target_ess=100, random_state=seed).fit(X[:300])
    true = np.linalg.lstsq(model.components_.T, mean[300:].reshape(300, -1).T)[0].T
    errors = (model.transform(X[300:]) - true) / model.transform_std(X[300:])
    return float(np.mean(np.abs(errors) < NormalDist().inv_cdf(0.95)))


def scores() -> Rows:
    for case in (BayesianTucker, None), (ScaleFreeTucker, 5):
        covers = (over_seeds(partial(scores_cover, *case, own), 6) for own in MISSING)
        yield [case[0].__name__, *map(span, covers)]


def automatic_fit(rank: tuple[int, ...], psi: int, seed: int) -> list[float]:
    X, mean = make_tucker(rank=rank, psi=psi, random_state=seed)
    fits = [BayesianTucker(given, random_state=seed).fit(X) for given in ("auto", rank)]
    errors = [relative_squared_error(mean, fit.mean_array_) for fit in fits]
    return [
        HOOITucker().fit(X).rank_ == rank,
        fits[0].effective_rank_ == rank,
        errors[0] / errors[1],
    ]


def automatic_rank() -> Rows:
    for (rank, n_seeds), psi in product([((6, 5, 4), 10), ((30, 25, 20), 4)], [1000, 2000]):
        least_squares, bayesian, ratios = over_seeds(partial(automatic_fit, rank, psi), n_seeds).T
        exact = (f"{hits.sum():.0f} of {n_seeds}" for hits in (least_squares, bayesian))
        yield [f"{rank}, psi {psi}", *exact, span(ratios)]


def scale_free_fit(design: dict[str, Any], levels: Any, seed: int) -> list[float]:
    """Return the error relative to seeing the latent array, the slope, and the cover."""
    latent, mean = make_tucker(**design, random_state=seed)
    X = make_tucker(**design, levels=levels, random_state=seed)[0] if levels else np.exp(latent)
    model = ScaleFreeTucker(design["rank"], random_state=seed).fit(X)
    oracle = BayesianTucker(design["rank"], random_state=seed).fit(latent)
    truth, ours, best = (
        array - array.mean(axis=tuple(range(X.ndim - 1)))
        for array in (mean, model.mean_array_, oracle.mean_array_)
    )
    low, high = model.credible_interval(0.9)
    return [
        relative_squared_error(truth, ours) / relative_squared_error(truth, best),
        (ours * truth).sum() / (truth**2).sum(),
        (np.abs(ours - truth) <= (high - low) / 2).mean(),
    ]


def scale_free() -> Rows:
    dense = {"shape": (60, 50, 6), "rank": (4, 4, 3), "signal_sd": 3}
    sparse = {"shape": (30, 30, 20, 6), "rank": (3, 3, 2, 2), "signal_sd": 1.5}
    for name, design, levels in [
        ("60x50x6, exp(Z)", dense, None),
        ("60x50x6, five levels", dense, 5),
        ("30x30x20x6, 98 % zeros", sparse, (0.98, 0.01, 0.006, 0.004)),
    ]:
        yield [name, *map(span, over_seeds(partial(scale_free_fit, design, levels), 10).T)]


def terms_fit(estimator: Any, seed: int) -> list[float]:
    """Return the coefficients' cover, the correlation's and the scales' errors, and any warning."""
    panel = simulate_panel(seed)
    options = {"noise_modes": [2]} if estimator is BayesianTucker else {}
    model = estimator(effects="main", serial_mode=1, random_state=seed, **options)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.fit(panel.X, covariates=panel.covariates)
    errors = [
        (model.coef_[name] - true) / model.coef_std_[name] for name, true in COEFFICIENTS.items()
    ]
    scales = np.abs(model.noise_scales_[2] / panel.units - 1).max() if options else np.nan
    correlation = abs(model.serial_correlation_ - panel.correlation)
    return [np.mean(np.abs(errors) < NormalDist().inv_cdf(0.95)), correlation, scales, len(caught)]


def terms() -> Rows:
    for estimator in BayesianTucker, ScaleFreeTucker:
        cover, correlation, scales, warned = over_seeds(partial(terms_fit, estimator), 20).T
        yield [
            estimator.__name__,
            cover.mean(),
            correlation.max(),
            scales.max(),
            np.count_nonzero(warned),
        ]


def loadings_cover(estimator: Any, levels: int | None, seed: int) -> float:
    """Fit three components, each with half the size of the last, and no level."""
    rng = np.random.default_rng(seed)
    truth = [np.linalg.qr(rng.normal(size=(n, 3)))[0] for n in (40, 30, 12)]
    X = np.einsum("r,ir,jr,kr->ijk", [120, 60, 30], *truth) + rng.normal(size=(40, 30, 12))
    if levels:
        X = np.digitize(X, np.quantile(X, np.arange(1, levels) / levels))
    model, hits = estimator(random_state=seed).fit(X), []
    for factor, sd, true in zip(model.factors_, model.factors_std_, truth, strict=True):
        errors = factor[:, :3] - true * np.sign((factor[:, :3] * true).sum(axis=0))
        hits.append(np.abs(errors) < NormalDist().inv_cdf(0.95) * sd[:, :3])
    return float(np.concatenate(hits).mean())


def calibration_gap(estimator: Any, levels: int | None, seed: int) -> float:
    X = make_tucker((60, 50, 20), 3, signal_sd=2, levels=levels, random_state=seed)[0]
    hidden, threshold = np.random.default_rng(seed).random(X.shape) < 0.4, np.quantile(X, 0.7)
    model = estimator(random_state=seed).fit(np.where(hidden, np.nan, X))
    chances = model.exceedance(threshold)[hidden]
    eighths = np.minimum(8 * chances, 7).astype(int)
    gaps = np.bincount(eighths, (X[hidden] > threshold) - chances) / np.bincount(eighths)
    return float(np.abs(gaps).max())


def reading() -> Rows:
    for case in (BayesianTucker, None), (ScaleFreeTucker, 5):
        cover, gaps = (
            over_seeds(partial(own, *case), 10) for own in (loadings_cover, calibration_gap)
        )
        yield [case[0].__name__, span(cover), gaps.max()]


SECTIONS = {
    reading: ["10 arrays", "loadings' 90 % cover", "exceedance's worst gap in an eighth"],
    terms: [
        "20 panels",
        "coefficients' 90 % cover",
        "worst correlation error",
        "worst scale error",
        "warned",
    ],
    grid_search: [
        "of 10 arrays",
        "best score right",
        "smallest_rank right",
        "and with every component",
    ],
    scores: [
        "scores' 90 % cover, 6 arrays",
        *(f"{old:.0%}, then {new:.0%} missing" for old, new in MISSING),
    ],
    automatic_rank: ["true rank", "HOOITucker().rank_", "effective_rank_", "error / true rank's"],
    scale_free: ["10 arrays of", "error / that given Z", "slope on the truth", "90 % cover"],
}

if __name__ == "__main__":
    for section in chosen_sections(__doc__, SECTIONS):
        print_table(section.__name__, SECTIONS[section], section())
