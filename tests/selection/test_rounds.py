"""The search's rounds reach the best model, where each trial's loss is set by a formula."""

import numpy as np
import pytest

from sktucker import BayesianTucker
from sktucker._selection import search
from sktucker._selection.loss import Loss
from sktucker._selection.trials import Trial, Trials
from sktucker._tensor.dimensions import limited
from sktucker.model_selection import suggest_model

X = np.random.default_rng(0).normal(size=(14, 8, 3))
LARGE = np.random.default_rng(0).normal(size=(100, 100, 4))


@pytest.fixture
def suggested(monkeypatch):
    def suggest(loss_of, relative_error=0.0, array=X, supported_of=lambda rank: rank):
        def run(trials, likelihood, spec, prior, rank, earlier):
            # The standard error of the mean of these four is the relative error.
            spread = 1 + 2 * relative_error * np.array([-1, -1, 1, 1])
            values = loss_of(likelihood.variable_mode, spec, rank) * spread
            loss = Loss(values, np.zeros(4, int), np.ones(4))
            return Trial(loss, 0.0, supported_of(rank), [None])

        monkeypatch.setattr(Trials, "run", run)
        monkeypatch.setattr(Trials, "noise_test", lambda trials: None)
        return suggest_model(array, random_state=0)

    return suggest


def test_likelihoods_are_compared_with_the_serial_noise_that_won(suggested):
    def loss_of(variable_mode, spec, rank):
        if spec.serial_mode == 1:
            return 0.5 if variable_mode == 2 else 0.9
        return 3.0 if variable_mode == 2 else 1.0

    model = suggested(loss_of)
    assert (model.serial_mode, model.get_params().get("variable_mode")) == (1, 2)


@pytest.mark.parametrize(
    ("with_pair", "relative_error", "is_tried_again"),
    [(0.5, 0.0, True), (0.95, 0.0, False), (0.95, 0.3, True)],
)
def test_a_loser_is_tried_again_if_it_lost_by_less_than_the_gain_since_or_a_standard_error(
    suggested, with_pair, relative_error, is_tried_again
):
    def loss_of(variable_mode, spec, rank):
        has_pair = (0, 1) in (spec.effects or ())
        if spec.noise_modes or variable_mode == 1:
            return 3.0
        if variable_mode == 2:
            return 0.8 * with_pair if has_pair else 1.2
        return with_pair if has_pair else 1.0

    model = suggested(loss_of, relative_error)
    assert (0, 1) in model.effects
    assert (model.get_params().get("variable_mode") == 2) == is_tried_again


def test_a_normal_model_that_needs_two_modes_of_noise_scales_can_win(suggested):
    def loss_of(variable_mode, spec, rank):
        if variable_mode == 1:
            return 1.0
        return {(2,): 1.5, (0, 2): 0.7}.get(tuple(sorted(spec.noise_modes)), 2.0)

    model = suggested(loss_of)
    assert (type(model), sorted(model.noise_modes)) == (BayesianTucker, [0, 2])


def test_the_normal_model_wins_a_tie_between_the_two_ways_to_treat_units(suggested):
    def loss_of(variable_mode, spec, rank):
        return 0.999 if variable_mode == 2 else 1.0 if list(spec.noise_modes) == [2] else 2.0

    assert suggested(loss_of, array=X * [1, 30, 900]).get_params().get("noise_modes") == [2]


def test_many_variables_need_save_no_more_than_a_few(suggested):
    def loss_of(variable_mode, spec, rank):
        return 0.985 if variable_mode == 1 else 1.0

    assert suggested(loss_of, array=LARGE).get_params().get("variable_mode") == 1


@pytest.mark.parametrize(("best_size", "saving"), [(24, 0.003), (48, 0.003), (12, 0.0)])
def test_the_rank_rises_for_any_saving_and_stops_when_there_is_none(suggested, best_size, saving):
    def loss_of(variable_mode, spec, rank):
        return 2.0 if max(rank) < 12 else 1 - saving * np.log2(min(max(rank), best_size))

    model = suggested(loss_of, array=LARGE, supported_of=lambda rank: limited(rank, best_size))
    assert model.rank == best_size


@pytest.mark.parametrize(
    ("n_supported", "cost", "best_size"),
    [(40, 0.008, 48), (20, 0.008, 24), (40, 0.012, 12), (10, 0.001, 12), (10, -0.001, 24)],
)
def test_a_higher_rank_may_lose_a_little_if_its_new_components_are_supported(
    suggested, n_supported, cost, best_size
):
    def loss_of(variable_mode, spec, rank):
        return 2.0 if max(rank) < 12 else np.exp(cost * np.log2(max(rank)))

    model = suggested(loss_of, array=LARGE, supported_of=lambda rank: limited(rank, n_supported))
    assert model.rank == best_size


def test_the_rank_does_not_rise_while_half_of_its_components_are_spare(suggested):
    def loss_of(variable_mode, spec, rank):
        return 1 / max(rank)

    assert suggested(loss_of, array=LARGE, supported_of=lambda rank: limited(rank, 12)).rank == 24


@pytest.mark.parametrize(("saving", "best_size"), [(0.004, 48), (0.006, 96)])
def test_a_large_core_must_save_enough_to_pay_for_its_time(suggested, saving, best_size):
    def loss_of(variable_mode, spec, rank):
        return {96: 1 - saving, 48: 1.0}.get(max(rank), 100 / max(rank))

    large = np.random.default_rng(0).normal(size=(96, 96, 14))
    # The cores have 32,256 and 129,024 entries.
    assert suggested(loss_of, array=large).rank == best_size


def test_more_components_can_take_the_place_of_a_pair_of_modes_effect(suggested):
    def loss_of(variable_mode, spec, rank):
        if (0, 2) in (spec.effects or ()):
            return 1.0 if max(rank) >= 12 else 2.0
        return 0.7 if max(rank) >= 24 else 3.0

    model = suggested(loss_of, array=LARGE, supported_of=lambda rank: limited(rank, 20))
    assert (model.rank, model.effects) == (24, "main")


def test_an_effect_of_the_other_modes_can_take_the_place_of_serial_noise(suggested):
    def loss_of(variable_mode, spec, rank):
        if spec.serial_mode == 2:
            return 0.5
        return 0.4 if (0, 1) in (spec.effects or ()) else 1.0

    model = suggested(loss_of)
    assert (model.serial_mode, model.effects[-1]) == (None, (0, 1))


def test_that_effect_can_also_uncover_serial_noise_along_one_of_its_own_modes(suggested):
    def loss_of(variable_mode, spec, rank):
        if (0, 1) in (spec.effects or ()):
            return 0.3 if spec.serial_mode == 1 else 0.5
        return 0.5 if spec.serial_mode == 2 else 1.0

    model = suggested(loss_of)
    assert (model.serial_mode, model.effects[-1]) == (1, (0, 1))


def test_on_a_part_the_rank_stops_at_the_first_rung_that_fills_it(suggested, monkeypatch):
    monkeypatch.setattr(search, "SMALL_PART", 1500)
    monkeypatch.setattr(search._Search, "climb_on", lambda self, trials: None)
    # The part has under 24 slices in each mode.
    assert suggested(lambda variable_mode, spec, rank: 1 / max(rank), array=LARGE).rank == 24
