import gc

import numba
import numpy as np
import pytest
from numba.core import event
from numba.core.compiler import Compiler
from numba.extending import register_jitable

from sktucker._compiled import pipeline
from sktucker._compiled.pipeline import compiler_class

needs_one_pass = pytest.mark.skipif(
    compiler_class() is Compiler or numba.config.DISABLE_JIT, reason="numba's own compiler is used"
)


def two_kernels(compiler):
    """Two callers with different options, of one routine that allocates and may raise."""

    @register_jitable(pipeline_class=compiler, fastmath=False)
    def doubled(values):
        if not len(values):
            raise ValueError("no values")
        result = np.empty(len(values))
        for i in range(len(values)):
            result[i] = 2 * values[i]
        return result

    return [
        numba.njit(pipeline_class=compiler, fastmath=own)(lambda values: doubled(values))
        for own in (False, {"contract"})
    ]


@needs_one_pass
def test_a_routine_is_lowered_once_and_works_in_every_caller():
    values = np.arange(4.0)
    with event.install_recorder("numba:run_pass") as recorder:
        for kernel in two_kernels(compiler_class()):
            np.testing.assert_array_equal(kernel(values), [0, 2, 4, 6])
            with pytest.raises(ValueError, match="no values"):
                kernel(values[:0])
    lowered = [
        own.data["qualname"]
        for _, own in recorder.buffer
        if own.is_start and own.data["name"].startswith("native_lowering")
    ]
    assert sum(name.endswith("doubled") for name in lowered) == 1


@needs_one_pass
@pytest.mark.parametrize("was_enabled", [True, False])
def test_a_failed_compilation_leaves_the_garbage_collector_as_it_was(was_enabled):
    (gc.enable if was_enabled else gc.disable)()
    try:
        with pytest.raises(numba.TypingError):
            numba.njit(pipeline_class=compiler_class())(lambda number: number.missing)(1)
        assert gc.isenabled() == was_enabled
    finally:
        gc.enable()


@pytest.mark.parametrize("version", [(0, 61), (0, 99), (1, 0)])
def test_an_untested_numba_keeps_its_own_compiler(monkeypatch, version):
    monkeypatch.setattr(pipeline.numba, "version_info", numba.version_info._replace(short=version))
    assert compiler_class() is Compiler
