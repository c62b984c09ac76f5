"""The rank likelihood: each variable is an unknown increasing function of a latent array."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from math import prod
from typing import Any, Self

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata

from sktucker._data.layout import Layout, warn_of_unlike_columns
from sktucker._data.limits import check_visited
from sktucker._data.storage.base import Storage
from sktucker._data.storage.sparse import sparse_storage
from sktucker._estimators.fit import Fit
from sktucker._estimators.likelihoods.base import Likelihood
from sktucker._estimators.likelihoods.misfit import Inspection, Residuals, single_value_warnings
from sktucker._estimators.likelihoods.noiseless import (
    noiseless_advice,
    noiseless_variables,
    repeated_variable_warnings,
)
from sktucker._estimators.posterior import Posterior
from sktucker._estimators.problem import Problem, Request
from sktucker._estimators.run import Run
from sktucker._estimators.specification import Specification
from sktucker._plan import Plan
from sktucker._sampling.latent.ordering import order_cells
from sktucker._sampling.latent.sorted_cells import SortedCells, Variable, has_few_outside_modal
from sktucker._sampling.latent.variables import Cuts
from sktucker._sampling.models.gibbs import DenseGibbs
from sktucker._sampling.models.hamiltonian import HamiltonianModel
from sktucker._sampling.models.model import TuckerModel
from sktucker._sampling.models.ordinal import (
    ORDINAL_PRIORS,
    OrdinalOnEveryCell,
    OrdinalOnSortedCells,
)
from sktucker._sampling.models.sampler import NO_VALUES
from sktucker._sampling.models.term_samplers import Rowwise, TermGibbs
from sktucker._sampling.runner.factored_draws import FactoredDraw
from sktucker._sampling.runner.model import Model
from sktucker._sampling.terms.design import build_terms
from sktucker._sampling.tucker.state import Prior
from sktucker._scoring.margins import (
    Margins,
    by_variable,
    cells_by_variable,
    cells_to_data_scale,
    latent_intervals,
    normal_margin,
    tabulate,
    tabulate_categories,
    to_data_scale,
)
from sktucker._scoring.ordinal import interval_terms
from sktucker._scoring.predictive import Predictive
from sktucker._scoring.scorers import OrdinalScorer, PosteriorScorer
from sktucker._scoring.terms import FittedTerms
from sktucker._scoring.with_terms import TermScorer
from sktucker._tensor.dimensions import is_saturated
from sktucker._tensor.empty_slices import EmptySlices
from sktucker._tensor.products import Array, Shape, Tucker, expand
from sktucker._tensor.sparse.cells import Cells, picked

# A model, the order of its modes, and the variables' bins.
_SetUp = tuple[Model, Shape, Margins]
_POOLED_CELLS = 2**15


@dataclass(frozen=True)
class OrdinalLikelihood(Likelihood):
    """The likelihood of ScaleFreeTucker."""

    name, array_name, remainder_name = "ordinal", "the latent array", "the latent remainder"
    projection_suffices = False
    noise_variance = 1.0
    variable_mode: int | None = None
    # Each variable's bins, once the data are read, and their cut-points, once it is fitted.
    margins: Margins = field(default_factory=lambda: Margins(*[NO_VALUES] * 5))
    # Each variable's latent mean, about which the draws were taken.
    variable_means: Array = field(default_factory=lambda: NO_VALUES)

    def check(self, data: Storage, layout: Layout) -> None:
        warn_of_unlike_columns(layout, self.variable_mode)

    def settings(self) -> dict[str, Any]:
        return {"variable_mode": self.variable_mode}

    def modal_test(self, data: Storage) -> Callable[[float], bool]:
        axes = self._variables_first(tuple(range(len(data.shape))))
        return lambda most: has_few_outside_modal(self._variables(data, axes), most)

    def intercept(self, spec: Specification) -> tuple[Shape | None, str]:
        is_additive = spec.effects is not None or spec.covariates
        return self._modes if is_additive else None, "the variables' levels, which no order shows"

    def standardised(self, data: Storage, spec: Specification) -> Storage:
        return self.as_seen(data.dense("A rank given as a fraction")).dense()

    def as_seen(self, data: Storage) -> Storage:
        """Replace each value by the normal quantile of its mid-rank within its variable."""
        array = data.observed().array
        variables = array.cells.along(self.variable_mode)
        order, scores = np.argsort(variables, kind="stable"), np.empty(len(variables))
        for own in np.split(order, np.cumsum(np.bincount(variables))[:-1]):
            scores[own] = ndtri((rankdata(array.values[own]) - 0.5) / len(own))
        return sparse_storage(replace(array, values=scores), data.labels)

    @property
    def _modes(self) -> Shape:
        return () if self.variable_mode is None else (self.variable_mode,)

    def _variables_first(self, axes: Shape) -> Shape:
        """Order the modes so that each variable is one stretch of memory."""
        return tuple(sorted(axes, key=lambda axis: axis != self.variable_mode))

    def _variables(self, data: Storage, axes: Shape) -> Iterator[Variable]:
        return data.variables(axes, prod(data.shape[mode] for mode in self._modes))

    def problem(self, data: Storage, plan: Plan, request: Request, rank: Shape) -> Problem:
        prior = Prior.named(request.prior, prod(data.shape), 0.0, 0.0)
        set_up = self._on_every_cell if plan.sampler == "gibbs" else self._on_sorted_cells
        model, axes, margins = set_up(data, plan, request, prior)
        return Problem(model, rank, axes, plan, data, replace(self, margins=margins))

    def _on_every_cell(self, data: Storage, plan: Plan, request: Request, prior: Prior) -> _SetUp:
        spec, mode = request.spec, self.variable_mode
        axes = self._variables_first(tuple(range(len(data.shape))))
        axes = axes if spec.is_empty else spec.axes(first=mode)
        array = data.array.transpose(self._variables_first(axes))
        values = array.reshape(1 if mode is None else len(array), -1)
        ordering = order_cells(values)
        margins, cuts = _with_cuts(*tabulate(values, ordering), data)
        position = None if mode is None else axes.index(mode)
        latent = OrdinalOnEveryCell(position, cuts, ordering, array.shape)
        if spec.is_empty:
            plain = DenseGibbs.of_latent(np.isnan(array))
            model = TuckerModel(plain, latent, [], prior, latent.period)
        else:
            design = spec.design(data.dense(), axes, request.intercept)
            sampler, terms = TermGibbs.of(NO_VALUES, design), build_terms(design, ORDINAL_PRIORS)
            model = TuckerModel(sampler, latent, terms, prior, latent.period)
        return model, axes, margins

    def _on_sorted_cells(self, data: Storage, plan: Plan, request: Request, prior: Prior) -> _SetUp:
        axes, is_hamiltonian = (
            request.spec.axes(self.variable_mode),
            plan.sampler == "hamiltonian",
        )
        if is_hamiltonian:
            check_visited(data.shape, "ScaleFreeTucker")
        shape = tuple(data.shape[axis] for axis in axes)
        order = SortedCells.of(shape, self._variables(data, axes), with_modal=is_hamiltonian)
        margins, cuts = _with_cuts(*tabulate_categories(own[:2] for own in order.categories), data)
        # The modal category's bounds move through an intercept, which no result shows.
        intercept = self._modes if is_hamiltonian else request.intercept
        design = request.spec.sparse_design(order.cells, axes, intercept)
        latent = OrdinalOnSortedCells(None if self.variable_mode is None else 0, cuts, order)
        sampler, terms = Rowwise.of(NO_VALUES, design), build_terms(design, ORDINAL_PRIORS)
        model = TuckerModel(sampler, latent, terms, prior, 1)
        whole = HamiltonianModel(model, order, request.n_warmup) if is_hamiltonian else model
        return whole, axes, margins

    def watched_traces(self, data: Storage, rank: Shape) -> list[str]:
        return ["mean_square"]

    def fitted(self, run: Run) -> Self:
        means, cuts = run.summary["variable_means"].mean, self.margins.cuts.copy()
        inner, variables = self.margins.inner_bins()
        cuts[inner] = run.summary["cuts"].mean + means[variables]
        variances = np.zeros(len(cuts), np.float32)
        variances[inner] = run.summary["cuts"].variance()
        margins = self.margins._replace(cuts=cuts, cut_variances=variances)
        return replace(self, margins=margins, variable_means=means)

    def with_empty_slices(self, empty: EmptySlices, data: Storage, run: Run) -> Self:
        """A variable with no observed cell is given the distribution of all others together."""
        if (mode := self.variable_mode) is None or mode not in empty.by_mode:
            return self
        sd = np.sqrt(1 + run.traces["mean_square"].mean())
        pooled = normal_margin(data.observed_sample(_POOLED_CELLS)[1], sd)
        margins = self.margins.inserted(empty.by_mode[mode], pooled)
        means = empty.padded_rows(self.variable_means, mode)
        return replace(self, margins=margins, variable_means=means)

    def save(self) -> dict[str, Any]:
        return vars(self) | {"margins": tuple(self.margins)}

    @classmethod
    def restore(cls, saved: dict[str, Any]) -> Self:
        return cls(saved["variable_mode"], Margins(*saved["margins"]), saved["variable_means"])

    def offsets(self, cells: Cells | None, n_modes: int) -> Array:
        along = [-1 if mode == self.variable_mode else 1 for mode in range(n_modes)]
        return picked(self.variable_means.reshape(along), cells)

    def unidentified(self, tucker: Tucker, cells: Cells | None) -> Array:
        by_mode = enumerate(tucker.factors)
        # An empty slice's loadings are zero, and do not count.
        means = [
            f if k == self.variable_mode else f[f.any(axis=1)].mean(0, keepdims=True)
            for k, f in by_mode
        ]
        return picked(expand(tucker.core, means), cells)

    def to_data_scale(self, values: Array, cells: Cells | None) -> Array:
        if cells is None:
            return to_data_scale(self.margins, values, self.variable_mode)
        return cells_to_data_scale(self.margins, values, cells.along(self.variable_mode))

    def predictive_uncertainty(
        self, mean: Array, variance: Array, cells: Cells | None, correlation: float
    ) -> Array:
        """Only a mean's place among its variable's cut-points does."""
        means, variances, sd = mean, variance, np.sqrt(1 - correlation**2)
        places: Iterable[tuple[int, Any]]
        if cells is None:
            means, variances = (by_variable(own, self.variable_mode) for own in (mean, variance))
            places = enumerate(range(len(means)))
        else:
            places = cells_by_variable(cells.along(self.variable_mode))
        for variable, own in places:
            variances[own] = self.margins.relative_variance(
                variable, means[own], variances[own], sd
            )
        return variance

    def bounds(self, values: Array) -> tuple[Array, Array]:
        return latent_intervals(self.margins, values, self.variable_mode, scoring=False)

    def at_draw(self, draw: FactoredDraw, terms: FittedTerms) -> Self:
        """A draw has the cut-points of the scoring bins, and the others follow those."""
        if draw.cuts is None:
            return self
        bins, variables = self.margins.inner_bins()
        mode = self.variable_mode
        seen = [0] if mode is None else terms.empty_slices.kept[mode]
        is_kept = self.margins.scored[bins] & np.isin(variables, seen)
        cuts = draw.cuts + self.variable_means[variables[is_kept]]
        return replace(self, margins=self.margins.moved(bins[is_kept], cuts))

    def predictive(self, mean: Array, sd: Array, cells: Cells | None) -> Predictive:
        mode = self.variable_mode
        if cells is None:
            along = 0 if mode is None else np.indices(mean.shape, np.uint32, sparse=True)[mode]
            variables = np.broadcast_to(along, mean.shape).ravel()
        else:
            variables = cells.along(mode)
        return Predictive(mean.ravel(), sd.ravel(), variables, self.margins)

    def log_densities(
        self, values: Array, mean: Array, variance: Array | float, cells: Cells
    ) -> Array:
        variables, sd = cells.along(self.variable_mode), np.sqrt(variance)
        low, high = latent_intervals(self.margins, values, None, scoring=True, variables=variables)
        return interval_terms((low - mean) / sd, (high - mean) / sd)[0]

    def noise(self, fit: Fit, values: Array, cells: Cells | None) -> tuple[Array, Array]:
        """These are the moments of a normal that is cut to the interval that a value stands for."""
        mode, mean = self.variable_mode, fit.mean(cells)
        variables = None if cells is None else cells.along(mode)
        ends = latent_intervals(self.margins, values, mode, scoring=False, variables=variables)
        _, gradient, curvature = interval_terms(ends[0] - mean, ends[1] - mean)
        return gradient, np.where(np.isnan(values), np.nan, gradient**2 + 1 - curvature)

    def residuals(self, posterior: Posterior, values: Array, cells: Cells) -> Residuals:
        noise, squares = self.noise(posterior, values, cells)
        return Residuals(noise, squares - noise**2)

    def misfits(self, posterior: Posterior, data: Storage, rank: Shape) -> list[Warning]:
        of_variables = single_value_warnings(data, self.variable_mode, "pass variable_mode=None")
        of_variables += repeated_variable_warnings(data, self.variable_mode)
        if is_saturated(data.shape, rank, data.n_observed):
            return of_variables
        inspection = Inspection(data, posterior.residuals)
        return of_variables + inspection.serial_warnings(posterior.terms.serial_mode)

    def advice(self, posterior: Posterior, data: Storage) -> str | None:
        def predict(cells: Cells) -> Array:
            return self.to_data_scale(posterior.mean(cells), cells)

        noiseless = noiseless_variables(data, self.margins, self.variable_mode, predict)
        return noiseless_advice(noiseless, data.labels, self.variable_mode) if noiseless else None

    def check_takes_samples(self) -> None:
        if self.variable_mode == 0:
            raise ValueError(
                "With variable_mode=0 each sample has its own transformation, and that of a new "
                "sample is unknown. Use factors_[0] and reconstruct() for the training samples, "
                "or put the variables in another mode."
            )

    def scorer(self, components: Array, terms: FittedTerms) -> PosteriorScorer:
        if terms.is_empty:
            return OrdinalScorer(components, self.margins, self.variable_mode)
        return TermScorer(components, 1.0, terms, self.margins, self.variable_mode)


def _with_cuts(margins: Margins, top_categories: Array, data: Storage) -> tuple[Margins, Cuts]:
    inner, variables = margins.inner_bins()
    if len(inner) == 0:
        raise ValueError(
            f"Every variable of X is constant (n_samples={data.shape[0]}), so there is no order to "
            "fit. Check variable_mode."
        )
    places = variables.astype(np.int32), top_categories[inner].astype(np.int32)
    return margins, Cuts(*places, np.flatnonzero(margins.scored[inner]))
