"""Running means and variances."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sktucker._tensor.products import Array, Shape, blocks
from sktucker._tensor.sparse.cells import Cells, picked

# Moments by name, and under "draws" the `FactoredDraws`, whose methods lack only `add` and
# `variance`.
Summary = dict[str, Any]

# The mean of a square of the data fits in a float. Its spread, which nothing reads, may not.
_SPREAD_MAY_OVERFLOW = np.errstate(over="ignore", invalid="ignore")


@dataclass
class Moments:
    """The mean of some draws of an array, and their sums of squared deviations from it."""

    count: int
    mean: Array
    spread: Array

    @classmethod
    def empty(cls, shape: Shape) -> "Moments":
        """Return the moments of no draws."""
        return cls(0, np.zeros(shape), np.zeros(shape))

    def variance(self) -> Array:
        """Return the draws' variance."""
        return self.spread / self.count

    def save(self) -> tuple[int, Array, Array]:
        """Return the fields, as the saved format has them."""
        return self.count, self.mean, self.spread

    def at(self, cells: Cells | None) -> "Moments":
        """Return the moments at some cells, or at all. They must not be changed."""
        return Moments(self.count, picked(self.mean, cells), picked(self.spread, cells))

    def halves(self, early: "Moments", cells: Cells) -> list["Moments"]:
        """Return the moments at some cells of the early draws, which are given, and of the rest."""
        whole, count = self.at(cells), self.count - early.count
        gap = (whole.mean - early.mean) * self.count / count
        spread = whole.spread - early.spread - gap**2 * early.count * count / self.count
        return [early, Moments(count, early.mean + gap, np.maximum(spread, 0.0))]

    def transpose(self, axes: Shape) -> None:
        """Make them those of the transposed array. Each is freed before the next is copied."""
        self.mean = np.ascontiguousarray(self.mean.transpose(axes))
        self.spread = np.ascontiguousarray(self.spread.transpose(axes))

    @_SPREAD_MAY_OVERFLOW
    def add(self, draws: Array) -> None:
        """Pool draws, stacked along a first axis, in place."""
        mean = np.asarray(draws.mean(axis=0))
        self.absorb(Moments(len(draws), mean, np.asarray(((draws - mean) ** 2).sum(axis=0))))

    @_SPREAD_MAY_OVERFLOW
    def absorb(self, other: "Moments") -> None:
        """Pool other moments into these, in place."""
        weight = other.count / (self.count + other.count)
        mean, spread = self.mean.reshape(-1), self.spread.reshape(-1)
        other_mean, other_spread = other.mean.reshape(-1), other.spread.reshape(-1)
        for part in blocks(mean.size, 1):
            gap = other_mean[part] - mean[part]
            mean[part] += weight * gap
            spread[part] += other_spread[part] + self.count * weight * gap**2
        self.count += other.count


def pool(summary: Summary, other: Summary) -> None:
    """Pool each of another summary's moments into a summary, in place."""
    for name, moments in other.items():
        if name not in summary:
            summary[name] = Moments.empty(moments.mean.shape)
        summary[name].absorb(moments)


def summary_of_mean(summary: Summary) -> Any:
    """Return the moments of the mean array, or the factored draws if they stand in for those."""
    return summary["mean"] if "mean" in summary else summary["draws"]
