"""Reproduce the paper's tables 1 and 2 and its figure of eigenvalue differences.

Usage: python benchmarks/paper.py [--quick] [--figure FILE]    (needs the plot extra)
"""

import argparse
import warnings
from itertools import product

import matplotlib.pyplot as plt
import numpy as np
from joblib import Parallel, delayed
from report import Rows, print_table
from sklearn.exceptions import ConvergenceWarning

from sktucker import BayesianTucker, HOOITucker
from sktucker.datasets import make_tucker
from sktucker.metrics import relative_squared_error

CONDITIONS = list(product([(6, 5, 4), (30, 25, 20)], [1000, 2000]))
# Hoff, "Equivariant and scale-free Tucker decomposition models", by multiple of the true rank.
PUBLISHED = {
    (1, "least squares"): [0.195, 0.088, 0.848, 0.379],
    (1, "homoscedastic"): [0.165, 0.082, 0.485, 0.280],
    (1, "heteroscedastic"): [0.165, 0.082, 0.489, 0.281],
    (2, "least squares"): [0.855, 0.404, 4.840, 2.420],
    (2, "homoscedastic"): [0.260, 0.141, 1.364, 0.840],
    (2, "heteroscedastic"): [0.166, 0.082, 0.495, 0.284],
}
FITS = [*PUBLISHED, (1, "adaptive"), (2, "adaptive"), ("auto", "heteroscedastic")]


def spectrum(array: np.ndarray) -> np.ndarray:
    squares = np.linalg.svd(array.reshape(len(array), -1), compute_uv=False) ** 2
    return squares / squares.sum()


def run(true_rank: tuple[int, ...], psi: int, seed: int, n_sweeps: int) -> dict:
    """Return each fit's error and eigenvalue differences on one simulated array."""
    warnings.simplefilter("ignore", ConvergenceWarning)
    X, mean = make_tucker((60, 50, 40), true_rank, psi=psi, random_state=seed)
    results = {}
    for multiple, method in FITS:
        rank = multiple if multiple == "auto" else [multiple * r for r in true_rank]
        model = HOOITucker(rank)
        if method != "least squares":
            length = {"n_draws": n_sweeps, "n_warmup": n_sweeps // 2, "n_chains": 1}
            model = BayesianTucker(rank, prior=method, random_state=seed, **length)
        estimate = model.fit(X).mean_array_
        results[multiple, method] = {
            "error": relative_squared_error(mean, estimate),
            "difference": (spectrum(estimate) - spectrum(mean))[: 2 * true_rank[0]],
        }
    return results


def biases(results: list[list[dict]]) -> Rows:
    for method in "homoscedastic", "heteroscedastic", "adaptive":
        means = (
            np.mean([own[1, method]["difference"] for own in runs], axis=0) for runs in results
        )
        yield [method, *(1e3 * np.sqrt(np.mean(mean[: len(mean) // 2] ** 2)) for mean in means)]


def draw(results: list[list[dict]], path: str) -> None:
    figure, axes = plt.subplots(2, 2, figsize=(9, 6), sharey="row", layout="constrained")
    for ax, (rank, psi), runs in zip(axes.flat, CONDITIONS, results, strict=True):
        for method, colour in (("homoscedastic", "0.65"), ("heteroscedastic", "black")):
            curves = np.array([result[2, method]["difference"] for result in runs])
            lines = ax.plot(np.arange(curves.shape[1]) + 1, curves.T, color=colour, linewidth=0.7)
            lines[0].set_label(method)
        ax.set(title=f"true rank {rank}, psi = {psi}", xlabel="eigenvalue of mode 0")
    for ax in axes[:, 0]:
        ax.set_ylabel("estimated minus true")
    axes[0, 1].legend()
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="2 arrays a condition, short chains")
    parser.add_argument("--figure", default="eigenvalue_differences.png")
    options = parser.parse_args()
    n_arrays, n_sweeps = (2, 100) if options.quick else (10, 1000)
    # Every array has its own seed.
    flat = Parallel(n_jobs=-1)(
        delayed(run)(*CONDITIONS[seed // n_arrays], seed, n_sweeps) for seed in range(4 * n_arrays)
    )
    results = [flat[start : start + n_arrays] for start in range(0, len(flat), n_arrays)]
    rows = []
    for fit in FITS:
        errors = np.array([[result[fit]["error"] for result in runs] for runs in results])
        means, spreads = errors.mean(axis=1), errors.std(axis=1, ddof=1) / np.sqrt(n_arrays)
        cells = [f"{mean:.3f} ± {spread:.3f}" for mean, spread in zip(means, spreads, strict=True)]
        for column, published in enumerate(PUBLISHED.get(fit, [])):
            far = abs(means[column] - published) > max(0.15 * published, 3 * spreads[column])
            cells[column] += f" ({published:.3f}){' †' * int(far)}"
        rows.append([{1: "true", 2: "doubled"}.get(fit[0], fit[0]), fit[1], *cells])
    title = (
        "Relative squared error ± its standard error (the paper's). "
        "†: more than both 15 % and three standard errors apart."
    )
    print_table(title, ["rank", "estimator", *(f"{r}, psi {psi}" for r, psi in CONDITIONS)], rows)
    title = (
        "At the true rank: the root mean square of mode 0's mean eigenvalue differences, x 1,000."
    )
    print_table(title, ["prior", *(f"{r}, psi {psi}" for r, psi in CONDITIONS)], biases(results))
    draw(results, options.figure)


if __name__ == "__main__":
    main()
