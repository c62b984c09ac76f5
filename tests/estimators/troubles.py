"""One low-rank array, and the ways in which real ones depart from it."""

import numpy as np
from scipy.signal import lfilter

from sktucker.datasets import make_tucker

RANK = 3, 2, 2
CLEAN, MEAN = make_tucker((40, 30, 8), RANK, signal_sd=1.5, random_state=0)
NOISE = CLEAN - MEAN
_SHOCKS = np.random.default_rng(0).normal(size=(40, 130, 8))
SERIAL_NOISE = lfilter([0.6], [1, -0.8], _SHOCKS, axis=1)[:, 100:]

TROUBLES = {
    "units": CLEAN * np.logspace(0, 2, 8),
    "one large unit": CLEAN * np.r_[50, np.ones(7)],
    "one noisy variable": MEAN + NOISE * np.r_[10, np.ones(7)],
    "noisy samples": MEAN + NOISE * np.logspace(-0.5, 1, 40)[:, None, None],
    "serial": MEAN + SERIAL_NOISE,
    "zeros": np.maximum(CLEAN - 2, 0).round(),
    "outliers": CLEAN + 30 * _SHOCKS[:, 30:60] * (_SHOCKS[:, 60:90] > 2),
    "skew": np.exp(CLEAN),
    "effects": CLEAN + 5 + 2 * (_SHOCKS[:, :1, :1] + _SHOCKS[:1, :30, 1:2] + _SHOCKS[1:2, :1]),
}


def short_panel(n_times):
    """Many series of a few times each, which share nothing and change little."""
    shocks = np.random.default_rng(0).normal(size=(60, n_times, 12))
    shocks[:, 1:] *= 0.2
    return shocks.cumsum(axis=1)


def hide(X, share=0.2, seed=0):
    return np.where(np.random.default_rng(seed).random(X.shape) < share, np.nan, X)
