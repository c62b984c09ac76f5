"""The search for the sampler, the terms and the rank that predict an array best.

It goes in rounds. Each tries some changes to the best model so far, and the best of them is kept.
"""

from collections import Counter
from collections.abc import Iterable
from math import exp, nan, prod
from typing import Any, NamedTuple

import numpy as np
from joblib import Parallel, delayed
from numpy.random import Generator
from tqdm import tqdm

from sktucker._data.checks import check_magnitude
from sktucker._data.layout import Layout
from sktucker._data.storage.base import Storage
from sktucker._estimators.likelihoods.misfit import modal_value_of
from sktucker._estimators.sampled import SampledTucker
from sktucker._estimators.specification import Specification
from sktucker._selection.candidates import Candidate, Changes, bridged_mode
from sktucker._selection.held_out import LARGE_PART, SMALL_PART
from sktucker._selection.ladder import LEAST_STEP, SIZES, climb, first_rung, rungs
from sktucker._selection.trials import Trial, Trials
from sktucker._tensor.dimensions import within
from sktucker._tensor.products import Shape
from sktucker._tensor.rank import beyond_cap, bounded, with_room

# Each term must save the first fraction of the loss. If the loss is uncertain, chance saves more,
# so it must save so many standard errors, up to the second fraction.
_LEAST_CHARGE, _MOST_CHARGE, _CHANCE = 0.005, 0.015, 0.25
# So many entries of the core get the least charge too, since they take much of a fit's time.
_CHARGED_ENTRIES = 2**16
# A short run on fewer cells understates what more components gain. So in the last climb, a smaller
# core is credited with so many terms if it has more supported components than the rung below holds.
_CREDITED_TERMS = 2
# What each round decides.
_FIELDS = {
    "likelihood": ("is_ordinal", "variable_mode", "noise_modes"),
    "serial noise": ("serial_mode",),
    "effects": ("has_effects", "pairs"),
}
# A round is repeated with at most so many of its entrants, the winner among them.
_MOST_REPEATED = 4
# A suggested rank may pass the automatic limits, up to the ladder's top and a core of this size.
_LARGEST_CORE = 2**18


class Row(NamedTuple):
    """A model that was tried, its loss with the charge for its terms, and its trial's time."""

    estimator: SampledTucker
    loss: float
    loss_std: float
    fit_time: float


def compare(
    data: Storage, layout: Layout, rng: Generator, verbose: bool, n_jobs: int | None
) -> list[Row]:
    """Return the models that were tried on an array, best first."""
    data = data.in_memory("Choosing a model")
    bridged = bridged_mode(data)
    check_magnitude(data)
    # Of a vast array of zeros, a part would hold too few other cells to speak for the whole.
    trials = Trials(data, SMALL_PART, rng, bridged) if data.n_implicit_zeros <= LARGE_PART else None
    if trials is None or not trials.n_held_out:
        is_tied = modal_value_of(data) is not None
        plain = Candidate(None, is_tied, has_effects=False, serial_mode=bridged)
        return [Row(plain.estimator(layout), nan, nan, 0.0)]
    with tqdm(unit="model", disable=not verbose) as bar, Parallel(n_jobs) as parallel:
        search = _Search(layout, trials, bridged, bar, parallel)
        search.run()
        if not trials.is_whole and search.may_want_higher_rank(search.best):
            search.climb_on(Trials(data, LARGE_PART, rng, bridged))
    return search.rows()


class _Search:
    def __init__(
        self, layout: Layout, trials: Trials, bridged: int | None, bar: Any, parallel: Parallel
    ) -> None:
        self._layout, self._trials, self._bridged = layout, trials, bridged
        self._bar, self._parallel = bar, parallel
        self._charge = _LEAST_CHARGE
        self._tried: dict[Candidate, Trial] = {}
        self._credits = Counter[Shape | None]()
        # The rows of a smaller part, and the factor that makes this part's losses comparable.
        self._earlier_rows: dict[Candidate, Row] = {}
        self._factor = 1.0
        top = bounded(layout.shape, SIZES[-1], _LARGEST_CORE)
        self._rungs = rungs(top, stride=2)
        self._rounds: dict[str, dict[Candidate, float]] = {}
        self._automatic_rank: Shape | None = None

    def run(self) -> None:
        rank = first_rung(self._rungs, self._trials.shape, self._trials.n_observed)
        changes = Changes(self._layout, self._trials, self._bridged)
        first = Candidate(rank, serial_mode=self._bridged)
        # Serial noise may save far more than any likelihood, and change which of them is best.
        self._try("likelihood", changes.likelihoods_along(first, self._trials.uneven_mode))
        chance = _CHANCE * self._tried[self.best].loss.relative_error
        self._charge = min(max(chance, _LEAST_CHARGE), _MOST_CHARGE)
        self._round("serial noise", changes.serial_modes(self.best))
        first = first._replace(serial_mode=self.best.serial_mode)
        self._round("likelihood", changes.likelihoods(first))
        normal = self._best_of(is_ordinal=False)
        self._round("likelihood", [*self._rounds["likelihood"], *changes.noise_modes(normal)])
        self._try_automatic_rank(self.best)
        self._round("effects", changes.effects(self.best))
        # Effects that suit an ordinal model may be all that kept the normal one behind it.
        self._try("effects", [normal._replace(has_effects=False)] * self.best.is_ordinal)
        self._climb(self.best, self._rungs)
        # An effect of a pair of modes makes up for a low rank, and then hides a higher's gain.
        self._climb(self.best._replace(pairs=()), self._rungs)
        self._repeat("likelihood")
        self._try("noise scales", changes.noise_modes(self.best))
        self._repeat("serial noise")
        self._repeat("effects")
        self._climb(self.best, self._rungs, _CREDITED_TERMS)

    def may_want_higher_rank(self, candidate: Candidate) -> bool:
        """Tell whether a mode that could have more components needed over half of its own."""
        if candidate.rank is None:
            return False
        had = within(candidate.rank, self._trials.shape)
        are_needed = np.multiply(self._tried[candidate].supported, 2) > had
        could_grow = np.multiply(candidate.rank, LEAST_STEP) < self._rungs[-1]
        return bool(np.any(are_needed & could_grow))

    def climb_on(self, trials: Trials) -> None:
        """Try higher ranks on a larger part, which may support more components."""
        best, loss = self.best, self._loss(self.best)
        if best.rank is None or not trials.n_held_out:
            return
        rival = self._best_of(not best.is_ordinal)
        self._earlier_rows = {own: self._row(own) for own in self._tried}
        earlier_rank = within(best.rank, self._trials.shape)
        self._trials, self._tried = trials, {}
        self._try("rank", [best])
        self._factor = loss / self._loss(best)
        self._climb(best, self._rungs[self._rungs.index(best.rank) :], _CREDITED_TERMS)
        if within(self.best.rank or (), trials.shape) != earlier_rank:
            # A few odd gaps may have decided between the likelihoods, so both see these new cells.
            self._try("likelihood", [rival._replace(rank=self.best.rank)])
            self._repeat("likelihood")

    def rows(self) -> list[Row]:
        """Return all that was tried, best first."""
        rows = self._earlier_rows | {own: self._row(own) for own in self._tried}
        return sorted(rows.values(), key=lambda row: row.loss)

    @property
    def best(self) -> Candidate:
        return min(self._tried, key=self._loss)

    def _best_of(self, is_ordinal: bool) -> Candidate:
        return min((own for own in self._tried if own.is_ordinal == is_ordinal), key=self._loss)

    def _loss(self, candidate: Candidate) -> float:
        """Charge for each term and for a large core, less any credit for the rank."""
        charge = self._charge * (candidate.n_terms - self._credits[candidate.rank])
        charge += _LEAST_CHARGE * (prod(candidate.rank or ()) // _CHARGED_ENTRIES)
        return self._factor * self._tried[candidate].loss.mean * exp(charge)

    def _row(self, candidate: Candidate) -> Row:
        trial, loss = self._tried[candidate], self._loss(candidate)
        estimator = candidate.estimator(self._layout)
        return Row(estimator, loss, loss * trial.loss.relative_error, trial.seconds)

    def _round(self, subject: str, candidates: Iterable[Candidate]) -> None:
        """Try some alternatives to the best model, and note the losses of all."""
        entrants = [*([self.best] if self._tried else []), *candidates]
        self._try(subject, entrants)
        self._rounds[subject] = {own: self._loss(own) for own in entrants}

    def _repeat(self, subject: str) -> None:
        """Give the best model the choices that lost a round by less than has been saved since.

        The more that other terms and another rank have saved, the less that round says. Nor does it
        say much of those that lost by under a standard error.
        """
        best, losses = self.best, self._rounds[subject]
        least = min(losses.values())
        margin = max(least / self._loss(best), 1 + self._tried[best].loss.relative_error)
        near = [own for own in losses if losses[own] <= margin * least]
        near.sort(key=losses.__getitem__)
        choices = ({name: getattr(own, name) for name in _FIELDS[subject]} for own in near)
        entrants = dict.fromkeys(best._replace(**own) for own in choices)
        self._round(subject, list(entrants)[:_MOST_REPEATED])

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

    def _climb(self, start: Candidate, ranks: list[Shape], credit: int = 0) -> None:
        if (first := start.rank) is None:
            return

        def pays(lower: Shape, higher: Shape) -> bool:
            low, high = (start._replace(rank=rank) for rank in (lower, higher))
            self._try("rank", [low])
            is_upward = lower >= first
            # On a part, ranks beyond its size are one model, and only chance would tell them apart.
            is_same = within(lower, self._trials.shape) == within(higher, self._trials.shape)
            if is_same or (is_upward and not self.may_want_higher_rank(low)):
                return False
            self._try("rank", [high])
            if is_upward:
                is_needed = np.greater(self._tried[high].supported, lower).any()
                earned = credit if is_needed and prod(higher) < _CHARGED_ENTRIES else 0
                self._credits[higher] = self._credits[lower] + earned
            return self._loss(high) < self._loss(low)

        climb(ranks, first, pays)
