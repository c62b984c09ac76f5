"""The prior of the time factor, whose patterns may persist for longer than the noise does.

The factor U is orthonormal once whitened by the noise's W. It spans the space of some AR(1) series
with a correlation of their own, whose whitener is V. That is the matrix angular central Gaussian
law: with K = V W^-1, its density over the uniform one is |K|^r |U' K' K U|^(-T / 2), for T times
and r components. No rotation within that space changes it, and it is uniform if V is W.

The last determinant is the integral of a Wishart density. Given such a matrix M, the prior is
exp(-tr(M U' K' K U) / 2), so the moves draw M first, and can then use normal laws.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.random import Generator
from scipy.linalg.lapack import dpttrf, dtrtrs

from sktucker._sampling.terms.series import Whitener
from sktucker._sampling.tucker.frame import Frame
from sktucker._sampling.tucker.weight import Weight
from sktucker._tensor.products import Array

# The bound on K' K is sought in steps of this ratio.
_GROWTH, _MAX_STEPS = 1.1, 500


@dataclass(frozen=True)
class TimeFactorPrior:
    """The noise's whitener, and the factor's own. Arrays have a row for each component."""

    noise: Whitener
    own: Whitener

    def draw_root(self, series: Array, rng: Generator) -> Array:
        """Draw H, where M = H' H is Wishart given the series."""
        rank, length = series.shape
        bartlett = np.triu(rng.standard_normal((rank, rank)), 1)
        bartlett.flat[:: rank + 1] = np.sqrt(rng.chisquare(length - np.arange(rank)))
        return np.asarray(dtrtrs(_triangle(self.own.apply(series)), bartlett.T)[0].T)

    def natural_parameter(self, factor: Array, rng: Generator) -> Array:
        """Draw what the prior adds to the natural parameter of the factor's von Mises-Fisher law.

        As U' U is fixed, -K' K can be replaced by B' B = c I - K' K, for any c that is large
        enough. Given a normal draw about B U H', the log prior is then linear in U.
        """
        series = self.noise.undo(factor.T)
        root, bands = self.draw_root(series, rng), self._complement
        drawn = bands.apply(root @ series) + rng.standard_normal(series.shape)
        return self.noise.transposed_undo(bands.transposed_apply(root.T @ drawn))

    @cached_property
    def _complement(self) -> Whitener:
        """B W, which is the bidiagonal root of c W' W - V' V."""
        (noise, noise_coupling), (own, own_coupling) = self.noise.precision, self.own.precision
        bound = np.max(own / noise)
        for _ in range(_MAX_STEPS):
            bound *= _GROWTH
            # It is factored backward in time, which puts the root's second band below the diagonal.
            bands = bound * noise - own, (bound * noise_coupling - own_coupling)[1:]
            pivots, ratios, status = dpttrf(bands[0][::-1], bands[1][::-1])
            if status == 0:
                diagonal = np.sqrt(pivots[::-1])
                return Whitener(diagonal, diagonal * np.r_[0.0, ratios[::-1]])
        raise FloatingPointError("The times are too unevenly spaced for serial_mode.")


def free_factor_law(
    prior: TimeFactorPrior | None, frame: Frame, rng: Generator
) -> tuple[Array, Weight]:
    """Return H and a weight, such that a free factor has the density exp(-|K X H'|^2 / 2) w(X' X).

    With no prior of its own, K and H are the identity, and the weight is the frame's.
    """
    if prior is None:
        return np.eye(len(frame.free)), frame.weight
    # The prior depends on X through |X' K' K X| / |X' X|, and X was standard normal without it.
    weight = frame.weight._replace(
        n_columns=frame.weight.n_columns + frame.free.shape[1], ridge=1.0
    )
    return prior.draw_root(prior.noise.undo(frame.free), rng), weight


def _triangle(rows: Array) -> Array:
    """Return the upper triangular root of the rows' Gram matrix, with a positive diagonal."""
    triangle = np.asarray(np.linalg.qr(rows.T, mode="r"))
    return np.asarray(triangle * np.sign(triangle.diagonal())[:, np.newaxis])
