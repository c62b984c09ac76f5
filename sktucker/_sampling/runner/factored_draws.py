"""A bounded number of draws, each kept as its core, factors and terms."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from typing import Any, NamedTuple

import numpy as np

from sktucker._sampling.runner.dense_mean import fold_in
from sktucker._sampling.runner.moments import Moments
from sktucker._tensor.hosvd import fixed_generator, leading_vectors
from sktucker._tensor.products import Array, Shape, Tucker, expand, unfold
from sktucker._tensor.sparse.cells import Cells, picked
from sktucker._tensor.sparse.products import cell_means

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
        for mode, sizes in self.sizes_by_mode():
            factors[mode] = factors[mode] * sizes[:, np.newaxis]
        return Tucker(self.core, factors)

    def sizes_by_mode(self) -> list[tuple[int, Array]]:
        """Return each mode that has scales or units, with those."""
        units = [(mode, self.units.ravel()) for mode, n in enumerate(self.units.shape) if n > 1]
        return [*self.scales.items(), *units]

    def transposed(self, axes: Shape) -> "MeanParts":
        return MeanParts(
            self.core.transpose(axes).copy(),
            [self.factors[axis] for axis in axes],
            {axes.index(mode): scales for mode, scales in self.scales.items()},
            self.units.transpose(axes).copy(),
            {name: term.transpose(axes).copy() for name, term in self.additive_terms.items()},
        )


class FactoredDraw(NamedTuple):
    """A draw's number in its chain, its mean, and the rest of what a prediction needs."""

    number: int
    parts: MeanParts
    # The marginal variance, before units and scales.
    noise_variance: float
    correlation: float
    # Those between the ordinal variables' scoring bins, each about its variable's mean.
    cuts: Array | None


@dataclass
class FactoredDraws:
    """All chains' draws at evenly spaced numbers, in order of those, and what terms multiply."""

    covariates: dict[str, Array]
    draws: list[FactoredDraw]

    def absorb(self, other: "FactoredDraws") -> None:
        """Pool another chain's draws, or an earlier run's, in place."""
        self.draws = sorted([*self.draws, *other.draws], key=lambda draw: draw.number)

    def thin(self, numbers: range) -> None:
        """Drop the draws whose numbers are not among these."""
        self.draws = [draw for draw in self.draws if draw.number in numbers]

    def transpose(self, axes: Shape) -> None:
        """Make them the draws of the transposed array."""
        self.covariates = {name: x.transpose(axes).copy() for name, x in self.covariates.items()}
        self.draws = [draw._replace(parts=draw.parts.transposed(axes)) for draw in self.draws]

    def covariates_at(self, cells: Cells | None) -> dict[str, Array]:
        """Return the covariates as `MeanParts.at` takes them."""
        return {name: picked(x, cells) for name, x in self.covariates.items()}

    @property
    def tuckers(self) -> list[Tucker]:
        """Each draw's Tucker part, before units and scales."""
        return [Tucker(draw.parts.core, draw.parts.factors) for draw in self.draws]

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
        return self._moments(None, tuple(map(len, self.draws[0].parts.factors)))

    def _moments(self, cells: Cells | None, shape: Shape) -> Moments:
        moments, covariates = Moments.empty(shape), self.covariates_at(cells)
        for draw in self.draws:
            mean = draw.parts.at(cells, covariates)
            fold_in(moments, mean.reshape(prod(shape[:-1]), shape[-1]))
        return moments

    def tucker_part(self, rank: Shape) -> Tucker:
        """Fit a Tucker array to the average of the draws' own, before units and scales."""
        draws = self.tuckers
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
        draws = [(number, tuple(parts), *rest) for number, parts, *rest in self.draws]
        return {"covariates": self.covariates, "draws": draws}

    @classmethod
    def restore(cls, saved: dict[str, Any]) -> "FactoredDraws":
        """Undo `save`."""
        draws = [FactoredDraw(own[0], MeanParts(*own[1]), *own[2:]) for own in saved["draws"]]
        return cls(saved["covariates"], draws)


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
