"""A sampler's automatic rank, and the short trial fits that settle it under heavy-tailed noise."""

from tqdm import tqdm

from sktucker._data.folds import Folds
from sktucker._data.storage.base import Storage
from sktucker._estimators.automatic_rank import rank_for_fraction
from sktucker._estimators.posterior import Posterior
from sktucker._estimators.problem import Problem, Request
from sktucker._estimators.stages import Stages, first_agreement, new_chains
from sktucker._plan import Plan
from sktucker._tensor.dimensions import attainable, n_parameters
from sktucker._tensor.held_out import Contest, Losses, count_folds
from sktucker._tensor.hosvd import fixed_generator
from sktucker._tensor.predictive_rank import checked_against_cap
from sktucker._tensor.products import Shape
from sktucker._tensor.rank import Estimate

_WARM_UP, _DRAWS = 40, 80
_LIMITS = 1, 3, 6, 12, 24
# A lower rank is tried if it has under this fraction of the parameters, and is kept unless a higher
# one saves this fraction of the loss.
_STEP, _WORTHWHILE = 0.75, 0.005
_PATIENCE, _SPARE = 2, 3


def short_fit(data: Storage, request: Request) -> tuple[Posterior, Problem]:
    """Run one short chain, from a fixed seed and with no checks."""
    spec = request.spec.with_constant_slices(data, request.intercept)
    request = request._replace(spec=spec, n_warmup=_WARM_UP)
    problem = request.problem(data)
    with tqdm(disable=True) as bar:
        chains = new_chains(problem, 1, fixed_generator())
        stages = Stages(problem, chains, first_agreement(data), 1, 1, bar)
        stages.draw(_DRAWS, _WARM_UP)
    return Posterior.of(stages.run({}), problem, request), problem


def ranked_problem(data: Storage, request: Request, fraction: float | None) -> Problem:
    """Set up the model. Trial fits back up an automatic rank if the noise has heavy tails."""
    spec = request.spec
    if request.rank is None and fraction:
        terms = None if spec.effects is None else list(spec.effects.values())
        standardised = request.likelihood.standardised(data, spec)
        request = request._replace(rank=rank_for_fraction(standardised, terms, fraction))
    problem = request.problem(data)
    if (beyond := problem.estimate.beyond) is not None:
        # A warning shows this rank, so it takes the data's order of modes.
        beyond = problem.in_data_order(beyond)
        problem = problem._replace(estimate=problem.estimate._replace(beyond=beyond))
    if problem.estimate.kurtosis is None:
        return problem
    roomy = problem.estimate._replace(rank=problem.data_rank)
    estimate = _trial_rank(problem.data, roomy, request)
    if estimate.rank != roomy.rank:
        problem = request._replace(rank=estimate.rank).problem(data)
    return problem._replace(estimate=estimate._replace(rank=problem.rank))


class _Trials:
    def __init__(self, data: Storage, request: Request) -> None:
        self._folds = Folds(data, fixed_generator())
        self._request = request._replace(plans=[Plan("gibbs", "dense", "A trial fit")])
        self.supported: dict[Shape, Shape] = {}

    def losses(self, rank: Shape, number: int) -> Losses:
        fold = self._folds[number]
        posterior, problem = short_fit(fold.training, self._request._replace(rank=rank))
        if rank not in self.supported:
            self.supported[rank] = posterior.decomposition(problem)[1]
        return posterior.likelihood.losses(posterior, fold)


def _trial_rank(data: Storage, roomy: Estimate, request: Request) -> Estimate:
    """Double the rank while that pays, and then drop the components that were not supported."""
    n_folds = count_folds(data.n_observed, roomy.kurtosis) if roomy.kurtosis else 0
    lower = dict.fromkeys(attainable([min(r, limit) for r in roomy.rank]) for limit in _LIMITS)
    rising = [rank for rank in lower if _is_step_below(rank, roomy.rank, data.shape)]
    if not n_folds or not rising:
        return roomy
    trials = _Trials(data, request)
    contest = Contest(trials.losses, n_folds)
    rank = contest.climb([*rising, roomy.rank], _PATIENCE, _WORTHWHILE)
    pairs = zip(rank, trials.supported[rank], strict=True)
    trimmed = attainable([min(r, supported + _SPARE) for r, supported in pairs])
    if _is_step_below(trimmed, rank, data.shape):
        rank = contest.winner([trimmed, rank], 1, _WORTHWHILE)
    return checked_against_cap(rank, data.shape, contest)


def _is_step_below(lower: Shape, rank: Shape, shape: Shape) -> bool:
    return n_parameters(shape, lower) < _STEP * n_parameters(shape, rank)
