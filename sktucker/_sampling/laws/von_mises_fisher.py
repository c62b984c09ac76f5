"""Scalar draws behind the von Mises-Fisher distribution on a sphere."""

from math import asin, hypot, log, nan, sqrt

from numpy.random import Generator

from sktucker._compiled.kernels import MAX_TRIES, ordered_routine


@ordered_routine
def draw_versine(concentration: float, dimension: int, rng: Generator) -> float:
    """Draw 1 - cos(angle to the mean direction), for a unit vector of ``dimension`` >= 2.

    This is Wood's rejection method. It works with 1 - cos throughout, since the cosine itself
    rounds to 1 at high concentration.
    """
    freedom = dimension - 1.0
    b = freedom / (2 * concentration + hypot(2 * concentration, freedom))
    peak = 2 * b / (1 + b)
    for _ in range(MAX_TRIES):
        near = b * rng.standard_gamma(freedom / 2)
        versine = 2 * near / (near + rng.standard_gamma(freedom / 2))
        ratio = (peak + versine - peak * versine) / (peak * (2 - peak))
        if concentration * (peak - versine) + freedom * log(ratio) >= log(rng.random()):
            return versine
    return nan


@ordered_routine
def draw_angle(concentration: float, rng: Generator) -> float:
    """Draw from the von Mises distribution about zero."""
    angle = 2 * asin(sqrt(draw_versine(concentration, 2, rng) / 2))
    return angle if rng.random() < 0.5 else -angle
