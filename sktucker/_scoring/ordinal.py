"""Scores and probabilities of samples whose latent cells are only known to lie in intervals."""

from math import log, pi

import numpy as np
from scipy.special import log_ndtr

from sktucker._scoring.gaussian import weighted_grams
from sktucker._scoring.margins import Margins, latent_intervals
from sktucker._scoring.sample_blocks import Rows, sample_blocks
from sktucker._tensor.products import Array

# A finite stand-in for infinity, which multiplies with a zero density to zero.
_FAR = 1e100
# Narrower intervals are widened to this, since their probability would lose its digits.
_NARROWEST = 1e-5
_MAX_STEPS = 200


def interval_terms(low: Array, high: Array) -> tuple[Array, Array, Array]:
    """Return log P(low < N(m, 1) < high) at m = 0, its slope in m, and minus its curvature."""
    low, high = np.maximum(low, -_FAR), np.minimum(high, _FAR)
    # Mirror intervals into the lower tail, where log Phi keeps its precision.
    flip = low + high > 0
    low, high = np.where(flip, -high, low), np.where(flip, -low, high)
    low = np.minimum(low, high - _NARROWEST)
    upper = log_ndtr(high)
    log_probability = upper + np.log(-np.expm1(np.minimum(log_ndtr(low) - upper, -1e-300)))
    at_low = np.exp(-(low**2) / 2 - log(2 * pi) / 2 - log_probability)
    at_high = np.exp(-(high**2) / 2 - log(2 * pi) / 2 - log_probability)
    slope = at_low - at_high
    curvature = np.clip(slope**2 - low * at_low + high * at_high, 0.0, 1.0)
    return log_probability, np.where(flip, -slope, slope), curvature


def posterior_modes(
    samples: Rows, components: Array, margins: Margins, mode: int | None, *, scoring: bool
) -> tuple[Array, Array]:
    """Return each sample's most probable scores, and Laplace's estimate of its log probability."""
    scores, log_probabilities = np.empty((len(samples), len(components))), np.empty(len(samples))
    for block in sample_blocks(samples, len(components), cells=2**19):
        ends = latent_intervals(
            margins, block.values, mode, scoring=scoring, variables=block.variables(mode)
        )
        low, high = (end.reshape(block.matrix.shape) for end in ends)
        scores[block.rows], log_probabilities[block.rows] = _newton(
            low, high, block.columns_of(components)
        )
    return scores, log_probabilities


def _newton(low: Array, high: Array, components: Array) -> tuple[Array, Array]:
    """Climb each sample's concave log posterior, halving any step that fails to rise."""
    n_samples, rank = len(low), len(components)
    scores, steps = np.zeros((2, n_samples, rank))
    heights, log_dets = np.full(n_samples, -np.inf), np.zeros(n_samples)
    active = np.arange(n_samples)
    for _ in range(_MAX_STEPS):
        trial = scores[active] + steps[active]
        mean = trial @ components
        terms, slopes, curvatures = interval_terms(low[active] - mean, high[active] - mean)
        height = terms.sum(axis=1) - (trial**2).sum(axis=1) / 2
        rose = height >= heights[active] - 1e-9 * (1 + np.abs(height))
        steps[active[~rose]] /= 2
        moved, gradient = active[rose], slopes[rose] @ components.T - trial[rose]
        precision = weighted_grams(components, curvatures[rose]) + np.eye(rank)
        scores[moved], heights[moved] = trial[rose], height[rose]
        steps[moved] = np.linalg.solve(precision, gradient[..., None])[..., 0]
        log_dets[moved] = np.linalg.slogdet(precision)[1]
        settled = moved[(gradient * steps[moved]).sum(axis=1) < 1e-12]
        scores[settled] += steps[settled]
        active = np.setdiff1d(active, settled, assume_unique=True)
        if len(active) == 0:
            break
    return scores, heights - log_dets / 2
