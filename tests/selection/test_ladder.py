import numpy as np
import pytest
from scipy.stats import norm

from sktucker._selection.ladder import climb, rungs, trimmed
from sktucker._selection.loss import Loss, pinball_losses

RUNGS = rungs((48, 48, 5), stride=2)


def test_rungs_double_within_each_modes_top():
    assert RUNGS == [(1, 1, 1), (3, 3, 3), (6, 6, 5), (12, 12, 5), (24, 24, 5), (48, 48, 5)]
    assert rungs((50, 51, 51), stride=2)[-1] == (48, 48, 48)


@pytest.mark.parametrize("best", range(6))
def test_a_climb_goes_up_or_down_to_the_best_rung(best):
    def pays(lower, higher):
        return abs(RUNGS.index(higher) - best) < abs(RUNGS.index(lower) - best)

    assert climb(RUNGS, RUNGS[3], pays) == RUNGS[best]


@pytest.mark.parametrize(("patience", "end"), [(1, 0), (2, 2)])
def test_patience_carries_a_climb_past_a_bad_rung(patience, end):
    losses = dict(zip(RUNGS, [2, 3, 1, 4, 5, 0], strict=True))
    found = climb(RUNGS, RUNGS[0], lambda low, high: losses[high] < losses[low], patience)
    assert found == RUNGS[end]


@pytest.mark.parametrize("patience", [1, 2])
def test_a_climb_goes_on_down_while_the_loss_falls(patience):
    losses = dict(zip(RUNGS, [20, 36, 50, 52, 42, 35], strict=True))
    found = climb(RUNGS, RUNGS[3], lambda low, high: losses[high] < losses[low], patience)
    assert found == RUNGS[0]


@pytest.mark.parametrize("truth", [(4, 3, 2), (11, 7, 12), (1, 1, 1)])
def test_trimming_finds_each_modes_own_rank(truth):
    def pays(lower, higher):
        return np.minimum(higher, truth).sum() > np.minimum(lower, truth).sum()

    assert trimmed((12, 12, 12), pays) == truth


def test_the_pinball_loss_is_least_for_the_true_distribution_and_is_half_the_crps():
    values = norm.ppf(np.linspace(0, 1, 2002)[1:-1])

    def loss(mean, sd):
        return pinball_losses(values, lambda score: mean + sd * score).mean()

    assert loss(0, 1) == pytest.approx(0.5 / np.sqrt(np.pi), rel=0.01)
    assert loss(0, 1) < min(loss(0.1, 1), loss(0, 0.9), loss(0, 1.1))


def test_each_variable_weighs_alike_whatever_its_units():
    variables = np.array([0, 0, 1, 1])
    old, new = (Loss(np.array([1e6, 1e6, own, own]), variables, np.ones(4)) for own in (2, 1))
    assert new.gain_over(old)[0] == 0.25
    assert new.mean == pytest.approx(1e3)


def test_a_gain_that_rests_on_one_cell_is_within_its_error():
    low, high = (
        Loss(np.array(own), np.zeros(100, int), np.ones(100))
        for own in ([1] * 99 + [60], [1.1] * 100)
    )
    gain, error = high.gain_over(low)
    assert 0 < gain < error
