"""What the terms' unknowns are called, in traces and in saved chains. Modes are the data's."""

from collections.abc import Hashable

from sktucker._tensor.products import Shape

INTERCEPT = "intercept"
CORRELATION, FACTOR_CORRELATION = "serial_correlation", "factor_correlation"
# How far the time factor's correlation lies from the noise's, on the way to 1.
PERSISTENCE = "persistence"
COEF, SCALES = "coef_", "noise_scales_"
# These traces describe the sampler, and not the posterior.
SAMPLE_STATS = "acceptance_rate", "diverging"


def effect_name(modes: Shape) -> str:
    return "_".join(["effects", *map(str, sorted(modes))])


def variance_name(effect: str) -> str:
    return effect.replace("effects", "effect_variance", 1)


def coef_name(covariate: Hashable) -> str:
    return f"{COEF}{covariate}"


def scales_name(mode: int) -> str:
    return f"{SCALES}{mode}"


def traced_stride(name: str, size: int) -> int:
    """Return the step between the entries of a term that are traced."""
    most = 256 if name.startswith((COEF, SCALES)) else 32
    return -(-size // most)
