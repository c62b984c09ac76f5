"""AR(1) series, as the rows of a matrix."""

from dataclasses import dataclass
from functools import cached_property
from math import sqrt

import numpy as np

from sktucker._compiled.kernels import bare_routine, kernel, summing_kernel
from sktucker._tensor.products import Array


@dataclass(frozen=True)
class Whitener:
    """The bidiagonal W for which (W x)[t] = diagonal[t] x[t] + below[t] x[t - 1] is white."""

    diagonal: Array
    below: Array

    @classmethod
    def identity(cls, length: int) -> "Whitener":
        return cls(np.ones(length), np.zeros(length))

    @classmethod
    def serial(cls, correlation: float, gaps: Array) -> "Whitener":
        """Whiten a stationary series whose innovation over a gap of 1 has unit variance."""
        return cls(*serial_bands(correlation, gaps))

    def after_dividing(self, scales: Array) -> "Whitener":
        """Return the whitener of a series whose entries were multiplied by scales."""
        below = self.below.copy()
        below[1:] /= scales[:-1]
        return Whitener(self.diagonal / scales, below)

    @cached_property
    def links(self) -> Array:
        """Each time's regression on the one before."""
        return np.asarray(-self.below / self.diagonal)

    @cached_property
    def precision(self) -> tuple[Array, Array]:
        """The diagonal of W' W, and each time's coupling to the one before."""
        diagonal = self.diagonal**2
        diagonal[:-1] += self.below[1:] ** 2
        return diagonal, self.diagonal * self.below

    @cached_property
    def constant(self) -> Array:
        """A series of ones, whitened."""
        return np.asarray(self.diagonal + self.below)

    def apply(self, series: Array, out: Array | None = None) -> Array:
        """Whiten along the last axis, perhaps in place."""
        out = np.empty(series.shape) if out is None else out
        rows = np.ascontiguousarray(series).reshape(-1, len(self.diagonal))
        _whiten(rows, self.diagonal, self.below, out.reshape(rows.shape))
        return out

    def apply_across_gaps(self, series: Array) -> Array:
        """Whiten stationary rows with NaN in them, each value given the last one that is there."""
        white, seen = self.apply(series), ~np.isnan(series)
        rows, times = np.nonzero(seen & np.isnan(white))
        last_seen = np.maximum.accumulate(np.where(seen, np.arange(seen.shape[1]), 0), axis=1)
        earlier = last_seen[rows, times - 1]
        logs = np.log(np.maximum(self.links, np.finfo(float).tiny)).cumsum()
        links = np.exp(logs[times] - logs[earlier]) * seen[rows, earlier]
        innovations = series[rows, times] - links * np.nan_to_num(series[rows, earlier])
        white[rows, times] = self.diagonal[0] * innovations / np.sqrt(1 - links**2)
        return white

    def undo(self, white: Array) -> Array:
        """Undo `apply`."""
        series = np.array(white, order="C")
        _colour(series.reshape(-1, len(self.diagonal)), self.diagonal, self.below)
        return series

    def transposed_apply(self, series: Array) -> Array:
        """Multiply by W' along the last axis."""
        return self._reversed.apply(series[..., ::-1])[..., ::-1]

    def transposed_undo(self, series: Array) -> Array:
        """Undo `transposed_apply`."""
        return self._reversed.undo(series[..., ::-1])[..., ::-1]

    @cached_property
    def _reversed(self) -> "Whitener":
        """W' with time running backward, which is lower bidiagonal too."""
        return Whitener(self.diagonal[::-1].copy(), np.r_[0.0, self.below[:0:-1]])


@kernel
def serial_bands(correlation: float, gaps: Array) -> tuple[Array, Array]:
    """Return the two bands of `Whitener.serial`."""
    diagonal, below = np.empty(len(gaps) + 1), np.empty(len(gaps) + 1)
    for t in range(len(diagonal)):
        link = 0.0 if t == 0 else correlation if gaps[t - 1] == 1 else correlation ** gaps[t - 1]
        diagonal[t] = sqrt((1 - correlation**2) / (1 - link**2))
        below[t] = -link * diagonal[t]
    return diagonal, below


@summing_kernel
def _whiten(series: Array, diagonal: Array, below: Array, out: Array) -> None:
    buffer = np.empty(len(diagonal))
    for row in range(len(series)):
        for t in range(len(buffer)):
            buffer[t] = series[row, t]
        whiten_row(buffer, diagonal, below, out[row])


@bare_routine
def whiten_row(series: Array, diagonal: Array, below: Array, out: Array) -> None:
    """Whiten one series into another."""
    out[0] = diagonal[0] * series[0]
    # Slices keep the indices plainly positive, so that the loop vectorises.
    now, own, lagged, rest = series[1:], diagonal[1:], below[1:], out[1:]
    for t in range(len(now)):
        rest[t] = own[t] * now[t] + lagged[t] * series[t]


@kernel
def _colour(series: Array, diagonal: Array, below: Array) -> None:
    for row in range(len(series)):
        value = 0.0
        for t in range(len(diagonal)):
            step = 1 / diagonal[t]
            value = series[row, t] = step * series[row, t] - step * below[t] * value


@summing_kernel
def lag_products(first: Array, second: Array) -> tuple[Array, Array]:
    """Return the sums over rows of first[t] * second[t], and of first[t] * second[t - 1]."""
    same, lagged = np.zeros(first.shape[1]), np.zeros(first.shape[1])
    later = lagged[1:]
    for row in range(len(first)):
        a, b, ahead = first[row], second[row], first[row, 1:]
        for t in range(len(a)):
            same[t] += a[t] * b[t]
        for t in range(len(ahead)):
            later[t] += ahead[t] * b[t]
    return same, lagged
