import numpy as np
import pytest

from sktucker import BayesianTucker, ScaleFreeTucker
from sktucker._data.layout import Training
from sktucker._data.reading import read_array
from sktucker._estimators.specification import Specification
from sktucker._selection.trials import Trials
from sktucker._tensor.spreads import listed_spreads, slice_spreads
from sktucker.datasets import make_tucker
from tests.estimators.troubles import CLEAN, RANK, TROUBLES, hide


def stored(X):
    return Training.of(read_array(X), None).storage()


def trials_on(X):
    return Trials(stored(X), X.size, np.random.default_rng(0), None)


def runner_on(X):
    trials, layout = trials_on(X), Training.of(read_array(X), None).layout

    def run(model, earlier=None):
        spec = Specification.read(model.get_params(), layout, {})
        return trials.run(model._likelihood(layout), spec, model.prior, RANK, earlier)

    return run


def test_a_constant_variable_does_not_spoil_a_trial_of_units_that_follows_another():
    run = runner_on(hide(np.dstack([CLEAN, np.ones(CLEAN.shape[:2])])))
    plain = run(BayesianTucker(effects="main"))
    assert run(BayesianTucker(effects="main", noise_modes=[2]), plain).loss.mean < plain.loss.mean


@pytest.mark.parametrize("serial_mode", [None, 2])
def test_a_trial_of_a_large_effect_does_as_well_after_a_model_without_it(serial_mode):
    rng = np.random.default_rng(0)
    run = runner_on(CLEAN[..., :4] + 1000 * rng.normal(size=(*CLEAN.shape[:2], 1)))
    model, earlier = BayesianTucker(effects=[(0, 1)]), run(BayesianTucker(serial_mode=serial_mode))
    warm, fresh = (np.median(run(model, own).loss.values) for own in (earlier, None))
    assert warm < 1.1 * fresh


def test_a_trial_of_precise_levels_gains_by_running_on_while_its_latent_scale_grows(monkeypatch):
    latent = make_tucker((48, 40, 12), 2, signal_sd=200, random_state=0)[0]
    run = runner_on(np.digitize(latent, np.quantile(latent, [0.2, 0.4, 0.6, 0.8])))
    model = ScaleFreeTucker(effects="main", variable_mode=None)
    settled = run(model).loss.mean
    monkeypatch.setattr("sktucker._selection.trials._MOST_RUNS", 1)
    assert settled < 0.9 * run(model).loss.mean


def test_a_variable_that_seldom_varies_adds_little_to_the_error_of_the_loss():
    uniform = np.random.default_rng(0).random(CLEAN.shape[:2])
    arrays = (np.dstack([TROUBLES["units"], own]) for own in (uniform, uniform < 0.01))
    usual, rare = (runner_on(X)(ScaleFreeTucker(effects="main")).loss for X in arrays)
    assert rare.relative_error < 1.2 * usual.relative_error


@pytest.mark.parametrize("estimator", [BayesianTucker, ScaleFreeTucker])
def test_a_trial_on_the_observed_cells_ignores_the_end_of_one_on_every_cell(estimator):
    X = hide(CLEAN, 0.85)
    run = runner_on(X)
    serial = run(estimator(serial_mode=1))
    assert serial.ends[0] is not None
    assert run(estimator(), serial).loss.mean == run(estimator()).loss.mean


@pytest.mark.parametrize("share", [0, 0.5, 0.9])
def test_units_are_seen_however_much_is_missing(share):
    assert trials_on(hide(TROUBLES["units"], share)).uneven_mode == 2
    assert trials_on(hide(CLEAN, share)).uneven_mode is None


@pytest.mark.parametrize("mode", [0, 1, 2])
def test_the_spreads_of_listed_cells_are_those_of_the_dense_array(mode):
    X = TROUBLES["units"].copy()
    np.moveaxis(X, mode, 0)[0], np.moveaxis(X, mode, 0)[1] = 0.1, np.nan
    X = hide(X)
    spreads = listed_spreads(stored(X).observed().array, mode)
    assert spreads.shape == slice_spreads(X, mode).shape
    assert np.allclose(spreads, slice_spreads(X, mode))
    assert not spreads.ravel()[:2].any()
