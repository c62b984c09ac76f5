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
    """A positive loss for each cell held out, and the group whose losses are of like size."""

    values: Array
    groups: Array

    @classmethod
    def joined(cls, parts: Iterable["Loss"]) -> "Loss":
        """Pool the losses of several folds."""
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    @property
    def mean(self) -> float:
        """The geometric mean of the groups' mean losses, each weighted by its cells."""
        return float(np.exp(np.log(self._group_means()).mean()))

    @property
    def relative_error(self) -> float:
        """The standard error of the mean, as a fraction of it."""
        return _standard_error(self.values / self._group_means())

    def gain_over(self, other: "Loss") -> tuple[float, float]:
        """Return the fraction of another's loss that this saves, and its standard error."""
        means = np.maximum(self._group_means(), other._group_means())
        gains = (other.values - self.values) / means
        return float(gains.mean()), _standard_error(gains)

    def _group_means(self) -> Array:
        counts = np.maximum(np.bincount(self.groups), 1)
        means = np.bincount(self.groups, self.values) / counts
        return np.maximum(means, np.finfo(float).tiny)[self.groups]


def _standard_error(values: Array) -> float:
    return float(values.std() / sqrt(len(values)))
