"""The flow that the two samplers share: start or continue chains, then read off the posterior."""

from abc import abstractmethod
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.special import ndtri
from sklearn.utils.validation import check_is_fitted

from sktucker._base import BaseTucker
from sktucker._data.arguments import (
    check_choice,
    check_flag,
    check_integer,
    check_level,
    check_n_jobs,
)
from sktucker._data.checks import Data, fingerprint
from sktucker._sampling.chains import Chain, Schedule, run_chains
from sktucker._sampling.diagnostics import effective_rank, ess_and_r_hat, worst_quantity
from sktucker._sampling.state import State
from sktucker._sampling.summaries import Summary, Watchlist
from sktucker._sampling.sweeps import Model
from sktucker._sampling.threads import one_blas_thread
from sktucker._tensor.hooi import hooi
from sktucker._tensor.hosvd import fixed_generator
from sktucker._tensor.products import Array, Shape
from sktucker._tensor.rank import estimate_rank, generous_rank


class Problem(NamedTuple):
    """What the chains sample. Its modes are the data's, taken in the order ``axes``."""

    model: Model
    rank: Shape
    axes: Shape
    watchlist: Watchlist


class SampledTucker(BaseTucker):
    """A Tucker decomposition fitted by Markov chain Monte Carlo."""

    prior: str
    n_draws: int
    n_warmup: int
    thin: int
    n_chains: int
    warm_start: bool
    n_jobs: int | None
    # What a warm start needs beyond the public attributes, in arrays and built-in types.
    _run: dict[str, Any]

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
        return self._interval(level, self.mean_array_std_)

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
        ends = self._interval(level, np.sqrt(self._predictive_variance()))
        low, high = (self._layout.restore(self._to_data_scale(end)) for end in ends)
        # Levels may be listed in falling order.
        return np.minimum(low, high), np.maximum(low, high)

    @abstractmethod
    def _problem(self, data: Data, rank: Shape | None) -> Problem:
        """Set up the model, choosing the rank if none is given."""

    @abstractmethod
    def _starts(self, data: Data, problem: Problem, rngs: list[Generator]) -> list[State]:
        """Return a starting state for each generator."""

    @abstractmethod
    def _finish(self, data: Data, summary: Summary) -> dict[str, int]:
        """Set the model's own attributes. Return how many entries of each trace must converge."""

    def _settings(self, data: Data) -> dict[str, Any]:
        """Return what must stay the same for chains to continue."""
        rank = self._given_rank(data) or "auto"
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

    def _fit(self, data: Data, rng: Generator) -> str | None:
        identity = {
            "X": fingerprint(data.values),
            "shape": data.values.shape,
            **self._settings(data),
        }
        continuing = bool(self.warm_start) and hasattr(self, "_run")
        if continuing:
            self._check_same_problem(identity)
        with one_blas_thread():
            problem = self._problem(data, self.rank_ if continuing else self._given_rank(data))
            if continuing:
                chains = [Chain.restore(saved, problem.model) for saved in self._run["chains"]]
            else:
                rngs = rng.spawn(int(self.n_chains))
                chains = list(map(Chain, self._starts(data, problem, rngs), rngs))
            start = self.n_iter_ if continuing else int(self.n_warmup)
            n_earlier = self.trace_["mean_square"].shape[1] if continuing else 0
            schedule = Schedule(start, int(self.n_draws), int(self.thin), n_earlier)
            chains, summary, traces = run_chains(
                problem.model, chains, schedule, problem.watchlist, self.n_jobs, self.verbose
            )
            traces = _in_data_order(traces, problem.axes)
            if continuing:
                summary.absorb(self._earlier_summary(problem.axes))
                traces = {k: np.concatenate([self.trace_[k], t], axis=1) for k, t in traces.items()}
            self._run = {
                "identity": identity,
                "chains": [chain.save(problem.model) for chain in chains],
                "summary": {k: v for k, v in vars(summary).items() if k not in ("mean", "spread")},
            }
            self.n_iter_: int = schedule.end
            self._set_posterior(problem, summary, traces)
        return self._complaint(self._finish(data, summary))

    def _choose_rank(self, values: Array, missing: Array | None) -> Shape:
        choose = generous_rank if self.prior == "heteroscedastic" else estimate_rank
        return choose(values, missing)

    def _check_same_problem(self, identity: dict[str, Any]) -> None:
        for name, before in self._run["identity"].items():
            if identity[name] != before:
                change = (
                    "is other data"
                    if name == "X"
                    else f"was {before!r} and is now {identity[name]!r}"
                )
                raise ValueError(
                    f"warm_start=True continues the chains on the same data and model, but {name} "
                    f"{change}. Set warm_start=False to start afresh."
                )

    def _earlier_summary(self, axes: Shape) -> Summary:
        rest = self._run["summary"]
        mean = self.mean_array_.transpose(axes).copy()
        spread = self.mean_array_std_.transpose(axes).copy() ** 2 * rest["n_draws"]
        _add_levels(mean, -rest["levels"])
        return Summary(mean=mean, spread=spread, **rest)

    def _set_posterior(self, problem: Problem, summary: Summary, traces: dict[str, Array]) -> None:
        """Turn the summary's moments into attributes, reusing their memory."""
        back = np.argsort(problem.axes)
        _add_levels(summary.mean, summary.levels)
        self.mean_array_ = summary.mean = np.ascontiguousarray(summary.mean.transpose(back))
        summary.spread /= summary.n_draws
        np.sqrt(summary.spread, out=summary.spread)
        self.mean_array_std_ = summary.spread = np.ascontiguousarray(summary.spread.transpose(back))
        rank = tuple(problem.rank[axis] for axis in back)
        self._set_decomposition(
            hooi(self.mean_array_, None, rank, fixed_generator(), max_iter=20, tol=1e-4).tucker
        )
        self.trace_: dict[str, Array] = traces
        checks = {name: ess_and_r_hat(trace) for name, trace in traces.items()}
        self.ess_ = {name: check[0] for name, check in checks.items()}
        self.r_hat_ = {name: check[1] for name, check in checks.items()}
        energies = np.split(summary.energies, np.cumsum(problem.rank)[:-1])
        self.effective_rank_ = effective_rank(self.core_, [energies[axis] for axis in back])

    def _complaint(self, watched: dict[str, int]) -> str | None:
        worst = worst_quantity(self.ess_, self.r_hat_, watched)
        if worst is None:
            return None
        return (
            f"{type(self).__name__} has not converged: {worst}. Raise n_draws, and n_warmup if the "
            "traces still drift; warm_start=True adds draws to this fit. If the chains stay "
            "apart, they have found different fits: try another rank."
        )

    def _predictive_variance(self) -> Array:
        return self.mean_array_std_**2 + self.noise_variance_

    def _interval(self, level: float, sd: Array) -> tuple[Array, Array]:
        check_level(level)
        reach = ndtri((1 + level) / 2) * sd
        return self.mean_array_ - reach, self.mean_array_ + reach

    def _fitted_arrays(self) -> dict[str, Array]:
        return {**super()._fitted_arrays(), "mean_array_std": self.mean_array_std_}


def _add_levels(mean: Array, levels: Array) -> None:
    if len(levels):
        mean.reshape(len(levels), -1)[:] += levels[:, None]


def _in_data_order(traces: dict[str, Array], axes: Shape) -> dict[str, Array]:
    """Number the eigenvalues' modes as the data do."""
    renamed = {f"eigenvalues_{axis}": traces[f"eigenvalues_{k}"] for k, axis in enumerate(axes)}
    return traces | renamed
