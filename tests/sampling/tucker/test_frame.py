"""Leaving the orthonormal frame keeps the prior exactly."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sktucker._sampling.tucker.frame import close_frame, open_frame
from sktucker._sampling.tucker.state import Prior
from sktucker._sampling.tucker.weight import move_vectors, paired_cholesky
from tests.sampling.prior_draws import (
    MAX_Z,
    assert_same_means,
    draw_from_prior,
    mean_of,
    prior_variances,
)

SHAPE, RANK, PRIOR = (2, 4, 3), (2, 3, 2), Prior(True, 3.0, 40.0, 3.0, 5.0)


@pytest.mark.parametrize("mode", range(3))
def test_the_free_factor_is_standard_normal_and_closes_to_the_same_mean(mode):
    rng, squares = np.random.default_rng(0), []
    for _ in range(400):
        state = draw_from_prior(SHAPE, RANK, PRIOR, rng)[0]
        mean, frame = mean_of(state), open_frame(state, mode, rng)
        squares.append((frame.free**2).mean(axis=1))
        close_frame(state, frame, frame.free)
        assert_allclose(mean_of(state), mean, atol=1e-8)
    assert np.all(np.abs(np.mean(squares, axis=0) - 1) < MAX_Z * np.sqrt(2 / SHAPE[mode] / 400))


def test_moving_the_free_factor_keeps_the_prior():
    def statistics(state):
        standard = state.core**2 / prior_variances(state) / state.noise_variance
        return {"core": np.log(standard.mean()), "factor": state.factors[1][0, 0] ** 2}

    rng, before, after = np.random.default_rng(0), [], []
    for _ in range(1500):
        state = draw_from_prior(SHAPE, RANK, PRIOR, rng)[0]
        before.append(statistics(state))
        for _ in range(4):
            frame = open_frame(state, 1, rng)
            rows = frame.free.T.copy()
            cholesky = paired_cholesky(rows.T @ rows, frame.weight)
            move_vectors(cholesky, rows, np.zeros(3), np.eye(3), frame.weight, rng)
            close_frame(state, frame, rows.T)
        after.append(statistics(state))
    assert_same_means(before, after, ["core", "factor"])
