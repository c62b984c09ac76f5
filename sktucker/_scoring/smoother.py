"""Series of AR(1) noise with unit variance, each cell seen through further noise of its own."""

from math import log
from typing import NamedTuple

import numpy as np

from sktucker._compiled.kernels import kernel
from sktucker._tensor.products import Array


class Smoothed(NamedTuple):
    """For series y with covariance K over their seen cells."""

    # K^-1 y, and the AR(1) noise's expectation at every cell.
    solved: Array
    noise: Array
    # The diagonal of K^-1, and each sample's log |K|.
    diagonal: Array
    log_det: Array


def smooth(series: Array, variances: Array, links: Array) -> Smoothed:
    """Run Kalman's filter and smoother on (samples, arrays, fibres, times).

    ``variances`` has no axis of arrays. It is 0 for a cell seen exactly, and infinite for one
    not seen. Either input may have one sample for all.
    """
    n_samples = max(len(series), len(variances))
    solved, noise = np.empty((2, n_samples, *series.shape[1:]))
    result = Smoothed(solved, noise, np.empty((n_samples, *series.shape[2:])), np.zeros(n_samples))
    _smooth(
        np.array(series, order="C"), np.array(variances, order="C"), np.append(links, 0.0), *result
    )
    return result


@kernel
def _smooth(
    series: Array,
    variances: Array,
    links: Array,
    solved: Array,
    noise: Array,
    diagonal: Array,
    log_det: Array,
) -> None:
    length = series.shape[3]
    spreads, inverses, gains = np.empty(length), np.empty(length), np.empty(length)
    for i in range(len(solved)):
        for fibre in range(series.shape[2]):
            spread, own = 1.0, variances[i % len(variances), fibre]
            for t in range(length):
                spreads[t], inverses[t] = spread, 1 / (spread + own[t])
                gains[t] = links[t + 1] * spread * inverses[t]
                log_det[i] -= log(inverses[t]) if inverses[t] > 0 else 0.0
                spread = 1 - links[t + 1] ** 2 + links[t + 1] * spread * (links[t + 1] - gains[t])
            information = 0.0
            for t in range(length - 1, -1, -1):
                diagonal[i, fibre, t] = inverses[t] + gains[t] ** 2 * information
                information = inverses[t] + (links[t + 1] - gains[t]) ** 2 * information
            for k in range(series.shape[1]):
                y, u, expected = (
                    series[i % len(series), k, fibre],
                    solved[i, k, fibre],
                    noise[i, k, fibre],
                )
                ahead = natural = 0.0
                for t in range(length):
                    expected[t], u[t] = ahead, y[t] - ahead
                    ahead = links[t + 1] * ahead + gains[t] * u[t]
                for t in range(length - 1, -1, -1):
                    u[t] = inverses[t] * u[t] - gains[t] * natural
                    natural = u[t] + links[t + 1] * natural
                    expected[t] += spreads[t] * natural
