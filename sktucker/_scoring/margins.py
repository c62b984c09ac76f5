"""Each variable's monotone map between the latent scale and the data's, as a table of bins."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import expit, ndtri

from sktucker._sampling.latent.ordering import Ordering
from sktucker._tensor.products import Array

# A variable with more categories than this has neighbours merged, less so in the tails.
MAX_BINS = 1024
# A variable with more categories than this is scored in this many bins of equal training counts.
MAX_SCORING_BINS = 20
_NONE = np.empty(0)


class Margins(NamedTuple):
    """The bins of all variables, end to end. Variable ``v`` has ``offsets[v]:offsets[v + 1]``.

    Bins depend on the training data's ranks alone, and every value here was seen in training.
    """

    offsets: Array
    # A bin's largest value, and its median.
    tops: Array
    medians: Array
    # Whether a scoring bin ends with this one.
    scored: Array
    # The latent cut-point above a bin. That of a variable's last bin is infinite.
    cuts: Array
    # The number of the variable's cells that lie below that cut-point, and its posterior variance.
    # A fit that was saved in an earlier format has neither.
    n_below: Array = _NONE
    cut_variances: Array = _NONE

    def bins_of(self, variable: int) -> slice:
        """Return where a variable's bins lie."""
        return slice(self.offsets[variable], self.offsets[variable + 1])

    def variables(self) -> Array:
        """Return each bin's variable."""
        return np.repeat(np.arange(len(self.offsets) - 1), np.diff(self.offsets))

    def inner_bins(self) -> tuple[Array, Array]:
        """Return the positions of the bins with another above them, and their variables."""
        variables = self.variables()
        inner = np.flatnonzero(variables[:-1] == variables[1:])
        return inner, variables[inner]

    def moved(self, bins: Array, cuts: Array) -> "Margins":
        """Return them with new cut-points above some bins. A variable's others move in step."""
        (inner, variables), known = self.inner_bins(), self.variables()[bins]
        old, before = self.cuts[inner], self.cuts[bins]
        # The nearest of those bins on each side, within the same variable if it has any.
        above = np.searchsorted(bins, inner).clip(max=len(bins) - 1)
        below = (above - (bins[above] > inner)).clip(min=0)
        above = np.where(known[above] == variables, above, below)
        below = np.where(known[below] == variables, below, above)
        widths, shifts = before[above] - before[below], cuts - before
        fractions = np.divide(old - before[below], widths, out=np.zeros(len(old)), where=widths > 0)
        changes = shifts[below] + fractions * (shifts[above] - shifts[below])
        moved = self.cuts.copy()
        moved[inner] += np.where(known[below] == variables, changes, 0.0)
        return self._replace(cuts=moved)

    def relative_variance(self, variable: int, means: Array, variances: Array, sd: float) -> Array:
        """Return the variances of some latent means, each less the cut-point beside it.

        Where the noise is small, the transformation is far less certain than a prediction. But it
        moves a mean and the cut-points beside it together, so that part is taken off. What is added
        is a cut-point's variance given the means. That is about sd^2 over the number of cells
        within ``sd`` of it, where ``sd`` is that of the noise's innovations.
        """
        bins = self.bins_of(variable)
        totals, cuts = self.cut_variances[bins][:-1], self.cuts[bins][:-1]
        if not len(totals):
            return variances
        knots, counts = np.r_[cuts[0] - sd, cuts, cuts[-1] + sd], np.r_[0, self.n_below[bins]]
        n_near = np.interp(cuts + sd, knots, counts) - np.interp(cuts - sd, knots, counts)
        given_means = np.minimum(totals, sd**2 / np.maximum(n_near, 1))
        shared, own = (np.interp(means, cuts, part) for part in (totals - given_means, given_means))
        return np.asarray(np.maximum(variances - shared, 0.0) + own)

    def inserted(self, places: Array, margin: "Margins") -> "Margins":
        """Return them with a copy of one variable's bins as each of some new variables."""
        before, n_bins = places - np.arange(len(places)), len(margin.tops)
        starts = np.repeat(self.offsets[before], n_bins)
        columns = (
            np.insert(own, starts, np.tile(new, len(places)))
            for own, new in zip(self[1:], margin[1:], strict=True)
        )
        return Margins(
            np.r_[0, np.insert(np.diff(self.offsets), before, n_bins).cumsum()], *columns
        )


def normal_margin(values: Array, sd: float) -> Margins:
    """Return the margin of one variable with these values, whose latent law is normal about 0."""
    distinct, counts = np.unique(values, return_counts=True)
    edges = np.r_[0, counts.cumsum()]
    margin = tabulate_categories([(distinct, edges)])[0]
    cuts = sd * ndtri(margin.n_below / edges[-1])
    return margin._replace(cuts=cuts, cut_variances=np.zeros(len(cuts)))


def tabulate(values: Array, ordering: Ordering) -> tuple[Margins, Array]:
    """Bin each row of values. Returns margins without cut-points, and each bin's top category."""
    edges = map(ordering.edges_of, range(len(values)))
    rows = zip(values, ordering.cells, edges, strict=True)
    return tabulate_categories((row[cells[own[:-1]]], own) for row, cells, own in rows)


def tabulate_categories(variables: Iterable[tuple[Array, Array]]) -> tuple[Margins, Array]:
    """Do the same from each variable's distinct values, and the ranks at which they change."""
    parts = []
    for distinct, edges in variables:
        reach = np.log(edges[-1])
        coarse = fine = np.arange(min(len(edges) - 1, MAX_BINS))
        if len(edges) - 1 > MAX_SCORING_BINS:
            coarse = _categories_at(edges, np.arange(1, MAX_SCORING_BINS) / MAX_SCORING_BINS)
        if len(edges) - 1 > MAX_BINS:
            fine = np.union1d(
                coarse, _categories_at(edges, expit(np.linspace(-reach, reach, MAX_BINS)))
            )
        ends = edges[fine + 1].astype(np.int64)
        middles = (np.r_[0, ends[:-1]] + ends - 1) // 2
        medians = distinct[np.searchsorted(edges, middles, side="right") - 1]
        parts.append((distinct[fine], medians, np.isin(fine, coarse), ends, fine))
    offsets = np.cumsum([0, *(len(part[0]) for part in parts)])
    tops, medians, scored, n_below, categories = map(np.concatenate, zip(*parts, strict=True))
    cuts = np.broadcast_to(np.inf, len(tops))
    return Margins(offsets, tops, medians, scored, cuts, n_below), categories


def _categories_at(edges: Array, quantiles: Array) -> Array:
    """Return the categories that end a bin: those holding the quantiles, and the highest."""
    categories = np.searchsorted(edges[1:], quantiles * edges[-1])
    # A category that holds several quantiles gets a bin to itself.
    heavy = categories[1:][(categories[1:] == categories[:-1]) & (categories[1:] > 0)]
    return np.unique(np.r_[categories, heavy - 1, len(edges) - 2])


def by_variable(array: Array, mode: int | None) -> Array:
    """View an array with the variables first."""
    return array[None] if mode is None else np.moveaxis(array, mode, 0)


def cells_by_variable(variables: Array) -> Iterator[tuple[int, Array]]:
    """Yield each variable that some cells have, and the positions of its cells."""
    order = variables.argsort(kind="stable")
    for own in np.split(order, np.flatnonzero(np.diff(variables[order])) + 1):
        if len(own):
            yield int(variables[own[0]]), own


def latent_intervals(
    margins: Margins,
    values: Array,
    mode: int | None,
    *,
    scoring: bool,
    variables: Array | None = None,
) -> tuple[Array, Array]:
    """Return the cut-points about each value, and the whole line where it is missing.

    A value that training never saw joins the next bin up, or else the highest. Given
    ``variables``, the values' last axis runs over cells of those, and ``mode`` is not read.
    """
    if variables is not None:
        return _sparse_intervals(margins, values, variables, scoring)
    low, high = np.empty(values.shape), np.empty(values.shape)
    views = (by_variable(array, mode) for array in (values, low, high))
    for variable, (seen, lows, highs) in enumerate(zip(*views, strict=True)):
        bins = margins.bins_of(variable)
        kept = margins.scored[bins] if scoring else slice(None)
        cuts = np.concatenate([[-np.inf], margins.cuts[bins][kept]])
        index = np.searchsorted(margins.tops[bins][kept][:-1], seen)
        lows[...], highs[...] = cuts[index], cuts[index + 1]
    low[np.isnan(values)] = -np.inf
    return low, high


def _sparse_intervals(
    margins: Margins, values: Array, variables: Array, scoring: bool
) -> tuple[Array, Array]:
    kept = margins.scored if scoring else slice(None)
    highs, missing = margins.cuts[kept], np.isnan(values)
    # A variable's last bin has no upper end, and takes all that is above it.
    last, lows = np.isinf(highs), np.roll(highs, 1)
    tops = np.where(last, np.inf, margins.tops[kept])
    bins = _search_within(
        margins.variables()[kept], tops, variables, np.where(missing, np.inf, values)
    )
    return np.where(missing | np.isinf(lows[bins]), -np.inf, lows[bins]), highs[bins]


def _search_within(groups: Array, ends: Array, wanted: Array, values: Array) -> Array:
    """Find the first end of each wanted group that reaches a value. Complex numbers sort so."""
    keys, queries = groups.astype(complex), np.broadcast_to(wanted, values.shape).astype(complex)
    keys.imag, queries.imag = ends, values
    return np.searchsorted(keys, queries)


def cells_to_data_scale(margins: Margins, latent: Array, variables: Array) -> Array:
    """Do as `to_data_scale` does, for cells of the given variables."""
    return np.asarray(
        margins.medians[_search_within(margins.variables(), margins.cuts, variables, latent)]
    )


def to_data_scale(margins: Margins, latent: Array, mode: int | None) -> Array:
    """Return the value of the bin that each latent value falls in."""
    values = np.empty(latent.shape)
    views = by_variable(latent, mode), by_variable(values, mode)
    for variable, (source, target) in enumerate(zip(*views, strict=True)):
        bins = margins.bins_of(variable)
        target[...] = margins.medians[bins][np.searchsorted(margins.cuts[bins], source)]
    return values
