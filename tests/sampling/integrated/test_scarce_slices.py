"""Which slices get a move of their own."""

import numpy as np
import pytest

from sktucker._sampling.integrated import scarce_rows
from sktucker._sampling.integrated.scarce_slices import ScarceSlices, _least_information
from sktucker._sampling.tucker.state import Prior, State
from tests.sampling.models.builders import normal_model
from tests.sampling.prior_draws import draw_from_prior, mean_of

SHAPE, RANK = (40, 30, 6), (8, 4, 4)


def scarce(missing, signal_sd):
    eigenvalues = np.concatenate([np.full(r, 1 / r) for r in RANK])
    state = State(np.zeros(RANK), [], eigenvalues, missing.size * signal_sd**2, 1.0, np.ones(3))
    return {mode: list(own) for mode, own in ScarceSlices(missing).under(state).items()}


@pytest.mark.parametrize(
    ("gap", "expected"),
    [
        (np.s_[3, 1:], {0: [3]}),
        (np.s_[3, :, 2:], {0: [3]}),
        (np.s_[3, :, 4:], {0: [3]}),
        (np.s_[3, 10:], {0: [3]}),
        (np.s_[1:, 7], {1: [7]}),
        (np.s_[3, 20:], {}),
        (np.s_[3], {}),
    ],
    ids=["one time", "two variables", "four", "a third", "one sample", "two thirds", "empty"],
)
def test_a_slice_is_scarce_if_its_cells_say_little_of_a_strong_component(gap, expected):
    missing = np.zeros(SHAPE, bool)
    missing[gap] = True
    assert scarce(missing, 10) == expected
    assert scarce(missing, 0.1) == {}


def test_many_scattered_cells_leave_no_slice_scarce():
    assert scarce(np.random.default_rng(0).random(SHAPE) < 0.5, 10) == {}


@pytest.mark.parametrize(("n_seen", "rank"), [(1000, 100), (1800, 600), (300, 400)])
def test_the_least_information_is_that_of_a_random_regression(n_seen, rank):
    frame = np.linalg.qr(np.random.default_rng(0).normal(size=(2000, rank)))[0][:n_seen]
    least = np.linalg.eigvalsh(frame.T @ frame)[0]
    assert _least_information(np.array(n_seen), 2000, rank) == pytest.approx(least, abs=0.02)


def test_at_a_high_rank_the_scarce_slices_take_turns():
    rng, shape, prior = np.random.default_rng(0), (400, 8, 8), Prior(False, 3.0, 1e10, 3.0, 3.0)
    tucker, array = draw_from_prior(shape, (64, 8, 8), prior, rng)
    model = normal_model(np.where(rng.random(shape) < 0.3, np.nan, array), prior, 2)
    state, moved = model.state(tucker, {}, array), []
    assert {k: len(own) for k, own in model.sampler.scarce.under(tucker).items()} == {0: 400}
    for _ in range(30):
        before = mean_of(tucker)
        scarce_rows.update_scarce_rows(state, model.sampler.scarce, False, rng)
        model.sampler.update_missing(state, False, rng)
        moved.append(np.abs(mean_of(tucker) - before).max(axis=(1, 2)) > 1e-6)
    assert np.sum(moved, axis=1).max() <= 200
    assert np.any(moved, axis=0).all()
