"""The parameters that a chain moves, and their prior."""

from dataclasses import dataclass
from typing import NamedTuple

from sktucker._tensor.products import Array


class Prior(NamedTuple):
    """Inverse-gamma priors on tau^2 and the noise variance. Factors and shares are uniform."""

    heteroscedastic: bool
    tau_shape: float
    tau_scale: float
    noise_shape: float
    noise_scale: float


@dataclass
class State:
    """One draw of every unknown.

    The core is in the data's units. An entry's prior variance is ``noise_variance *
    tau_squared`` times one share from each mode. The homoscedastic prior is the case of equal,
    fixed shares, so its ``tau_squared`` is the paper's times the size of the core.
    """

    core: Array
    factors: list[Array]
    shares: list[Array]
    tau_squared: float
    noise_variance: float
    # The complete array that the Gaussian sweep sees, unless that is the data themselves.
    latent: Array | None
    sum_of_squares: float

    def core_variances(self) -> Array:
        """Return each core entry's prior variance, relative to the noise variance."""
        variances = self.tau_squared * self.shares[0]
        for shares in self.shares[1:]:
            variances = variances[..., None] * shares
        return variances
