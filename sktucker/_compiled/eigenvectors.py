"""LAPACK's symmetric eigensolver for compiled code, called by its address.

numba's own takes seconds to compile, and is used only where SciPy does not give that address.
"""

from typing import Any

import numpy as np
from llvmlite.binding import add_symbol
from numba import types
from numba.extending import get_cython_function_address, overload
from numpy.typing import NDArray

_dsyevd = types.ExternalFunction("sktucker_dsyevd", types.void(*[types.voidptr] * 11))
_VECTORS, _UPPER = ord("V"), ord("U")


def _bind_lapack() -> bool:
    """Give the routine the name by which compiled code, cached or not, finds it."""
    try:
        address = get_cython_function_address("scipy.linalg.cython_lapack", "dsyevd")
    except (ImportError, ValueError, AttributeError):
        return False
    add_symbol("sktucker_dsyevd", address)
    return True


IS_BOUND = _bind_lapack()


def find_eigenvectors(matrix: NDArray[Any], size: int) -> bool:
    """Replace a flat symmetric matrix by its eigenvectors as rows, and tell whether that worked."""
    if not np.isfinite(matrix).all():
        return False
    matrix[:] = np.linalg.eigh(matrix.reshape(size, size))[1].T.ravel()
    return True


@overload(find_eigenvectors, strict=False)
def _compiled(matrix, size):  # type: ignore[no-untyped-def]
    def call(matrix, size):  # type: ignore[no-untyped-def]
        # Fortran takes every argument by its address. The eigenvalues and the workspace share one
        # array, and so do the integers. A letter fills its integer, whatever the order of bytes.
        n_floats, n_integers = 1 + 6 * size + 2 * size * size, 3 + 5 * size
        floats, numbers = np.empty(size + n_floats), np.empty(7 + n_integers, np.int32)
        numbers[0], numbers[1] = _VECTORS * 0x01010101, _UPPER * 0x01010101
        numbers[2], numbers[3], numbers[4], numbers[5] = size, size, n_floats, n_integers
        _dsyevd(
            numbers.ctypes,
            numbers[1:].ctypes,
            numbers[2:].ctypes,
            matrix.ctypes,
            numbers[3:].ctypes,
            floats.ctypes,
            floats[size:].ctypes,
            numbers[4:].ctypes,
            numbers[7:].ctypes,
            numbers[5:].ctypes,
            numbers[6:].ctypes,
        )
        # Reading both keeps them alive through the call.
        return numbers[6] == 0 and floats[0] == floats[0]

    return call if IS_BOUND else find_eigenvectors
