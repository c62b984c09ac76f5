"""A panel with every term of the extended model, and a tenth of its cells missing."""

from typing import NamedTuple

import numpy as np

from sktucker.datasets import make_tucker

SHAPE = 40, 30, 6
COEFFICIENTS = {"by sample": 0.7, "by time": 0.3, "by both": 0.2, "by cell": -0.4}


class Panel(NamedTuple):
    X: np.ndarray
    covariates: dict[str, np.ndarray]
    units: np.ndarray
    correlation: float


def simulate_panel(seed: int) -> Panel:
    """Simulate samples x times x variables, with a correlation between 0.2 and 0.9."""
    rng, (n_samples, n_times, n_variables) = np.random.default_rng(seed), SHAPE
    correlation = rng.uniform(0.2, 0.9)
    noise, by_time = rng.standard_normal(SHAPE), rng.standard_normal((1, n_times, 1))
    for series in noise, by_time:
        for t in range(1, n_times):
            series[:, t] = (
                correlation * series[:, t - 1] + (1 - correlation**2) ** 0.5 * series[:, t]
            )
    shapes = (n_samples, 1, 1), (n_times, 1), (n_samples, n_times, 1), SHAPE
    covariates = {
        name: 2 + rng.standard_normal(s) for name, s in zip(COEFFICIENTS, shapes, strict=True)
    }
    mean = make_tucker(SHAPE, (3, 3, 2), signal_sd=1.5, random_state=seed)[1]
    mean += rng.normal(0, 5, n_variables) + rng.standard_normal((n_samples, 1, 1)) + by_time / 2
    mean += sum(COEFFICIENTS[name] * covariate for name, covariate in covariates.items())
    logs = rng.normal(0, 2, n_variables)
    units = np.exp(logs - logs.mean())
    X = np.where(rng.random(SHAPE) < 0.1, np.nan, units * (mean + noise))
    return Panel(X, covariates, units, correlation)
