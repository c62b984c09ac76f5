"""The hand-written tiles and the LAPACK binding agree with the plain code that stands in."""

import os

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose

from sktucker._compiled import eigenvectors, tiles
from sktucker._compiled.tiles import Strided
from tests.test_package import run

RNG = np.random.default_rng(0)


def test_the_fast_versions_are_in_use():
    assert tiles.vectors_can_be_built()
    assert eigenvectors.IS_BOUND


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_tiles_agree(dtype):
    def both(a, b, out, sums, squares):
        for rows in range(1, 7):
            tiles.multiply_tile(a, b, out, rows, 5, rows % 2 == 0)
        tiles.deviate_tile(a, b, sums, squares, 3, 4, 40)

    a, b = (Strided(RNG.normal(size=400).astype(dtype), 3, *steps) for steps in ((2, 13), (11, 1)))
    fast = RNG.normal(size=(3, 60))
    plain = fast.copy()
    numba.njit(both)(a, b, *(Strided(own, 1, 9, 1) for own in fast))
    both(a, b, *(Strided(own, 1, 9, 1) for own in plain))
    assert_allclose(fast, plain, rtol=1e-12, atol=1e-13)


def test_eigenvectors_agree_but_for_their_signs():
    root = RNG.normal(size=(5, 5))
    fast, plain = (root @ root.T).ravel(), (root @ root.T).ravel()
    assert numba.njit(lambda matrix: eigenvectors.find_eigenvectors(matrix, 5))(fast)
    assert eigenvectors.find_eigenvectors(plain, 5)
    assert_allclose(np.abs(fast.reshape(5, 5) @ plain.reshape(5, 5).T), np.eye(5), atol=1e-10)


BROKEN = """
import numba.extending
def refuse(*_): raise ValueError
numba.extending.get_cython_function_address = refuse
from sktucker._compiled import eigenvectors, tiles
tiles._emit_loop = None
"""
FIT = """
import sktucker
from sktucker._compiled import eigenvectors, tiles
X = sktucker.datasets.make_tucker((12, 9, 7), 2, signal_sd=1, random_state=0)[0]
model = sktucker.BayesianTucker(2, random_state=0).fit(X)
print(tiles.vectors_can_be_built() + eigenvectors.IS_BOUND, model.mean_array_std_.mean())
print(*model.mean_array_.ravel())
"""


@pytest.mark.slow
def test_a_fit_takes_the_plain_code_where_the_fast_cannot_be_built(tmp_path):
    plain = run(BROKEN + FIT, env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)})
    plain, fast = (np.array(text.split(), float) for text in (plain, run(FIT)))
    assert (plain[0], fast[0]) == (0, 2)
    assert plain[1] == pytest.approx(fast[1], rel=0.05)
    assert np.std(plain[2:] - fast[2:]) < 0.1 * fast[1]
