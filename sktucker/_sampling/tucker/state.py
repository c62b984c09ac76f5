"""The parameters that a chain moves, and their prior."""

from dataclasses import dataclass
from functools import lru_cache
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from sktucker._tensor.products import Array, Shape

# The prior is cut off here so that data with no noise at all cannot overflow.
MAX_TAU_SQUARED = 1e30


@lru_cache(maxsize=256)
def as_arrays(*shapes: Shape) -> tuple[Array, ...]:
    """Return shapes as kernels take them, for any number of modes. They must not be changed."""
    return tuple(map(np.array, shapes))


class Prior(NamedTuple):
    """Inverse-gamma priors on tau^2 and the noise variance. All else is uniform by default."""

    heteroscedastic: bool
    tau_shape: float
    tau_scale: float
    noise_shape: float
    noise_scale: float
    # Whether each mode's prior eigenvalues are Dirichlet with a learned concentration, and not
    # uniform.
    adaptive: bool = False

    @classmethod
    def named(cls, name: str, n_cells: int, noise_shape: float, noise_scale: float) -> "Prior":
        """Return the paper's prior, under which signal and noise have like size."""
        return cls(
            name != "homoscedastic", 0.5, n_cells / 2, noise_shape, noise_scale, name == "adaptive"
        )


@dataclass
class State:
    """One draw of the Tucker part and the noise variance.

    The core is in the data's units. An entry's prior variance is ``noise_variance *
    tau_squared`` times one prior eigenvalue from each mode. The homoscedastic prior is the case of
    equal, fixed prior eigenvalues, so its ``tau_squared`` is the paper's times the size of the
    core.
    """

    core: Array
    factors: list[Array]
    # Those of all modes, end to end. Each mode's sum to 1.
    prior_eigenvalues: Array
    tau_squared: float
    noise_variance: float
    # Those of each mode's Dirichlet prior, which are 1 unless they are learned.
    concentrations: Array

    def core_prior(self) -> tuple[float, float, Array, Array]:
        """Return the noise variance, tau^2, prior eigenvalues and rank, as kernels take them."""
        return (
            self.noise_variance,
            self.tau_squared,
            self.prior_eigenvalues,
            as_arrays(self.core.shape)[0],
        )

    def eigenvalues_by_mode(self) -> list[Array]:
        """Return a view of each mode's prior eigenvalues."""
        ends = accumulate(self.core.shape)
        return [
            self.prior_eigenvalues[end - r : end]
            for end, r in zip(ends, self.core.shape, strict=True)
        ]

    def traces(self, prior: Prior) -> dict[str, Any]:
        """Return the prior's own unknowns, as the paper defines them."""
        n_sharing = 1 if prior.heteroscedastic else self.core.size
        learned = enumerate(self.concentrations if prior.adaptive else ())
        traces = {f"concentration_{mode}": value for mode, value in learned}
        return {"tau_squared": self.tau_squared / n_sharing, **traces}

    def save(self) -> dict[str, Any]:
        """Return a copy in arrays and built-in types. These keys are part of the saved format."""
        return {
            "core": np.array(self.core),
            "factors": [np.array(factor) for factor in self.factors],
            "shares": np.array(self.prior_eigenvalues),
            "tau_squared": self.tau_squared,
            "noise_variance": self.noise_variance,
            "concentrations": np.array(self.concentrations),
        }

    @classmethod
    def restore(cls, saved: dict[str, Any]) -> "State":
        """Undo `save`, sharing no memory."""
        arrays = np.array(saved["core"]), [np.array(factor) for factor in saved["factors"]]
        prior_eigenvalues, concentrations = (
            np.array(saved["shares"]),
            np.array(saved["concentrations"]),
        )
        return cls(
            *arrays,
            prior_eigenvalues,
            saved["tau_squared"],
            saved["noise_variance"],
            concentrations,
        )
