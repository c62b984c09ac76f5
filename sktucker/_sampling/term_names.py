"""What the terms' unknowns are called, in traces and in saved chains. Modes are the data's."""

from collections.abc import Hashable

from sktucker._tensor.products import Shape

INTERCEPT = "intercept"
CORRELATION = "serial_correlation"
COEF, SCALES = "coef_", "noise_scales_"


def effect_name(modes: Shape) -> str:
    return "_".join(["effects", *map(str, sorted(modes))])


def variance_name(effect: str) -> str:
    return effect.replace("effects", "effect_variance", 1)


def coef_name(covariate: Hashable) -> str:
    return f"{COEF}{covariate}"


def scales_name(mode: int) -> str:
    return f"{SCALES}{mode}"
