"""The parameters that a chain moves, and their prior."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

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
    # Those of all modes, end to end. Each mode's sum to 1.
    shares: Array
    tau_squared: float
    noise_variance: float
    # The complete array that the Gaussian sweep sees, unless that is the data themselves.
    latent: Array | None
    sum_of_squares: float

    def core_prior(self) -> tuple[float, float, Array, Array]:
        """Return the noise variance, tau^2, shares and rank, as compiled code takes them."""
        return self.noise_variance, self.tau_squared, self.shares, np.array(self.core.shape)
