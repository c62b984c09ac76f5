"""Real sparse arrays from a long CSV, with their empty cells integrated out or filled in.

events: ScaleFreeTucker at rank 4, with absent cells 0. The first two axes are a network, and the
third holds the variables. ratings: a fifth of a matrix's cells is hidden, and predicted with
effects="main" and by ridge regression on the same effects. Needs the labels extra.
"""

import argparse
import warnings
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr
from report import Rows, print_table
from sklearn.base import clone
from sklearn.linear_model import RidgeCV
from sklearn.preprocessing import OneHotEncoder
from timing import timed

from sktucker import BayesianTucker, ScaleFreeTucker, from_long


def events(X: xr.DataArray, seeds: range) -> Rows:
    for seed in seeds:
        for name in "hamiltonian", "gibbs":
            model = ScaleFreeTucker(4, variable_mode=2, sampler=name, random_state=seed)
            clone(model).set_params(n_draws=1, n_warmup=1).fit(X)
            seconds = timed(partial(model.fit, X), 1)[0]
            ess, r_hat = model.ess_["mean_square"], model.r_hat_
            cells = np.median(model.ess_["mean_cells"]), r_hat["mean_cells"].max()
            yield [seed, name, seconds, ess, r_hat["mean_square"], *cells, ess / seconds]


def ratings(X: xr.DataArray, seeds: range) -> Rows:
    cells = np.argwhere(X.notnull().to_numpy())
    values, design = X.to_numpy()[*cells.T], OneHotEncoder().fit_transform(cells).toarray()
    for seed in seeds:
        hidden = np.random.default_rng(seed).random(len(cells)) < 0.2
        for slices in cells.T:
            hidden &= np.isin(slices, slices[~hidden])
        training, wanted, truth = X.to_numpy().copy(), tuple(cells[hidden].T), values[hidden]
        training[wanted] = np.nan
        ridge = RidgeCV(np.logspace(-1, 2, 25)).fit(design[~hidden], values[~hidden])
        ridge_error = np.linalg.norm(ridge.predict(design[hidden]) - truth)
        for name in "rowwise", "gibbs":
            model = BayesianTucker(effects="main", sampler=name, random_state=seed).fit(training)
            low, high = model.predictive_interval(cells=wanted)
            error = np.linalg.norm(model.reconstruct(cells=wanted) - truth) / ridge_error
            noise = model.noise_variance_, model.r_hat_["noise_variance"]
            cover = np.mean((low <= truth) & (truth <= high))
            yield [seed, name, model.rank_, *noise, f"{error:.4f}", cover]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kind", choices=["events", "ratings"])
    parser.add_argument("csv")
    parser.add_argument("--axes", nargs="+", required=True)
    parser.add_argument("--values", required=True)
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    read = partial(from_long, pd.read_csv(options.csv), options.axes, options.values)
    if options.kind == "events":
        header = ["s", "scale: ESS", "R-hat", "cells: median ESS", "worst R-hat", "scale: ESS / s"]
        rows = events(read(absent=0, network=options.axes[:2]), range(options.seeds))
    else:
        header = ["rank_", "noise variance", "R-hat", "RMSE / ridge's", "90 % cover"]
        rows = ratings(read(aggregate="mean"), range(options.seeds))
    print_table(options.kind, ["seed", "empty cells", *header], rows)
