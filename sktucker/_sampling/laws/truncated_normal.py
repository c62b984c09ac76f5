"""Draws from the standard normal distribution on an interval."""

from math import exp, sqrt

from numpy.random import Generator

from sktucker._compiled.kernels import MAX_TRIES, ordered_routine


@ordered_routine
def draw_truncated_normal(low: float, high: float, rng: Generator) -> float:
    """Draw from N(0, 1) on [low, high], by rejection from whichever proposal fits it best."""
    sign = 1.0
    if low + high < 0:
        sign, low, high = -1.0, -high, -low
    nearest = max(low, 0.0)
    if (high - low) * max(nearest, 0.6) < 1.2:
        for _ in range(MAX_TRIES):
            value = low + (high - low) * rng.random()
            drop, uniform = (value - nearest) * (value + nearest) / 2, rng.random()
            # 1 - x <= exp(-x) settles nearly every try on a narrow interval.
            if uniform <= 1 - drop or uniform <= exp(-drop):
                return sign * value
    elif low < -0.25:
        for _ in range(MAX_TRIES):
            value = rng.standard_normal()
            if low <= value <= high:
                return sign * value
    else:
        rate = (low + sqrt(low * low + 4)) / 2
        for _ in range(MAX_TRIES):
            value = low + rng.standard_exponential() / rate
            if value <= high and (value - rate) ** 2 <= 2 * rng.standard_exponential():
                return sign * value
    return sign * nearest
