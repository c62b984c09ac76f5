"""The search for the sampler, the terms and the rank that predict an array best.

It goes in rounds. Each tries some changes to the best model so far, and the best of them is kept.
"""

from collections.abc import Iterable, Iterator
from itertools import combinations
from math import nan, prod, sqrt
from typing import Any, NamedTuple

from joblib import Parallel, delayed
from numpy.random import Generator
from tqdm import tqdm

from sktucker._data.checks import check_magnitude, check_observed
from sktucker._data.layout import Layout
from sktucker._data.storage.base import Storage
from sktucker._data.times import may_be_time
from sktucker._estimators.bayesian import BayesianTucker
from sktucker._estimators.likelihoods.misfit import argument_for, modal_value_of
from sktucker._estimators.sampled import SampledTucker
from sktucker._estimators.scale_free import ScaleFreeTucker
from sktucker._estimators.specification import Specification
from sktucker._plan import SMALL_CELLS
from sktucker._selection.held_out import LARGE_PART, SMALL_PART
from sktucker._selection.ladder import climb, first_rung, rungs
from sktucker._selection.trials import Trial, Trials
from sktucker._tensor.dimensions import limited
from sktucker._tensor.products import Shape
from sktucker._tensor.rank import beyond_cap, bounded, with_room

# Monte Carlo error adds one part in the effective sample size to the variance of a cell's mean,
# which is itself a small part of a prediction's error. Arrays up to this size can afford the first.
_SMALL_ESS, _LARGE_ESS, _SMALL_CELLS = 100, 25, 10_000
# Each of a model's choices must save this fraction of the loss. If the loss is uncertain, chance
# saves more, so it must save this many of its standard errors.
_LEAST_CHARGE, _CHANCE = 0.005, 0.25
# A variable, a slice with a noise scale or a pair with an effect has so many cells, on average.
_CELLS_A_VARIABLE, _CELLS_A_SCALE, _CELLS_A_PAIR = 20, 5, 1.5
# What each round decides, and the multiple of its winner's loss past which a loser is dropped.
_FIELDS = {
    "likelihood": ("is_ordinal", "variable_mode", "noise_modes"),
    "serial noise": ("serial_mode",),
    "effects": ("has_effects", "pairs"),
}
_FAR_BEHIND = 1.2
# A suggested rank may have so many times the components of an automatic one.
_PAST_CAP = 2
# A rank may be too low if the data support this fraction of its components in some mode.
_NEARLY_ALL = 0.75


class Candidate(NamedTuple):
    """A model, with its modes by number."""

    # None leaves it automatic.
    rank: Shape | None
    is_ordinal: bool = False
    variable_mode: int | None = None
    has_effects: bool = True
    pairs: tuple[Shape, ...] = ()
    noise_modes: Shape = ()
    serial_mode: int | None = None

    @property
    def n_choices(self) -> float:
        """Count its departures from the paper's normal model, and the root of its largest rank."""
        n_modes = sum(mode is not None for mode in (self.variable_mode, self.serial_mode))
        n_terms = self.has_effects + len(self.pairs) + len(self.noise_modes)
        return self.is_ordinal + n_modes + n_terms + sqrt(max(self.rank or [1]))

    def estimator(self, layout: Layout) -> SampledTucker:
        """Return it as a user would write it."""

        def named(mode: int | None) -> int | str | None:
            return None if mode is None else argument_for(mode, layout.labels)

        arguments: dict[str, Any] = {"serial_mode": named(self.serial_mode)}
        if self.rank is not None:
            is_one_limit = self.rank == limited(layout.shape, max(self.rank))
            arguments["rank"] = max(self.rank) if is_one_limit else self.rank
        if self.pairs:
            pairs = [tuple(map(named, pair)) for pair in self.pairs]
            arguments["effects"] = [*map(named, range(len(layout.shape))), *pairs]
        elif self.has_effects:
            arguments["effects"] = "main"
        target_ess = _SMALL_ESS if prod(layout.shape) <= _SMALL_CELLS else _LARGE_ESS
        arguments |= {"n_draws": "auto", "target_ess": target_ess}
        if self.is_ordinal:
            return ScaleFreeTucker(variable_mode=named(self.variable_mode), **arguments)
        return BayesianTucker(noise_modes=list(map(named, self.noise_modes)) or None, **arguments)


class Row(NamedTuple):
    """A model that was tried, its loss with the charge for its choices, and its trial's time."""

    estimator: SampledTucker
    loss: float
    loss_std: float
    fit_time: float


def compare(
    data: Storage, layout: Layout, rng: Generator, verbose: bool, n_jobs: int | None
) -> list[Row]:
    """Return the models that were tried on an array, best first."""
    data = data.in_memory("Choosing a model")
    bridged = _bridged_mode(data)
    check_observed(data, bridged)
    check_magnitude(data)
    trials = Trials(data, SMALL_PART, rng)
    if not trials.n_held_out:
        is_tied = modal_value_of(data) is not None
        plain = Candidate(None, is_tied, has_effects=False, serial_mode=bridged)
        return [Row(plain.estimator(layout), nan, nan, 0.0)]
    with tqdm(unit="model", disable=not verbose) as bar, Parallel(n_jobs) as parallel:
        search = _Search(layout, trials, bridged, bar, parallel)
        search.run()
        if trials.shape != data.shape and search.may_want_higher_rank():
            search.climb_on(Trials(data, LARGE_PART, rng))
    return search.rows()


def _bridged_mode(data: Storage) -> int | None:
    """Find a mode with empty slices that may be times, since only serial noise can fit those."""
    for mode in _time_modes(data.labels, data.shape)[::-1]:
        if not data.seen_along((mode,)).all():
            return mode
    return None


def _time_modes(labels: Any, shape: Shape) -> list[int]:
    """List the modes that may be time. Samples may be sorted by class, so they need labels."""
    return [k for k, size in enumerate(shape) if may_be_time(labels, k, size, if_unsure=k > 0)]


class _Search:
    def __init__(
        self, layout: Layout, trials: Trials, bridged: int | None, bar: Any, parallel: Parallel
    ) -> None:
        self._layout, self._trials, self._bridged = layout, trials, bridged
        self._bar, self._parallel = bar, parallel
        self._charge = _LEAST_CHARGE
        self._tried: dict[Candidate, Trial] = {}
        # The rows of a smaller part, and the factor that makes this part's losses comparable.
        self._earlier_rows: dict[Candidate, Row] = {}
        self._factor = 1.0
        top = bounded(layout.shape, _PAST_CAP)
        self._rungs = rungs(top, stride=2)
        self._runners_up: list[dict[str, Any]] = []
        self._automatic_rank: Shape | None = None

    def run(self) -> None:
        rank = first_rung(self._rungs, self._trials.shape, self._trials.n_observed)
        first = Candidate(rank, serial_mode=self._bridged)
        self._round("likelihood", self._likelihoods(first))
        self._charge = max(_LEAST_CHARGE, _CHANCE * self._tried[self._best].loss.relative_error)
        self._round("serial noise", self._serial_modes(self._best))
        self._try_automatic_rank(self._best)
        self._round("effects", self._effects(self._best))
        self._try("noise scales", self._noise_modes(self._best))
        self._climb(self._rungs)
        self._try("runners-up", [self._best._replace(**own) for own in self._runners_up])
        self._try("noise scales", self._noise_modes(self._best))

    def may_want_higher_rank(self) -> bool:
        """Tell whether the data supported all of some mode's components, and it could have more."""
        best, shape = self._best, self._layout.shape
        supported = self._tried[best].supported
        return best.rank not in (None, self._rungs[-1]) and any(
            s >= _NEARLY_ALL * min(r, seen) and r < n
            for s, r, seen, n in zip(
                supported, best.rank or (), self._trials.shape, shape, strict=True
            )
        )

    def climb_on(self, trials: Trials) -> None:
        """Try higher ranks on a larger part, which may support more components."""
        best, loss = self._best, self._loss(self._best)
        if best.rank is None or not trials.n_held_out:
            return
        self._earlier_rows = {own: self._row(own) for own in self._tried}
        self._trials, self._tried = trials, {}
        self._try("rank", [best])
        self._factor = loss / self._loss(best)
        self._climb(self._rungs[self._rungs.index(best.rank) :])

    def rows(self) -> list[Row]:
        """Return all that was tried, best first."""
        rows = self._earlier_rows | {own: self._row(own) for own in self._tried}
        return sorted(rows.values(), key=lambda row: row.loss)

    @property
    def _best(self) -> Candidate:
        return min(self._tried, key=self._loss)

    def _loss(self, candidate: Candidate) -> float:
        charge = float((1 + self._charge) ** candidate.n_choices)
        return self._factor * self._tried[candidate].loss.mean * charge

    def _row(self, candidate: Candidate) -> Row:
        trial, loss = self._tried[candidate], self._loss(candidate)
        estimator = candidate.estimator(self._layout)
        return Row(estimator, loss, loss * trial.loss.relative_error, trial.seconds)

    def _round(self, subject: str, candidates: Iterable[Candidate]) -> None:
        """Try some alternatives, and note those that might win with other terms and another rank.

        They are the second best, and the best with the other likelihood, unless far behind.
        """
        entrants = [*([self._best] if self._tried else []), *candidates]
        self._try(subject, entrants)
        winner, *others = sorted(entrants, key=self._loss)
        unlike = [own for own in others if own.is_ordinal != winner.is_ordinal]
        for other in others[:1] + unlike[:1]:
            if self._loss(other) < _FAR_BEHIND * self._loss(winner):
                self._runners_up.append({name: getattr(other, name) for name in _FIELDS[subject]})

    def _try(self, subject: str, candidates: Iterable[Candidate]) -> None:
        """Run some trials, which all start from the same earlier ones, in any order."""
        new = [own for own in dict.fromkeys(candidates) if own not in self._tried]
        self._bar.set_description(subject)
        self._bar.total = self._bar.n + len(new)
        jobs = (delayed(self._trials.run)(*self._model(own)) for own in new)
        for candidate, trial in zip(new, self._parallel(list(jobs)), strict=True):
            self._tried[candidate] = trial
            self._bar.update()

    def _model(self, candidate: Candidate) -> tuple[Any, ...]:
        """Return the arguments of a trial, which starts from the best of its likelihood so far."""
        estimator, layout = candidate.estimator(self._layout), self._layout
        spec = Specification.read(estimator.get_params(), layout, {})
        kind = candidate.is_ordinal, candidate.variable_mode
        alike = [own for own in self._tried if (own.is_ordinal, own.variable_mode) == kind]
        earlier = self._tried[min(alike, key=self._loss)] if alike else None
        rank = candidate.rank or self._automatic_rank
        return estimator._likelihood(layout), spec, estimator.prior, rank, earlier

    def _try_automatic_rank(self, best: Candidate) -> None:
        """Let the test against noise give the rank, if the noise is normal and of one variance."""
        if best != Candidate(best.rank) or (test := self._trials.noise_test()) is None:
            return
        if test.is_normal and beyond_cap(test.rank, self._trials.shape) is None:
            self._automatic_rank = with_room(test, self._trials.shape, self._trials.n_observed)
            self._try("rank", [best._replace(rank=None)])

    def _climb(self, ranks: list[Shape]) -> None:
        best = self._best

        def pays(lower: Shape, higher: Shape) -> bool:
            pair = [best._replace(rank=rank) for rank in (lower, higher)]
            self._try("rank", pair)
            return self._loss(pair[1]) < self._loss(pair[0])

        if best.rank is not None:
            climb(ranks, best.rank, pays)

    def _modes_with(self, n_cells: float) -> list[int]:
        """List the modes whose slices can have unknowns of their own, and have so many cells."""
        most = self._trials.n_observed / n_cells
        return [k for k, n in enumerate(self._trials.shape) if 1 < n <= most and k != self._bridged]

    def _likelihoods(self, first: Candidate) -> Iterator[Candidate]:
        yield from (first, first._replace(is_ordinal=True))
        for mode in filter(self._trials.varies_within, self._modes_with(_CELLS_A_VARIABLE)):
            yield first._replace(noise_modes=(mode,))
            # A transformation for each sample would rule out transform.
            if mode > 0:
                yield first._replace(is_ordinal=True, variable_mode=mode)

    def _serial_modes(self, best: Candidate) -> Iterator[Candidate]:
        # Serial noise needs every cell in memory.
        is_too_large = self._trials.is_mostly_missing and prod(self._layout.shape) > SMALL_CELLS
        if self._bridged is None and not is_too_large:
            for mode in _time_modes(self._layout.labels, self._layout.shape):
                yield best._replace(serial_mode=mode)

    def _effects(self, best: Candidate) -> Iterator[Candidate]:
        yield best._replace(has_effects=False)
        shape = self._trials.shape
        for pair in combinations(self._modes_with(_CELLS_A_PAIR), 2):
            if _CELLS_A_PAIR * shape[pair[0]] * shape[pair[1]] <= self._trials.n_observed:
                yield best._replace(pairs=(pair,))

    def _noise_modes(self, best: Candidate) -> Iterator[Candidate]:
        for mode in () if best.is_ordinal else self._modes_with(_CELLS_A_SCALE):
            if mode not in best.noise_modes:
                yield best._replace(noise_modes=(*best.noise_modes, mode))
