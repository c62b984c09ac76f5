"""Short runs of a sampler on a part of an array, scored on cells that they did not see."""

from math import prod
from time import perf_counter
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from tqdm import tqdm

from sktucker._data.storage.base import Storage
from sktucker._estimators.likelihoods.base import Likelihood
from sktucker._estimators.likelihoods.misfit import modal_value_of
from sktucker._estimators.posterior import Posterior
from sktucker._estimators.problem import Problem, Request
from sktucker._estimators.specification import Specification
from sktucker._estimators.stages import Stages, first_agreement
from sktucker._plan import Facts, candidate_plans, is_mostly_missing
from sktucker._sampling.runner.chains import Chain
from sktucker._sampling.runner.model import Snapshot
from sktucker._sampling.runner.threads import one_blas_thread
from sktucker._sampling.term_names import CORRELATION
from sktucker._selection.held_out import HELD_OUT, Fold, folds_of, part_of
from sktucker._selection.loss import Loss, pinball_losses
from sktucker._tensor.dimensions import within
from sktucker._tensor.hosvd import fixed_generator
from sktucker._tensor.products import Array, Shape
from sktucker._tensor.rank import NoiseTest
from sktucker._tensor.spreads import as_units, listed_spreads, uneven_mode

_WARM_UP, _DRAWS = 15, 40
# A run has not settled if its noise variance falls to under this fraction, from the first half of
# its draws to the second. Another then starts from its end, and so refits the components that the
# larger noise drowned. There are at most so many runs.
_STILL_FALLING, _MOST_RUNS = 0.8, 4
# On a small array, the Monte Carlo error of so few draws would exceed the charge for a term. So
# when models compete, each gets this budget over the cells, up to so many draws.
_CELL_DRAW_BUDGET, _MOST_DRAWS = 10**6, 100
# When many models compete, a few gaps alone would rank them by chance, so half of the held-out
# cells are scattered. One model's ranks are tried on gaps alone, where too high a rank fails first.
_IN_GAPS_FOR_MODELS = HELD_OUT / 2
# Models are compared variable by variable if the slices of a mode are this uneven in spread. A
# Tucker array alone seldom makes them so.
_OTHER_UNITS = 1.5
# No variable's loss counts as less than this fraction of its range, or one that some model predicts
# exactly would decide alone.
_LOSS_FLOOR = 1e-5
# Samples drift if those two apart differ this many times as much as neighbours. The ratio is 1 for
# independent samples, and 1.41 for a random walk.
_DRIFT = 1.12


class Trial(NamedTuple):
    """What came of a model's short runs, one for each fold."""

    loss: Loss
    seconds: float
    # The number of components in each mode that the first fold's data supported.
    supported: Shape
    # Where each run ended, if it held every cell.
    ends: list[Snapshot | None]


class Trials:
    """The folds of a part of an array, on which any model of the whole can be tried.

    Trials are compared by the pinball loss. Given a request, they are of that one model's ranks,
    and ignore what it does: each variable's units, or all but the order of its values. A normal
    model's ranks are compared by squared error, since under uneven noise the pinball loss would
    favour any rank that swallows the noisiest slices.
    """

    def __init__(
        self,
        data: Storage,
        size: int,
        rng: Generator,
        bridged: int | None,
        request: Request | None = None,
    ) -> None:
        self._kept = part_of(data, size, rng, bridged)
        part, units_mode = data.part(self._kept), None
        if request is not None:
            part, units_mode = request.likelihood.as_seen(part), request.spec.units_mode
        self._judges_means = request is not None and request.likelihood.projection_suffices
        self.shape, self.n_observed = part.shape, part.n_observed
        self.is_whole = part.n_observed == data.n_observed
        self.is_mostly_missing = is_mostly_missing(part.shape, part.n_observed)
        self._part = part if self.is_mostly_missing else part.dense()
        self._weights = np.ones([1] * len(self.shape))
        # The mode whose slices differ greatly in spread, if one does.
        self.uneven_mode = None
        if units_mode is None:
            spreads = map(self._spreads, range(len(self.shape)))
            units_mode = self._part.units_mode() if request else uneven_mode(spreads, _OTHER_UNITS)
            self.uneven_mode = units_mode
            if units_mode is not None and modal_value_of(self._part) is not None:
                # A rare variable's loss may be zero, which has no logarithm. These weights let
                # neither the largest counts nor the rarest variables decide alone.
                self._weights, units_mode = as_units(self._spreads(units_mode)) ** -0.5, None
        self._units_mode = units_mode
        if request is None:
            # Models may differ far more than ranks do, so a few cells can tell them apart.
            self._folds = folds_of(self._part, rng, _IN_GAPS_FOR_MODELS, least_cells=0)
            self._n_draws = min(max(_CELL_DRAW_BUDGET // prod(self.shape), _DRAWS), _MOST_DRAWS)
        else:
            self._folds, self._n_draws = folds_of(self._part, rng), _DRAWS
        least, most = self._part.ranges(units_mode or 0)
        widths = np.zeros(1) if units_mode is None else most - least
        self._floors = _LOSS_FLOOR * np.where(widths > 0, widths, np.nanmax(widths))

    @property
    def n_held_out(self) -> int:
        """The number of cells that a loss rests on. If it is 0, nothing can be tried."""
        return sum(len(fold.values) for fold in self._folds)

    def varies_within(self, mode: int) -> bool:
        """Tell whether, in each fold, some slice of a mode has values that differ."""
        return all(np.less(*fold.training.ranges(mode)).any() for fold in self._folds)

    def samples_drift(self) -> bool:
        """Tell whether samples differ clearly more from the next but one than from the next."""
        if self.is_mostly_missing or self.shape[0] < 3:
            return False
        array = self._part.array
        near, far = np.abs(array[1:-1] - array[:-2]), np.abs(array[2:] - array[:-2])
        seen, cells = ~np.isnan(near + far), tuple(range(1, array.ndim))
        # Medians ignore the few jumps from one class to the next.
        near, far = (np.median(own.sum(cells, where=seen)) for own in (near, far))
        return bool(far > _DRIFT * near)

    def noise_test(self) -> NoiseTest | None:
        """Test the part against noise, unless it is mostly missing."""
        return None if self.is_mostly_missing else self._part.noise_test(None)

    def run(
        self,
        likelihood: Likelihood,
        spec: Specification,
        prior: str,
        rank: Shape,
        earlier: Trial | None = None,
    ) -> Trial:
        """Try a model. It starts from any earlier trial, which must have had this likelihood."""
        model = likelihood, spec.part(self._kept), prior, within(rank, self.shape)
        starts = [None] * len(self._folds) if earlier is None else earlier.ends
        began = perf_counter()
        with one_blas_thread():
            fits = [
                _short_fit(fold.training, *model, start, self._n_draws)
                for fold, start in zip(self._folds, starts, strict=True)
            ]
            posteriors, problems, ends = zip(*fits, strict=True)
            supported = posteriors[0].decomposition(problems[0])[1]
        loss = Loss.joined(map(self._loss, posteriors, self._folds))
        return Trial(loss, perf_counter() - began, supported, list(ends))

    def _spreads(self, mode: int) -> Array:
        return listed_spreads(self._part.observed().array, mode)

    def _loss(self, posterior: Posterior, fold: Fold) -> Loss:
        floors = self._floors[fold.cells.along(self._units_mode)]
        if self._judges_means:
            errors = fold.values - posterior.predictive(fold.cells).expected()
            return fold.loss(errors**2 + floors**2, self._units_mode)
        mean, variance = posterior.predictive_moments(fold.cells)
        sd = np.sqrt(variance)
        losses = pinball_losses(
            fold.values, lambda z: posterior.likelihood.to_data_scale(mean + z * sd, fold.cells)
        )
        return fold.loss(losses * fold.cells.pick(self._weights) + floors, self._units_mode)


def _short_fit(
    data: Storage,
    likelihood: Likelihood,
    spec: Specification,
    prior: str,
    rank: Shape,
    start: Snapshot | None,
    n_draws: int,
) -> tuple[Posterior, Problem, Snapshot | None]:
    """Run one chain, from a fixed seed and with no checks.

    It is never the Hamiltonian sampler's, whose tuning alone takes longer than this.
    """
    intercept, name = likelihood.intercept(spec)
    try:
        checked = spec.checked(data, intercept, name)
    except ValueError:
        # The cells in view may not determine the coefficients. The trial then does without them.
        checked = spec._replace(covariates={}, coef_modes=()).checked(data, intercept, name)
    facts = Facts(data.shape, data.name, data.n_observed, spec.serial_mode is not None, False, None)
    request = Request(
        likelihood, checked, intercept, prior, 0, facts, candidate_plans(facts, "auto")
    )
    problem, rng = request.problem(data, rank), fixed_generator()
    # A constant slice gets so small a unit that another model's noise there would swamp the rest.
    end = None if start is None or len(checked.constant) else start.transposed(problem.axes)
    for _ in range(_MOST_RUNS):
        chain = Chain(problem.model.trial_start(problem.rank, end, rng), rng)
        with tqdm(disable=True) as bar:
            stages = Stages(
                problem, [chain], first_agreement(data), 1, 1, bar, keeps_spare_draws=False
            )
            stages.draw(n_draws, _WARM_UP)
        end = problem.model.snapshot(stages.chains[0].state)
        if end is None or not _noise_still_falls(stages.traces):
            break
    posterior = Posterior.of(stages.run({}), problem, request)
    return posterior, problem, end and end.transposed(tuple(np.argsort(problem.axes)))


def _noise_still_falls(traces: dict[str, Array]) -> bool:
    """Follow the innovations' share of the array's mean square. A latent array's noise is 1."""
    noise, correlation = traces.get("noise_variance", 1), traces.get(CORRELATION, 0)
    shares = noise * (1 - correlation**2) / (noise + traces["mean_square"])
    early, late = map(np.median, np.array_split(shares[0], 2))
    return bool(late < _STILL_FALLING * early)
