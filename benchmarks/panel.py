"""Predict hidden cells of a long CSV with a time axis, against linear interpolation.

BayesianTucker runs with effects="main", the given noise modes and serial noise, at the automatic
rank. The first noise mode holds the variables. Needs the labels extra.
"""

import argparse
import warnings

import imputers
import numpy as np
import pandas as pd
import xarray as xr
from report import Rows, print_table
from scipy.stats import gmean

from sktucker import BayesianTucker, from_long


def hidden_cells(X: xr.DataArray, time: str, pattern: str) -> xr.DataArray:
    rng = np.random.default_rng(0)
    if pattern == "cells":
        return X.copy(data=rng.random(X.shape) < 0.2)
    if pattern == "series":
        series = X.isel({time: 0}, drop=True)
        return series.copy(data=rng.random(series.shape) < 0.4)
    return X[time] >= X[time][-3]


def interpolated(X: xr.DataArray, time: str) -> xr.DataArray:
    axis = X.get_axis_num(time)
    return X.copy(data=np.apply_along_axis(imputers.interpolated, axis, X.to_numpy()))


def compare(X: xr.DataArray, options: argparse.Namespace) -> Rows:
    others = [dim for dim in X.dims if dim != options.noise_modes[0]]
    for pattern in options.hide:
        hidden = hidden_cells(X, options.time, pattern)
        training, truth = X.where(~hidden), X.where(hidden)
        kept = training.dropna(X.dims[0], how="all")
        terms = {"effects": "main", "noise_modes": options.noise_modes, "serial_mode": options.time}
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            model = BayesianTucker(n_jobs=2, random_state=0, **terms).fit(kept)
        ours, low, high = (
            kept.copy(data=a) for a in (model.reconstruct(), *model.predictive_interval())
        )
        covered = ((low <= truth) & (truth <= high)).where(truth.notnull())
        theirs, ratio = interpolated(training, options.time) - truth, "none to interpolate from"
        if theirs.count():
            errors = [(e.where(theirs.notnull()) ** 2).mean(others) for e in (ours - truth, theirs)]
            ratio = gmean(np.sqrt(errors[0] / errors[1]))
        cover = float(covered.mean()), float(covered.mean(others).min())
        yield [
            pattern,
            ratio,
            *cover,
            model.rank_,
            model.serial_correlation_,
            "yes" if caught else "no",
        ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("csv")
    parser.add_argument("--axes", nargs="+", required=True)
    parser.add_argument("--values", required=True)
    parser.add_argument("--time", required=True)
    parser.add_argument("--noise-modes", nargs="+", required=True)
    parser.add_argument("--log", nargs="+", default=[], help="variables to take the log of")
    parser.add_argument(
        "--hide",
        nargs="+",
        default=["cells"],
        choices=["cells", "series", "future"],
        help="a fifth of the cells, 40 %% of whole series, or the last three times",
    )
    arguments = parser.parse_args()
    array = from_long(pd.read_csv(arguments.csv), arguments.axes, arguments.values)
    for variable in arguments.log:
        array.loc[{arguments.noise_modes[0]: variable}] = np.log(
            array.loc[{arguments.noise_modes[0]: variable}]
        )
    header = [
        "hidden",
        "RMSE / interpolation's",
        "90 % cover",
        "worst variable's",
        "rank_",
        "correlation",
        "warns",
    ]
    print_table(str(dict(array.sizes)), header, compare(array, arguments))
