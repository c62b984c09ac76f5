"""How the scalar loops are compiled: cached on disk, and free of the GIL."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# Compiled code cannot be interrupted, so every rejection loop stops after this many tries.
# Each accepts at least a third of its proposals: only a NaN can exhaust them.
MAX_TRIES = 200


def _compile(function: Function, **options: Any) -> Function:
    options.update(nogil=True, error_model="numpy")
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        # Neither the install nor the user's cache folder is writable: compile in each process.
        return numba.njit(**options)(function)


def kernel(function: Function) -> Function:
    """Compile a function with strict floating-point semantics."""
    return _compile(function)


def summing_kernel(function: Function) -> Function:
    """Compile a function whose sums may be reordered, so that they vectorise."""
    return _compile(function, fastmath={"reassoc", "contract"})
