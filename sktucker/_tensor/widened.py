"""Products with an array that may be in single precision, which is widened a tile at a time.

The arithmetic is in double precision, so a result is that of the whole array converted.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

_TILE_CELLS, _SIDE = 2**16, 256


def is_single(array: NDArray[Any]) -> bool:
    """Tell whether an array is in single precision."""
    return bool(array.dtype == np.float32)


def times(matrix: NDArray[Any], other: NDArray[Any]) -> NDArray[Any]:
    """Return matrix @ other, for a matrix in either precision and either order."""
    if not is_single(matrix):
        return matrix @ other
    (n_rows, depth), product = matrix.shape, np.zeros((len(matrix), other.shape[1]))
    step = min(depth, max(_SIDE, _TILE_CELLS // n_rows))
    for rows in _runs(n_rows, _TILE_CELLS // step):
        for inner in _runs(depth, step):
            product[rows] += matrix[rows, inner].astype(float) @ other[inner]
    return product


def gram(matrix: NDArray[Any]) -> NDArray[Any]:
    """Return matrix @ matrix.T."""
    if not is_single(matrix):
        return matrix @ matrix.T
    total = np.zeros((len(matrix), len(matrix)))
    for columns in _runs(matrix.shape[1], max(4 * _SIDE, _TILE_CELLS // len(matrix))):
        tile = matrix[:, columns].astype(float)
        total += tile @ tile.T
    return total


def tiles(array: NDArray[Any]) -> Iterator[NDArray[Any]]:
    """Yield an array's cells in double precision, a run at a time."""
    flat = array.reshape(-1)
    return (flat[run].astype(float) for run in _runs(len(flat), _TILE_CELLS))


def _runs(length: int, step: int) -> Iterator[slice]:
    return (slice(start, start + step) for start in range(0, length, step))
