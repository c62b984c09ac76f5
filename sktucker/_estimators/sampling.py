"""The steps of a sampler's fit, from the arguments and the data to a posterior."""

from dataclasses import replace
from typing import Any, NamedTuple

from numpy.random import Generator

from sktucker._data.arguments import read_fraction
from sktucker._data.empty_slices import (
    empty_slice_warnings,
    find_empty_slices,
    without_empty_slices,
)
from sktucker._data.layout import Layout
from sktucker._data.storage.base import Storage
from sktucker._data.storage.copies import kept_copy
from sktucker._data.times import unread_times
from sktucker._estimators.convergence import Checks, watched_traces
from sktucker._estimators.likelihoods.base import Likelihood
from sktucker._estimators.posterior import Posterior
from sktucker._estimators.problem import Request, in_working_storage, read_request
from sktucker._estimators.specification import Specification
from sktucker._estimators.stages import sample
from sktucker._sampling.runner.threads import one_blas_thread
from sktucker._selection.automatic_rank import Estimate, cap_warnings, given_rank
from sktucker._selection.sampler_rank import sampler_rank
from sktucker._tensor.dimensions import within
from sktucker._tensor.empty_slices import EmptySlices
from sktucker._tensor.products import Shape, Tucker


class Sampled(NamedTuple):
    """A posterior of the whole array, and the decomposition of its inner array."""

    # In the storage that the fit used.
    data: Storage
    posterior: Posterior
    checks: Checks
    tucker: Tucker
    effective_rank: Shape
    estimate: Estimate

    def warnings(self, estimator: type) -> list[Warning]:
        """Return what the user of an estimator should be told about the fit."""
        posterior, data, rank = self.posterior, self.data, self.tucker.core.shape
        cautions = empty_slice_warnings(data, posterior.terms.empty_slices)
        cautions += posterior.likelihood.misfits(posterior.rough(), data, rank)
        cautions += self.checks.warnings(estimator, posterior, data)
        if posterior.terms.serial_mode is not None:
            cautions += unread_times(data.labels, posterior.terms.serial_mode)
        return cautions + cap_warnings(self.estimate, rank)


class Earlier(NamedTuple):
    """A fit whose chains are to continue."""

    posterior: Posterior
    rank: Shape


def sample_model(
    arguments: dict[str, Any],
    likelihood: Likelihood,
    spec: Specification,
    data: Storage,
    layout: Layout,
    earlier: Earlier | None,
    rng: Generator,
) -> Sampled:
    """Set any empty slices aside, settle the rank, and run or continue the chains."""
    given, fraction = given_rank(arguments["rank"], layout), read_fraction(arguments["rank"])
    plan = None if earlier is None else earlier.posterior.plan
    whole = in_working_storage(data, likelihood, spec)
    empty = find_empty_slices(whole, spec.bridged_mode(likelihood.variable_mode))
    data, inner = without_empty_slices(whole, empty), spec.inner(whole, empty)
    rank = given and within(given, data.shape)
    data, request = read_request(arguments, likelihood, inner, rank, data, plan)
    likelihood.check(data, layout)
    asked = {
        "rank": given or fraction or "auto",
        "prior": str(arguments["prior"]),
        "n_chains": int(arguments["n_chains"]),
    }
    last_run = None
    if earlier is not None:
        identity = _identity(data, request, empty, asked)
        earlier.posterior.check_continues(identity, arguments["sampler"])
        rank, last_run = earlier.rank, earlier.posterior.run
    with one_blas_thread():
        estimate = Estimate(rank) if rank else sampler_rank(data, request, fraction)
        problem = request.problem(data, estimate.rank)
        problem = problem if plan is None else problem._replace(plan=plan)
        data, watched = problem.data, watched_traces(problem, request.spec)
        stages = sample(problem, arguments, request.n_warmup, watched, last_run, rng)
        identity = _identity(data, request, empty, asked) if last_run is None else last_run.identity
        posterior = Posterior.of(stages.run(identity), problem, request)
        tucker, effective_rank = posterior.decomposition(problem)
        checks = stages.checks(watched, arguments["target_ess"])
    if empty:
        data, posterior = whole, posterior.with_empty_slices(empty, spec, whole)
    posterior = replace(
        posterior,
        terms=posterior.terms.without_samples(),
        rotation=arguments["rotation"],
        training=kept_copy(data),
    )
    return Sampled(data, posterior, checks, tucker, effective_rank, estimate)


def _identity(
    data: Storage, request: Request, empty: EmptySlices, asked: dict[str, Any]
) -> dict[str, Any]:
    """Return what must stay the same for chains to continue."""
    return {
        "X": data.fingerprint(),
        "shape": empty.shape,
        "the empty slices": {k: own.tolist() for k, own in empty.by_mode.items()} or None,
        **asked,
        **request.likelihood.settings(),
        **request.spec.identity(),
    }
