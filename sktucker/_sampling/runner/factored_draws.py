"""A mean that is too large to hold, as a bounded number of its draws in their own factored form."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from typing import Any, NamedTuple

import numpy as np

from sktucker import _plan
from sktucker._sampling.runner.dense_mean import DenseMean, DenseMeanRecorder, fold_in
from sktucker._sampling.runner.moments import Moments
from sktucker._tensor.hosvd import fixed_generator, leading_vectors
from sktucker._tensor.products import Array, Shape, Tucker, expand, sum_of_squares, unfold
from sktucker._tensor.sparse.cells import Cells, picked
from sktucker._tensor.sparse.products import cell_means

# However large they are, a chain keeps at least so many draws.
_LEAST_DRAWS = 16
# What terms add to the mean square is estimated from this many scattered cells.
_SAMPLED_CELLS = 2**13
_AVERAGING_SWEEPS = 6


class MeanParts(NamedTuple):
    """units * (each term times its covariate, if it has one, + the scaled Tucker array)."""

    core: Array
    factors: list[Array]
    # A vector for some modes.
    scales: dict[int, Array]
    # These broadcast against the array.
    units: Array
    additive_terms: dict[str, Array]

    @property
    def size(self) -> int:
        parts = self.core, *self.factors, *self.scales.values(), *self.additive_terms.values()
        return sum(part.size for part in parts)

    def at(self, cells: Cells | None, covariates: Mapping[str, Array]) -> Array:
        """Return the mean at some cells, or all. The covariates are those of the same cells."""
        tucker = self.scaled_tucker()
        mean = expand(*tucker) if cells is None else cell_means(tucker, cells)
        for name, term in self.additive_terms.items():
            mean += picked(term, cells) * covariates.get(name, 1.0) * picked(self.units, cells)
        return mean

    def scaled_tucker(self) -> Tucker:
        """Return the Tucker array with its scales and units in its factors."""
        factors = list(self.factors)
        units = [(mode, self.units.ravel()) for mode, n in enumerate(self.units.shape) if n > 1]
        for mode, sizes in [*self.scales.items(), *units]:
            factors[mode] = factors[mode] * sizes[:, np.newaxis]
        return Tucker(self.core, factors)

    def transposed(self, axes: Shape) -> "MeanParts":
        return MeanParts(
            self.core.transpose(axes).copy(),
            [self.factors[axis] for axis in axes],
            {axes.index(mode): scales for mode, scales in self.scales.items()},
            self.units.transpose(axes).copy(),
            {name: term.transpose(axes).copy() for name, term in self.additive_terms.items()},
        )


@dataclass
class FactoredDraws:
    """Each chain's draws whose numbers are multiples of a stride, which doubles as they grow."""

    covariates: dict[str, Array]
    draws: list[tuple[int, MeanParts]]
    # The number of a chain's last draw, kept or not.
    last: int = 0

    def add(self, number: int, parts: MeanParts) -> None:
        """Take a chain's next draw."""
        self.absorb(FactoredDraws({}, [(number, parts)], number))

    def absorb(self, other: "FactoredDraws") -> None:
        """Pool another chain's draws, or an earlier run's, in place."""
        draws, self.last = [*self.draws, *other.draws], max(self.last, other.last)
        if draws:
            most = min(
                max(_plan.MOST_KEPT_ENTRIES // draws[0][1].size, _LEAST_DRAWS),
                _plan.MOST_KEPT_DRAWS,
            )
            stride = 2 ** (self.last // most).bit_length()
            self.draws = [draw for draw in draws if draw[0] % stride == 0]

    def transpose(self, axes: Shape) -> None:
        """Make them the draws of the transposed array."""
        self.covariates = {name: x.transpose(axes).copy() for name, x in self.covariates.items()}
        self.draws = [(number, parts.transposed(axes)) for number, parts in self.draws]

    def at(self, cells: Cells | None) -> Moments:
        """Return the moments at some cells, or at all. They must not be changed."""
        return self._whole if cells is None else self._moments(cells, (len(cells),))

    def halves(self, early: Moments, cells: Cells) -> list[Moments]:
        """Do as `Moments.halves` does. The early draws may have been thinned since."""
        middle = len(self.draws) // 2
        parts = filter(None, (self.draws[:middle], self.draws[middle:]))
        return [replace(self, draws=draws).at(cells) for draws in parts]

    @cached_property
    def _whole(self) -> Moments:
        return self._moments(None, tuple(map(len, self.draws[0][1].factors)))

    def _moments(self, cells: Cells | None, shape: Shape) -> Moments:
        moments = Moments.empty(shape)
        covariates = {name: picked(x, cells) for name, x in self.covariates.items()}
        for _, parts in self.draws:
            fold_in(moments, parts.at(cells, covariates).reshape(prod(shape[:-1]), shape[-1]))
        return moments

    def tucker_part(self, rank: Shape) -> Tucker:
        """Fit a Tucker array to the average of the draws' own, before units and scales."""
        draws = [Tucker(*parts[:2]) for _, parts in self.draws]
        factors, modes = list(draws[-1].factors), range(len(rank))
        for _ in range(_AVERAGING_SWEEPS):
            for mode in modes:
                partial = _average_projection(draws, factors, mode)
                factors[mode] = leading_vectors(
                    unfold(partial, mode), rank[mode], fixed_generator()
                )
        return Tucker(_average_projection(draws, factors, None), factors)

    def save(self) -> dict[str, Any]:
        """Return it in arrays and built-in types. These keys are part of the saved format."""
        draws = [(number, tuple(parts)) for number, parts in self.draws]
        return {"covariates": self.covariates, "draws": draws, "last": self.last}

    @classmethod
    def restore(cls, saved: dict[str, Any]) -> "FactoredDraws":
        """Undo `save`."""
        draws = [(number, MeanParts(*parts)) for number, parts in saved["draws"]]
        return cls(saved["covariates"], draws, saved["last"])


def _average_projection(draws: list[Tucker], factors: list[Array], skipped: int | None) -> Array:
    """Project the draws' average on the factors of all modes but one."""
    total: Any = 0.0
    for core, own in draws:
        turns = [
            a if k == skipped else b.T @ a
            for k, (a, b) in enumerate(zip(own, factors, strict=True))
        ]
        total += expand(core, turns)
    return np.asarray(total / len(draws))


class FactoredDraw(NamedTuple):
    """A draw's number in its chain, its parts, and its mean square if that is known."""

    number: int
    parts: MeanParts
    mean_square: float | None


class FactoredDrawRecorder:
    """Takes factored draws, and keeps either some of them or the moments of every cell."""

    def __init__(self, traced: Cells, covariates: dict[str, Array], keeps_draws: bool) -> None:
        self._traced, self._draws = traced, FactoredDraws(covariates, [])
        self._dense = None if keeps_draws else DenseMeanRecorder(traced.shape, traced.flat())
        self._squares: list[float] = []
        self._cells: list[Array] = []

    def add(self, draw: FactoredDraw) -> None:
        """Keep a draw."""
        shape, parts = self._traced.shape, draw.parts
        if self._dense is not None:
            matrix = parts.at(None, self._draws.covariates).reshape(-1, shape[-1])
            self._dense.add(DenseMean(matrix, np.zeros(len(matrix)), np.zeros(shape[-1]), None))
            return
        self._draws.add(draw.number, parts)
        self._cells.append(self._at(parts, self._traced))
        square = self._mean_square(parts) if draw.mean_square is None else draw.mean_square
        self._squares.append(square)

    def finish(self) -> tuple[dict[str, Any], dict[str, Array]]:
        """Return what was kept of "mean", and the traces of its mean square and of a few cells."""
        if self._dense is not None:
            return self._dense.finish()
        traces = {"mean_square": np.array(self._squares), "mean_cells": np.array(self._cells)}
        return {"mean": self._draws}, traces

    def _mean_square(self, parts: MeanParts) -> float:
        core, factors = tucker = parts.scaled_tucker()
        exact = np.sum(core * expand(core, [own.T @ own / len(own) for own in factors]))
        whole, alone = self._at(parts, self._sample), cell_means(tucker, self._sample)
        return float(exact + (sum_of_squares(whole) - sum_of_squares(alone)) / _SAMPLED_CELLS)

    @cached_property
    def _sample(self) -> Cells:
        shape = self._traced.shape
        rows = fixed_generator().integers(shape, size=(_SAMPLED_CELLS, len(shape)))
        return Cells.of(shape, rows.T)

    def _at(self, parts: MeanParts, cells: Cells) -> Array:
        return parts.at(cells, {name: cells.pick(x) for name, x in self._draws.covariates.items()})
