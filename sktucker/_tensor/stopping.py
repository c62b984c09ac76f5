"""When a least-squares iteration has converged."""

from dataclasses import dataclass
from math import sqrt

# A residual found as a difference of sums of squares is only good to this fraction of the total.
RESOLUTION = 1e-12
# A slice's noise variance stays above about this fraction of its squared spread.
UNIT_FLOOR = 1e-10


@dataclass
class Progress:
    """Follows a residual sum of squares, until its root will fall by under a fraction ``tol``."""

    total: float
    tol: float
    residual: float
    n_iter: int = 0
    converged: bool = False
    # The fraction by which the residual's norm fell in the last sweep.
    gain: float = 0.0

    def record(self, residual: float) -> None:
        """Take the residual after one more sweep."""
        gain = 1 - sqrt(residual / self.residual) if self.residual > 0 else 0.0
        exact = residual <= 1e-6 * RESOLUTION * self.total
        self.converged = exact or gain <= self.tol / 10 or self._is_fading(gain, residual)
        self.residual, self.gain, self.n_iter = residual, gain, self.n_iter + 1

    def _is_fading(self, gain: float, residual: float) -> bool:
        # After the first, gains fall about geometrically: those to come sum to gain^2 / the fall.
        little_to_come = gain <= 3 * self.tol and gain**2 <= self.tol * (self.gain - gain)
        # A slow tail can hide under a fast fall, so the gain must be small for the data's size too.
        small = gain * sqrt(residual) <= self.tol / 2 * sqrt(self.total)
        return self.n_iter > 1 and little_to_come and small
