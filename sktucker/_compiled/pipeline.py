"""numba's compiler, made to optimise each loop once.

By itself, numba optimises every function three times and turns it into machine code, and then does
all that again inside each of its callers. Here a routine stays as unoptimised LLVM code, and only
the kernel that Python calls is optimised, with its routines in it.
"""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numba
from llvmlite.binding import Linkage
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

# The libraries below replace private methods, so other versions get numba's own compiler.
_OLDEST_TESTED, _NEWEST_TESTED = (0, 62), (0, 68)


class _KernelLibrary(JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        passes, builder = self._codegen._module_pass_manager()
        passes.run(self._final_module, builder)


class _RoutineLibrary(_KernelLibrary):
    def _optimize_final_module(self) -> None:
        """Keep a copy for callers to link, and mark the original as needing no machine code."""
        self._shared_module = self._final_module.clone()
        for module, linkage in (
            (self._shared_module, Linkage.linkonce_odr),
            (self._final_module, Linkage.available_externally),
        ):
            for function in module.functions:
                if not function.is_declaration:
                    function.linkage = linkage


class _OnePassCompiler(Compiler):
    # numba asks for a routine afresh whenever its caller's options differ, though its own do not.
    _results: dict[tuple[Any, ...], Any] = {}  # noqa: RUF012

    def compile_extra(self, func: Callable[..., Any]) -> Any:
        state = self.state
        key = func, tuple(state.args), state.flags.get_mangle_string()
        if key not in self._results:
            library = _RoutineLibrary if state.flags.no_cpython_wrapper else _KernelLibrary
            state.library = library(state.targetctx.codegen(), func.__qualname__)
            state.library.enable_object_caching()
            with _without_collection():
                self._results[key] = super().compile_extra(func)
        # Whoever asks records its own times, and refuses to overwrite any.
        self._results[key].metadata.pop("timers", None)
        return self._results[key]


@contextmanager
def _without_collection() -> Iterator[None]:
    """Pause the garbage collector, which would scan the compiler's many objects again and again."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def compiler_class() -> type[Compiler]:
    """Return the quickest compiler that is known to work with this version of numba."""
    is_tested = _OLDEST_TESTED <= numba.version_info.short <= _NEWEST_TESTED
    return _OnePassCompiler if is_tested else Compiler
