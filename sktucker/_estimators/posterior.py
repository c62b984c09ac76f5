"""A sampler's posterior: its run, and the means, intervals and probabilities that follow."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import ndtri

from sktucker._data.layout import Layout
from sktucker._data.storage.base import Storage
from sktucker._data.storage.copies import Copy
from sktucker._estimators.category_statistics import expected_values
from sktucker._estimators.fit import Fit
from sktucker._estimators.likelihoods.misfit import Residuals
from sktucker._estimators.problem import Problem, Request
from sktucker._estimators.run import Run
from sktucker._estimators.specification import Specification
from sktucker._estimators.unseen_slices import UnseenCells
from sktucker._plan import Plan
from sktucker._sampling.runner.diagnostics import effective_rank
from sktucker._sampling.runner.moments import Moments, summary_of_mean
from sktucker._scoring.predictive import Predictive
from sktucker._scoring.scorers import PosteriorScorer
from sktucker._tensor.empty_slices import EmptySlices
from sktucker._tensor.hooi import hooi
from sktucker._tensor.hosvd import canonical_form, fixed_generator
from sktucker._tensor.products import Array, Shape, Tucker, sum_of_squares
from sktucker._tensor.sparse.cells import Cells, tucker_values

# The fraction that a fit explains is taken over about so many cells.
_EXPLAINED_CELLS = 2**16
_ROUGH_DRAWS = 32


@dataclass(frozen=True)
class Posterior(Fit):
    """The likelihood and the terms are at their posterior means."""

    plan: Plan
    run: Run
    # Under serial noise, the flat indices of the missing cells, in the order that chains hold them.
    serial_gaps: Array
    # The chains' order of modes, and the training array, unless the fit was saved without them.
    axes: Shape | None = None
    training: Copy | None = None
    # That of the fitted factors.
    rotation: str | None = None
    # The sd of each loading, if an earlier format saved it. It otherwise follows from the draws.
    factor_sds: list[Array] | None = None

    @classmethod
    def of(cls, run: Run, problem: Problem, request: Request) -> "Posterior":
        """Read the estimates off a run."""
        spec, axes, serial_gaps = request.spec, problem.axes, np.empty(0, np.int64)
        if spec.serial_mode is not None:
            cells = np.nonzero(spec.unseen(problem.data.dense()).transpose(axes))
            serial_gaps = np.ravel_multi_index([cells[k] for k in np.argsort(axes)], spec.shape)
        terms = spec.fitted(run, axes, request.intercept)
        return cls(problem.likelihood.fitted(run), terms, problem.plan, run, serial_gaps, axes)

    def decomposition(self, problem: Problem) -> tuple[Tucker, Shape]:
        """Return the Tucker form of the mean, less any terms, and the supported rank."""
        tucker = canonical_form(self._tucker_part(problem.data_rank))
        energies = np.split(self.run.summary["energies"].mean, np.cumsum(problem.rank)[:-1])
        by_mode = [energies[axis] for axis in np.argsort(problem.axes)]
        return tucker, effective_rank(tucker.core, by_mode)

    def _tucker_part(self, rank: Shape) -> Tucker:
        summary, terms = summary_of_mean(self.run.summary), self.terms
        if self.plan.keeps_draws:
            tucker: Tucker = summary.tucker_part(rank)
            return tucker
        mean = self.mean(None) if np.any(self.offsets(None)) else summary.mean
        if not terms.is_empty:
            mean = (mean - terms.additive()) / terms.sizes()
        return hooi(mean, None, rank, fixed_generator(), max_iter=20, tol=1e-4).tucker

    def explained(self, tucker: Tucker, data: Storage) -> float:
        """Return a Tucker part's fraction of the sum of squares that additive terms leave."""
        if self.likelihood.projection_suffices and self.terms.is_empty and data.is_complete:
            part, whole = sum_of_squares(tucker.core), data.sum_of_squares
        else:
            cells, values = data.observed_sample(_EXPLAINED_CELLS)
            signal = tucker_values(tucker, cells)
            part, whole = (
                sum_of_squares(signal),
                float(self.squares(values, cells, signal)[1].sum()),
            )
        # Monte Carlo error may take it past 1.
        return min(part / whole, 1.0) if whole else 0.0

    def check_continues(self, identity: dict[str, Any], sampler: str) -> None:
        """Require the data, the model and the sampler that the chains ran with."""
        earlier = self.run.identity | {"sampler": self.plan.sampler}
        identity = identity | {"sampler": self.plan.sampler if sampler == "auto" else sampler}
        for name in earlier | identity:
            before, now = earlier.get(name), identity.get(name)
            if before != now:
                hashed = name in ("X", "covariates", "times")
                change = "is other data" if hashed else f"was {before!r} and is now {now!r}"
                raise ValueError(
                    f"warm_start=True continues the chains on the same data and model, but {name} "
                    f"{change}. Set warm_start=False to start afresh."
                )

    def with_empty_slices(
        self, empty: EmptySlices, spec: Specification, data: Storage
    ) -> "Posterior":
        """Return an inner array's posterior as that of the whole. The run stays as it is."""
        return replace(
            self,
            likelihood=self.likelihood.with_empty_slices(empty, data, self.run),
            terms=spec.whole_terms(self.terms, empty),
            serial_gaps=empty.whole(Cells.at(self.terms.shape, self.serial_gaps)).flat(),
        )

    def rough(self) -> "Posterior":
        """Return it with fewer draws to average, which are enough to inspect its residuals."""
        if not self.plan.keeps_draws:
            return self
        kept = self.run.summary["draws"]
        fewer = replace(kept, draws=kept.draws[:: max(len(kept.draws) // _ROUGH_DRAWS, 1)])
        return replace(self, run=replace(self.run, summary=self.run.summary | {"draws": fewer}))

    def moments(self, cells: Cells | None, with_spread: bool = True) -> Moments:
        """Return those of the mean's draws, as they were aligned. They must not be changed."""
        summary, empty = summary_of_mean(self.run.summary), self.terms.empty_slices
        moments: Moments = summary.at(self.inner(cells))
        if not empty:
            return moments
        unseen = self.unseen(cells)
        variances = unseen.variances(summary.at) if with_spread and len(unseen.cells) else 0.0
        spread = unseen.put_into(moments.spread, moments.count * variances)
        return Moments(moments.count, unseen.put_into(moments.mean, unseen.means), spread)

    def inner(self, cells: Cells | None) -> Cells | None:
        """Return some cells as the chains number them. Any will do for those in empty slices."""
        empty = self.terms.empty_slices
        return empty.inner(cells) if empty and cells is not None else cells

    def unseen(self, cells: Cells | None) -> UnseenCells:
        """Return those of some cells that lie in empty slices."""
        return UnseenCells.among(cells, self.terms, self.offsets)

    def offsets(self, cells: Cells | None) -> Array | float:
        """Return what was taken off the draws of the mean to align them."""
        return self.likelihood.offsets(cells, len(self.terms.shape))

    def mean(self, cells: Cells | None) -> Array:
        return np.asarray(self.moments(cells, with_spread=False).mean + self.offsets(cells))

    def predictive_mean(self, cells: Cells | None) -> Array:
        return self.predictive_moments(cells)[0] if len(self.serial_gaps) else self.mean(cells)

    def predictive_moments(self, cells: Cells | None) -> tuple[Array, Array]:
        """Return the mean and the variance of a fresh observation, on the model's scale."""
        moments = self.moments(cells)
        mean, variance = moments.mean, moments.variance()
        noise = self.likelihood.noise_variance * self.terms.sizes(cells=cells) ** 2
        if len(self.serial_gaps):
            predictions, mean = self.run.summary["predictions"], mean.copy()
            places, own = _find(self.serial_gaps, cells)
            noise = np.broadcast_to(noise, mean.shape).copy()
            mean.put(places, predictions.mean[0, own])
            variance.put(places, predictions.variance()[0, own])
            noise.put(places, predictions.mean[1, own])
        mean = mean + self.offsets(cells)
        correlation = self.terms.correlation
        variance = self.likelihood.predictive_uncertainty(mean, variance, cells, correlation)
        variance += noise
        return mean, variance

    def predictive(self, cells: Cells | None) -> Predictive:
        """Return the distribution of a fresh observation."""
        mean, variance = self.predictive_moments(cells)
        return self.likelihood.predictive(mean, np.sqrt(variance), cells)

    def expected(self, layout: Layout, cells: Cells | None) -> Array:
        return expected_values(self.predictive(cells), layout, cells)

    def credible_interval(self, coverage: float, cells: Cells | None) -> tuple[Array, Array]:
        """Return a central interval for the mean."""
        moments = self.moments(cells)
        return _normal_interval(coverage, moments.mean + self.offsets(cells), moments.variance())

    def predictive_interval(
        self, coverage: float, layout: Layout, cells: Cells | None
    ) -> tuple[Array, Array]:
        """Return a central interval for a fresh observation, as users get it."""
        ends = _normal_interval(coverage, *self.predictive_moments(cells))
        low, high = (self.restored(end, layout, cells) for end in ends)
        # Categories may be listed in falling order.
        return np.minimum(low, high), np.maximum(low, high)

    def log_densities(self, values: Array, cells: Cells) -> Array:
        return self.likelihood.log_densities(values, *self.predictive_moments(cells), cells)

    def residuals(self, values: Array, cells: Cells) -> Residuals:
        """Return the standardised residuals of values at some cells."""
        return self.likelihood.residuals(self, values, cells)

    def scorer(self, components: Array) -> PosteriorScorer:
        return self.likelihood.scorer(components, self.terms)

    def arrays(self, layout: Layout) -> dict[str, Array]:
        return super().arrays(layout) | {"mean_array_std": np.sqrt(self.moments(None).variance())}


def _find(flat: Array, cells: Cells | None) -> tuple[Array, Array]:
    """Return where some flat indices lie among the cells, and which lies at each such place."""
    if cells is None:
        return flat, np.arange(len(flat))
    order, wanted = flat.argsort(), cells.flat()
    nearest = order[np.searchsorted(flat, wanted, sorter=order).clip(max=len(flat) - 1)]
    places = np.flatnonzero(flat[nearest] == wanted)
    return places, nearest[places]


def _normal_interval(coverage: float, mean: Array, variance: Array) -> tuple[Array, Array]:
    reach = ndtri((1 + coverage) / 2) * np.sqrt(variance)
    return mean - reach, mean + reach
