"""A sampler's rank, when the noise is in doubt: the least at which short runs predict as well."""

from collections.abc import Callable
from typing import NamedTuple

from sktucker._data.folds import Fold, Folds
from sktucker._data.held import Held
from sktucker._tensor.dimensions import attainable, n_parameters
from sktucker._tensor.held_out import Contest, Losses, count_folds
from sktucker._tensor.hosvd import fixed_generator
from sktucker._tensor.predictive_rank import checked_against_cap
from sktucker._tensor.products import Shape
from sktucker._tensor.rank import Estimate

_LIMITS = 1, 3, 6, 12, 24
# A lower rank is tried if it has under this share of the parameters, and is kept unless a higher
# one saves this share of the loss.
_STEP, _WORTHWHILE = 0.75, 0.005
_PATIENCE, _SPARE = 2, 3


class Trial(NamedTuple):
    """A short run's loss at each cell held out of it, and the components that it supported."""

    losses: Losses
    supported: Shape


class _Trials:
    def __init__(self, data: Held, run: Callable[[Fold, Shape], Trial]) -> None:
        self._folds, self._run = Folds(data, fixed_generator()), run
        self.supported: dict[Shape, Shape] = {}

    def losses(self, rank: Shape, fold: int) -> Losses:
        trial = self._run(self._folds[fold], rank)
        self.supported.setdefault(rank, trial.supported)
        return trial.losses


def trial_rank(data: Held, roomy: Estimate, run: Callable[[Fold, Shape], Trial]) -> Estimate:
    """Double the rank while that pays, and then drop the components that were not supported."""
    n_folds = count_folds(data.n_observed, roomy.doubt) if roomy.doubt else 0
    lower = dict.fromkeys(attainable([min(r, limit) for r in roomy.rank]) for limit in _LIMITS)
    rising = [rank for rank in lower if _is_step_below(rank, roomy.rank, data.shape)]
    if not n_folds or not rising:
        return roomy
    trials = _Trials(data, run)
    contest = Contest(trials.losses, n_folds)
    rank = contest.climb([*rising, roomy.rank], _PATIENCE, _WORTHWHILE)
    pairs = zip(rank, trials.supported[rank], strict=True)
    trimmed = attainable([min(r, supported + _SPARE) for r, supported in pairs])
    if _is_step_below(trimmed, rank, data.shape):
        rank = contest.winner([trimmed, rank], 1, _WORTHWHILE)
    return checked_against_cap(rank, data.shape, contest)


def _is_step_below(lower: Shape, rank: Shape, shape: Shape) -> bool:
    return n_parameters(shape, lower) < _STEP * n_parameters(shape, rank)
