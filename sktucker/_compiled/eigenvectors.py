"""LAPACK's symmetric eigensolver for compiled code. numba's own takes seconds to compile."""

from typing import Any

import numpy as np
from llvmlite.binding import add_symbol
from numba import types
from numba.extending import get_cython_function_address, overload
from numpy.typing import NDArray
from scipy.linalg.lapack import dsyev

# Cached code finds it by this name.
add_symbol("sktucker_dsyev", get_cython_function_address("scipy.linalg.cython_lapack", "dsyev"))
_dsyev = types.ExternalFunction("sktucker_dsyev", types.void(*[types.voidptr] * 9))
_VECTORS, _UPPER = ord("V"), ord("U")


def find_eigenvectors(matrix: NDArray[Any], size: int) -> bool:
    """Replace a flat symmetric matrix by its eigenvectors as rows, and tell whether that worked."""
    square = matrix.reshape(size, size)
    _, vectors, status = dsyev(square.T)
    square[...] = vectors.T
    return bool(status == 0 and np.isfinite(vectors).all())


@overload(find_eigenvectors)
def _compiled(matrix, size):  # type: ignore[no-untyped-def]
    def call(matrix, size):  # type: ignore[no-untyped-def]
        # Fortran takes every argument by its address. The eigenvalues and the workspace share one
        # array, and so do the integers. A letter fills its integer, whatever the order of bytes.
        floats, numbers = np.empty(4 * size), np.empty(6, np.int32)
        numbers[0], numbers[1] = _VECTORS * 0x01010101, _UPPER * 0x01010101
        numbers[2], numbers[3], numbers[4] = size, size, 3 * size
        _dsyev(
            numbers.ctypes,
            numbers[1:].ctypes,
            numbers[2:].ctypes,
            matrix.ctypes,
            numbers[3:].ctypes,
            floats.ctypes,
            floats[size:].ctypes,
            numbers[4:].ctypes,
            numbers[5:].ctypes,
        )
        # Reading both keeps them alive through the call.
        return numbers[5] == 0 and floats[0] == floats[0]

    return call
