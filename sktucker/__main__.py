"""Compile every loop now, so that no fit has to wait for that. It suits the build of an image."""

import argparse
import sys
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from joblib import Parallel, cpu_count, delayed
from scipy.sparse import coo_array

from sktucker._compiled.code_cache import cache_folder
from sktucker._estimators.bayesian import BayesianTucker
from sktucker._estimators.hooi import HOOITucker
from sktucker._estimators.scale_free import ScaleFreeTucker
from sktucker.datasets import make_tucker

_SHORT: dict[str, Any] = {"n_draws": 8, "n_warmup": 8, "random_state": 0}


def _normal_fits() -> Iterator[tuple[Any, Any, Any]]:
    """Yield estimators, arrays and covariates that between them call every compiled loop."""
    small = make_tucker((12, 8, 6), 2, signal_sd=2, random_state=0)[0]
    gappy = np.where(np.random.default_rng(0).random(small.shape) < 0.2, np.nan, small)
    gappy[:, -1] = gappy[0, 1:] = gappy[2:, 3] = np.nan
    large = make_tucker((110, 100, 100), 2, signal_sd=1, random_state=0)[0]
    for array in small, gappy, large, large.astype(np.float32):
        yield BayesianTucker(2, prior="adaptive", **_SHORT), array, None
    for noise_modes in [2, 0], [1], [0, 1]:
        terms: dict[str, Any] = {
            "effects": [0, 1, (0, 2)],
            "noise_modes": noise_modes,
            "serial_mode": 1,
        }
        yield BayesianTucker(2, **terms, **_SHORT), gappy, {"x": np.cos(np.nan_to_num(small))}
    yield (
        BayesianTucker(2, effects="main", noise_modes=[2], sampler="rowwise", **_SHORT),
        gappy,
        None,
    )
    for estimator in HOOITucker(2), HOOITucker(2, effects="main"), BayesianTucker(2, **_SHORT):
        yield estimator, coo_array(np.where(large > 3, large, 0.0).reshape(1100, -1)), None


def _ordinal_fits() -> Iterator[tuple[Any, Any, Any]]:
    for levels in None, (0.8, 0.15, 0.05):
        array = make_tucker((12, 8, 6), 2, signal_sd=2, levels=levels, random_state=0)[0]
        array[0, :2] = np.nan
        for terms in {}, {"effects": "main"}, {"serial_mode": 1}, {"sampler": "rowwise"}:
            yield ScaleFreeTucker(2, **terms, **_SHORT), array, None
    for covariates in None, {"x": np.cos(np.arange(array.size)).reshape(array.shape)}:
        yield ScaleFreeTucker(2, effects="main", sampler="hamiltonian", **_SHORT), array, covariates


def _run(is_ordinal: bool) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for estimator, array, covariates in _ordinal_fits() if is_ordinal else _normal_fits():
            options = {} if covariates is None else {"covariates": covariates}
            estimator.fit(array, **options).score(array, **options)
            if getattr(estimator, "serial_mode", None):
                estimator.sample_posterior(1, of="data")


def main() -> None:
    """Run the command line."""
    parser = argparse.ArgumentParser("python -m sktucker")
    parser.add_subparsers(required=True, dest="command").add_parser("compile", help=__doc__)
    parser.parse_args()
    if (folder := cache_folder()) is None:
        sys.exit(
            "There is no folder to keep compiled code in. Set NUMBA_CACHE_DIR to a writable one."
        )
    print("Compiling, which takes a minute or two.", flush=True)
    Parallel(min(cpu_count(), 2))(delayed(_run)(is_ordinal) for is_ordinal in (False, True))
    print(f"The compiled code is in {folder}")


if __name__ == "__main__":
    main()
