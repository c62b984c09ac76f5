"""How well a trial predicts the cells that were held out."""

from collections.abc import Callable, Iterable
from math import sqrt
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from sktucker._tensor.products import Array

# The pinball loss is taken at the quantiles of these normal scores. Weighted by the normal density,
# its average is a quadrature of half the continuous ranked probability score.
_SCORES = np.linspace(-2.5, 2.5, 11)
_WEIGHTS = np.exp(-(_SCORES**2) / 2) / np.exp(-(_SCORES**2) / 2).sum()


def pinball_losses(values: Array, quantiles_at: Callable[[float], Array]) -> Array:
    """Return each cell's loss, given its predictive quantile as a function of a normal score."""
    losses = np.zeros(len(values))
    for score, weight in zip(_SCORES, _WEIGHTS, strict=True):
        errors = values - quantiles_at(score)
        losses += weight * errors * (ndtr(score) - (errors < 0))
    return losses


class Loss(NamedTuple):
    """Each held-out cell's positive loss, its group of losses of like size, and its weight."""

    values: Array
    groups: Array
    weights: Array

    @classmethod
    def joined(cls, parts: Iterable["Loss"]) -> "Loss":
        """Pool the losses of several folds."""
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    @property
    def mean(self) -> float:
        """The geometric mean of the groups' mean losses, each with the weight of its cells."""
        return float(np.exp(np.average(np.log(self._group_means()), weights=self.weights)))

    @property
    def relative_error(self) -> float:
        """The standard error of the mean, as a fraction of it."""
        return self._average(self.values / self._group_means())[1]

    def gain_over(self, other: "Loss") -> tuple[float, float]:
        """Return the fraction of another's loss that this saves, and its standard error."""
        means = np.maximum(self._group_means(), other._group_means())
        return self._average((other.values - self.values) / means)

    def _average(self, values: Array) -> tuple[float, float]:
        """Return a weighted mean, and its standard error."""
        shares = self.weights / self.weights.sum()
        mean = float(shares @ values)
        return mean, sqrt(shares**2 @ (values - mean) ** 2)

    def _group_means(self) -> Array:
        counts = np.maximum(np.bincount(self.groups), 1)
        means = np.bincount(self.groups, self.values) / counts
        return np.maximum(means, np.finfo(float).tiny)[self.groups]
