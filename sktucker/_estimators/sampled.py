"""The flow that the two samplers share: start or continue chains, then read off the posterior."""

from abc import abstractmethod
from functools import partial
from math import prod
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.random import Generator
from sklearn.exceptions import ConvergenceWarning
from tqdm import tqdm

from sktucker._data.arguments import (
    check_choice,
    check_flag,
    check_integer,
    check_n_jobs,
    read_share,
)
from sktucker._data.checks import check_observed
from sktucker._data.covariates import Covariates
from sktucker._data.folds import Fold
from sktucker._data.held import ChunkedData, Source, SparseData, for_any_model, for_plain_model
from sktucker._data.layout import Layout, Training
from sktucker._data.memory import require_fit_memory
from sktucker._data.sampled_cells import observed_sample
from sktucker._data.times import unread_times
from sktucker._estimators.automatic_rank import cap_warnings, rank_for_share
from sktucker._estimators.convergence import Checks, complaint
from sktucker._estimators.extension import Extension
from sktucker._estimators.misfit import Inspection, Residuals, serial_warnings
from sktucker._estimators.posterior import PosteriorTucker
from sktucker._estimators.problems import Problem, Request, held_for_sampling
from sktucker._estimators.run import Run
from sktucker._estimators.stages import Stages, first_agreement, new_chains
from sktucker._estimators.trial_rank import Trial, trial_rank
from sktucker._sampling.runner.diagnostics import effective_rank, ess_and_r_hat
from sktucker._sampling.runner.loadings import loading_variances, moved_variances
from sktucker._sampling.runner.thin_draws import ThinDraws
from sktucker._sampling.runner.threads import one_blas_thread
from sktucker._sampling.term_names import CORRELATION, coef_name, scales_name
from sktucker._tensor.held_out import Losses
from sktucker._tensor.hooi import hooi
from sktucker._tensor.hosvd import canonical_form, fixed_generator
from sktucker._tensor.products import Array, Shape, Tucker, sum_of_squares
from sktucker._tensor.sparse.cells import Cells

# The warm-up and the draws of a trial run.
_TRIAL_SWEEPS = 40, 80
# The share that a fit explains is taken over at most so many cells.
_SHARE_CELLS = 2**16


class _Spread(NamedTuple):
    """Factors, and their standard deviations over so many draws a chain."""

    factors: list[Array]
    sds: list[Array]
    n_draws: int


class SampledTucker(PosteriorTucker):
    """A Tucker decomposition fitted by Markov chain Monte Carlo."""

    prior: str
    n_draws: int | str
    n_warmup: int
    thin: int
    n_chains: int
    warm_start: bool
    n_jobs: int | None
    # The rotation that the last fit had.
    _turned: str | None

    @abstractmethod
    def _check_data(self, data: Source) -> None:
        """Refuse or warn of what this likelihood cannot use."""

    @abstractmethod
    def _problem(self, data: Source, request: Request) -> Problem:
        """Set up the model, choosing the rank if none is given."""

    @abstractmethod
    def _level(self, extension: Extension) -> tuple[Shape | None, str]:
        """Return the modes of the unshrunk level, if there is one, and what to call it."""

    @abstractmethod
    def _standardised(self, data: Source, extension: Extension) -> Source:
        """Return the array on a scale on which least squares makes sense."""

    @abstractmethod
    def _watched_scale(self, data: Source, rank: Shape) -> list[str]:
        """Name the trace that sets the size of the noise, if the data identify it."""

    @abstractmethod
    def _set_noise(self) -> None:
        """Set what takes the mean to a distribution on the data's scale."""

    @abstractmethod
    def _losses(self, fold: Fold) -> Losses:
        """Return the losses at the cells that were held out."""

    @abstractmethod
    def _residuals(self, values: Array, cells: Cells) -> Residuals:
        """Return those of some values of the training array."""

    @abstractmethod
    def _finish(self, data: Source) -> list[Warning]:
        """Set the model's own attributes, and return any misfits."""

    def _resolve_variable_mode(self) -> int | None:
        return None

    def _settings(self) -> dict[str, Any]:
        """Return what must stay the same for chains to continue."""
        rank = self._given_rank() or read_share(self.rank) or "auto"
        return {"rank": rank, "prior": str(self.prior), "n_chains": int(self.n_chains)}

    def _check_parameters(self) -> None:
        super()._check_parameters()
        check_choice(self.prior, "prior", ("heteroscedastic", "homoscedastic", "adaptive"))
        if not (isinstance(self.n_draws, str) and self.n_draws == "auto"):
            check_integer(self.n_draws, "n_draws", minimum=1, other='"auto"')
        check_integer(self.n_warmup, "n_warmup", minimum=0)
        check_integer(self.thin, "thin", minimum=1)
        check_integer(self.n_chains, "n_chains", minimum=1)
        check_flag(self.warm_start, "warm_start")
        check_n_jobs(self.n_jobs)

    def _fit(self, training: Training, covariates: Covariates, rng: Generator) -> list[Warning]:
        earlier = getattr(self, "_run", None) if self.warm_start else None
        data, request, identity = self._read_request(training.source(), covariates, earlier)
        self._check_data(data)
        with one_blas_thread():
            problem = self._ranked_problem(data, request)
            if problem.fills_in and isinstance(data, SparseData):
                data = data.dense()
                identity["X"] = data.fingerprint()
            identity["fills_in"] = problem.fills_in
            watched = self._watched(data, problem.data_rank, request.extension)
            stages = self._sample(data, problem, watched, earlier, rng)
            self._run, before = stages.run(identity), self._spread_so_far(earlier)
            self._set_extension(data, request.extension, problem.axes)
            self._set_posterior(problem)
            self._set_factor_spread(stages, before)
        self._set_diagnostics()
        # Monte Carlo error may take the share past 1.
        self._explained = min(self._explained_share(data), 1.0)
        self._terms = self._terms.without_samples()
        cautions = self._finish(data) + self._convergence_warnings(data, watched)
        if self._terms.serial_mode is not None:
            cautions += unread_times(self._layout.labels, self._terms.serial_mode)
        return cautions + cap_warnings(problem.estimate, self.rank_)

    def _read_request(
        self, data: Source, covariates: Covariates, earlier: Run | None
    ) -> tuple[Source, Request, dict[str, Any]]:
        """Return the data as chains want them, the checked arguments, and the run's identity."""
        self._variable_mode = self._resolve_variable_mode()
        extension = Extension.read(self.get_params(deep=False), self._layout, covariates)
        fills_in = (
            extension.serial_mode is not None if earlier is None else earlier.identity["fills_in"]
        )
        if self._is_latent or not extension.is_empty:
            data = for_any_model(data, "ScaleFreeTucker" if self._is_latent else "A fit with terms")
        if fills_in and isinstance(data, ChunkedData):
            data = data.dense("A warm start from a fit in memory")
        data = for_plain_model(data)
        data = data if isinstance(data, ChunkedData) else held_for_sampling(data, fills_in)
        is_listed = isinstance(data, SparseData) and data.array.lists_observed
        require_fit_memory(
            data.shape,
            self._given_rank(),
            (extension.effects or {}).values(),
            n_working_cells=0
            if isinstance(data, ChunkedData)
            else data.values.size * (self._is_latent + 3 * (not extension.is_empty)),
            by_rows=is_listed,
            n_covariates=len(covariates),
            coef_modes=extension.coef_modes,
            n_chains=self.n_chains,
        )
        check_observed(data, extension.serial_mode, extension.unknowns_by_time(self._variable_mode))
        identity = {"X": data.fingerprint(), "shape": data.shape, "fills_in": fills_in}
        identity |= self._settings() | extension.identity()
        if earlier is not None:
            earlier.check_identity(identity)
        level, level_name = self._level(extension)
        extension = extension.checked(data, level, level_name)
        rank = self._given_rank() if earlier is None else self.rank_
        request = Request(extension, level, rank, self.prior, int(self.n_warmup), fills_in)
        return data, request, identity

    def _ranked_problem(self, data: Source, request: Request) -> Problem:
        """Set up the model, at a rank that trial runs back up if it is automatic and in doubt."""
        extension = request.extension
        if request.rank is None and (share := read_share(self.rank)):
            terms = None if extension.effects is None else list(extension.effects.values())
            rank = rank_for_share(self._standardised(data, extension), terms, share)
            request = request._replace(rank=rank)
        problem = self._problem(data, request)
        if problem.estimate.doubt is None:
            return problem
        roomy = problem.estimate._replace(rank=problem.data_rank)
        estimate = trial_rank(data.dense(), roomy, partial(self._trial, request))
        if estimate.rank != roomy.rank:
            problem = self._problem(data, request._replace(rank=estimate.rank))
        return problem._replace(estimate=estimate._replace(rank=problem.rank))

    def _trial(self, request: Request, fold: Fold, rank: Shape) -> Trial:
        draft = self._short_fit(fold.training, request._replace(rank=rank, fills_in=True))
        return Trial(draft._losses(fold), draft.effective_rank_)

    def _try(self, data: Source, layout: Layout) -> Self:
        """Return a short fit, with these arguments, of an array that has been read."""
        self._layout = layout
        data, request, _ = self._read_request(data, {}, None)
        self._check_data(data)
        return self._short_fit(data, request)

    def _short_fit(self, data: Source, request: Request) -> Self:
        """Return a copy fitted by one short chain, from a fixed seed and with no checks."""
        draft, (n_warmup, n_draws) = self._draft(), _TRIAL_SWEEPS
        draft.rotation = None
        extension = request.extension.on(data, request.level)
        problem = draft._problem(data, request._replace(extension=extension, n_warmup=n_warmup))
        with tqdm(disable=True) as bar:
            chains = new_chains(problem, 1, fixed_generator())
            stages = Stages(problem, chains, first_agreement(data), 1, 1, bar)
            stages.draw(n_draws, n_warmup)
        draft._run = stages.run({})
        draft._set_extension(data, extension, problem.axes)
        draft._set_posterior(problem)
        return draft

    def _sample(
        self,
        data: Source,
        problem: Problem,
        watched: list[str],
        earlier: Run | None,
        rng: Generator,
    ) -> Stages:
        """Run new chains, or continue those of an earlier run and pool the draws."""
        with tqdm(unit="sweep", disable=not self.verbose) as bar:
            options = first_agreement(data), int(self.thin), self.n_jobs, bar
            if earlier is None:
                stages = Stages(problem, new_chains(problem, int(self.n_chains), rng), *options)
            else:
                stages = Stages(problem, [], *options).continuing(earlier)
            n_warmup = int(self.n_warmup) if earlier is None else 0
            if isinstance(self.n_draws, str):
                stages.settle(n_warmup, watched)
                stages.draw_enough(watched)
            else:
                stages.draw(int(self.n_draws), n_warmup)
        return stages

    def _set_extension(self, data: Source, extension: Extension, axes: Shape) -> None:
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
        self._bridged = np.empty(0, np.int64)
        if terms.serial_mode is not None:
            cells = np.nonzero(extension.unseen(data.dense()).transpose(axes))
            self._bridged = np.ravel_multi_index([cells[k] for k in np.argsort(axes)], terms.shape)

    def _watched(self, data: Source, rank: Shape, extension: Extension) -> list[str]:
        """Effects trade with the Tucker part, so only their sum, in the cells, is watched."""
        return [
            "mean_cells",
            *self._watched_scale(data, rank),
            *map(coef_name, extension.covariates),
            *map(scales_name, extension.noise_modes.values()),
            *([] if extension.serial_mode is None else [CORRELATION]),
        ]

    def _set_posterior(self, problem: Problem) -> None:
        """Set the Tucker form of the posterior mean, and the noise."""
        tucker = canonical_form(self._tucker_part(problem.data_rank))
        energies = np.split(self._run.summary["energies"].mean, np.cumsum(problem.rank)[:-1])
        by_mode = [energies[axis] for axis in np.argsort(problem.axes)]
        self.effective_rank_ = effective_rank(tucker.core, by_mode)
        self._set_decomposition(tucker, self.effective_rank_)
        self._set_noise()

    def _spread_so_far(self, earlier: Run | None) -> _Spread | None:
        """Return the loadings' spread in the run that is continued, if it was read the same way."""
        if earlier is None or not hasattr(self, "factors_std_") or self._turned != self.rotation:
            return None
        return _Spread(self.factors_, self.factors_std_, earlier.n_draws)

    def _set_factor_spread(self, stages: Stages, before: _Spread | None) -> None:
        turned = self.effective_rank_ if self.rotation else None
        variances = loading_variances(stages.loadings, stages.problem.axes, self.factors_, turned)
        if before is not None:
            for mode, factor in enumerate(self.factors_):
                old = moved_variances(before.sds[mode] ** 2, before.factors[mode], factor)
                variances[mode] += (old - variances[mode]) * before.n_draws / stages.n_draws
        self._factor_sds, self._turned = list(map(np.sqrt, variances)), self.rotation

    def _explained_share(self, data: Source) -> float:
        if self._terms.is_empty and not self._is_latent and data.n_observed == prod(data.shape):
            return sum_of_squares(self.core_) / data.sum_of_squares
        cells, values = observed_sample(data, _SHARE_CELLS)
        signal = self._tucker_values(cells)
        whole = float(self._squares(values, cells, signal)[1].sum())
        return sum_of_squares(signal) / whole if whole else 0.0

    def _set_diagnostics(self) -> None:
        checks = {name: ess_and_r_hat(trace) for name, trace in self._run.traces.items()}
        self.ess_ = {name: check[0] for name, check in checks.items()}
        self.r_hat_ = {name: check[1] for name, check in checks.items()}
        self.n_iter_ = self._run.n_sweeps

    def _tucker_part(self, rank: Shape) -> Tucker:
        """Fit the posterior mean of the Tucker array, before units and scales."""
        terms, summary = self._terms, self._run.summary
        if isinstance(summary["mean"], ThinDraws):
            return summary["mean"].tucker_part(rank)
        mean = self._mean(None) if "levels" in summary else summary["mean"].mean
        if not terms.is_empty:
            mean = (mean - terms.additive()) / terms.sizes()
        return hooi(mean, None, rank, fixed_generator(), max_iter=20, tol=1e-4).tucker

    def _convergence_warnings(self, data: Source, watched: list[str]) -> list[Warning]:
        doubts = Checks(self._run, self.ess_, self.r_hat_, watched).doubts()
        if not doubts:
            return []
        text = complaint(doubts, self._advice(data))
        return [ConvergenceWarning(f"{type(self).__name__} has not converged: {text}")]

    def _advice(self, data: Source) -> str | None:
        """Return advice on a cause of slow chains that this likelihood knows of."""
        return None

    def _serial_warnings(self, inspection: Inspection) -> list[Warning]:
        if self._terms.serial_mode is not None:
            return []
        return serial_warnings(inspection.correlation(), self._layout.labels)
