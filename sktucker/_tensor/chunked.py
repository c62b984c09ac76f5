"""A Dask array whose chunks are contracted where they are, so that only small results travel."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from math import prod
from typing import Any, NamedTuple
from uuid import uuid4

import numpy as np

from sktucker._tensor.products import Array, Shape, contraction_order, project, sum_of_squares

# Modes are updated from one pass if the array, projected on the rest, has at most so many entries,
# and at most this fraction of the cells.
_GROUP_ENTRIES, _GROUP_FRACTION = 2**21, 1 / 64
_MOST_ENTRIES = 10**9
_MIXER = np.uint64(0x9E37_79B9_7F4A_7C15)

# A function of a chunk, and of its rows of some modes' matrices.
Work = Callable[[Array, dict[int, Array]], Array]


class Survey(NamedTuple):
    """What one pass finds. The checksum does not depend on how the array is cut."""

    sum_of_squares: float
    n_missing: int
    n_infinite: int
    checksum: int


class Chunked:
    """``lazy`` is the Dask array. Its chunks come C-ordered, and in double precision."""

    def __init__(self, lazy: Any) -> None:
        self.lazy = lazy
        self.shape: Shape = tuple(map(int, lazy.shape))
        self.ndim, self.size = len(self.shape), prod(self.shape)

    def __len__(self) -> int:
        return self.shape[0]

    def reshape(self, shape: Shape) -> "Chunked":
        return self if shape == self.shape else Chunked(self.lazy.reshape(shape))

    def transpose(self, axes: Sequence[int]) -> "Chunked":
        return self if list(axes) == sorted(axes) else Chunked(self.lazy.transpose(axes))

    def take(self, order: Array, axis: int) -> "Chunked":
        return Chunked(self.lazy[(slice(None),) * axis + (order,)])

    def gathered(self) -> Array:
        """Return the whole array."""
        return np.ascontiguousarray(self.lazy.compute())

    def at(self, coords: Array) -> Array:
        """Return the values at some cells."""
        return np.asarray(self.lazy.vindex[tuple(coords.astype(np.int64))])

    def ranges(self, mode: int) -> tuple[Array, Array]:
        """Return the least and the greatest value in each slice."""
        others = tuple(k for k in range(self.ndim) if k != mode)
        least, greatest = _computed(self.lazy.min(others), self.lazy.max(others))
        return least, greatest

    def spread(self, mode: int) -> float:
        """Return the variance along a mode, averaged over its fibres."""
        return float(self.lazy.var(mode).mean())

    def first_infinite(self) -> Shape:
        """Return a cell that is infinite, given that one is."""
        marked, cell = np.isinf(self.lazy), []
        for _ in self.shape:
            cell.append(int(marked.any(tuple(range(1, marked.ndim))).argmax()))
            marked = marked[cell[-1]]
        return tuple(cell)

    @cached_property
    def survey(self) -> Survey:
        """Read the array once."""
        streams = (np.random.PCG64(mode).random_raw(n) for mode, n in enumerate(self.shape))
        weights = {mode: (own | np.uint64(1))[:, None] for mode, own in enumerate(streams)}
        by_chunk = self._by_chunk(_survey, weights, (), (4,), np.uint64).compute().reshape(-1, 4)
        with np.errstate(over="ignore"):
            total = float(by_chunk[:, 0].view(float).sum())
        return Survey(total, *map(int, by_chunk[:, 1:].sum(axis=0)))

    def groups(self, rank: Shape) -> list[Shape]:
        """Deal the modes into groups, each of which can be updated from one small projection."""
        groups: list[Shape] = []
        for mode in sorted(range(self.ndim), key=lambda k: self.shape[k] / rank[k]):
            limit = min(_GROUP_ENTRIES, _GROUP_FRACTION * self.size)
            if groups and self._n_entries(rank, (*groups[-1], mode)) <= limit:
                groups[-1] += (mode,)
            else:
                groups.append((mode,))
        return groups

    def _n_entries(self, rank: Shape, kept: Shape) -> int:
        """Return the size of the array, once projected on all modes but some."""
        return prod(self.shape[k] if k in kept else rank[k] for k in range(self.ndim))

    def projected(self, factors: Sequence[Array], kept: Shape) -> Array:
        """Multiply by the transposed factors of all modes but those kept."""
        others = {mode: factor for mode, factor in enumerate(factors) if mode not in kept}
        ranks = [own.shape[1] for own in others.values()]
        if (n_entries := prod(self.shape[k] for k in kept) * prod(ranks)) > _MOST_ENTRIES:
            raise ValueError(
                f"Projected on all modes but mode {kept[0]}, X would still have {n_entries:,} "
                f"entries, and one machine takes {_MOST_ENTRIES:,}. Lower the rank of the other "
                "modes, or give one if it is automatic."
            )
        total = self.summed(_project, others, kept, ranks)
        return np.ascontiguousarray(total.transpose(np.argsort([*sorted(kept), *others])))

    def summed(
        self, work: Work, matrices: Mapping[int, Array], kept: Shape, tail: Sequence[int]
    ) -> Array:
        """Add up results whose axes are a chunk's kept modes, in order, and then a tail."""
        others = tuple(mode for mode in range(self.ndim) if mode not in kept)
        by_chunk = self._by_chunk(work, matrices, kept, tail, np.float64)
        return np.asarray(by_chunk.sum(others, split_every=dict.fromkeys(others, 4)).compute())

    def _by_chunk(
        self, work: Work, matrices: Mapping[int, Array], kept: Shape, tail: Sequence[int], kind: Any
    ) -> Any:
        import dask.array as da

        axes, operands = tuple(range(self.ndim + len(tail))), list[Any]()
        for mode, matrix in matrices.items():
            # A task is sent its own rows alone.
            rows = da.from_array(matrix, (self.lazy.chunks[mode], -1), name=False)
            operands += [rows, (mode, len(axes) + mode)]
        return da.blockwise(
            partial(_on_chunk, work, list(matrices), kept, tuple(tail)),
            axes,
            self.lazy,
            axes[: self.ndim],
            *operands,
            new_axes=dict(zip(axes[self.ndim :], tail, strict=True)),
            adjust_chunks={mode: 1 for mode in range(self.ndim) if mode not in kept},
            concatenate=True,
            align_arrays=False,
            meta=np.empty((0,) * len(axes), kind),
            name=f"contract-{uuid4().hex}",
        )


def _computed(*lazy: Any) -> tuple[Array, ...]:
    import dask

    return tuple(dask.compute(*lazy))


def _on_chunk(
    work: Work, modes: list[int], kept: Shape, tail: Shape, chunk: Array, *rows: Array
) -> Array:
    shape = [size if mode in kept else 1 for mode, size in enumerate(chunk.shape)]
    result = work(np.ascontiguousarray(chunk), dict(zip(modes, rows, strict=True)))
    return result.reshape(*shape, *tail)


def _project(chunk: Array, rows: dict[int, Array]) -> Array:
    factors = [rows.get(mode, np.empty((0, size))) for mode, size in enumerate(chunk.shape)]
    rank = tuple(factor.shape[1] for factor in factors)
    # The caller looks for what is not finite.
    with np.errstate(invalid="ignore"):
        projection = project(chunk, factors, contraction_order(chunk.shape, rank, list(rows)))
    return np.moveaxis(projection, list(rows), range(-len(rows), 0))


def _survey(chunk: Array, weights: dict[int, Array]) -> Array:
    """The sum of squares is returned as its bits."""
    with np.errstate(over="ignore", invalid="ignore"):
        total = np.float64(sum_of_squares(chunk))
    counts = (0, 0) if np.isfinite(total) else (np.isnan(chunk).sum(), np.isinf(chunk).sum())
    bits = (chunk + 0.0).view(np.uint64)
    bits *= _MIXER
    # Products carry a change upwards only, so the best mixed bytes are put lowest.
    bits.byteswap(inplace=True)
    for mode in reversed(range(chunk.ndim)):
        bits = bits @ weights[mode][:, 0]
    return np.array([total.view(np.uint64), *counts, bits], np.uint64)
