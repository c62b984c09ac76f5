import numpy as np
import pytest

from sktucker._tensor.held_out import Contest, Losses, count_folds, relative_gain
from sktucker._tensor.hosvd import fixed_generator


def alike(values):
    return Losses(np.asarray(values, float), np.zeros(len(values), int))


def test_each_variable_weighs_alike_whatever_its_units():
    variables = np.array([0, 0, 1, 1])
    old, new = (
        Losses(np.array([1e6, 1e6, 2, 2]), variables),
        Losses(np.array([1e6, 1e6, 1, 1]), variables),
    )
    assert relative_gain(old, new)[0] == 0.25


def test_a_gain_that_rests_on_one_cell_does_not_win():
    losses = {"low": alike([1.0] * 99 + [60]), "high": alike([1.1] * 100)}
    assert Contest(lambda name, _: losses[name], 1).winner(["low", "high"], 1) == "low"
    assert Contest(lambda name, _: losses[name], 1, caution=0).winner(["low", "high"], 1) == "high"


def test_a_clear_verdict_takes_one_fold_and_the_last_candidate_is_always_tried():
    calls = []

    def losses(rank, fold):
        calls.append((rank, fold))
        return alike([[2, 3, 4, 5, 1][rank]] * 10)

    assert Contest(losses, 5).climb(range(5), patience=2) == 4
    assert calls == [(0, 0), (1, 0), (2, 0), (4, 0)]


def test_heavy_tails_get_more_folds():
    assert [count_folds(n, k) for n, k in [(400, 3), (10**5, 3), (10**5, 31)]] == [0, 1, 3]


@pytest.mark.parametrize("seed", [0, 1, 42])
def test_our_folds_are_not_the_cells_that_a_user_hid(seed):
    hidden = np.random.default_rng(seed).random(5000) < 0.2
    assert hidden[fixed_generator().random(5000) < 0.1].mean() < 0.3
