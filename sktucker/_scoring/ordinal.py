"""What a latent cell says of its mean, when it is only known to lie in an interval."""

from math import log, pi

import numpy as np
from scipy.special import log_ndtr

from sktucker._tensor.products import Array

# A finite stand-in for infinity, which multiplies with a zero density to zero.
FAR = 1e100
# Narrower intervals are widened to this, since their probability would lose its digits.
NARROWEST = 1e-5


def interval_terms(low: Array, high: Array) -> tuple[Array, Array, Array]:
    """Return log P(low < N(m, 1) < high) at m = 0, its gradient in m, and minus its curvature."""
    low, high = np.maximum(low, -FAR), np.minimum(high, FAR)
    # Mirror intervals into the lower tail, where log Phi keeps its precision.
    flip = low + high > 0
    low, high = np.where(flip, -high, low), np.where(flip, -low, high)
    low = np.minimum(low, high - NARROWEST)
    upper = log_ndtr(high)
    log_probability = upper + np.log(-np.expm1(np.minimum(log_ndtr(low) - upper, -1e-300)))
    at_low = np.exp(-(low**2) / 2 - log(2 * pi) / 2 - log_probability)
    at_high = np.exp(-(high**2) / 2 - log(2 * pi) / 2 - log_probability)
    gradient = at_low - at_high
    curvature = np.clip(gradient**2 - low * at_low + high * at_high, 0.0, 1.0)
    return log_probability, np.where(flip, -gradient, gradient), curvature
