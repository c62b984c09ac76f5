"""Gross departures from a sampler's assumptions, found in a sample of the cells."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from scipy.special import digamma

from sktucker._data.arguments import describe_mode
from sktucker._data.labels import Labels
from sktucker._data.storage.base import Storage
from sktucker._data.times import LEAST_PRESUMED_TIMES, may_be_time
from sktucker._data.warn import MisfitWarning
from sktucker._tensor.products import Array
from sktucker._tensor.sparse.cells import Cells
from sktucker._tensor.spreads import slice_spreads, unevenness

_TIE_SAMPLE = 2**15
# Unevenness is the log of the arithmetic over the geometric mean of the slices' noise variances:
# twice what each cell's log density would gain from a scale for each. Two equal groups of slices
# reach this when their sds differ 3.6 times.
_GROSS_UNEVENNESS = 0.65
_GROSS_CORRELATION, _GROSS_TIES = 0.5, 0.5
# Outliers are gross if the largest twentieth of the residuals holds this much of their sum of
# squares. Under normal noise it holds 0.28, and under Student's t with 3 degrees of freedom, 0.6.
_OUTLYING, _GROSS_OUTLIERS = 0.05, 0.75
_EXACT, _SWALLOWED = 1e-3, 0.5
_LEAST_IN_SLICE, _LEAST_PAIRS = 10, 100


class Residuals(NamedTuple):
    """Residuals about the posterior mean, and their variances, with the noise's as the unit."""

    values: Array
    variances: Array


# The residuals of some values, at some cells.
ResidualsAt = Callable[[Array, Cells], Residuals]


class Finding(NamedTuple):
    """How large a departure is along a mode. ``ratio`` is that of the extreme slices' sds."""

    size: float
    mode: int
    ratio: float = 1.0


class Inspection:
    """A fit's residuals at a sample of the observed cells."""

    def __init__(self, data: Storage, residuals_at: ResidualsAt) -> None:
        self._data, self._residuals_at = data, residuals_at
        self._cells, values = data.observed_sample(data.n_inspected)
        self._residuals = residuals_at(values, self._cells)

    def is_exact(self) -> bool:
        """Tell whether the residuals are far below the noise, which then rests on its prior."""
        return bool(np.mean(self._residuals.values**2) < _EXACT)

    def unevenness(self, taken: Iterable[int]) -> Finding:
        """Return the mode, but for those taken, along which the noise differs most."""
        modes = set(range(len(self._data.shape))) - set(taken)
        return max(map(self._unevenness_along, modes), default=Finding(0.0, 0))

    def swallowed_units(self, taken: Iterable[int]) -> Finding:
        """Find a slice in such large units that the fit has taken its noise for signal."""
        data = self._data
        if (mode := data.units_mode()) is None or mode in taken:
            return Finding(0.0, 0)
        spreads = slice_spreads(data.array, mode).ravel()
        # The variance of a cell's mean is its leverage: 1 if the fit follows it exactly.
        leverages = self._residuals.variances[self._cells.coords[mode] == spreads.argmax()]
        if leverages.sum() <= _SWALLOWED * len(leverages):
            return Finding(0.0, mode)
        return Finding(unevenness(spreads), mode, spreads.max() / spreads[spreads > 0].min())

    def correlation(self) -> Finding:
        """Return the mode along which the residuals are most like their successors."""
        data = self._data
        modes = [
            mode
            for mode, size in enumerate(data.shape)
            if may_be_time(data.labels, mode, size, if_unsure=size >= LEAST_PRESUMED_TIMES)
        ]
        return max(map(self._correlation_along, modes), default=Finding(0.0, 0))

    def serial_warnings(self, serial_mode: int | None) -> list[Warning]:
        """Warn if the residuals are strongly serial, though the model has no serial mode."""
        if serial_mode is not None or (found := self.correlation()).size < _GROSS_CORRELATION:
            return []
        labels = self._data.labels
        message = (
            f"The residuals are strongly serial along {describe_mode(found.mode, labels.names)}: "
            f"neighbours correlate by {found.size:.2f} or more. The intervals are too narrow, "
            "and missing cells ignore their neighbours. Pass "
            f"serial_mode={argument_for(found.mode, labels)!r}, or raise the rank if it is too "
            "low. If you want only scores for a pipeline, cross-validation is the better judge."
        )
        return [MisfitWarning(message)]

    def outlier_warnings(self) -> list[Warning]:
        """Warn if a few cells hold most of the residuals' sum of squares."""
        squares = np.sort(self._residuals.values**2)[::-1]
        fraction = squares[: int(_OUTLYING * len(squares))].sum() / squares.sum()
        if fraction < _GROSS_OUTLIERS:
            return []
        message = (
            f"X has gross outliers or very heavy tails: {_OUTLYING:.0%} of the cells hold "
            f"{fraction:.0%} of the squared residuals. They pull the fit, and make the other "
            "cells' intervals too wide. Use ScaleFreeTucker, which sees only the order of the "
            "values, or set any mistaken cells to NaN."
        )
        return [MisfitWarning(message)]

    def _unevenness_along(self, mode: int) -> Finding:
        slices, (values, variances) = self._cells.coords[mode], self._residuals
        squares = values**2 + variances
        counts, totals = np.bincount(slices), np.bincount(slices, squares)
        usable = (counts >= _LEAST_IN_SLICE) & (totals > 0)
        if 2 * counts[usable].sum() < len(slices):
            return Finding(0.0, mode)
        counts, variances = counts[usable], totals[usable] / counts[usable]
        logs = np.log(variances) - digamma(counts / 2) + np.log(counts / 2)
        size = np.log(np.average(variances, weights=counts)) - np.average(logs, weights=counts)
        return Finding(float(size), mode, float(np.sqrt(variances.max() / variances.min())))

    def _correlation_along(self, mode: int) -> Finding:
        has_next = np.flatnonzero(self._cells.coords[mode] + 1 < self._data.shape[mode])
        successors = self._cells.subset(has_next).shifted(mode, 1)
        values = self._data.values_at(successors)
        if (seen := ~np.isnan(values)).sum() < _LEAST_PAIRS:
            return Finding(0.0, mode)
        first = self._residuals.values[has_next[seen]]
        second = self._residuals_at(values[seen], successors.subset(seen)).values
        # Two standard errors are taken off, which matters if a few cells hold all of the residual.
        products, scale = first * second, np.mean(first**2 + second**2) / 2
        if not scale:
            return Finding(0.0, mode)
        spread = np.std(products - products.mean() / scale * (first**2 + second**2) / 2)
        return Finding(
            float(products.mean() - 2 * spread / np.sqrt(len(first))) / float(scale), mode
        )


def modal_value_of(data: Storage) -> tuple[float, float] | None:
    """Return a value that most observed cells have, but not all, and the fraction that have it."""
    values, counts = np.unique(data.observed_sample(_TIE_SAMPLE)[1], return_counts=True)
    least, most = data.ranges(0)
    if counts.max() < _GROSS_TIES * counts.sum() or np.nanmin(least) == np.nanmax(most):
        return None
    return float(values[counts.argmax()]), float(counts.max() / counts.sum())


def argument_for(mode: int, labels: Labels) -> int | str:
    """Return a mode as a user would give it."""
    return labels.names[mode] if labels.names else mode


def tie_warnings(data: Storage) -> list[Warning]:
    """Warn if most cells have one value, and some do not."""
    if (modal := modal_value_of(data)) is None:
        return []
    value, fraction = modal
    message = (
        f"X is mostly tied: about {fraction:.0%} of its observed cells are {value:g}, which normal "
        "noise cannot describe, so the intervals are unreliable. Use ScaleFreeTucker, with "
        "variable_mode set to the mode whose slices are different variables, or None."
    )
    if value == 0:
        message += (
            " The cells that a SciPy matrix does not store count as zeros. If they are missing, "
            "mark them with NaN, as in a sparse.COO whose fill_value is NaN."
        )
    return [MisfitWarning(message)]


def single_value_warnings(data: Storage, mode: int | None, cure: str) -> list[Warning]:
    """Warn if a slice that is to have a scale of its own shows only one cell, and so no spread."""
    if mode is None or data.is_complete:
        return []
    cells, counts = data.observed_along((mode,))
    if not len(single := cells.coords[mode][counts == 1]):
        return []
    others = f" (and {len(single) - 1:,} more)" if len(single) > 1 else ""
    message = (
        f"The slice at {data.labels.describe(mode, single[0])}{others} has only one observed cell, "
        "which cannot show its scale. The predictions of its other cells rest on that value alone, "
        "and their intervals are too narrow. Drop the slice or, if all cells share one scale, "
        f"{cure}."
    )
    return [MisfitWarning(message)]


def noise_warnings(found: Finding, taken: list[int], labels: Labels) -> list[Warning]:
    """Warn if the noise differs greatly along a mode."""
    if found.size < _GROSS_UNEVENNESS:
        return []
    modes = [argument_for(mode, labels) for mode in (*taken, found.mode)]
    message = (
        f"The units or the noise differ greatly along {describe_mode(found.mode, labels.names)}: "
        f"one slice varies {found.ratio:,.0f} times as much as another. The noisiest slices take "
        f"over the fit, and their intervals are too narrow. Pass noise_modes={modes!r}."
    )
    return [MisfitWarning(message)]
