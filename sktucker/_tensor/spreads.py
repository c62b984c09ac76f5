"""How the spread of an array's values differs from slice to slice."""

from collections.abc import Iterable

import numpy as np

from sktucker._tensor.hosvd import fixed_generator
from sktucker._tensor.products import Array, blocks
from sktucker._tensor.sparse.array import SparseArray

# Slices are taken to be in different units past this unevenness. One slice in ten reaches it with
# 20 times the others' sd. The signal of a Tucker array alone gives 1.3 at most, on average.
_OTHER_UNITS = 3.0


def slice_spreads(array: Array, mode: int, centred: bool = True) -> Array:
    """Return each slice's root mean square, about its mean or zero, to broadcast against all."""
    slices, spreads = np.moveaxis(array, mode, 0), np.empty(array.shape[mode])
    for part in blocks(len(slices), array.size // len(slices)):
        rows = slices[part].reshape(part.stop - part.start, -1).astype(float, copy=False)
        counts = np.maximum((rows == rows).sum(axis=1), 1)
        if centred:
            # A constant slice must come out exactly zero.
            rows = rows - np.fmax.reduce(rows, axis=1)[:, np.newaxis]
            rows -= (np.nansum(rows, axis=1) / counts)[:, np.newaxis]
        spreads[part] = np.sqrt(np.nansum(rows**2, axis=1) / counts)
    return spreads.reshape([-1 if k == mode else 1 for k in range(array.ndim)])


def listed_spreads(array: SparseArray, mode: int) -> Array:
    """Return each slice's standard deviation over the listed cells, to broadcast against all."""
    cells, along = array.cells, (mode,)
    counts = np.maximum(cells.sums(1.0, along), 1)
    # A constant slice must come out exactly zero, so each loses one of its own values first.
    references = np.zeros(array.shape[mode])
    references[cells.coords[mode]] = array.values
    values = array.values - references[cells.coords[mode]]
    values -= cells.pick(cells.sums(values, along) / counts)
    return np.asarray(np.sqrt(cells.sums(values**2, along) / counts))


def as_units(spreads: Array) -> Array:
    """Give any slice with no spread the largest."""
    return np.where(spreads > 0, spreads, spreads.max() or 1.0)


def unevenness(spreads: Array) -> float:
    """Return the log of the arithmetic over the geometric mean of the squares that are not zero."""
    if not spreads.any():
        return 0.0
    squares = (spreads[spreads > 0] / spreads.max()) ** 2
    return float(np.log(squares.mean()) - np.log(squares + 1e-300).mean())


def uneven_mode(spreads: Iterable[Array], least: float) -> int | None:
    """Return the mode whose slices' spreads differ most, if their unevenness is over so much."""
    sizes = list(map(unevenness, spreads))
    return int(np.argmax(sizes)) if max(sizes) > least else None


def apparent_units_mode(array: Array) -> int | None:
    """Return a mode whose slices' spreads differ vastly, unless that comes of mostly tied cells."""
    spreads = (slice_spreads(array, mode) for mode in range(array.ndim))
    if (mode := uneven_mode(spreads, _OTHER_UNITS)) is None:
        return None
    sample = array.take(fixed_generator().integers(array.size, size=2**12))
    counts = np.unique(sample[~np.isnan(sample)], return_counts=True)[1]
    return mode if 2 * counts.max(initial=0) < counts.sum() else None
