"""The flow that the two samplers share: start or continue chains, then read off the posterior."""

from abc import abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.special import ndtri
from sklearn.utils.validation import check_is_fitted

from sktucker._data.arguments import (
    check_choice,
    check_flag,
    check_integer,
    check_level,
    check_n_jobs,
)
from sktucker._data.checks import check_observed
from sktucker._data.covariates import Covariates
from sktucker._data.held import Held, SparseData
from sktucker._data.layout import Training
from sktucker._data.wanted_cells import read_cells
from sktucker._estimators.extension import Extension
from sktucker._estimators.problems import Problem, Request, held_for_sampling
from sktucker._estimators.run import Run, to_data_order
from sktucker._estimators.with_covariates import TuckerWithCovariates
from sktucker._sampling.runner.chains import Chain, Schedule, run_chains
from sktucker._sampling.runner.diagnostics import effective_rank, ess_and_r_hat, worst_quantity
from sktucker._sampling.runner.moments import Moments
from sktucker._sampling.runner.thin_draws import ThinDraws
from sktucker._sampling.runner.threads import one_blas_thread
from sktucker._sampling.term_names import CORRELATION, coef_name, scales_name
from sktucker._tensor.hooi import hooi
from sktucker._tensor.hosvd import fixed_generator
from sktucker._tensor.products import Array, Shape, Tucker
from sktucker._tensor.sparse.cells import Cells


class SampledTucker(TuckerWithCovariates):
    """A Tucker decomposition fitted by Markov chain Monte Carlo."""

    prior: str
    n_draws: int
    n_warmup: int
    thin: int
    n_chains: int
    warm_start: bool
    n_jobs: int | None
    _run: Run
    _has_uncertainty = True

    @cached_property
    def mean_array_(self) -> Array:  # type: ignore[override]
        """The posterior mean of each cell's mean."""
        return self._mean(self._wanted(None))

    @cached_property
    def mean_array_std_(self) -> Array:
        """The posterior standard deviation of each cell's mean."""
        cells = self._wanted(None)
        return np.sqrt(self._moments(cells).variance())

    @cached_property
    def trace_(self) -> dict[str, Array]:
        """The draws of a few quantities, by chain."""
        check_is_fitted(self)
        return {name: trace.copy() for name, trace in self._run.traces.items()}

    def credible_interval(self, level: float = 0.9, *, cells: Any = None) -> tuple[Array, Array]:
        """Return a central posterior interval for each cell of ``mean_array_``.

        It is the posterior mean plus and minus a normal quantile times ``mean_array_std_``. For
        ScaleFreeTucker it is on the latent scale, and holds each variable's level fixed.

        Parameters
        ----------
        level : float, default=0.9
            The interval's probability, between 0 and 1.
        cells : tuple of index arrays, or table, optional
            As for `reconstruct`.

        Returns
        -------
        low, high : ndarray of the shape of ``mean_array_``, or (n_cells,)
        """
        wanted = self._wanted(cells)
        check_level(level)
        moments = self._moments(wanted)
        return _normal_interval(level, self._with_levels(moments.mean, wanted), moments.variance())

    def predictive_interval(self, level: float = 0.9, *, cells: Any = None) -> tuple[Array, Array]:
        """Return a central interval for a fresh observation of each training cell, missing or not.

        It is the normal interval with variance ``mean_array_std_ ** 2`` plus the cell's noise
        variance. Under ``serial_mode``, that of a missing cell is given its observed neighbours.
        ScaleFreeTucker maps both ends to values seen in the variable, and both are included.

        Parameters
        ----------
        level : float, default=0.9
            The interval's probability, between 0 and 1.
        cells : tuple of index arrays, or table, optional
            As for `reconstruct`.

        Returns
        -------
        low, high : ndarray of shape (n_samples, n_1, ...) or (n_cells,)
            On the data's scale, in the layout that `fit` got.
        """
        wanted = self._wanted(cells)
        check_level(level)
        ends = _normal_interval(level, *self._predictive_moments(wanted))
        low, high = (self._restored(end, wanted) for end in ends)
        # Levels may be listed in falling order.
        return np.minimum(low, high), np.maximum(low, high)

    @abstractmethod
    def _problem(self, data: Held, request: Request) -> Problem:
        """Set up the model, choosing the rank if none is given."""

    @abstractmethod
    def _finish(self, data: Held) -> dict[str, int]:
        """Set the model's own attributes. Return how many entries of each trace must converge."""

    @abstractmethod
    def _level(self, extension: Extension) -> tuple[Shape | None, str]:
        """Return the modes of the unshrunk level, if there is one, and what to call it."""

    def _resolve_variable_mode(self) -> int | None:
        return None

    def _settings(self) -> dict[str, Any]:
        """Return what must stay the same for chains to continue."""
        rank = self._given_rank() or "auto"
        return {"rank": rank, "prior": str(self.prior), "n_chains": int(self.n_chains)}

    def _check_parameters(self) -> None:
        super()._check_parameters()
        check_choice(self.prior, "prior", ("heteroscedastic", "homoscedastic", "adaptive"))
        check_integer(self.n_draws, "n_draws", minimum=1)
        check_integer(self.n_warmup, "n_warmup", minimum=0)
        check_integer(self.thin, "thin", minimum=1)
        check_integer(self.n_chains, "n_chains", minimum=1)
        check_flag(self.warm_start, "warm_start")
        check_n_jobs(self.n_jobs)

    def _fit(self, training: Training, covariates: Covariates, rng: Generator) -> str | None:
        self._variable_mode = self._resolve_variable_mode()
        extension = Extension.read(self.get_params(deep=False), self._layout, covariates)
        earlier = getattr(self, "_run", None) if self.warm_start else None
        fills_in = (
            extension.serial_mode is not None if earlier is None else earlier.identity["fills_in"]
        )
        data = held_for_sampling(training.held(), fills_in)
        check_observed(data, extension.may_be_empty(self._variable_mode))
        identity = {"X": data.fingerprint(), "shape": data.shape, "fills_in": fills_in}
        identity |= self._settings() | extension.identity()
        if earlier is not None:
            earlier.check_identity(identity)
        level, level_name = self._level(extension)
        extension = extension.checked(data, level, level_name)
        with one_blas_thread():
            rank = self._given_rank() if earlier is None else self.rank_
            request = Request(extension, level, rank, self.prior, int(self.n_warmup), fills_in)
            problem = self._problem(data, request)
            if problem.fills_in and isinstance(data, SparseData):
                identity["X"] = data.dense().fingerprint()
            identity["fills_in"] = problem.fills_in
            self._run = self._sample(problem, identity, earlier, rng)
            self._set_extension(data, extension, problem.axes)
            self._set_posterior(problem)
        self._terms = self._terms.without_samples()
        return self._complaint(data, self._finish(data) | self._watched_terms())

    def _sample(
        self, problem: Problem, identity: dict[str, Any], earlier: Run | None, rng: Generator
    ) -> Run:
        """Run new chains, or continue those of an earlier run and pool the draws."""
        model, length = problem.model, (int(self.n_draws), int(self.thin))
        if earlier is None:
            rngs = rng.spawn(int(self.n_chains))
            chains = list(map(Chain, model.starts(problem.rank, rngs), rngs))
            schedule = Schedule(int(self.n_warmup), *length)
        else:
            chains = [Chain.restore(saved, model) for saved in earlier.chains]
            schedule = Schedule(earlier.n_sweeps, *length, earlier.n_draws)
        chains, summary, traces = run_chains(model, chains, schedule, self.n_jobs, self.verbose)
        to_data_order(summary, traces, problem.axes)
        run = Run(identity, [chain.save(model) for chain in chains], summary, traces)
        if earlier is not None:
            run.absorb(earlier)
        return run

    def _set_extension(self, data: Held, extension: Extension, axes: Shape) -> None:
        """Set the terms' attributes."""
        terms = extension.fitted(self._run, axes, self._level(extension)[0])
        estimates = self._set_terms(terms, extension.effects or {}, extension.noise_modes)
        coefficients = estimates.coefficients.items()
        self.coef_ = {
            name: own.mean if own.modes else float(own.mean) for name, own in coefficients
        }
        self.coef_std_ = {
            name: own.sd if own.modes else float(own.sd) for name, own in coefficients
        }
        self.serial_correlation_ = terms.correlation
        # The missing cells that follow their neighbours, in the order that the chains hold them.
        self._bridged = np.empty(0, np.int64)
        if terms.serial_mode is not None:
            cells = np.nonzero(extension.unseen(data.dense()).transpose(axes))
            self._bridged = np.ravel_multi_index([cells[k] for k in np.argsort(axes)], terms.shape)

    def _watched_terms(self) -> dict[str, int]:
        """Effects trade with the Tucker part, so only their sum, in the cells, is watched."""
        names = [
            *map(coef_name, self.coef_),
            *map(scales_name, self._terms.log_scales),
            CORRELATION,
        ]
        return {name: np.size(self.ess_[name]) for name in names if name in self.ess_}

    def _set_posterior(self, problem: Problem) -> None:
        """Set the Tucker form of the posterior mean, and the diagnostics."""
        run, back = self._run, np.argsort(problem.axes)
        rank = tuple(problem.rank[axis] for axis in back)
        self._set_decomposition(self._tucker_part(rank))
        energies = np.split(run.summary["energies"].mean, np.cumsum(problem.rank)[:-1])
        self.effective_rank_ = effective_rank(self.core_, [energies[axis] for axis in back])
        checks = {name: ess_and_r_hat(trace) for name, trace in run.traces.items()}
        self.ess_ = {name: check[0] for name, check in checks.items()}
        self.r_hat_ = {name: check[1] for name, check in checks.items()}
        self.n_iter_ = run.n_sweeps

    def _tucker_part(self, rank: Shape) -> Tucker:
        """Fit the posterior mean of the Tucker array, before units and scales."""
        terms, summary = self._terms, self._run.summary
        if isinstance(summary["mean"], ThinDraws):
            return summary["mean"].tucker_part(rank)
        mean = self._mean(None) if "levels" in summary else summary["mean"].mean
        if not terms.is_empty:
            mean = (mean - terms.additive()) / terms.sizes()
        return hooi(mean, None, rank, fixed_generator(), max_iter=20, tol=1e-4).tucker

    def _complaint(self, data: Held, watched: dict[str, int]) -> str | None:
        worst = worst_quantity(self.ess_, self.r_hat_, watched)
        return worst and f"{type(self).__name__} has not converged: {worst}. {self._advice(data)}"

    def _advice(self, data: Held) -> str:
        return (
            "Raise n_draws, and n_warmup if the traces still drift; warm_start=True adds draws to "
            "this fit. If the chains stay apart, they have found different fits: try another rank."
        )

    def _wanted(self, cells: Any) -> Cells | None:
        check_is_fitted(self)
        return read_cells(cells, self._layout)

    def _moments(self, cells: Cells | None) -> Moments:
        """Return those of the mean, as its draws were aligned. They must not be changed."""
        moments: Moments = self._run.summary["mean"].at(cells)
        return moments

    def _with_levels(self, mean: Array, cells: Cells | None) -> Array:
        """Return a copy, with whatever the draws were aligned on added."""
        return mean.copy()

    def _mean(self, cells: Cells | None) -> Array:
        return self._with_levels(self._moments(cells).mean, cells)

    def _predictive_mean(self, cells: Cells | None) -> Array:
        return self._predictive_moments(cells)[0] if len(self._bridged) else self._mean(cells)

    def _predictive_moments(self, cells: Cells | None) -> tuple[Array, Array]:
        """Return the mean and the variance of a fresh observation of each cell."""
        moments = self._moments(cells)
        mean, variance = moments.mean, moments.variance()
        variance += self.noise_variance_ * self._terms.sizes(cells=cells) ** 2
        if len(self._bridged):
            predictions, mean = self._run.summary["predictions"], mean.copy()
            places, own = _find(self._bridged, cells)
            mean.put(places, predictions.mean[0, own])
            variance.put(places, (predictions.variance()[0] + predictions.mean[1])[own])
        return self._with_levels(mean, cells), variance

    def _fitted_arrays(self) -> dict[str, Array]:
        sd = np.sqrt(self._moments(None).variance())
        return {**super()._fitted_arrays(), "mean_array_std": sd}


def _find(flat: Array, cells: Cells | None) -> tuple[Array, Array]:
    """Return where some flat indices lie among the cells, and which lies at each such place."""
    if cells is None:
        return flat, np.arange(len(flat))
    order, wanted = flat.argsort(), cells.flat()
    nearest = order[np.searchsorted(flat, wanted, sorter=order).clip(max=len(flat) - 1)]
    places = np.flatnonzero(flat[nearest] == wanted)
    return places, nearest[places]


def _normal_interval(level: float, mean: Array, variance: Array) -> tuple[Array, Array]:
    reach = ndtri((1 + level) / 2) * np.sqrt(variance)
    return mean - reach, mean + reach
