"""Normal noise: the data are the model's array itself."""

from __future__ import annotations

from dataclasses import dataclass
from math import nan
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from sktucker._data.checks import check_magnitude, warn_of_offset
from sktucker._data.layout import Layout
from sktucker._data.storage.base import Storage
from sktucker._estimators.likelihoods import misfit
from sktucker._estimators.likelihoods.base import Likelihood
from sktucker._estimators.likelihoods.noiseless import repeated_variable_warnings
from sktucker._plan import Plan
from sktucker._sampling.term_names import INTERCEPT
from sktucker._scoring.gaussian import cell_log_densities
from sktucker._scoring.predictive import Predictive
from sktucker._scoring.scorers import GaussianScorer, PosteriorScorer
from sktucker._scoring.terms import FittedTerms
from sktucker._tensor.dimensions import is_saturated
from sktucker._tensor.products import Array, Shape
from sktucker._tensor.sparse.cells import Cells
from sktucker._tensor.spreads import as_units, slice_spreads
from sktucker._tensor.stopping import RESOLUTION, UNIT_FLOOR

# HOOITucker has this likelihood too, so whatever loads the compiler is imported when it is needed.
if TYPE_CHECKING:
    from sktucker._estimators.fit import Fit
    from sktucker._estimators.posterior import Posterior
    from sktucker._estimators.problem import Problem, Request
    from sktucker._estimators.run import Run
    from sktucker._estimators.specification import Specification


@dataclass(frozen=True)
class NormalLikelihood(Likelihood):
    """The likelihood of BayesianTucker and HOOITucker."""

    name, array_name, remainder_name = "normal", "the data", "the remainder"
    projection_suffices = True
    noise_variance: float = nan

    def check(self, data: Storage, layout: Layout) -> None:
        check_magnitude(data)

    def intercept(self, spec: Specification) -> tuple[Shape | None, str]:
        """Each slice of the mode of units has its own, if an effect has that mode."""
        if spec.effects is None:
            return None, "the overall level"
        if any(spec.units_mode in modes for modes in spec.effects.values()):
            return (spec.units_mode or 0,), "the unshrunk effect of the mode of units"
        return (), "the overall level"

    def standardised(self, data: Storage, spec: Specification) -> Storage:
        if spec.units_mode is None:
            return data
        return in_common_units(data, spec.units_mode, bool(self.intercept(spec)[0]))

    def problem(self, data: Storage, plan: Plan, request: Request, rank: Shape) -> Problem:
        from sktucker._estimators.problem import Problem
        from sktucker._sampling.models import normal, term_samplers

        spec, prior, axes = request.spec, request.prior, tuple(range(len(data.shape)))
        sampler: term_samplers.TermSampler
        if plan.sampler == "rowwise":
            array = data.observed().array
            design = spec.sparse_design(array.cells, axes, request.intercept)
            sampler, period = term_samplers.Rowwise.of(array.values, design), 1
        elif not spec.is_empty:
            axes = spec.axes(first=None)
            design = spec.design(data.dense(), axes, request.intercept)
            sampler = term_samplers.TermGibbs.of(
                np.ascontiguousarray(data.array.transpose(axes)), design
            )
            period = normal.gibbs_period(sampler)
        else:
            model = normal.plain_normal_model(data.plain_gibbs(), rank, prior)
            return Problem(model, rank, axes, plan, data, self)
        n_free = data.n_observed - spec.n_unshrunk(request.intercept)
        saturated = is_saturated(data.shape, rank, n_free)
        model = normal.normal_model(sampler, design, prior, period, saturated)
        return Problem(model, rank, axes, plan, data, self)

    def watched_traces(self, data: Storage, rank: Shape) -> list[str]:
        # With no residual left, only the sum of the signal and noise variances is identified.
        return [] if is_saturated(data.shape, rank, data.n_observed) else ["noise_variance"]

    def fitted(self, run: Run) -> Self:
        return type(self)(float(run.traces["noise_variance"].mean()))

    def save(self) -> dict[str, Any]:
        return {"noise_variance": self.noise_variance}

    @classmethod
    def restore(cls, saved: dict[str, Any]) -> Self:
        return cls(saved["noise_variance"])

    def predictive(self, mean: Array, sd: Array, cells: Cells | None) -> Predictive:
        return Predictive(mean.ravel(), sd.ravel(), np.zeros(mean.size, np.uint32), None)

    def log_densities(
        self, values: Array, mean: Array, variance: Array | float, cells: Cells
    ) -> Array:
        return cell_log_densities(values, mean, variance)

    def noise(self, fit: Fit, values: Array, cells: Cells | None) -> tuple[Array, Array]:
        noise = (values - fit.mean(cells)) / fit.terms.sizes(cells=cells)
        return noise, noise**2

    def residuals(self, posterior: Posterior, values: Array, cells: Cells) -> misfit.Residuals:
        moments = posterior.moments(cells)
        sds = posterior.terms.sizes(cells=cells) * np.sqrt(self.noise_variance)
        return misfit.Residuals((values - moments.mean) / sds, moments.variance() / sds**2)

    def misfits(self, posterior: Posterior, data: Storage, rank: Shape) -> list[Warning]:
        saturated, taken = (
            is_saturated(data.shape, rank, data.n_observed),
            list(posterior.terms.log_scales),
        )
        self._check_offset(posterior.terms, data, saturated)
        mode = posterior.terms.units_mode
        of_variables = misfit.single_value_warnings(data, mode, "take its mode out of noise_modes")
        of_variables += repeated_variable_warnings(data, mode)
        inspection = misfit.Inspection(data, posterior.residuals)
        if inspection.is_exact():
            return of_variables
        if (ties := misfit.tie_warnings(data)) or saturated:
            return of_variables + ties
        found = max(inspection.unevenness(taken), inspection.swallowed_units(taken))
        serial = inspection.serial_warnings(posterior.terms.serial_mode)
        # Uneven noise has heavy tails too, and a cure of its own.
        uneven = misfit.noise_warnings(found, taken, data.labels)
        return of_variables + (uneven or inspection.outlier_warnings()) + serial

    def _check_offset(self, terms: FittedTerms, data: Storage, saturated: bool) -> None:
        intercept, mode = terms.additive_terms.get(INTERCEPT), terms.units_mode
        if intercept is not None and intercept.modes == tuple(terms.log_scales)[:1]:
            return
        floor = RESOLUTION if mode is None else UNIT_FLOOR
        floor = 1 / data.n_observed if saturated else floor
        if mode is not None:
            # Each slice has a floor of its own. That with the largest values is nearest to it.
            data, kept = data.divided(terms.scale(mode)), list(map(np.arange, data.shape))
            least, most = data.ranges(mode)
            kept[mode] = np.nanargmax(np.abs(least + most) * (least < most), keepdims=True)
            data = data.part(kept, data.labels.part(kept, data.shape))
        warn_of_offset(data, self.noise_variance, floor, saturated)

    def scorer(self, components: Array, terms: FittedTerms) -> PosteriorScorer:
        from sktucker._scoring.with_terms import TermScorer

        if terms.is_empty:
            return GaussianScorer(components, self.noise_variance, least_squares=False)
        return TermScorer(components, self.noise_variance, terms)


def in_common_units(data: Storage, mode: int, centred: bool) -> Storage:
    """Divide each slice of a mode by its spread."""
    array = data.dense("A rank given as a fraction, with noise_modes,").array
    return data.divided(as_units(slice_spreads(array, mode, centred)))
