"""The tensor algebra against TensorLy, on arrays of any order."""

import numpy as np
import tensorly as tl
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from sktucker._tensor.dimensions import attainable
from sktucker._tensor.hosvd import canonical_form, slice_energies, truncated_hosvd
from sktucker._tensor.products import Tucker, expand, matrix_pair, mode_product, unfold, visit_modes


@st.composite
def cases(draw):
    shape = draw(st.lists(st.integers(1, 6), min_size=2, max_size=5))
    rank = attainable([draw(st.integers(1, size)) for size in shape])
    rng = np.random.default_rng(draw(st.integers(0, 1000)))
    factors = [np.linalg.qr(rng.normal(size=pair))[0] for pair in zip(shape, rank, strict=True)]
    return rng.normal(size=shape), Tucker(rng.normal(size=rank), factors)


@given(cases())
def test_unfolding_and_mode_product(case):
    array, (_, factors) = case
    for mode, factor in enumerate(factors):
        assert np.array_equal(unfold(array, mode), tl.unfold(array, mode))
        expected = tl.tenalg.mode_dot(array, factor.T, mode)
        assert_allclose(mode_product(array, factor.T, mode), expected, atol=1e-12)


@given(cases())
def test_expansion_whole_and_as_a_matrix_pair(case):
    expected = tl.tucker_to_tensor(case[1])
    left, right = matrix_pair(*case[1])
    assert_allclose(expand(*case[1]), expected, atol=1e-12)
    assert_allclose((left @ right).reshape(expected.shape), expected, atol=1e-12)


@given(cases())
def test_each_mode_is_visited_once_with_the_latest_other_factors(case):
    array, (_, factors) = case
    visited = []

    def update(mode, partial):
        expected = tl.tenalg.multi_mode_dot(array, factors, skip=mode, transpose=True)
        assert_allclose(partial, expected, atol=1e-9)
        visited.append(mode)
        return factors[mode] + 1

    core = visit_modes(array, factors, update)

    assert sorted(visited) == list(range(array.ndim))
    assert_allclose(core, tl.tenalg.multi_mode_dot(array, factors, transpose=True), atol=1e-9)


@given(cases())
def test_hosvd_recovers_an_array_of_its_rank(case):
    array = tl.tucker_to_tensor(case[1])
    fit = truncated_hosvd(array, case[1].core.shape, np.random.default_rng(0))
    assert_allclose(tl.tucker_to_tensor(fit), array, atol=1e-9)


@given(cases())
def test_canonical_form_holds_the_singular_vectors(case):
    array, canonical = tl.tucker_to_tensor(case[1]), canonical_form(case[1])
    assert_allclose(tl.tucker_to_tensor(canonical), array, atol=1e-12)
    for mode, energies in enumerate(slice_energies(canonical.core)):
        vectors, values, _ = np.linalg.svd(tl.unfold(array, mode), full_matrices=False)
        factor, rank = canonical.factors[mode], len(energies)
        assert_allclose(energies, values[:rank] ** 2, atol=1e-10)
        assert_allclose(np.abs(factor.T @ vectors[:, :rank]), np.eye(rank), atol=1e-7)
        assert np.all(factor.max(axis=0) >= -factor.min(axis=0) - 1e-8)
