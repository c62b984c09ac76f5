"""A probit point fit, from which chains on sparse data start.

When most cells share one category, normal scores are far from the latent array. A chain started
from them takes thousands of sweeps to reach the right scale, and often settles where one
component only stands in for the nonlinearity. A pilot run cannot take this fit's place, since with
no intercept it finds each variable's level too slowly. This fit affects the start alone.
"""

from functools import cache
from math import log, prod

import numpy as np
from numpy.random import Generator
from scipy.optimize import minimize
from scipy.special import log_ndtr, ndtri

from sktucker._compiled.kernels import summing_kernel
from sktucker._sampling.latent.ordering import Ordering
from sktucker._tensor.dimensions import n_parameters, with_spare
from sktucker._tensor.hooi import hooi
from sktucker._tensor.hosvd import canonical_form, slice_energies
from sktucker._tensor.products import (
    Array,
    Shape,
    Tucker,
    matrix_pair,
    sum_of_squares,
    unfold,
    visit_modes,
)

# Spare components, by stage. They give the early stages a way round local optima.
_SPARE = (2, 2, 1, 0, 0)
_STEPS_PER_STAGE = 30
_REACH, _TABLE_STEP = 32.0, 1 / 64


def probit_fit(
    ordering: Ordering, scores: Array, rank: Shape, rng: Generator
) -> tuple[Tucker, Array]:
    """Fit which side of its variable's most even split each cell is on.

    Returns the fit, and the shift that takes each variable's normal scores to its scale.
    """
    sides, splits = _split(ordering)
    mean, cuts = scores, splits
    for spare in _SPARE:
        roomy = with_spare(rank, spare, scores.shape)
        tucker = canonical_form(hooi(mean, None, roomy, rng, max_iter=3, tol=1e-4).tucker)
        del mean
        problem = _Problem(sides, tucker, cuts)
        steps = minimize(
            problem.loss,
            np.zeros(len(problem.origin)),
            jac=True,
            method="L-BFGS-B",
            options={"maxiter": _STEPS_PER_STAGE, "maxfun": 2 * _STEPS_PER_STAGE},
        ).x
        tucker, cuts = problem.unpack(steps)
        mean = problem.mean(tucker)
    return hooi(mean, None, rank, rng, max_iter=0, tol=0.0).tucker, cuts - splits


def _split(ordering: Ordering) -> tuple[Array, Array]:
    """Return each cell's side (-1, 1, or 0 if unknown), and each split's normal quantile."""
    sides, splits = np.zeros(ordering.cells.shape, np.int8), np.zeros(len(ordering.cells))
    for variable, cells in enumerate(ordering.cells):
        edges = ordering.edges_of(variable)
        if len(edges) > 2:
            edge = edges[1 + np.argmin(np.abs(edges[1:-1] - edges[-1] / 2))]
            sides[variable, cells[:edge]], sides[variable, cells[edge : edges[-1]]] = -1, 1
            splits[variable] = ndtri(edge / edges[-1])
    return sides, splits


class _Problem:
    """The penalised loss, in steps from a fit, each in units of its rough standard error."""

    def __init__(self, sides: Array, tucker: Tucker, cuts: Array) -> None:
        self.sides, self.shape = sides, tuple(len(factor) for factor in tucker.factors)
        self.freedom = n_parameters(self.shape, tucker.core.shape)
        self.buffer = np.empty(self.shape)
        parts = [tucker.core, *tucker.factors, cuts]
        self.shapes = [part.shape for part in parts]
        self.origin = np.concatenate([part.ravel() for part in parts])
        self.units = self._information(tucker, cuts) ** -0.5

    def mean(self, tucker: Tucker) -> Array:
        """Expand a fit into the one buffer that all evaluations share."""
        left, right = matrix_pair(*tucker)
        np.matmul(left, right, out=self.buffer.reshape(len(left), -1))
        return self.buffer

    def _information(self, tucker: Tucker, cuts: Array) -> Array:
        """Approximate the diagonal of the Fisher information, treating a slice's cells alike."""
        weights = self.mean(tucker).reshape(self.sides.shape)
        ridge = self.freedom / (sum_of_squares(weights) + self.freedom)
        for row, cut, sides in zip(weights, cuts, self.sides, strict=True):
            row[:] = 0.64 * np.exp(-0.4 * (row - cut) ** 2) * (sides != 0) + ridge
        parts = [np.full(tucker.core.size, weights.mean())]
        for mode, energies in enumerate(slice_energies(tucker.core)):
            others = tuple(k for k in range(len(self.shape)) if k != mode)
            parts.append(np.outer(self.buffer.mean(axis=others), energies + 1).ravel())
        return np.concatenate([*parts, weights.sum(axis=1)])

    def unpack(self, steps: Array) -> tuple[Tucker, Array]:
        """Return the fit and the cut-points that the steps lead to."""
        ends = np.cumsum([prod(shape) for shape in self.shapes])
        parts = np.split(self.origin + self.units * steps, ends[:-1])
        core, *factors, cuts = map(np.reshape, parts, self.shapes)
        return Tucker(core, factors), cuts

    def loss(self, steps: Array) -> tuple[float, Array]:
        """Return the loss and its gradient.

        The penalty, (parameters / 2) log |mean|^2, stands for the posterior's volume, which a
        plain maximum ignores. Without it, a slice with no events would sink for ever.
        """
        tucker, cuts = self.unpack(steps)
        gradients = self.mean(tucker)
        size = sum_of_squares(gradients) + self.freedom
        cut_gradients = np.empty(len(cuts))
        matrix, ridge = gradients.reshape(self.sides.shape), self.freedom / size
        loss = _loss_and_gradients(matrix, self.sides, cuts, ridge, _table(), cut_gradients)
        factor_gradients = {}

        def record(mode: int, projected: Array) -> Array:
            factor_gradients[mode] = unfold(projected, mode) @ unfold(tucker.core, mode).T
            return tucker.factors[mode]

        core_gradients = visit_modes(gradients, tucker.factors, record)
        parts = [
            core_gradients,
            *(factor_gradients[k] for k in range(gradients.ndim)),
            cut_gradients,
        ]
        gradient = np.concatenate([part.ravel() for part in parts])
        return loss + self.freedom / 2 * log(size), self.units * gradient


@cache
def _table() -> Array:
    """Tabulate -log Phi and its first two derivatives on a grid."""
    grid = np.arange(-_REACH, _REACH + _TABLE_STEP, _TABLE_STEP)
    hazard = np.exp(-(grid**2) / 2 - log_ndtr(grid)) / np.sqrt(2 * np.pi)
    return np.column_stack([-log_ndtr(grid), -hazard, hazard * (hazard + grid)])


@summing_kernel
def _loss_and_gradients(
    mean: Array, sides: Array, cuts: Array, ridge: float, table: Array, cut_gradients: Array
) -> float:
    """Return the probit loss, and overwrite ``mean`` with the penalised loss's gradient in it."""
    loss = 0.0
    for v in range(len(mean)):
        total = 0.0
        for cell in range(mean.shape[1]):
            side, gradient = sides[v, cell], 0.0
            if side != 0:
                margin = min(side * (mean[v, cell] - cuts[v]), _REACH)
                node = np.uint32(((margin if margin > -_REACH else -_REACH) + _REACH) / _TABLE_STEP)
                rest = margin + _REACH - node * _TABLE_STEP
                loss += table[node, 0] + rest * (table[node, 1] + rest * table[node, 2] / 2)
                gradient = side * (table[node, 1] + rest * table[node, 2])
            mean[v, cell] = gradient + ridge * mean[v, cell]
            total += gradient
        cut_gradients[v] = -total
    return loss
