import numba
import numpy as np
import pytest
from scipy import special, stats

from sktucker._sampling.laws import von_mises_fisher
from sktucker._sampling.tucker.frame_rows import move_frame
from tests.sampling.prior_draws import uniform_frame

draw_angle = numba.njit(von_mises_fisher.draw_angle)
draw_versine = numba.njit(von_mises_fisher.draw_versine)
N = 8000


def assert_mean(draws, expected):
    draws = np.asarray(draws)
    error = draws.std(axis=0) / np.sqrt(len(draws))
    assert np.all(np.abs(draws.mean(axis=0) - expected) <= 4 * error)


@pytest.mark.parametrize("dimension", [2, 3, 10, 200])
@pytest.mark.parametrize("concentration", [0.0, 1e-12, 0.5, 20.0, 1e4])
def test_cosine_has_the_bessel_moments(concentration, dimension):
    rng = np.random.default_rng(0)
    cosines = 1 - np.array([draw_versine(concentration, dimension, rng) for _ in range(N)])
    first, second = 0.0, 1 / dimension
    if concentration > 1e-6:
        order = dimension / 2
        first = special.ive(order, concentration) / special.ive(order - 1, concentration)
        second = 1 - (dimension - 1) * first / concentration
    assert_mean(cosines, first)
    assert_mean(cosines**2, second)


@pytest.mark.parametrize("dimension", [2, 5, 10**6])
@pytest.mark.parametrize("concentration", [1e14, 1e30, 1e200])
def test_extreme_concentration_gives_the_chi_squared_limit(concentration, dimension):
    rng = np.random.default_rng(0)
    draws = [2 * concentration * draw_versine(concentration, dimension, rng) for _ in range(N)]
    assert stats.kstest(draws, stats.chi2(dimension - 1).cdf).pvalue > 1e-3


@pytest.mark.parametrize("concentration", [1e-9, 1.0, 30.0])
def test_angle_is_von_mises(concentration):
    rng = np.random.default_rng(0)
    draws = [draw_angle(concentration, rng) for _ in range(N)]
    assert stats.kstest(draws, stats.vonmises(concentration).cdf).pvalue > 1e-3


def test_nan_ends_the_rejection_loop():
    assert np.isnan(draw_versine(np.nan, 3, np.random.default_rng(0)))


@pytest.mark.parametrize("reflect", [False, True])
def test_frame_move_keeps_exact_matrix_draws_exact(reflect):
    rng, pull = np.random.default_rng(0), np.array([[1.5, 0.5, 0.0, 0.3], [1.0, -1.0, 0.5, 0.0]])
    left, _, right = np.linalg.svd(rng.standard_normal((100_000, 2, 4)), full_matrices=False)
    frames = left @ right
    heights = (frames * pull).sum(axis=(1, 2)) - np.linalg.norm(pull, "nuc")
    frames = frames[np.log(rng.random(len(frames))) < heights]

    moved = np.array([move_frame(frame, pull, reflect, rng) for frame in frames])

    assert np.abs(moved - frames).mean() > 0.2
    assert_mean(moved - frames, 0)
    assert_mean(moved**2 - frames**2, 0)


@pytest.mark.parametrize("strength", [0.0, 1.0, 1e20])
def test_frame_stays_orthonormal(strength):
    rng = np.random.default_rng(0)
    frame = uniform_frame(7, 6, rng).T
    pull = strength * np.outer(rng.standard_normal(6), rng.standard_normal(7))
    for sweep in range(2000):
        frame = move_frame(frame, pull, sweep % 3 != 0, rng)
    np.testing.assert_allclose(frame @ frame.T, np.eye(6), atol=1e-13)
