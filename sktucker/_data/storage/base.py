"""All that the rest of the package may ask of an array, however it is stored."""

from __future__ import annotations

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator
from math import prod
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from numpy.random import Generator

from sktucker._data.labels import Labels
from sktucker._tensor.empty_slices import EmptySlices
from sktucker._tensor.hooi import LeastSquaresFit
from sktucker._tensor.hosvd import fixed_generator
from sktucker._tensor.products import Array, Shape, blocks
from sktucker._tensor.rank import NoiseTest, bounded
from sktucker._tensor.sparse.cells import Cells

# The samplers load the compiler, which least squares on a dense array does without.
if TYPE_CHECKING:
    from sktucker._data.storage.dense import DenseStorage
    from sktucker._data.storage.sparse import ObservedStorage
    from sktucker._sampling.latent.sorted_cells import Variable
    from sktucker._sampling.models.gibbs import PlainGibbs

Covariates = dict[Hashable, Array]
# The modes of each effect that is fitted beside an intercept, or None for no intercept either.
EffectModes = list[Shape] | None
# The intercept, under (), and each effect, as arrays that broadcast against the data.
Effects = dict[Shape, Array]
# Takes some samples, dense or as their observed cells, and their covariates.
SampleFunction = Callable[["Storage", Covariates], Array]


class Storage(ABC):
    """An array with no infinite cell. It may be the user's own memory, and is never written to.

    A ``need`` names whatever asks for another storage, for the message if that is too large.
    """

    # What a plan calls this storage.
    name: ClassVar[str]
    # The number of cells at which a fit's residuals are checked.
    n_inspected: ClassVar[int] = 2**12
    # Whether each row of a factor has normal equations of its own.
    solves_by_row: ClassVar[bool] = False
    array: Any
    labels: Labels

    @property
    def shape(self) -> Shape:
        return tuple(self.array.shape)

    @property
    @abstractmethod
    def sum_of_squares(self) -> float:
        """That of the observed cells, which may have overflowed."""

    @property
    @abstractmethod
    def n_observed(self) -> int: ...

    @property
    def is_complete(self) -> bool:
        return self.n_observed == prod(self.shape)

    @property
    def n_stored(self) -> int:
        """The number of values that are held in this process."""
        return prod(self.shape)

    @property
    def n_implicit_zeros(self) -> int:
        """The number of observed cells that are zero because they are not stored."""
        return 0

    # Other storages of the same array.

    @abstractmethod
    def dense(self, need: str = "") -> DenseStorage:
        """Return every cell."""

    def observed(self, need: str = "") -> ObservedStorage:
        """Return the observed cells alone."""
        return self.dense(need).observed()

    def stored_as(self, name: str, need: str) -> Storage:
        """Return it in a plan's storage. A plan names non-zero cells or chunks only if it is so."""
        if name == "observed":
            return self.observed(need)
        return self.dense(need) if name == "dense" else self

    def for_projections(self) -> Storage:
        """Return a storage for a model that needs only projections and the sum of squares."""
        return self

    def in_memory(self, need: str) -> Storage:
        """Return a storage for any other model: in this process, and in double precision."""
        return self

    @abstractmethod
    def divided(self, units: Array) -> Storage:
        """Return it divided by an array that broadcasts against it."""

    def without(self, cells: Cells, hidden: Array) -> Storage:
        """Return a copy with some of its observed cells missing. ``cells`` lists them all."""
        return self.dense("Hiding cells").without(cells, hidden)

    def hiding(self, empty: EmptySlices) -> Storage:
        """Return samples in which the cells are missing that lie in a fit's empty slices."""
        return self.dense().hiding(empty)

    def part(self, kept: list[Array], labels: Labels | None = None) -> Storage:
        """Return some slices of each mode, given in rising order, by default with no labels."""
        return self.dense("Taking a part").part(kept, labels)

    # Its cells.

    @abstractmethod
    def fingerprint(self) -> str:
        """Return a hash, by which a warm start knows its data."""

    @abstractmethod
    def values_at(self, cells: Cells) -> Array:
        """Return the values at some cells, with NaN where they are missing."""

    def observed_values(self, need: str) -> tuple[Cells | None, Array]:
        """Return the observed cells and their values, or None and the whole array."""
        return None, self.dense(need).array

    def observed_sample(self, size: int) -> tuple[Cells, Array]:
        """Return a fixed random sample of about so many observed cells, and their values."""
        n_cells = prod(self.shape)
        cells = Cells.at(self.shape, some_of(n_cells, size * n_cells // self.n_observed))
        values = self.values_at(cells)
        return cells.subset(~np.isnan(values)), values[~np.isnan(values)]

    def stored_sample(self, size: int) -> tuple[Cells, Array]:
        """Do the same among the cells that are stored."""
        return self.dense().stored_sample(size)

    def missing_sample(self, size: int) -> Cells:
        """Return a fixed random sample of up to so many missing cells."""
        flat = np.empty(0, np.int64) if self.is_complete else self._missing_cells(size)
        return Cells.at(self.shape, flat[some_of(len(flat), size)])

    def _missing_cells(self, size: int) -> Array:
        """Return the flat indices of the missing cells, or of enough to sample from."""
        return np.flatnonzero(np.isnan(self.dense().array))

    def observed_along(self, modes: Shape) -> tuple[Cells, Array]:
        """Return a cell for each slice of some modes that has observed cells, and their number."""
        return self.dense().observed_along(modes)

    def seen_along(self, modes: Shape) -> Array:
        """Mark the slices of some modes that have an observed cell, to broadcast against X."""
        return self.dense().seen_along(modes)

    def first_observed(self, marked: Array) -> Shape | None:
        """Return an observed cell among those that an array marks by broadcasting."""
        modes = tuple(mode for mode, size in enumerate(marked.shape) if size > 1)
        return first_marked(marked & self.seen_along(modes))

    def variables(self, axes: Shape, n_variables: int) -> Iterator[Variable]:
        """Yield the slices of the transposed array's mode 0, or all of it as one variable."""
        return self.dense().variables(axes, n_variables)

    # Their sizes.

    @abstractmethod
    def ranges(self, mode: int) -> tuple[Array, Array]:
        """Return the least and the greatest value in each slice."""

    @abstractmethod
    def spreads(self) -> dict[int, float]:
        """Return the variance along each mode, averaged over its fibres."""

    def units_mode(self) -> int | None:
        """Return a mode whose slices are plainly in different units, if that can be told."""
        return None

    # Fits.

    @abstractmethod
    def least_squares(
        self, effects: EffectModes, rank: Shape, rng: Generator, **options: Any
    ) -> tuple[LeastSquaresFit, Effects]:
        """Fit a Tucker array beside any effects. The options are those of `hooi`."""

    def rough_fit(
        self, effects: EffectModes, rank: Shape, **options: Any
    ) -> tuple[LeastSquaresFit, Effects]:
        """Do the same from one fixed start."""
        return self.least_squares(effects, rank, fixed_generator(), **options)

    def refit(
        self, earlier: tuple[LeastSquaresFit, Effects], rank: Shape
    ) -> tuple[LeastSquaresFit, Effects] | None:
        """Take an earlier fit to another rank, if that is quicker than a fresh one."""
        return None

    def sum_about(self, effects: Effects) -> float:
        """Return the observed cells' sum of squares about an intercept and some effects."""
        return self.dense().sum_about(effects)

    def effects_residual(self, effects: list[Shape]) -> float:
        """Return the same about their least-squares fit."""
        return self.dense().effects_residual(effects)

    def noise_test(self, effects: EffectModes) -> NoiseTest | None:
        """Test what any effects leave against noise, if this storage can."""
        return None

    def largest_rank(self) -> Shape:
        """Return the largest rank that a search may try."""
        return bounded(self.shape)

    def plain_gibbs(self) -> PlainGibbs:
        """Return the Gibbs sampler of the paper's normal model of this array."""
        return self.dense().plain_gibbs()

    # New samples.

    @abstractmethod
    def map_samples(
        self, function: SampleFunction, covariates: Covariates, whole_series: bool
    ) -> Array:
        """Apply a function to runs of the samples, and join its results.

        With ``whole_series``, the function must be given the missing cells too.
        """

    def projected_samples(self, factors: list[Array]) -> Array | None:
        """Return the samples projected on the other modes' factors, if that saves moving them."""
        return None


def rows_of(covariates: Covariates, rows: slice) -> Covariates:
    """Return the covariates of a run of samples."""
    return {name: own[rows] if len(own) > 1 else own for name, own in covariates.items()}


def some_of(n_items: int, size: int) -> Array:
    """Return a fixed random sample of positions, in order."""
    if size >= n_items:
        return np.arange(n_items)
    return np.sort(fixed_generator().choice(n_items, size, replace=False))


def first_marked(marked: Array) -> Shape | None:
    """Return the first cell that is true, if there is one."""
    if not marked.any():
        return None
    return tuple(map(int, np.unravel_index(marked.argmax(), marked.shape)))


def infinite_cell(name: str, cell: Shape | None) -> ValueError:
    """Return the error for infinity."""
    return ValueError(f"{name} contains infinity, at {cell}. Use NaN for a missing cell.")


def fingerprint(values: Array) -> str:
    """Return a hash of the values, whichever bits its NaN and zeros have."""
    digest, flat = hashlib.sha256(), values.reshape(-1)
    for part in blocks(len(flat), 1):
        block = flat[part] + np.float64(0)
        block[np.isnan(block)] = np.nan
        digest.update(block.data)
    return digest.hexdigest()
