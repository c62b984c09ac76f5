"""The flow that the two samplers share: start or continue chains, then read off the posterior."""

from abc import abstractmethod
from functools import cached_property
from typing import Any, NamedTuple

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
from sktucker._data.checks import Data, fingerprint
from sktucker._data.layout import Training
from sktucker._estimators.base import BaseTucker
from sktucker._estimators.run import Run, to_data_order
from sktucker._sampling.runner.chains import Chain, Schedule, run_chains
from sktucker._sampling.runner.diagnostics import effective_rank, ess_and_r_hat, worst_quantity
from sktucker._sampling.runner.model import Model
from sktucker._sampling.runner.threads import one_blas_thread
from sktucker._tensor.hooi import hooi
from sktucker._tensor.hosvd import fixed_generator
from sktucker._tensor.products import Array, Shape
from sktucker._tensor.rank import estimate_rank, generous_rank


class Problem(NamedTuple):
    """What the chains sample. Its modes are the data's, taken in the order ``axes``."""

    model: Model
    rank: Shape
    axes: Shape


class SampledTucker(BaseTucker):
    """A Tucker decomposition fitted by Markov chain Monte Carlo."""

    prior: str
    n_draws: int
    n_warmup: int
    thin: int
    n_chains: int
    warm_start: bool
    n_jobs: int | None
    _run: Run

    @cached_property
    def mean_array_(self) -> Array:  # type: ignore[override]
        """The posterior mean of each cell's mean."""
        check_is_fitted(self)
        return self._mean()

    @cached_property
    def mean_array_std_(self) -> Array:
        """The posterior standard deviation of each cell's mean."""
        check_is_fitted(self)
        return np.sqrt(self._mean_variance())

    @cached_property
    def trace_(self) -> dict[str, Array]:
        """The draws of a few quantities, by chain."""
        check_is_fitted(self)
        return {name: trace.copy() for name, trace in self._run.traces.items()}

    def credible_interval(self, level: float = 0.9) -> tuple[Array, Array]:
        """Return a central posterior interval for each cell of ``mean_array_``.

        It is the posterior mean plus and minus a normal quantile times ``mean_array_std_``. For
        ScaleFreeTucker it is on the latent scale, and holds each variable's level fixed.

        Parameters
        ----------
        level : float, default=0.9
            The interval's probability, between 0 and 1.

        Returns
        -------
        low, high : ndarray of the shape of ``mean_array_``
        """
        check_is_fitted(self)
        return _normal_interval(level, self._mean(), self._mean_variance())

    def predictive_interval(self, level: float = 0.9) -> tuple[Array, Array]:
        """Return a central interval for a fresh observation of each training cell, missing or not.

        It is the normal interval with variance ``mean_array_std_ ** 2 + noise_variance_``.
        ScaleFreeTucker maps both ends to values seen in the variable, and both are included.

        Parameters
        ----------
        level : float, default=0.9
            The interval's probability, between 0 and 1.

        Returns
        -------
        low, high : ndarray of shape (n_samples, n_1, ...)
            On the data's scale, in the layout that `fit` got.
        """
        check_is_fitted(self)
        ends = _normal_interval(level, *self._predictive_moments())
        low, high = (self._layout.restore(self._to_data_scale(end)) for end in ends)
        # Levels may be listed in falling order.
        return np.minimum(low, high), np.maximum(low, high)

    @abstractmethod
    def _problem(self, data: Data, rank: Shape | None) -> Problem:
        """Set up the model, choosing the rank if none is given."""

    @abstractmethod
    def _finish(self, data: Data) -> dict[str, int]:
        """Set the model's own attributes. Return how many entries of each trace must converge."""

    def _settings(self) -> dict[str, Any]:
        """Return what must stay the same for chains to continue."""
        rank = self._given_rank() or "auto"
        return {"rank": rank, "prior": str(self.prior), "n_chains": int(self.n_chains)}

    def _check_parameters(self) -> None:
        super()._check_parameters()
        check_choice(self.prior, "prior", ("heteroscedastic", "homoscedastic"))
        check_integer(self.n_draws, "n_draws", minimum=1)
        check_integer(self.n_warmup, "n_warmup", minimum=0)
        check_integer(self.thin, "thin", minimum=1)
        check_integer(self.n_chains, "n_chains", minimum=1)
        check_flag(self.warm_start, "warm_start")
        check_n_jobs(self.n_jobs)

    def _fit(self, training: Training, rng: Generator) -> str | None:
        data, earlier = training.dense(), getattr(self, "_run", None) if self.warm_start else None
        identity = {"X": fingerprint(data.values), "shape": data.values.shape, **self._settings()}
        if earlier is not None:
            earlier.check_identity(identity)
        with one_blas_thread():
            problem = self._problem(data, self._given_rank() if earlier is None else self.rank_)
            self._run = self._sample(problem, identity, earlier, rng)
            self._set_posterior(problem)
        return self._complaint(self._finish(data))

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

    def _choose_rank(self, values: Array, missing: Array | None) -> Shape:
        choose = generous_rank if self.prior == "heteroscedastic" else estimate_rank
        return choose(values, missing)

    def _set_posterior(self, problem: Problem) -> None:
        """Set the Tucker form of the posterior mean, and the diagnostics."""
        run, back = self._run, np.argsort(problem.axes)
        rank = tuple(problem.rank[axis] for axis in back)
        fit = hooi(self._tucker_part(), None, rank, fixed_generator(), max_iter=20, tol=1e-4)
        self._set_decomposition(fit.tucker)
        energies = np.split(run.summary["energies"].mean, np.cumsum(problem.rank)[:-1])
        self.effective_rank_ = effective_rank(self.core_, [energies[axis] for axis in back])
        checks = {name: ess_and_r_hat(trace) for name, trace in run.traces.items()}
        self.ess_ = {name: check[0] for name, check in checks.items()}
        self.r_hat_ = {name: check[1] for name, check in checks.items()}
        self.n_iter_ = run.n_sweeps

    def _mean(self) -> Array:
        return self._run.summary["mean"].mean.copy()

    def _mean_variance(self) -> Array:
        return self._run.summary["mean"].variance()

    def _tucker_part(self) -> Array:
        """Return the posterior mean of the Tucker array, which must not be changed."""
        return self._run.summary["mean"].mean

    def _complaint(self, watched: dict[str, int]) -> str | None:
        worst = worst_quantity(self.ess_, self.r_hat_, watched)
        if worst is None:
            return None
        return (
            f"{type(self).__name__} has not converged: {worst}. Raise n_draws, and n_warmup if the "
            "traces still drift; warm_start=True adds draws to this fit. If the chains stay "
            "apart, they have found different fits: try another rank."
        )

    def _predictive_moments(self) -> tuple[Array, Array]:
        """Return the mean and the variance of a fresh observation of each training cell."""
        return self._mean(), self._mean_variance() + self.noise_variance_

    def _fitted_arrays(self) -> dict[str, Array]:
        return {**super()._fitted_arrays(), "mean_array_std": np.sqrt(self._mean_variance())}


def _normal_interval(level: float, mean: Array, variance: Array) -> tuple[Array, Array]:
    check_level(level)
    reach = ndtri((1 + level) / 2) * np.sqrt(variance)
    return mean - reach, mean + reach
