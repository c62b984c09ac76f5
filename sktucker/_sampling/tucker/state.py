"""The parameters that a chain moves, and their prior."""

from dataclasses import dataclass
from typing import Any, NamedTuple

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
    """One draw of the Tucker part and the noise variance.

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

    def core_prior(self) -> tuple[float, float, Array, Array]:
        """Return the noise variance, tau^2, shares and rank, as compiled code takes them."""
        return self.noise_variance, self.tau_squared, self.shares, np.array(self.core.shape)

    def traces(self, prior: Prior) -> dict[str, Any]:
        """Return the prior's own unknowns, as the paper defines them."""
        return {"tau_squared": self.tau_squared / (1 if prior.heteroscedastic else self.core.size)}

    def save(self) -> dict[str, Any]:
        """Return a copy in arrays and built-in types. These keys are part of the saved format."""
        return {
            "core": np.array(self.core),
            "factors": [np.array(factor) for factor in self.factors],
            "shares": np.array(self.shares),
            "tau_squared": self.tau_squared,
            "noise_variance": self.noise_variance,
        }

    @classmethod
    def restore(cls, saved: dict[str, Any]) -> "State":
        """Undo `save`, sharing no memory."""
        arrays = np.array(saved["core"]), [np.array(factor) for factor in saved["factors"]]
        return cls(
            *arrays, np.array(saved["shares"]), saved["tau_squared"], saved["noise_variance"]
        )
