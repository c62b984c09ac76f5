"""Speed and memory, as ratios to the peers, the baseline and the machine within one run.

Usage: python benchmarks/speed.py [section ...]    (needs the bench extra, and 4 GB of memory)
"""

import os
import warnings

import numpy as np
import pyttb
import tensorly as tl
from report import chosen_sections, print_table
from sklearn.exceptions import ConvergenceWarning
from speed_least_squares import least_squares
from speed_new_samples import new_samples, rank_search
from speed_samplers import bayesian, scale_free, terms
from speed_scaling import growth, memory, parallel, whole_fit
from speed_start_up import start_up
from threadpoolctl import threadpool_limits
from timing import ONE_CHAIN, simulate

from sktucker import BayesianTucker, ScaleFreeTucker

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
    terms: ["a draw", "ms, every term", "ms, none", "ratio"],
    whole_fit: ['200^3 at 10, n_draws="auto"', "s", "s, TensorLy's point fit", "ratio"],
    parallel: ["fit", "s, n_jobs=1", "s, n_jobs=2", "speed-up"],
    memory: ["300^3 at 10, peak above the input / input", "10 draws", "40 draws"],
    growth: ["rank 10", "ms a draw, 180^3", "ms a draw, 388^3", "ratio"],
    new_samples: [
        "100,000 samples of 6x11",
        "time / FactorAnalysis",
        "time / that of 10,000",
        "peak MB",
    ],
    rank_search: ["run length", "s", "time / FactorAnalysis", "largest change of a score"],
    start_up: ["import and a small fit", "s, first", "s, later"],
}


def main() -> None:
    sections = chosen_sections(__doc__, SECTIONS)
    warnings.simplefilter("ignore", ConvergenceWarning)
    versions = ", ".join(f"{m.__name__} {m.__version__}" for m in (np, tl, pyttb))
    print(f"{os.cpu_count()} cores, {versions}")
    for estimator, levels in (BayesianTucker, None), (ScaleFreeTucker, 2):
        # Compile, and load the kernels, before anything is timed.
        estimator(2, n_draws=9, **ONE_CHAIN).fit(simulate((9, 8, 7), 2, levels=levels))
    for section in sections:
        # Draws are compared on one thread, and whole fits at every library's default.
        is_whole = section in (least_squares, whole_fit, new_samples, rank_search)
        with threadpool_limits(None if is_whole else 1):
            print_table(section.__name__, SECTIONS[section], section())


if __name__ == "__main__":
    main()
