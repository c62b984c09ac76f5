"""A small labelled panel with every term of the extended model."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from sktucker.datasets import make_tucker

SHAPE = 30, 25, 4
COEFFICIENTS = {"age": 0.8, "dose": -0.5}
UNITS = np.array([0.01, 1.0, 4.0, 25.0])


class Panel(NamedTuple):
    X: xr.DataArray
    gappy: xr.DataArray
    covariates: xr.Dataset
    # Each unit's effect, with that of its age.
    by_unit: np.ndarray

    def stacked(self):
        return (
            self.covariates.to_dataarray()
            .broadcast_like(self.X)
            .transpose(*self.X.dims, ...)
            .values
        )


def make_panel(correlation=0.7):
    rng = np.random.default_rng(0)
    noise = rng.standard_normal(SHAPE)
    for t in range(1, SHAPE[1]):
        noise[:, t] = correlation * noise[:, t - 1] + (1 - correlation**2) ** 0.5 * noise[:, t]
    age, dose = 50 + 2 * rng.standard_normal(SHAPE[0]), rng.standard_normal(SHAPE)
    by_unit = rng.standard_normal(SHAPE[0]) + COEFFICIENTS["age"] * age
    mean = make_tucker(SHAPE, 2, signal_sd=1.5, random_state=0)[1] + COEFFICIENTS["dose"] * dose
    mean += by_unit[:, None, None] + np.sin(np.arange(SHAPE[1]) / 3)[:, None] + [3, -8, 0, 5]
    coords = {
        "unit": [f"u{i}" for i in range(SHAPE[0])],
        "time": range(SHAPE[1]),
        "item": list("abcd"),
    }
    X = xr.DataArray(UNITS * (mean + noise), coords)
    covariates = xr.Dataset({"age": ("unit", age), "dose": (X.dims, dose)}, coords)
    return Panel(X, X.where(rng.random(SHAPE) > 0.15), covariates, by_unit)
