"""Which sampler and which terms suit an array.

Cheap checks propose a change, one at a time, and a short run without some cells judges it.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from sktucker._data.checks import check_magnitude, check_observed
from sktucker._data.folds import Fold, Folds
from sktucker._data.layout import Layout
from sktucker._data.storage.base import Storage
from sktucker._estimators.bayesian import BayesianTucker
from sktucker._estimators.likelihoods import misfit
from sktucker._estimators.likelihoods.normal import in_common_units
from sktucker._estimators.likelihoods.ordinal import as_normal_scores
from sktucker._estimators.problem import read_request
from sktucker._estimators.sampled import SampledTucker
from sktucker._estimators.scale_free import ScaleFreeTucker
from sktucker._estimators.trial_rank import short_fit
from sktucker._plan import is_mostly_missing
from sktucker._sampling.runner.threads import one_blas_thread
from sktucker._tensor.additive import n_additive
from sktucker._tensor.dimensions import limited
from sktucker._tensor.held_out import Losses, relative_gain
from sktucker._tensor.products import Array, Shape
from sktucker._tensor.rank import Estimate, beyond_cap, generous_rank
from sktucker._tensor.spreads import slice_spreads, unevenness

# Trials run at no more than one of these ranks. The last is for mostly missing arrays.
_HIGH_RANK, _LOW_RANK, _ROWWISE_RANK = 24, 6, 3
# With fewer observed cells than this there are no trials, nor with more zeros than this to list.
_LEAST_CELLS, _MOST_ZEROS = 200, 10**7
# What the cheap checks must find to propose a change, and the fraction of the loss that it must
# save.
_SKEWNESS, _ADDITIVE_FRACTION, _UNEVENNESS, _CORRELATION = 2.0, 0.2, 0.3, 0.15
_WORTHWHILE = 0.01
# A misfit that comes this near to a warning is mended, unless that doubles the loss.
_NEARLY, _RUINOUS = 0.8, 0.5


class Choice(NamedTuple):
    """An estimator, and its arguments."""

    estimator: type[SampledTucker]
    arguments: dict[str, Any]

    def with_(self, **more: Any) -> "Choice":
        return Choice(self.estimator, self.arguments | more)


class _Tried(NamedTuple):
    """A choice, its errors at the cells held out, and its residuals at the others."""

    choice: Choice
    errors: Array
    inspection: misfit.Inspection


def suggest(data: Storage, layout: Layout, rng: Generator) -> Choice:
    """Return a choice for an array."""
    data = data.in_memory("suggest_model")
    bridged = _bridged_mode(data)
    check_observed(data, bridged)
    check_magnitude(data)
    is_tied = misfit.modal_value_of(data) is not None
    first = Choice(BayesianTucker, {})
    if bridged is not None:
        first = first.with_(serial_mode=misfit.argument_for(bridged, data.labels))
    if is_tied:
        first = Choice(ScaleFreeTucker, first.arguments | {"variable_mode": None})
    mostly_missing = bridged is None and is_mostly_missing(data.shape, data.n_observed)
    is_vast = is_tied and not mostly_missing and data.n_observed > _MOST_ZEROS
    if data.n_observed < _LEAST_CELLS or is_vast:
        return first.with_(effects="main") if _is_additive(data) else first
    with one_blas_thread():
        data = (
            data.observed()
            if mostly_missing
            else data.dense("suggest_model, with so many observed cells,")
        )
        return _Search(data, layout, is_tied, mostly_missing, rng).run(first)


def _bridged_mode(data: Storage) -> int | None:
    """Find a mode with empty slices that may be times, since only serial noise can fit those."""
    for mode, size in reversed(list(enumerate(data.shape))[1:]):
        if misfit.could_be_serial(data.labels, mode, size) and not data.seen_along((mode,)).all():
            return mode
    return None


def _is_additive(data: Storage) -> bool:
    """Tell whether an intercept and main effects explain much more than they would of noise."""
    terms: list[Shape] = [(mode,) for mode in range(len(data.shape))]
    free = 1 - n_additive(data.shape, terms) / data.n_observed
    return data.effects_residual(terms) < (1 - _ADDITIVE_FRACTION) * free * data.sum_of_squares


def _skewness(data: Storage, mode: int | None) -> float:
    """Return the mean absolute skewness of a mode's slices, or that of all cells."""
    cells, values = data.observed_sample(2**15)
    variables = np.unique(cells.along(mode), return_inverse=True)[1]
    counts = np.bincount(variables)
    deviations = values - (np.bincount(variables, values) / counts)[variables]
    sds = np.sqrt(np.bincount(variables, deviations**2) / counts)
    scores = deviations / np.where(sds > 0, sds, np.inf)[variables]
    return float(np.abs(np.bincount(variables, scores**3) / counts).mean())


class _Search:
    def __init__(
        self, data: Storage, layout: Layout, is_tied: bool, mostly_missing: bool, rng: Generator
    ) -> None:
        self._data, self._layout, self._is_tied = data, layout, is_tied
        self._is_mostly_missing = mostly_missing
        self._fold: Fold = Folds(data, rng)[0]
        self._units_mode = data.units_mode()
        self._variables = self._likely_variables()
        self._is_skewed = not is_tied and _skewness(data, self._variables) > _SKEWNESS
        self._standardised = data
        if self._units_mode is not None:
            self._standardised = in_common_units(data, self._units_mode, centred=True)
        limit = _ROWWISE_RANK if mostly_missing else _LOW_RANK
        self._roomy = Estimate(limited(data.shape, limit))
        if not mostly_missing and not is_tied:
            self._roomy = generous_rank(self._standardised.array, data.dense().missing)
        self._rank = limited(self._roomy.rank, _HIGH_RANK)

    def run(self, first: Choice) -> Choice:
        if self._units_mode is not None and first.estimator is BayesianTucker:
            first = first.with_(noise_modes=[self._argument(self._units_mode)])
            # Variables in different units have different origins too.
            first = first.with_(effects="main") if _is_additive(self._standardised) else first
        best = self._with_effects(self._with_likelihood(self._at_trial_rank(first)))
        best = self._with_serial_mode(self._with_noise_modes(best, most=1))
        return self._with_rank(self._with_noise_modes(best, most=len(self._data.shape)))

    def _argument(self, mode: int) -> int | str:
        return misfit.argument_for(mode, self._data.labels)

    def _at_trial_rank(self, first: Choice) -> _Tried:
        """Keep a high rank only if it predicts better, for it can swallow the misfits."""
        high, low = self._tried(first), limited(self._rank, _LOW_RANK)
        if self._roomy.kurtosis is None or low == self._rank:
            return high
        other = self._tried(first.with_(rank=low))
        if self._gain(other, high) > _WORTHWHILE:
            return high
        self._rank, self._roomy = low, Estimate(low)
        return other._replace(choice=first)

    def _tried(self, choice: Choice) -> _Tried:
        fold, estimator = self._fold, choice.estimator(**{"rank": self._rank} | choice.arguments)
        arguments, likelihood = estimator.get_params(), estimator._likelihood(self._layout)
        fit = short_fit(*read_request(arguments, likelihood, fold.training, self._layout, {}))[0]
        errors = np.abs(fold.values - fit.predictive(fold.cells).expected())
        return _Tried(choice, errors, misfit.Inspection(fold.training, fit.residuals))

    def _gain(self, best: _Tried, other: _Tried, caution: float = 1, power: int = 2) -> float:
        """Return the fraction of the loss that a change saves, less so many standard errors."""
        variables = self._fold.cells.along(self._units_mode)
        losses = (Losses(own.errors**power, variables) for own in (best, other))
        gain, error = relative_gain(*losses)
        return gain - caution * error

    def _better(self, best: _Tried, choice: Choice, caution: float = 1, power: int = 2) -> _Tried:
        other = self._tried(choice)
        return other if self._gain(best, other, caution, power) > _WORTHWHILE else best

    def _mended(self, best: _Tried, choice: Choice, is_gross: bool) -> _Tried:
        """Mend a gross misfit for the intervals' sake, unless prediction suffers badly for it."""
        other = self._tried(choice)
        return other if self._gain(best, other) > (-_RUINOUS if is_gross else _WORTHWHILE) else best

    def _with_rank(self, best: _Tried) -> Choice:
        """Leave the rank automatic, unless one past the cap predicts better than the cap does."""
        capped, beyond = self._roomy.rank, beyond_cap(self._roomy.rank, self._data.shape)
        if beyond is None:
            return best.choice
        at_cap = (
            best if capped == self._rank else self._better(best, best.choice.with_(rank=capped))
        )
        if at_cap is best and capped != self._rank:
            return best.choice
        choice = best.choice.with_(rank=beyond)
        return best.choice if self._better(at_cap, choice) is at_cap else choice

    def _with_likelihood(self, best: _Tried) -> _Tried:
        """Try the rank likelihood on skewed data, and a transformation for each variable."""
        modes: list[int | str | None] = []
        if self._is_skewed and self._units_mode is None:
            modes.append(None)
        if (self._is_skewed or self._is_tied) and self._variables is not None:
            modes.append(self._argument(self._variables))
        serial = {k: v for k, v in best.choice.arguments.items() if k == "serial_mode"}
        for mode in (mode for mode in modes if mode not in serial.values()):
            choice = Choice(ScaleFreeTucker, serial | {"variable_mode": mode})
            # The squared error of skewed data rests on too few cells.
            best = self._better(best, choice, power=2 if self._is_tied else 1)
        return best

    def _likely_variables(self) -> int | None:
        """Return a mode whose slices differ in spread. Mode 0 would rule out transform."""
        data = self._data
        if self._is_mostly_missing:
            return None
        sizes = {k: unevenness(slice_spreads(data.array, k)) for k in range(1, len(data.shape))}
        return max(sizes, key=sizes.__getitem__) if max(sizes.values()) > _UNEVENNESS else None

    def _with_effects(self, best: _Tried) -> _Tried:
        """Effects are shrunk, so they seldom do harm, and are kept unless clearly of no use."""
        data, (estimator, arguments) = self._standardised, best.choice
        if estimator is ScaleFreeTucker and not self._is_mostly_missing:
            data = as_normal_scores(
                self._data, None if arguments["variable_mode"] is None else self._variables
            )
        if "effects" in arguments or not _is_additive(data):
            return best
        return self._better(best, best.choice.with_(effects="main"), caution=-1)

    def _with_noise_modes(self, best: _Tried, most: int) -> _Tried:
        if best.choice.estimator is not BayesianTucker:
            return best
        modes = {self._argument(k): k for k in range(len(self._data.shape))}
        while len(given := best.choice.arguments.get("noise_modes", [])) < most:
            empty = [k for k in modes.values() if not self._data.seen_along((k,)).all()]
            found = best.inspection.unevenness([*map(modes.__getitem__, given), *empty])
            if found.size < _UNEVENNESS or best.inspection.is_exact():
                break
            more = [*given, self._argument(found.mode)]
            choice, before = best.choice.with_(noise_modes=more), best
            gross = found.size > _NEARLY * misfit.GROSS_UNEVENNESS
            if (best := self._mended(best, choice, gross)) is before:
                break
        return best

    def _with_serial_mode(self, best: _Tried) -> _Tried:
        if "serial_mode" in best.choice.arguments or self._is_mostly_missing:
            return best
        found = best.inspection.correlation()
        if found.size < _CORRELATION or best.inspection.is_exact():
            return best
        choice = best.choice.with_(serial_mode=self._argument(found.mode))
        gross = found.size > _NEARLY * misfit.GROSS_CORRELATION
        return self._mended(best, choice, gross)
