"""Probit point fits, which give the Hamiltonian sampler its start.

They see only which side of its variable's modal category each listed cell is on, or if there is no
modal category, the cell's normal score. They affect the start alone.
"""

from math import log, pi, sqrt

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_ndtr, ndtri

from sktucker._sampling.integrated.likelihood import ModalLikelihood, Point
from sktucker._sampling.integrated.mass import Information, Mass, PriorPrecisions
from sktucker._sampling.latent.segments import ABOVE, BELOW
from sktucker._tensor.dimensions import n_parameters, stages_below, with_spare
from sktucker._tensor.hosvd import canonical_form, slice_energies
from sktucker._tensor.products import Array, Shape, Tucker, expand, sum_of_squares, unfold
from sktucker._tensor.sparse.spectral import Unfoldings

# A stage renews its scaling so many times, and takes so many steps with each.
_N_ROUNDS, _STEPS_A_ROUND = 2, 15
# Spare components, by stage. They give the early stages a way round local optima.
_SPARE = 2, 1, 0


class Probit:
    """The penalised fit, whose blocks have the given prior precisions.

    The penalty, (parameters / 2) log |Tucker array|^2, stands for the posterior's volume, which a
    plain maximum ignores. Without it, a slice with no events would sink for ever.
    """

    def __init__(self, likelihood: ModalLikelihood, precisions: list[float]) -> None:
        order, self._likelihood, self._precisions = likelihood.order, likelihood, precisions
        self.bounds = np.outer([-np.inf, np.inf], np.ones(len(order.categories)))
        for v, own in enumerate(order.categories):
            if own.modal is not None:
                self.bounds[:, v] = ndtri(own.edges[own.modal : own.modal + 2] / own.edges[-1])
        self._sides, variables = map(
            order.by_cell, (order.segments.sides, order.segments.variables)
        )
        sided = self._sides == ABOVE, self._sides == BELOW
        self._targets = np.select(sided, self.bounds[::-1, variables], order.normal_scores())
        self._unfoldings = Unfoldings(order.cells, sampled=True)

    def fit(self, rank: Shape) -> Point:
        """Double the rank until it has components to spare, and then drop those."""
        stages = [with_spare(rank, n_spare, self._likelihood.shape) for n_spare in _SPARE]
        point = self._nothing()
        for own in *stages_below(stages[0], above=1), *stages:
            point = self._refitted(point, own)
        return point

    def first_latent(self) -> Array:
        """Return the listed cells' normal scores, moved so that each side meets its bound."""
        order = self._likelihood.order
        scores, variables = order.normal_scores(), order.by_cell(order.segments.variables)
        nearest = order.modal_bounds(scores)[(self._sides == ABOVE).astype(int), variables]
        return np.asarray(scores + np.where(self._sides, self._targets - nearest, 0.0))

    def _nothing(self) -> Point:
        likelihood = self._likelihood
        factors = [np.full((size, 1), size**-0.5) for size in likelihood.shape]
        blocks = [np.zeros(own.shape) for own in likelihood.additive]
        return Point(
            factors, np.zeros([1] * len(factors)), blocks, np.zeros(len(likelihood.lowered))
        )

    def _refitted(self, point: Point, rank: Shape) -> Point:
        """Drop a point's weakest components or add some, and climb."""
        kept = np.minimum(point.core.shape, rank)
        factors = [factor[:, :r] for factor, r in zip(point.factors, kept, strict=True)]
        point = point._replace(core=point.core[tuple(map(slice, kept))], factors=factors)
        if point.core.shape != rank:
            gradients = self._sparse_gradients(self._likelihood.stored_means(point))
            factors = self._unfoldings.widened(factors, gradients, rank)
            core = np.pad(point.core, [(0, more) for more in rank - kept])
            point = point._replace(core=core, factors=factors)
        for _ in range(_N_ROUNDS):
            point = self._climbed(point)
        return point

    def _climbed(self, point: Point) -> Point:
        """Take some quasi-Newton steps, in coordinates that the information scales."""
        freedom = n_parameters(self._likelihood.shape, point.core.shape)
        ridge, origin = freedom / (sum_of_squares(point.core) + freedom), point.flat()
        sizes = [own.size for own in (*point.blocks, point.lowering)]
        linear, prior_eigenvalues = (
            np.repeat([*self._precisions, 0.0], sizes),
            list(map(np.ones, point.core.shape)),
        )
        rows = [
            ridge * e + n
            for e, n in zip(slice_energies(point.core), self._likelihood.shape, strict=True)
        ]
        mass = Mass.of(
            Information.at(point, self._likelihood, self.bounds),
            list(map(np.diag, prior_eigenvalues)),
            PriorPrecisions(rows, prior_eigenvalues, 1 / ridge, linear),
        )

        def loss(steps: Array) -> tuple[float, Array]:
            value, gradients = self._objective(
                point.like(origin + mass.colour(steps)), freedom, linear
            )
            return (-value, -mass.whiten(gradients)) if np.isfinite(value) else (1e30, 0 * steps)

        limits = {"maxiter": _STEPS_A_ROUND, "maxfun": 2 * _STEPS_A_ROUND}
        with np.errstate(all="ignore"):
            steps = minimize(loss, 0 * origin, jac=True, method="L-BFGS-B", options=limits).x
        point = point.like(origin + mass.colour(steps))
        frames, roots = zip(*map(np.linalg.qr, point.factors), strict=True)
        core, factors = canonical_form(Tucker(expand(point.core, roots), list(frames)))
        return point._replace(core=core, factors=factors)

    def _objective(self, point: Point, freedom: int, precisions: Array) -> tuple[float, Array]:
        grams, linear = [own.T @ own for own in point.factors], point.flat()[-len(precisions) :]
        image = expand(point.core, grams)
        size, factors = float(np.sum(image * point.core)) + freedom, []
        for mode, factor in enumerate(point.factors):
            partial = expand(point.core, grams, [k for k in range(len(grams)) if k != mode])
            factors.append(factor @ (unfold(partial, mode) @ unfold(point.core, mode).T))
        penalty = freedom / size * np.concatenate([*factors, image], axis=None)
        gradients = self._likelihood.gradient(point, self.bounds, self._sparse_gradients).flat()
        value = self._log_likelihood(point) - freedom / 2 * log(size) - precisions @ linear**2 / 2
        return value, gradients - np.concatenate([penalty, precisions * linear])

    def _log_likelihood(self, point: Point) -> float:
        gaps = self._likelihood.stored_means(point) - self._targets
        listed = np.where(self._sides, log_ndtr(self._sides * gaps), -(gaps**2) / 2)
        return self._likelihood.of_modal(point, self.bounds) + float(listed.sum())

    def _sparse_gradients(self, means: Array) -> Array:
        gaps = means - self._targets
        hazards = np.exp(-(gaps**2) / 2 - log_ndtr(self._sides * gaps)) / sqrt(2 * pi)
        return np.where(self._sides, self._sides * hazards, -gaps)
