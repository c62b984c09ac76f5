"""How the scalar loops are compiled: cached on disk, and free of the GIL.

A kernel is called from Python. A routine is called from compiled code, and compiles faster for
having no Python wrapper. A "summing" one may reorder its sums, so that they vectorise.

A plain routine counts the references to each array, view and generator that it handles, which can
cost more than a cell's whole update. So an inner loop is "bare" or "ordered", and counts none. It
must then neither allocate, nor return an array, nor call a routine that does.
"""

from collections.abc import Callable
from functools import lru_cache
from types import SimpleNamespace
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.experimental import structref
from numba.extending import register_jitable
from numpy.random import Generator

from sktucker._compiled.code_cache import CodeCache
from sktucker._compiled.interrupts import deferred_interrupt
from sktucker._compiled.pipeline import compiler_class

Function = TypeVar("Function", bound=Callable[..., Any])

# Compiled code cannot be interrupted, so every rejection loop stops after this many tries.
# Each accepts at least a third of its proposals: only a NaN can exhaust them.
MAX_TRIES = 200

# Nothing calls these loops from C, so they need no wrapper for that.
_COMMON: dict[str, Any] = {
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "pipeline_class": compiler_class(),
}
_STRICT = _COMMON | {"fastmath": False}
_FUSING = _COMMON | {"fastmath": {"contract"}}
_SUMMING = _COMMON | {"fastmath": {"reassoc", "contract"}}


def _cached(function: Function, options: dict[str, Any]) -> Function:
    dispatcher: Any = numba.njit(nogil=True, **options)(function)
    if dispatcher is not function:
        dispatcher.compile = deferred_interrupt()(dispatcher.compile)
        dispatcher._cache = CodeCache(function)
    return dispatcher


def kernel(function: Function) -> Function:
    return _cached(function, _STRICT)


def summing_kernel(function: Function) -> Function:
    return _cached(function, _SUMMING)


def routine(function: Function) -> Function:
    return register_jitable(**_STRICT)(function)


def bare_routine(function: Function) -> Function:
    """Compile one that counts no references, and may reorder its sums."""
    return register_jitable(_nrt=False, **_SUMMING)(function)


def ordered_routine(function: Function) -> Function:
    """Compile a bare one that fuses products with sums, but keeps their order."""
    return register_jitable(_nrt=False, **_FUSING)(function)


def inlined(function: Function) -> Function:
    """Compile a scalar function into such a one's loop."""
    return register_jitable(_nrt=False, forceinline=True, **_FUSING)(function)


def summing_routine(function: Function) -> Function:
    return register_jitable(**_SUMMING)(function)


@structref.register
class _HandleType(numba.types.StructRef):
    pass


class Handle(structref.StructRefProxy):
    """A generator as kernels take it. Passing it bare costs more than a small kernel's work."""

    rng: Generator


structref.define_boxing(_HandleType, Handle)
_HANDLE = _HandleType([("rng", numba.typeof(np.random.default_rng(0)))])


@kernel
def _new_handle(rng: Generator) -> Handle:
    new: Any = structref.new(_HANDLE)  # type: ignore[call-arg]
    new.rng = rng
    return new


@lru_cache(maxsize=64)
def handle(rng: Generator) -> Handle:
    """Return a handle that draws from, and advances, the generator itself."""
    if cast(Any, numba.config).DISABLE_JIT:
        return cast(Handle, SimpleNamespace(rng=rng))
    return _new_handle(rng)
