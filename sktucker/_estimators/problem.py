"""From a sampler's arguments to the problem that its chains sample, under the plan that pays."""

from math import prod
from typing import Any, NamedTuple

from sktucker._data.memory import require_fit_memory
from sktucker._data.storage.base import Storage
from sktucker._estimators.likelihoods.base import Likelihood
from sktucker._estimators.run_length import warm_up_of
from sktucker._estimators.specification import Specification
from sktucker._plan import Facts, Plan, candidate_plans, first_that_pays, with_summary
from sktucker._sampling.runner.model import Model
from sktucker._tensor.products import Shape


class Problem(NamedTuple):
    """What the chains sample. The model's modes are the data's, taken in the order ``axes``."""

    model: Model
    data_rank: Shape
    axes: Shape
    plan: Plan
    # In the plan's storage.
    data: Storage
    likelihood: Likelihood

    @property
    def rank(self) -> Shape:
        """The rank in the model's order of modes."""
        return tuple(self.data_rank[axis] for axis in self.axes)


class Request(NamedTuple):
    """A sampler's checked arguments, with modes in the data's order."""

    likelihood: Likelihood
    spec: Specification
    # The modes of the unshrunk intercept, if there is one.
    intercept: Shape | None
    prior: str
    n_warmup: int
    facts: Facts
    # To be tried in turn.
    plans: list[Plan]

    def problem(self, data: Storage, rank: Shape) -> Problem:
        """Set up the model under the first plan that pays at a rank."""
        plan = first_that_pays(self.plans, self.facts, rank)
        data = data.stored_as(plan.storage, plan.reason)
        problem = self.likelihood.problem(data, plan, self, rank)
        n_cells, draw_size = prod(data.shape), problem.model.draw_size(problem.rank)
        return problem._replace(plan=with_summary(plan, n_cells, draw_size))


def in_working_storage(data: Storage, likelihood: Likelihood, spec: Specification) -> Storage:
    """Return the data in a storage that the model can be fitted in."""
    if likelihood.projection_suffices and spec.is_empty:
        return data.for_projections()
    return data.in_memory("ScaleFreeTucker" if spec.is_empty else "A fit with terms")


def read_request(
    arguments: dict[str, Any],
    likelihood: Likelihood,
    spec: Specification,
    rank: Shape | None,
    data: Storage,
    plan: Plan | None,
) -> tuple[Storage, Request]:
    """Check an estimator's arguments against the data. Also return those in the plan's storage."""
    is_plain = likelihood.projection_suffices and spec.is_empty
    is_serial, modal_test = spec.serial_mode is not None, likelihood.modal_test(data)
    facts = Facts(data.shape, data.name, data.n_observed, is_serial, is_plain, modal_test)
    plans = candidate_plans(facts, arguments["sampler"]) if plan is None else [plan]
    plans = plans if rank is None else [first_that_pays(plans, facts, rank)]
    data = data.stored_as(plans[0].storage, plans[0].reason)
    # Terms work on three copies of the cells, and a latent array is one more.
    n_copies = 3 * (not spec.is_empty) + (not likelihood.projection_suffices)
    require_fit_memory(
        data.shape,
        rank,
        (spec.effects or {}).values(),
        n_working_cells=0 if plans[0].tunes else n_copies * data.n_stored,
        by_rows=data.solves_by_row,
        n_covariates=len(spec.covariates),
        coef_modes=spec.coef_modes,
        n_chains=arguments["n_chains"],
    )
    intercept, intercept_name = likelihood.intercept(spec)
    spec = spec.checked(data, intercept, intercept_name)
    options = arguments["prior"], warm_up_of(arguments, is_plain and data.is_complete)
    return data, Request(likelihood, spec, intercept, *options, facts, plans)
