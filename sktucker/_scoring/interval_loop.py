"""`interval_terms` as a compiled loop of arithmetic alone, so that it vectorises."""

from math import factorial, log, pi, sqrt

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy.special import erfcx

from sktucker._compiled.kernels import bare_routine, inlined, ordered_routine
from sktucker._scoring.ordinal import FAR, NARROWEST
from sktucker._tensor.products import Array

_LOG_ROOT = log(2 * pi) / 2
# Mills' ratio times (x + _BEND) is a smooth function of (x - _BEND) / (x + _BEND). A polynomial of
# this degree matches it to 1e-14, and its terms come in threes.
_BEND, _DEGREE = 5.0, 20
_TAYLOR = np.array([1 / factorial(k) for k in range(13, -1, -1)])
# Adding this rounds a float to an integer, and leaves that in its lowest bits.
_ROUNDER, _LEAST_EXPONENT = 1.5 * 2**52, -700.0
# So many probabilities, each scaled to be over 1e-9, are multiplied before a logarithm is taken.
_RUN = 32


def _scaled_mills(t: Array) -> Array:
    x = _BEND * (1 + t) / (1 - t)
    return np.asarray(sqrt(pi / 2) * erfcx(x / sqrt(2)) * (x + _BEND))


_MILLS = Chebyshev.interpolate(_scaled_mills, _DEGREE).convert(kind=Polynomial).coef[::-1].copy()


@ordered_routine
def fill_terms(
    low: Array, high: Array, mean: Array, gradients: Array, curvatures: Array, masses: Array
) -> float:
    """Set each cell's gradient and curvature, and return the sum of the log probabilities.

    ``mean`` and ``masses`` are overwritten.
    """
    for i in range(len(mean)):
        a, b = max(low[i] - mean[i], -FAR), min(high[i] - mean[i], FAR)
        # Mirror the interval into the lower tail. If it ends there, work in units of the density
        # at its upper end, which may underflow.
        flip = a + b > 0
        a, b = (-b, -a) if flip else (a, b)
        a, inside, log_density = min(a, b - NARROWEST), b > 0, -b * b / 2 - _LOG_ROOT
        at_high = _exp(log_density) if inside else 1.0
        at_low, beyond = at_high * _exp((b - a) * (b + a) / 2), at_high * _mills(abs(b))
        mass = (1 - beyond if inside else beyond) - at_low * _mills(-a)
        inverse = 1 / mass
        gradient = (at_low - at_high) * inverse
        curvature = gradient * gradient + (b * at_high - a * at_low) * inverse
        gradients[i], curvatures[i] = -gradient if flip else gradient, min(max(curvature, 0.0), 1.0)
        masses[i], mean[i] = mass, 0.0 if inside else log_density
    return _log_sum(masses, mean)


@bare_routine
def _log_sum(masses: Array, log_units: Array) -> float:
    total = 0.0
    for start in range(0, len(masses), _RUN):
        product = 1.0
        for i in range(np.uint64(start), np.uint64(min(start + _RUN, len(masses)))):
            product, total = product * masses[i], total + log_units[i]
        total += log(product)
    return total


@inlined
def _mills(x: float) -> float:
    """Return the normal's upper tail over its density, for x >= 0."""
    inverse = 1 / (x + _BEND)
    t = (x - _BEND) * inverse
    # Horner's rule in t^3, three times over, since one chain would wait on each step.
    cube, first, second, third = t * t * t, _MILLS[0], _MILLS[1], _MILLS[2]
    for k in range(3, _DEGREE + 1, 3):
        first, second = first * cube + _MILLS[k], second * cube + _MILLS[k + 1]
        third = third * cube + _MILLS[k + 2]
    return ((first * t + second) * t + third) * inverse


@inlined
def _exp(x: float) -> float:
    """Return exp(x) for x <= 0, as a power of 2 times a Taylor series."""
    rounded = np.float64(max(x, _LEAST_EXPONENT) * (1 / log(2)) + _ROUNDER)
    rest = max(x, _LEAST_EXPONENT) - (rounded - _ROUNDER) * log(2)
    square, odd, even = rest * rest, _TAYLOR[0], _TAYLOR[1]
    for k in range(2, len(_TAYLOR), 2):
        odd, even = odd * square + _TAYLOR[k], even * square + _TAYLOR[k + 1]
    total = odd * rest + even
    power = np.int64((rounded.view(np.int64) + 1023 & 2047) << 52).view(np.float64)
    return total * power if x > _LEAST_EXPONENT else 0.0
