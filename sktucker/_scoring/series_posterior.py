"""The posterior of samples that are standard normal unknowns times loadings, plus AR(1) noise.

Arrays are (samples, fibres, times), and loadings (1 or samples, unknowns, fibres, times).
"""

from math import log, pi
from typing import NamedTuple

import numpy as np

from sktucker._scoring.ordinal import interval_terms
from sktucker._scoring.smoother import Smoothed, smooth
from sktucker._tensor.products import Array

# Expectation propagation: its most rounds, its damping, and the change at which a sample stops.
_MAX_ROUNDS, _DAMPING, _SETTLED = 60, 0.7, 1e-5
# The fraction of a cell's variance that its interval takes away is kept within these.
_LEAST_GAIN, _MOST_GAIN = 1e-6, 1 - 1e-8


class Posterior(NamedTuple):
    """Each sample's expected unknowns, their standard deviations, and its log density."""

    unknowns: Array
    sds: Array
    log_density: Array
    # The loadings' part of every cell, and the noise's expectation there.
    signal: Array
    noise: Array
    # The values that the cells were seen as, and their variances.
    seen: Array
    variances: Array


def normal_posterior(values: Array, loadings: Array, links: Array) -> Posterior:
    """Return the exact posterior given values, in which NaN is missing."""
    missing = np.isnan(values)
    variances = np.where(missing if missing.any() else missing[:1], np.inf, 0.0)
    return _solve(np.where(missing, 0.0, values), variances, loadings, links)[0]


def _solve(
    values: Array, variances: Array, loadings: Array, links: Array
) -> tuple[Posterior, Smoothed, Array]:
    """Also return the smoothed residual, and the loadings whitened by the posterior."""
    flat = loadings.reshape(*loadings.shape[:2], -1)
    solved = smooth(loadings, variances, links).solved.reshape(-1, *flat.shape[1:])
    root = np.linalg.cholesky(flat @ solved.transpose(0, 2, 1) + np.eye(flat.shape[1]))
    inverse = np.linalg.inv(root)
    white = inverse @ solved
    unknowns = inverse.transpose(0, 2, 1) @ (white @ values.reshape(len(values), -1, 1))
    signal = (unknowns.transpose(0, 2, 1) @ flat).reshape(values.shape)
    # The quadratic form is taken from the residual, as Woodbury's would cancel at low noise.
    residual = values - signal
    rest = smooth(residual[:, np.newaxis], variances, links)
    quadratic = np.einsum("ift,ift->i", residual, rest.solved[:, 0]) + (unknowns**2).sum(
        axis=(1, 2)
    )
    log_det = rest.log_det + 2 * np.log(np.diagonal(root, axis1=1, axis2=2)).sum(axis=1)
    log_density = -(np.isfinite(variances).sum(axis=(1, 2)) * log(2 * pi) + log_det + quadratic) / 2
    variances = np.broadcast_to(variances, values.shape)
    sds = np.broadcast_to(np.sqrt((inverse**2).sum(axis=1)), unknowns.shape[:2])
    return (
        Posterior(unknowns[..., 0], sds, log_density, signal, rest.noise[:, 0], values, variances),
        rest,
        white,
    )


def interval_posterior(low: Array, high: Array, loadings: Array, links: Array) -> Posterior:
    """Approximate the posterior given that each cell lies in an interval.

    By expectation propagation, each interval stands as a noisy observation. That is chosen so
    that the cell gets the mean and variance that the interval itself would give it.
    """
    seen = np.isfinite(low) | np.isfinite(high)
    prior = np.broadcast_to(1 + (loadings**2).sum(axis=1), low.shape)
    precision, natural = _sites(low, high, np.zeros(low.shape), prior, seen)[:2]
    active = np.arange(len(low))
    for _ in range(_MAX_ROUNDS):
        own = loadings if len(loadings) == 1 else loadings[active]
        _, mean, variance = _cavities(precision[active], natural[active], own, links)
        new_precision, new_natural, _ = _sites(
            low[active], high[active], mean, variance, seen[active]
        )
        # How far the change would move each cell's mean, in its sd without its own interval.
        moved = (new_natural - natural[active]) - (new_precision - precision[active]) * _site_means(
            new_precision, new_natural, mean, variance
        )
        moved = np.abs(moved) / (new_precision + 1 / variance) / np.sqrt(variance)
        precision[active] += _DAMPING * (new_precision - precision[active])
        natural[active] += _DAMPING * (new_natural - natural[active])
        active = active[moved.max(axis=(1, 2)) > _SETTLED]
        if len(active) == 0:
            break
    posterior, mean, variance = _cavities(precision, natural, loadings, links)
    spread = variance + np.where(seen, posterior.variances, 0.0)
    stand_in = -((posterior.seen - mean) ** 2 / spread + np.log(2 * pi * spread)) / 2
    correction = (_sites(low, high, mean, variance, seen)[2] - stand_in).sum(
        axis=(1, 2), where=seen
    )
    return posterior._replace(log_density=posterior.log_density + correction)


def _site_means(precision: Array, natural: Array, mean: Array, variance: Array) -> Array:
    return np.asarray((natural + mean / variance) / (precision + 1 / variance))


def _sites(
    low: Array, high: Array, mean: Array, variance: Array, seen: Array
) -> tuple[Array, Array, Array]:
    """Return each stand-in's precision, natural parameter and interval's log probability."""
    sd = np.sqrt(variance)
    log_probability, gradient, gain = interval_terms((low - mean) / sd, (high - mean) / sd)
    gain = np.clip(gain, _LEAST_GAIN, _MOST_GAIN)
    precision = seen * gain / (1 - gain) / variance
    return precision, precision * (mean + sd * gradient / gain), log_probability


def _cavities(
    precision: Array, natural: Array, loadings: Array, links: Array
) -> tuple[Posterior, Array, Array]:
    """Return the posterior, and each cell's mean and variance given the other cells alone."""
    seen = precision > 0
    own = np.divide(1, precision, out=np.zeros(precision.shape), where=seen)
    posterior, rest, white = _solve(natural * own, np.where(seen, own, np.inf), loadings, links)
    diagonal = rest.diagonal - (white**2).sum(axis=1).reshape(precision.shape)
    total = np.divide(1, diagonal, out=np.ones(precision.shape), where=seen)
    return posterior, natural * own - total * rest.solved[:, 0], np.maximum(total - own, 1e-12)
