"""The cells that speak of each variable's order, listed from its lowest category to its highest."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from sktucker._sampling.latent.segments import ABOVE, BELOW, NO_MODAL, Segments
from sktucker._sampling.latent.variables import Cuts
from sktucker._tensor.products import Array, Shape
from sktucker._tensor.sparse.cells import Cells


class Variable(NamedTuple):
    """A variable's values at some flat indices, and how many other cells are zero."""

    flat: Array
    values: Array
    n_zeros: int


class Categories(NamedTuple):
    """A variable's distinct values, the ranks at which they change, and which is modal."""

    values: Array
    edges: Array
    modal: int | None


def categories_of(variable: Variable, with_modal: bool) -> Categories:
    """Count each category. With ``with_modal``, one that has most of the cells is marked modal."""
    values, counts = np.unique(variable.values[~np.isnan(variable.values)], return_counts=True)
    if variable.n_zeros:
        place = int(np.searchsorted(values, 0.0))
        values, counts = np.insert(values, place, 0.0), np.insert(counts, place, variable.n_zeros)
    modal = int(counts.argmax()) if with_modal and 2 * counts.max() > counts.sum() else None
    return Categories(values, np.concatenate([[0], np.cumsum(counts)]), modal)


def has_few_outside_modal(variables: Iterator[Variable], most: float) -> bool:
    """Tell, without sorting, whether at most so many observed cells are not modal."""
    for variable in variables:
        values = variable.values[~np.isnan(variable.values)]
        # A category that has most of the cells has the middle one.
        middle = np.partition(values, len(values) // 2)[len(values) // 2] if len(values) else 0.0
        n_tied = variable.n_zeros or np.count_nonzero(values == middle)
        n_observed = len(values) + variable.n_zeros
        most -= n_observed - n_tied * (2 * n_tied > n_observed)
        if most < 0:
            return False
    return True


@dataclass(frozen=True)
class SortedCells:
    """The observed cells outside any modal category, in segments. Ties are in memory order."""

    cells: Cells
    segments: Segments
    categories: list[Categories]
    # The sorted flat indices of those, and of the missing cells that the variables came with.
    exceptions: Array

    @classmethod
    def of(cls, shape: Shape, variables: Iterator[Variable], with_modal: bool) -> "SortedCells":
        """Sort the variables' cells. Without ``with_modal``, all observed ones are listed."""
        categories, exceptions = [], [np.empty(0, np.int64)]
        parts: list[tuple[Array, Array, int, int]] = []
        for v, variable in enumerate(variables):
            categories.append(own := categories_of(variable, with_modal))
            values = variable.values
            if own.modal is None:
                exceptions.append(variable.flat)
                sides = {NO_MODAL: ~np.isnan(values)}
            else:
                exceptions.append(variable.flat[values != own.values[own.modal]])
                sides = {
                    BELOW: values < own.values[own.modal],
                    ABOVE: values > own.values[own.modal],
                }
            for side, chosen in ((side, chosen) for side, chosen in sides.items() if chosen.any()):
                keys = -values[chosen] if side == ABOVE else values[chosen]
                order = np.argsort(keys, kind="stable")
                edges = np.flatnonzero(np.r_[True, keys[order[1:]] != keys[order[:-1]], True])
                parts.append((variable.flat[chosen][order], edges.astype(np.int32), side, v))
        nothing = np.empty(0, np.int64), np.zeros(1, np.int32), NO_MODAL, 0
        flat, edges_by_segment, *rest = zip(*parts or [nothing], strict=True)
        segments = Segments(
            np.cumsum([0, *map(len, flat)]),
            np.concatenate(edges_by_segment),
            np.cumsum([0, *map(len, edges_by_segment)]),
            *map(np.array, rest),
        )
        return cls(
            Cells.at(shape, np.concatenate(flat)), segments, categories, np.concatenate(exceptions)
        )

    @property
    def n_observed(self) -> int:
        return sum(int(own.edges[-1]) for own in self.categories)

    @property
    def variable_size(self) -> int:
        return prod(self.cells.shape) // len(self.categories)

    def by_cell(self, by_segment: Array) -> Array:
        """Repeat a value a segment for each of its cells."""
        return np.repeat(by_segment, np.diff(self.segments.starts))

    @cached_property
    def _runs(self) -> tuple[Array, Array, Array]:
        """Each listed category's first cell and its place among all, and each variable's first."""
        segments, starts, places = self.segments, [], []
        firsts = np.cumsum([0, *(len(own.values) for own in self.categories)])
        for s, (side, v) in enumerate(zip(segments.sides, segments.variables, strict=True)):
            edges = segments.edges[segments.offsets[s] : segments.offsets[s + 1] - 1]
            steps = np.arange(len(edges))
            starts.append(segments.starts[s] + edges)
            places.append(firsts[v + 1] - 1 - steps if side == ABOVE else firsts[v] + steps)
        return np.concatenate(starts), np.concatenate(places), firsts

    def normal_scores(self) -> Array:
        """Return the normal quantile of each cell's mid-rank."""
        starts, places, _ = self._runs
        middles = [
            (own.edges[:-1] + own.edges[1:]) / (2.0 * own.edges[-1]) for own in self.categories
        ]
        sizes = np.diff(starts, append=len(self.cells))
        return np.repeat(ndtri(np.concatenate(middles)[places]), sizes)

    def cut_points(self, latent: Array, cuts: Cuts) -> Array:
        """Return the middle of the gap above each category, or its end beside a modal one."""
        starts, places, firsts = self._runs
        tops, bottoms = np.full((2, firsts[-1]), np.nan)
        tops[places] = np.maximum.reduceat(latent, starts)
        bottoms[places] = np.minimum.reduceat(latent, starts)
        wanted = firsts[cuts.variables] + cuts.categories
        return np.asarray(np.nanmean([tops[wanted], bottoms[wanted + 1]], axis=0))

    def modal_bounds(self, latent: Array) -> Array:
        """Return the bounds of each variable's modal category, infinite if it has none."""
        segments, bounds = self.segments, np.outer([-np.inf, np.inf], np.ones(len(self.categories)))
        for end, side, extreme in (0, BELOW, np.maximum), (1, ABOVE, np.minimum):
            own, nearest = segments.sides == side, extreme.reduceat(latent, segments.starts[:-1])
            bounds[end, segments.variables[own]] = nearest[own]
        return bounds
