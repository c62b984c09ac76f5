"""Matrix products with one short side, for compiled code.

Each entry is summed in double precision and in order, so it is the same however the work is cut up.
"""

import numpy as np
from numpy.typing import NDArray

from sktucker._compiled.kernels import bare_routine, routine
from sktucker._compiled.tiles import COLUMNS, MOST_ROWS, Strided, multiply_tile

Floats = NDArray[np.floating]

# A right side of more entries than this is read a few rows at a time, so that it streams from
# memory, into a stretch of the result that stays in cache.
_CACHED, _STREAMS, _STRETCH = 2**15, 32, 2048
_FIBRES = 8 * MOST_ROWS


@routine
def padded(n_columns: int) -> int:
    """Round up to whole tiles."""
    return -(-n_columns // COLUMNS) * COLUMNS


@bare_routine
def multiply(a: Strided, b: Strided, out: Strided, rows: int, depth: int, columns: int) -> None:
    """Set out to a @ b, in whole tiles. Rows of ``b`` and ``out`` must be unbroken."""
    step = depth if depth * columns <= _CACHED else _STREAMS
    n_strips = -(-rows // MOST_ROWS)
    height = -(-rows // n_strips)
    for first in range(0, columns, _STRETCH):
        for k in range(0, depth, step):
            for column in range(first, min(first + _STRETCH, columns), COLUMNS):
                for row in range(0, rows, height):
                    multiply_tile(
                        Strided(a.values, a.start + row * a.down + k * a.across, a.down, a.across),
                        Strided(b.values, b.start + k * b.down + column, b.down, 1),
                        Strided(out.values, out.start + row * out.down + column, out.down, 1),
                        min(height, rows - row),
                        min(step, depth - k),
                        k > 0,
                    )


@routine
def contract(
    array: Floats, matrix: Strided, sizes: tuple[int, int, int], box: tuple[int, ...], out: Floats
) -> None:
    """Multiply the fibres along one mode by a matrix. The array and the result are flat.

    ``sizes`` are the mode's before and after, and the product of the later modes'. ``box`` has the
    first and the end of the fibres to take, over the earlier modes and then over the later ones.
    """
    (size, rank, after), (top, bottom, left, right) = sizes, box
    whole = (right - left) // COLUMNS * COLUMNS
    for i in range(top, bottom if whole else top):
        source = Strided(array, i * size * after + left, after, 1)
        multiply(matrix, source, Strided(out, i * rank * after + left, after, 1), rank, size, whole)
    if left + whole < right:
        _contract_fibres(array, matrix, sizes, (top, bottom, left + whole, right), out)


@routine
def _contract_fibres(
    array: Floats, matrix: Strided, sizes: tuple[int, int, int], box: tuple[int, ...], out: Floats
) -> None:
    """Do the same where too few fibres lie side by side for a tile, which then spans the result."""
    (size, rank, after), (top, bottom, left, right) = sizes, box
    width = padded(rank)
    turned, product = np.zeros(size * width), np.empty(min(_FIBRES, bottom - top) * width)
    for row in range(rank):
        for k in range(size):
            turned[k * width + row] = matrix.values[
                matrix.start + row * matrix.down + k * matrix.across
            ]
    for first in range(top, bottom, _FIBRES):
        count = min(_FIBRES, bottom - first)
        for j in range(left, right):
            fibres = Strided(array, first * size * after + j, size * after, after)
            multiply(
                fibres,
                Strided(turned, 0, width, 1),
                Strided(product, 0, width, 1),
                count,
                size,
                width,
            )
            for i in range(count):
                for row in range(rank):
                    out[((first + i) * rank + row) * after + j] = product[i * width + row]
