"""The models that a search may try, and the changes that it may make to one."""

from collections.abc import Iterator
from itertools import combinations
from math import prod
from typing import Any, NamedTuple

from sktucker._data.empty_slices import find_empty_slices
from sktucker._data.layout import Layout
from sktucker._data.storage.base import Storage
from sktucker._data.times import LEAST_PRESUMED_TIMES, may_be_time
from sktucker._estimators.bayesian import BayesianTucker
from sktucker._estimators.likelihoods.misfit import argument_for
from sktucker._estimators.sampled import SampledTucker
from sktucker._estimators.scale_free import ScaleFreeTucker
from sktucker._plan import SMALL_CELLS, is_mostly_missing
from sktucker._selection.trials import Trials
from sktucker._tensor.dimensions import limited
from sktucker._tensor.products import Shape

# Monte Carlo error adds one part in the effective sample size to the variance of a cell's mean,
# which is itself a small part of a prediction's error. Arrays up to this size can afford the first.
_SMALL_ESS, _LARGE_ESS, _SMALL_CELLS = 100, 25, 10_000
# A variable, a slice with a noise scale or a pair with an effect has so many cells, on average.
_CELLS_A_VARIABLE, _CELLS_A_SCALE, _CELLS_A_PAIR = 20, 5, 1.5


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
    def n_terms(self) -> int:
        """The number of its departures from the paper's normal model at the automatic rank."""
        n_set = sum(own is not None for own in (self.rank, self.variable_mode, self.serial_mode))
        return n_set + self.is_ordinal + self.has_effects + len(self.pairs) + len(self.noise_modes)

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


def bridged_mode(data: Storage) -> int | None:
    """Find a mode with empty slices that may be times, which only serial noise predicts well."""
    # Where most cells are missing, a few slices are empty by chance.
    is_by_chance = is_mostly_missing(data.shape, data.n_observed)
    for mode in reversed(find_empty_slices(data).by_mode):
        size = data.shape[mode]
        if_unsure = mode > 0 and size >= LEAST_PRESUMED_TIMES and not is_by_chance
        if may_be_time(data.labels, mode, size, if_unsure):
            return mode
    return None


class Changes(NamedTuple):
    """Lists the changes to a model that an array allows. A bridged mode must stay serial."""

    layout: Layout
    trials: Trials
    bridged: int | None

    def likelihoods(self, first: Candidate) -> Iterator[Candidate]:
        """Yield each likelihood, without variables and with those of each mode."""
        for mode in None, *self._variable_modes():
            yield from self.likelihoods_along(first, mode)

    def likelihoods_along(self, first: Candidate, mode: int | None) -> Iterator[Candidate]:
        """Yield both likelihoods, with a mode's slices as variables if they can be."""
        mode = mode if mode in self._variable_modes() else None
        yield first._replace(noise_modes=() if mode is None else (mode,))
        # A transformation for each sample would rule out transform.
        yield first._replace(is_ordinal=True, variable_mode=mode or None)

    def _variable_modes(self) -> list[int]:
        return list(filter(self.trials.varies_within, self._modes_with(_CELLS_A_VARIABLE)))

    def serial_modes(self, best: Candidate) -> Iterator[Candidate]:
        """Yield serial noise along each mode that may be time."""
        shape, labels = self.layout.shape, self.layout.labels
        # Serial noise needs every cell in memory.
        is_too_large = self.trials.is_mostly_missing and prod(shape) > SMALL_CELLS
        for mode, size in enumerate(shape if self.bridged is None and not is_too_large else ()):
            # Samples that are sorted by class resemble their neighbours too, but do not drift.
            if_unsure = mode > 0 or self.trials.samples_drift()
            if self.trials.shape[mode] > 1 and may_be_time(labels, mode, size, if_unsure):
                yield best._replace(serial_mode=mode)

    def effects(self, best: Candidate) -> Iterator[Candidate]:
        """Yield no effects, and an effect of each pair of modes."""
        yield best._replace(has_effects=False)
        shape = self.trials.shape
        for pair in combinations(self._modes_with(_CELLS_A_PAIR), 2):
            if _CELLS_A_PAIR * shape[pair[0]] * shape[pair[1]] <= self.trials.n_observed:
                yield (paired := best._replace(pairs=(pair,)))
                others = [mode for mode in range(len(shape)) if mode not in pair]
                if others == [best.serial_mode] and self.bridged is None:
                    # Its levels may be all that made the series look correlated, and may have
                    # hidden a correlation along another mode.
                    yield paired._replace(serial_mode=None)
                    yield from self.serial_modes(paired)

    def noise_modes(self, best: Candidate) -> Iterator[Candidate]:
        """Yield each further mode of noise scales, and the later ones without the first."""
        if len(best.noise_modes) > 1:
            # The first was chosen before the other terms and the rank.
            yield best._replace(noise_modes=best.noise_modes[1:])
        for mode in () if best.is_ordinal else self._modes_with(_CELLS_A_SCALE):
            if mode not in best.noise_modes:
                yield best._replace(noise_modes=(*best.noise_modes, mode))

    def _modes_with(self, n_cells: float) -> list[int]:
        """List the modes whose slices can have unknowns of their own, and have so many cells."""
        most = self.trials.n_observed / n_cells
        return [k for k, n in enumerate(self.trials.shape) if 1 < n <= most and k != self.bridged]
