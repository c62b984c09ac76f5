"""A Dask array, left where it is. It is first read when something is asked of its cells."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from itertools import accumulate, pairwise
from math import prod
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.random import Generator

from sktucker._data.labels import Labels
from sktucker._data.limits import check_cell_count
from sktucker._data.storage.base import (
    Covariates,
    EffectModes,
    Effects,
    SampleFunction,
    Storage,
    infinite_cell,
    rows_of,
)
from sktucker._data.storage.dense import DenseStorage, apply_to_part
from sktucker._data.warn import warn
from sktucker._tensor.chunked import Chunked
from sktucker._tensor.hooi import LeastSquaresFit, hooi
from sktucker._tensor.products import Array, Shape
from sktucker._tensor.rank import NoiseTest, noise_test
from sktucker._tensor.sparse.cells import Cells

if TYPE_CHECKING:
    from sktucker._sampling.models.gibbs import PlainGibbs


@dataclass(frozen=True)
class ChunkedStorage(Storage):
    """Only complete data with no effects are fitted in chunks. Others are gathered first."""

    name = "chunks"
    array: Chunked
    labels: Labels

    @property
    def sum_of_squares(self) -> float:
        return self.array.survey.sum_of_squares

    @property
    def n_observed(self) -> int:
        return self.array.size - self.array.survey.n_missing

    @property
    def n_stored(self) -> int:
        return 0

    def dense(self, need: str = "") -> DenseStorage:
        reason = (
            f"{need} needs every cell in one machine's memory. Only HOOITucker and BayesianTucker, "
            "with no terms and no missing cells, fit a Dask array chunk by chunk."
        )
        check_cell_count(self.shape, reason)
        warn(f"X is being gathered. {reason} Pass X.compute() to avoid this warning.")
        return DenseStorage.of(self.array.gathered(), self.labels)

    def for_projections(self) -> Storage:
        if self.array.survey.n_infinite:
            raise infinite_cell("X", self.array.first_infinite())
        return self if self.is_complete else self.dense("An array with missing cells")

    def in_memory(self, need: str) -> Storage:
        return self.dense(need)

    def divided(self, units: Array) -> Storage:
        return ChunkedStorage(Chunked(self.array.lazy / units), self.labels)

    def fingerprint(self) -> str:
        return f"chunks {self.array.survey.checksum:016x}"

    def values_at(self, cells: Cells) -> Array:
        return self.array.at(cells.coords)

    def ranges(self, mode: int) -> tuple[Array, Array]:
        return self.array.ranges(mode)

    def spreads(self) -> dict[int, float]:
        return {k: self.array.spread(k) for k, n in enumerate(self.shape) if n > 1}

    def least_squares(
        self, effects: EffectModes, rank: Shape, rng: Generator, **options: Any
    ) -> tuple[LeastSquaresFit, Effects]:
        return hooi(self.array, None, rank, rng, **options), {}

    def noise_test(self, effects: EffectModes) -> NoiseTest:
        return noise_test(self.array, None)

    def plain_gibbs(self) -> PlainGibbs:
        from sktucker._sampling.models.gibbs import ChunkedGibbs

        return ChunkedGibbs.of(self.array)

    def map_samples(
        self, function: SampleFunction, covariates: Covariates, whole_series: bool
    ) -> Array:
        """Run it where the chunks are, once they are cut so as to hold whole samples."""
        import dask

        lazy = self.array.lazy
        if max(lazy.numblocks[1:]) > 1:
            height = max(prod(lazy.chunksize) // prod(self.shape[1:]), 1)
            lazy = lazy.rechunk((height, *self.shape[1:]))
        shared, tasks = dask.delayed(partial(apply_to_part, function, self.labels)), []
        edges = pairwise(accumulate(lazy.chunks[0], initial=0))
        for chunk, (start, stop) in zip(lazy.to_delayed().ravel(), edges, strict=True):
            tasks.append(shared(chunk, rows_of(covariates, slice(start, stop)), start))
        return np.concatenate(dask.compute(*tasks))

    def projected_samples(self, factors: list[Array]) -> Array | None:
        projected = self.array.projected(factors, (0,))
        return projected if np.isfinite(projected).all() else None
