"""The compiled products against BLAS, at sizes on both sides of every tile's edge."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from sktucker._sampling.runner.factored_mean import FactoredMean, FactoredMeanRecorder
from sktucker._sampling.tucker import factors
from sktucker._sampling.tucker.contractions import mean_as_pair, times_matrix
from sktucker._sampling.tucker.state import State
from sktucker._tensor.products import expand, mode_product, project
from tests.tensor.test_products import cases

SIZES = st.sampled_from([1, 2, 5, 6, 7, 8, 9, 13, 16, 17, 49])


@given(st.lists(SIZES, min_size=2, max_size=3), SIZES, st.sampled_from([np.float64, np.float32]))
def test_a_product_along_any_mode(shape, rank, dtype):
    rng = np.random.default_rng(0)
    array = rng.standard_normal(shape).astype(dtype)
    for mode, size in enumerate(shape):
        matrix = rng.standard_normal((rank, size))
        expected = mode_product(array.astype(float), matrix, mode)
        assert_allclose(times_matrix(array, matrix, mode), expected, atol=1e-12)


@pytest.mark.parametrize("shape", [(70, 131, 130), (3, 400_001), (5000, 3, 71)])
def test_a_product_that_is_streamed_in_parts(shape):
    rng = np.random.default_rng(0)
    array = rng.standard_normal(shape)
    for mode, size in enumerate(shape):
        matrix = rng.standard_normal((3, size))
        expected = mode_product(array, matrix, mode)
        assert_allclose(times_matrix(array, matrix, mode), expected, atol=1e-9)


@given(cases())
def test_a_thin_pair_multiplies_to_the_tucker_array(case):
    left, right = mean_as_pair(*case[1])
    assert_allclose((left @ right).reshape(case[0].shape), expand(*case[1]), atol=1e-12)


@given(cases())
def test_factors_move_alike_whether_the_array_is_read_whole_or_in_parts(case):
    array, (core, frames) = case
    results = []
    for cells in (array.size, 0):
        state = State(core, list(frames), np.ones(sum(core.shape)), 1.0, 1.0, np.ones(core.ndim))
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(factors, "PART_CELLS", cells)
            results.append(factors.update_factors(state, array, True, np.random.default_rng(0)))
        assert_allclose(results[-1], project(array, state.factors, range(core.ndim)), atol=1e-12)
        for factor in state.factors:
            assert_allclose(factor.T @ factor, np.eye(factor.shape[1]), atol=1e-12)
    assert_allclose(*results, atol=1e-6)


@given(SIZES, SIZES, SIZES, st.integers(1, 70), st.booleans())
def test_moments_of_thin_draws(n_rows, n_columns, depth, n_draws, has_offsets):
    rng, recorder = (
        np.random.default_rng(0),
        FactoredMeanRecorder((n_rows, n_columns), np.arange(1)),
    )
    lefts = 1e3 + rng.standard_normal((n_draws, n_rows, depth))
    rights = 1e3 + rng.standard_normal((n_draws, depth, n_columns))
    offsets = has_offsets * rng.standard_normal((n_draws, n_rows))
    for left, right, own in zip(lefts, rights, offsets, strict=True):
        recorder.add(FactoredMean(left, right, 0.0, own if has_offsets else None))
    summary, traces = recorder.finish()
    draws = lefts @ rights - offsets[..., None]
    assert_allclose(summary["mean"].mean, draws.mean(axis=0), rtol=1e-13)
    assert_allclose(summary["mean"].variance(), draws.var(axis=0), rtol=1e-7)
    assert_allclose(traces["mean_cells"], draws[:, :1, 0], rtol=1e-13)
