"""A checked array as it is held: every cell, a list of some, or chunks."""

import hashlib
from math import isfinite, prod
from typing import NamedTuple

import numpy as np

from sktucker._data.labels import Labels
from sktucker._data.limits import check_cell_count
from sktucker._data.memory import require_memory
from sktucker._data.warn import warn
from sktucker._tensor.chunked import Chunked
from sktucker._tensor.hosvd import fixed_generator
from sktucker._tensor.products import Array, Shape, blocks, sum_of_squares
from sktucker._tensor.sparse.array import SparseArray
from sktucker._tensor.sparse.cells import Cells

_SAMPLED_ZEROS = 2**20
# Past this sum of squares, a sum of a few cells could overflow in single precision.
_LARGEST_SINGLE = 1e70


class Data(NamedTuple):
    """Every cell. ``values`` may be the user's own memory, and is never written to.

    A complete array may be in single precision, which only the paper's normal model and its
    least-squares fit can read.
    """

    values: Array
    # None if no cell is missing.
    missing: Array | None
    labels: Labels
    # That of the observed cells, which may be infinite.
    sum_of_squares: float

    @classmethod
    def of(cls, values: Array, labels: Labels) -> "Data":
        """Find the missing cells. A complete array is read once."""
        with np.errstate(over="ignore", invalid="ignore"):
            total = sum_of_squares(values)
            values = values if total < _LARGEST_SINGLE else _in_double(values)
            missing = None if isfinite(total) else find_missing(values)
            if missing is not None:
                flat, gaps = values.reshape(-1), missing.reshape(-1)
                parts = (np.where(gaps[part], 0.0, flat[part]) for part in blocks(len(flat), 1))
                total = sum(map(sum_of_squares, parts))
        return cls(values, missing, labels, total)

    @property
    def array(self) -> Array:
        return self.values

    @property
    def shape(self) -> Shape:
        return self.values.shape

    @property
    def n_observed(self) -> int:
        return self.values.size - (0 if self.missing is None else int(self.missing.sum()))

    def dense(self, need: str = "") -> "Data":
        return self

    def listed(self) -> "SparseData":
        """Return the observed cells alone."""
        cause = f"a list of {self.n_observed:,} observed cells. Keep fewer labels."
        require_memory({cause: self.n_observed * (16 + 12 * len(self.shape))})
        array = SparseArray.observed_in(np.asarray(self.values, float))
        return SparseData(array, self.labels, self.sum_of_squares)

    def squared_error(self, estimate: Array) -> float:
        """Return the observed cells' sum of squares about an array."""
        values, fitted = self.values.reshape(-1), estimate.reshape(-1)
        return sum(float(np.nansum((values[p] - fitted[p]) ** 2)) for p in blocks(len(values), 1))

    def fingerprint(self) -> str:
        return fingerprint(self.values)

    def observed_along(self, modes: Shape) -> tuple[Cells, Array]:
        """Return a cell for each slice of some modes that has observed cells, and their number."""
        seen = np.broadcast_to(True if self.missing is None else ~self.missing, self.shape)
        counts = seen.sum(axis=_others(modes, seen.ndim), keepdims=True)
        return Cells.of(self.shape, np.nonzero(counts)), counts[counts > 0]

    def seen_along(self, modes: Shape) -> Array:
        """Mark the slices of some modes that have an observed cell, to broadcast against X."""
        missing = np.zeros([1] * len(self.shape), bool) if self.missing is None else self.missing
        return np.asarray(~missing.all(axis=_others(modes, missing.ndim), keepdims=True))

    def first_observed(self, marked: Array) -> Shape | None:
        """Return an observed cell among those that an array marks by broadcasting."""
        return _first(marked if self.missing is None else marked & ~self.missing)

    def ranges(self, mode: int) -> tuple[Array, Array]:
        """Return the least and the greatest value in each slice."""
        others = _others((mode,), len(self.shape))
        return np.nanmin(self.values, others), np.nanmax(self.values, others)

    def spreads(self) -> dict[int, float]:
        """Return the variance along each mode, averaged over its fibres."""
        values = np.ma.masked_invalid(np.asarray(self.values, float))
        return {k: float(values.var(axis=k).mean()) for k, n in enumerate(self.shape) if n > 1}

    def divided(self, units: Array) -> "Data":
        return Data.of(self.values / units, self.labels)


class SparseData(NamedTuple):
    """The observed cells, or those that are not zero."""

    array: SparseArray
    labels: Labels
    sum_of_squares: float

    @classmethod
    def of(cls, array: SparseArray, labels: Labels) -> "SparseData":
        """Refuse infinity."""
        if (infinite := np.isinf(array.values)).any():
            raise _infinite("X", tuple(map(int, array.cells.coords[:, infinite.argmax()])))
        with np.errstate(over="ignore"):
            return cls(array, labels, sum_of_squares(np.nan_to_num(array.values)))

    @property
    def values(self) -> Array:
        return self.array.values

    @property
    def shape(self) -> Shape:
        return self.array.shape

    @property
    def n_observed(self) -> int:
        return self.array.n_observed

    def dense(self, need: str = "") -> Data:
        """Return every cell, or else say what ``need``s them and why it cannot have them."""
        check_cell_count(self.shape, f"{need} needs every cell in memory.")
        return Data.of(self.array.toarray(), self.labels)

    def listed(self) -> "SparseData":
        return self if self.array.lists_observed else self.dense("Listing its zeros").listed()

    def fingerprint(self) -> str:
        cells = hashlib.sha256(self.array.cells.coords.data).hexdigest()
        return f"{self.array.fill} {cells} {fingerprint(self.values)}"

    def observed_along(self, modes: Shape) -> tuple[Cells, Array]:
        """Of an array of zeros, count the stored cells and so many zeros as could stand for all."""
        cells = self.array.cells
        if not self.array.lists_observed:
            flat = fixed_generator().integers(self.array.size, size=_SAMPLED_ZEROS)
            zeros = Cells.at(self.shape, flat[~np.isin(flat, cells.flat())])
            cells = cells.subset(~np.isnan(self.values)).joined(zeros)
        _, first, counts = np.unique(cells.flat(modes), return_index=True, return_counts=True)
        return cells.subset(first), counts

    def seen_along(self, modes: Shape) -> Array:
        if self.array.lists_observed:
            return np.asarray(self.array.cells.sums(1.0, modes) > 0)
        n_missing = self.array.cells.sums(np.isnan(self.values), modes)
        return np.asarray(n_missing < prod(self.shape) // n_missing.size)

    def first_observed(self, marked: Array) -> Shape | None:
        cells = self.array.cells
        if not self.array.lists_observed:
            modes = tuple(mode for mode, size in enumerate(marked.shape) if size > 1)
            return _first(marked & self.seen_along(modes))
        found = _first(cells.pick(marked))
        return None if found is None else tuple(map(int, cells.coords[:, found[0]]))

    def ranges(self, mode: int) -> tuple[Array, Array]:
        least, greatest = np.full((2, self.shape[mode]), self.array.fill)
        np.fmin.at(least, self.array.cells.coords[mode], self.values)
        np.fmax.at(greatest, self.array.cells.coords[mode], self.values)
        return least, greatest

    def spreads(self) -> dict[int, float]:
        """Fibres have too few cells here, so take the variance of all. Zeros rule out an offset."""
        return {0: float(self.values.var())} if self.array.lists_observed else {}

    def divided(self, units: Array) -> "SparseData":
        cells, fill = self.array.cells, self.array.fill
        return SparseData.of(SparseArray(cells, self.values / cells.pick(units), fill), self.labels)


class ChunkedData:
    """A Dask array, left where it is. It is first read when something is asked of its cells."""

    def __init__(self, array: Chunked, labels: Labels) -> None:
        self.array, self.labels, self.shape = array, labels, array.shape

    @property
    def sum_of_squares(self) -> float:
        return self.array.survey.sum_of_squares

    @property
    def n_observed(self) -> int:
        return self.array.size - self.array.survey.n_missing

    def dense(self, need: str = "") -> Data:
        """Gather every cell, or else say what ``need``s them and why it cannot have them."""
        reason = (
            f"{need} needs every cell in one machine's memory. Only HOOITucker and BayesianTucker, "
            "with no terms and no missing cells, fit a Dask array chunk by chunk."
        )
        check_cell_count(self.shape, reason)
        warn(f"X is being gathered. {reason} Pass X.compute() to avoid this warning.")
        return Data.of(self.array.gathered(), self.labels)

    def fingerprint(self) -> str:
        return f"chunks {self.array.survey.checksum:016x}"

    def ranges(self, mode: int) -> tuple[Array, Array]:
        return self.array.ranges(mode)

    def spreads(self) -> dict[int, float]:
        return {k: self.array.spread(k) for k, n in enumerate(self.shape) if n > 1}

    def divided(self, units: Array) -> "ChunkedData":
        return ChunkedData(Chunked(self.array.lazy / units), self.labels)


Held = Data | SparseData
# What the paper's normal model, and its least-squares fit, can be given.
Source = Held | ChunkedData


def for_any_model(data: Source, need: str) -> Held:
    """Return an array in memory and in double precision. ``need`` is what asks for that."""
    if isinstance(data, ChunkedData):
        return data.dense(need)
    return data._replace(values=_in_double(data.values)) if isinstance(data, Data) else data


def for_plain_model(data: Source) -> Source:
    """Leave a Dask array where it is, unless it has missing cells. Infinity is refused."""
    if not isinstance(data, ChunkedData):
        return data
    if data.array.survey.n_infinite:
        raise _infinite("X", data.array.first_infinite())
    return data.dense("An array with missing cells") if data.array.survey.n_missing else data


def _in_double(values: Array) -> Array:
    if values.dtype != float:
        check_cell_count(values.shape)
    return np.asarray(values, float)


def _others(modes: Shape, n_modes: int) -> Shape:
    return tuple(mode for mode in range(n_modes) if mode not in modes)


def _first(marked: Array) -> Shape | None:
    return (
        tuple(map(int, np.unravel_index(marked.argmax(), marked.shape))) if marked.any() else None
    )


def _infinite(name: str, cell: Shape | None) -> ValueError:
    return ValueError(f"{name} contains infinity, at {cell}. Use NaN for a missing cell.")


def find_missing(values: Array, name: str = "X") -> Array | None:
    """Return where the NaN are, or None if there are none. Infinity is refused."""
    with np.errstate(over="ignore", invalid="ignore"):
        if isfinite(sum_of_squares(values)):
            return None
    if np.isinf(values).any():
        raise _infinite(name, _first(np.isinf(values)))
    missing = np.isnan(values)
    return missing if missing.any() else None


def fingerprint(values: Array) -> str:
    """Return a hash of the values, whichever bits its NaN and zeros have."""
    digest, flat = hashlib.sha256(), values.reshape(-1)
    for part in blocks(len(flat), 1):
        block = flat[part] + np.float64(0)
        block[np.isnan(block)] = np.nan
        digest.update(block.data)
    return digest.hexdigest()
