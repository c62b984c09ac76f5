"""Compare the three estimators, at their defaults, on the hidden cells of a long CSV.

The last of the axes holds the variables. Needs the labels extra.
"""

import argparse
import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr
from report import print_table

from sktucker import BayesianTucker, HOOITucker, ScaleFreeTucker, from_long
from sktucker.metrics import kendall_tau_by_variable


def compare(X: xr.DataArray, n_splits: int) -> Iterator[list[object]]:
    """Hide a fifth of the cells. Errors are in units of each variable's standard deviation."""
    units = X.std(X.dims[:-1])
    for estimator in (HOOITucker, BayesianTucker, ScaleFreeTucker):
        results, n_warned = [], 0
        for seed in range(n_splits):
            hidden = np.random.default_rng(seed).random(X.shape) < 0.2
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                model = estimator(random_state=seed).fit(X.where(~hidden))
            truth = X.where(hidden)
            errors = (truth - model.reconstruct()) / units
            tau = np.nanmean(kendall_tau_by_variable(truth, model.mean_array_))
            results.append([tau, abs(errors).mean(), np.sqrt((errors**2).mean())])
            n_warned += bool(caught)
        yield [estimator.__name__, *np.mean(results, axis=0), f"{n_warned} of {n_splits}"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("csv")
    parser.add_argument("--axes", nargs="+", required=True)
    parser.add_argument("--values", required=True)
    parser.add_argument("--network", nargs=2)
    parser.add_argument("--splits", type=int, default=3)
    options = parser.parse_args()
    array = from_long(
        pd.read_csv(options.csv), options.axes, options.values, network=options.network
    )
    header = ["estimator", "Kendall's tau", "absolute error", "root mean square error", "warned"]
    print_table(str(dict(array.sizes)), header, compare(array, options.splits))
