"""Hide a fifth of an array's cells, and predict them by our estimators and by hand.

The array is a long CSV, or one of TensorLy's: serology, il2, kinetic or pines. Each method by hand
is given its best setting, chosen on the hidden cells. SMURFF and MOFA run if smurff and mofapy2 are
installed. Needs the labels extra.
"""

import argparse
import warnings
from collections.abc import Callable
from importlib.util import find_spec
from time import perf_counter

import imputers
import numpy as np
import pandas as pd
import peers
import xarray as xr
from report import Rows, print_table
from scipy.stats import gmean
from tensorly import datasets

from sktucker import BayesianTucker, HOOITucker, ScaleFreeTucker, from_long
from sktucker.model_selection import suggest_model

BY_HAND = imputers.interpolation, imputers.ridge_effects, imputers.knn, imputers.iterative
PEERS = {"smurff": peers.smurff, "mofapy2": peers.mofa}
PARTS = "suggested", "defaults", "peers"


def read(options: argparse.Namespace) -> xr.DataArray:
    if options.array == "kinetic":
        data = datasets.load_kinetic()
        return xr.DataArray(np.where(data.missing_values_position, np.nan, data.tensor))
    own = {"serology": "covid19_serology", "il2": "IL2data", "pines": "indian_pines"}
    if options.array in own:
        return xr.DataArray(getattr(datasets, f"load_{own[options.array]}")().tensor.astype(float))
    more = {name: getattr(options, name) for name in ("absent", "aggregate", "network")}
    more = {name: value for name, value in more.items() if value is not None}
    X = from_long(pd.read_csv(options.array), options.axes, options.values, **more)
    for variable in options.log:
        X.loc[{options.variables: variable}] = np.log(X.loc[{options.variables: variable}])
    return X


class Task:
    """An array with cells hidden, though never all of a slice's."""

    def __init__(self, X: xr.DataArray, variables: str | None, seed: int) -> None:
        hidden = X.notnull() & (np.random.default_rng(seed).random(X.shape) < 0.2)
        for dim in X.dims:
            hidden &= (X.notnull() & ~hidden).any([other for other in X.dims if other != dim])
        self.training, self._truth = X.where(~hidden), X.where(hidden)
        self._within = [dim for dim in X.dims if dim != variables]
        self._mean, self._sd = self.training.mean(self._within), self.training.std(self._within)

    def error(self, fill: np.ndarray | xr.DataArray) -> float:
        """Return the RMSE over that of the mean, as a geometric mean over any variables."""
        ours, plain = (((self._truth - own) ** 2).mean(self._within) for own in (fill, self._mean))
        return float(gmean(np.sqrt(ours / plain).to_numpy().ravel()))

    def least_error(self, method: Callable[[np.ndarray], imputers.Fills]) -> float:
        """Run a method on the standardised array. Where it has no answer, it gets the mean."""
        scaled = (self.training - self._mean) / self._sd
        fills = (scaled.copy(data=np.nan_to_num(fill)) for fill in method(scaled.to_numpy()))
        return min((self.error(fill * self._sd + self._mean) for fill in fills), default=np.inf)


def compare(task: Task, parts: list[str], seed: int) -> Rows:
    errors = {method.__name__: task.least_error(method) for method in BY_HAND}
    best = min(errors.values())
    for package, method in PEERS.items():
        if "peers" in parts and find_spec(package):
            errors[method.__name__] = task.least_error(method)
    for name, error in errors.items():
        yield [name, error if error < np.inf else "too large", error / best, "", "", ""]
    if "suggested" in parts:
        began = perf_counter()
        model = suggest_model(task.training, random_state=seed)
        yield fitted_row(model, task, best, f"{perf_counter() - began:.1f} to suggest, ")
    for estimator in (HOOITucker, BayesianTucker, ScaleFreeTucker) if "defaults" in parts else ():
        yield fitted_row(estimator(random_state=seed), task, best)


def fitted_row(model: HOOITucker, task: Task, best: float, before: str = "") -> list[object]:
    began = perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.fit(task.training)
    seconds = f"{before}{perf_counter() - began:.1f}"
    error, median = (task.error(model.reconstruct(statistic=own)) for own in ("mean", "median"))
    text = f"{error:.3g}" + (f" (median {median:.3g})" if median != error else "")
    kinds = ", ".join(sorted({warning.category.__name__ for warning in caught}))
    return [" ".join(repr(model).split()), text, f"{error / best:.3f}", model.rank_, seconds, kinds]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("array")
    parser.add_argument("--axes", nargs="+")
    parser.add_argument("--values")
    parser.add_argument("--absent", type=float)
    parser.add_argument("--aggregate")
    parser.add_argument("--network", nargs=2)
    parser.add_argument("--variables", help="the axis whose slices have different units")
    parser.add_argument("--log", nargs="+", default=[], help="variables to take the log of")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    array = read(arguments)
    header = ["method", "RMSE / the mean's", "/ the best by hand", "rank_", "seconds", "warnings"]
    rows = compare(
        Task(array, arguments.variables, arguments.seed), arguments.parts, arguments.seed
    )
    print_table(str(dict(array.sizes)), header, rows)
