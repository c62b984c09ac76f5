"""`suggest_model` asks for what an array needs, and for nothing more."""

import numpy as np
import pandas as pd
import pytest
import sparse
import xarray as xr
from scipy.signal import lfilter
from sklearn.exceptions import NotFittedError

from sktucker import BayesianTucker, ScaleFreeTucker
from sktucker._selection import search
from sktucker._tensor import rank as limits
from sktucker.datasets import make_tucker
from sktucker.model_selection import compare_models, suggest_model
from tests.estimators.troubles import CLEAN, MEAN, RANK, TROUBLES, hide, short_panel

SMALL = make_tucker((14, 8, 3), 2, signal_sd=2, random_state=0)[0]


def chosen(X, seed=0):
    model = suggest_model(X, random_state=seed)
    defaults = type(model)(random_state=seed).get_params()
    ignored = "rank", "n_draws", "target_ess"
    changed = {k: v for k, v in model.get_params().items() if v != defaults[k] and k not in ignored}
    return type(model), changed


@pytest.mark.slow
@pytest.mark.parametrize(
    ("X", "estimator", "arguments"),
    [
        (TROUBLES["units"], BayesianTucker, {"noise_modes": [2]}),
        (TROUBLES["noisy samples"], BayesianTucker, {"noise_modes": [0]}),
        (TROUBLES["serial"], BayesianTucker, {"serial_mode": 1}),
    ],
    ids=["units", "noisy samples", "serial"],
)
def test_each_trouble_gets_its_own_cure(X, estimator, arguments):
    assert chosen(hide(X)) == (estimator, arguments)


@pytest.mark.slow
@pytest.mark.parametrize("trouble", ["zeros", "outliers", "skew"])
def test_ties_outliers_and_skew_get_the_rank_likelihood(trouble):
    assert chosen(hide(TROUBLES[trouble]))[0] is ScaleFreeTucker


@pytest.mark.slow
def test_a_clean_array_gets_the_papers_model_and_its_rank_is_found():
    model = suggest_model(CLEAN, random_state=0)
    assert repr(model) == "BayesianTucker(n_draws='auto', random_state=0, target_ess=100)"
    assert model.fit(CLEAN).effective_rank_ == RANK


@pytest.mark.slow
def test_a_mixed_survey_gets_a_transformation_for_each_question():
    X = make_tucker((120, 6, 4), 2, signal_sd=1.5, random_state=0)[0]
    X = np.stack([X[..., 0] > 0, X[..., 1].round().clip(-2, 2), np.exp(X[..., 2]), X[..., 3]], -1)
    model = suggest_model(hide(X), random_state=0)
    assert (type(model), model.variable_mode) == (ScaleFreeTucker, 2)


@pytest.mark.slow
def test_an_effect_of_a_pair_of_modes_is_found():
    X = CLEAN + 2 * np.random.default_rng(0).normal(size=(40, 30, 1))
    assert (0, 1) in chosen(X)[1]["effects"]


@pytest.mark.slow
def test_serial_noise_is_found_beneath_an_effect_that_spans_its_mode():
    rng = np.random.default_rng(0)
    noise = lfilter([0.6], [1, -0.8], rng.normal(size=(40, 50, 10)), axis=1)[:, 30:]
    mean = make_tucker(noise.shape, 2, signal_sd=2, random_state=0)[1]
    X = mean + 4 * rng.normal(size=(40, 20, 1)) + noise
    assert suggest_model(hide(X), random_state=0).serial_mode == 1


@pytest.mark.slow
def test_a_small_panel_is_filled_as_well_as_by_interpolation():
    rng = np.random.default_rng(1)
    series = lfilter([0.4], [1, -0.9], rng.normal(size=(20, 90, 3)), axis=1)[:, 54:]
    truth = (series + rng.normal(10, 2, (20, 1, 3))) * [1, 10, 100]
    months = {"month": pd.date_range("2019", periods=36, freq="MS")}
    X = xr.DataArray(hide(truth), months, ["shop", "month", "measure"])
    model, lines = suggest_model(X, random_state=0), X.interpolate_na("month").to_numpy()
    assert model.serial_mode == "month"
    scored = X.isnull().to_numpy() & ~np.isnan(lines)
    ours, theirs = (
        np.std(((own - truth) / [1, 10, 100])[scored])
        for own in (model.fit(X).reconstruct(), lines)
    )
    assert ours < 1.05 * theirs


@pytest.mark.slow
@pytest.mark.parametrize("n_times", [2, 4])
def test_a_panel_of_a_few_times_gets_serial_noise(n_times):
    assert suggest_model(hide(short_panel(n_times)), random_state=0).serial_mode == 1


@pytest.mark.slow
def test_a_short_mode_that_is_seen_at_one_slice_is_not_tried_as_time():
    X = short_panel(3)
    X[:, 1:] = np.nan
    assert 1 not in {own.serial_mode for own in compare_models(X, random_state=0)["estimator"]}


@pytest.mark.slow
def test_the_empty_last_year_of_a_short_panel_is_forecast():
    truth = short_panel(3)
    X = xr.DataArray(truth.copy(), {"year": [2020, 2021, 2022]}, ["firm", "year", "measure"])
    X[:, 2] = np.nan
    model = suggest_model(X, random_state=0)
    assert model.serial_mode == "year"
    forecast = model.fit(X).reconstruct()[:, 2]
    assert np.std(forecast - truth[:, 2]) < 1.2 * np.std(truth[:, 1] - truth[:, 2])


@pytest.mark.slow
def test_an_array_of_under_a_hundred_cells_is_searched():
    truth = (make_tucker((6, 6, 3), 1, signal_sd=3, random_state=0)[0] + 10) * [1, 100, 10_000]
    X = hide(truth)
    errors = (suggest_model(X, random_state=0).fit(X).reconstruct() - truth) / [1, 100, 10_000]
    # The noise has an sd of 1.
    assert np.sqrt(np.mean(errors[np.isnan(X)] ** 2)) < 3


@pytest.mark.slow
def test_the_table_is_sorted_and_its_first_row_is_the_suggestion(capsys):
    X = SMALL * [1, 30, 900]
    X.flags.writeable = False
    table = compare_models(X, random_state=1, verbose=True)
    assert "likelihood" in capsys.readouterr().err
    assert list(pd.DataFrame(table)) == ["estimator", "loss", "loss_std", "fit_time"]
    assert (np.diff(table["loss"]) >= 0).all()
    assert (table["loss_std"] > 0).all()
    assert len(set(map(repr, table["estimator"]))) == len(table["loss"]) > 8
    assert set(map(type, table["estimator"])) == {BayesianTucker, ScaleFreeTucker}
    model = suggest_model(X, random_state=1)
    assert model.get_params() == table["estimator"][0].get_params()
    with pytest.raises(NotFittedError):
        model.reconstruct()
    assert np.array_equal(compare_models(X, random_state=1, n_jobs=2)["loss"], table["loss"])


@pytest.mark.slow
def test_an_empty_time_is_bridged():
    X = TROUBLES["serial"][:12].copy()
    X[:, 7] = np.nan
    assert {own.serial_mode for own in compare_models(X, random_state=0)["estimator"]} == {1}


@pytest.mark.slow
def test_samples_that_drift_are_tried_as_times_and_samples_sorted_by_class_are_not():
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(60, 4, 3))
    classes = np.repeat(rng.normal(0, 20, (10, 4, 3)), 6, axis=0) + noise
    assert suggest_model(noise.cumsum(axis=0), random_state=0).serial_mode == 0
    assert all(own.serial_mode != 0 for own in compare_models(classes)["estimator"])


@pytest.mark.parametrize("empty", [{"shop": "Graz"}, {"sample": 3}])
@pytest.mark.slow
def test_an_empty_name_or_sample_is_not_taken_for_time(empty):
    towns = ["Oslo", "Bern", "Lyon", "Graz", "Riga", "Cork", "Pisa", "Gent"]
    X = xr.DataArray(SMALL.copy(), {"shop": towns}, ["sample", "shop", "measure"])
    X.loc[empty] = np.nan
    model = suggest_model(X, random_state=0)
    assert model.serial_mode not in empty
    with pytest.warns(UserWarning, match="wholly missing"):
        assert np.isfinite(model.fit(X).reconstruct()).all()


@pytest.mark.slow
def test_the_rank_may_pass_the_cap_of_an_automatic_one(monkeypatch):
    X = make_tucker((30, 30, 8), (10, 10, 4), signal_sd=10, random_state=0)[0]
    monkeypatch.setattr(limits, "MAX_AUTO_RANK", 6)
    assert suggest_model(X, random_state=0).rank == 12


@pytest.mark.slow
def test_terms_are_tried_on_a_part_and_the_rank_climbs_on_the_whole(monkeypatch):
    monkeypatch.setattr(search, "SMALL_PART", 1500)
    mean = make_tucker((60, 50, 4), (18, 18, 4), signal_sd=3, random_state=0)[1]
    X = (mean + np.random.default_rng(0).normal(size=mean.shape)) * np.logspace(0, 3, 4)
    table = compare_models(X, random_state=0)
    assert table["estimator"][0].rank == 24
    # The likelihood that nearly won on the part is tried again at that rank.
    kinds = {type(own) for own in table["estimator"] if own.rank == 24}
    assert kinds == {BayesianTucker, ScaleFreeTucker}
    assert (np.diff(table["loss"]) >= 0).all()


@pytest.mark.slow
def test_the_other_likelihood_is_tried_on_the_whole_however_far_behind_it_was(monkeypatch):
    monkeypatch.setattr(search, "SMALL_PART", 1500)
    X = np.exp(make_tucker((60, 50, 4), (18, 18, 4), signal_sd=3, random_state=0)[0] / 1.5)
    best, *others = compare_models(X, random_state=0)["estimator"]
    assert (type(best), best.rank) == (ScaleFreeTucker, 24)
    assert BayesianTucker in {type(own) for own in others if own.rank == 24}


@pytest.mark.slow
def test_the_whole_is_tried_if_a_part_needs_over_half_of_its_components(monkeypatch):
    monkeypatch.setattr(search, "SMALL_PART", 8000)
    monkeypatch.setattr(search._Search, "_climb", lambda *arguments: None)
    climbs = []
    monkeypatch.setattr(search._Search, "climb_on", lambda _, trials: climbs.append(trials.shape))
    X = make_tucker((60, 50, 4), (8, 8, 4), signal_sd=10, random_state=0)[0]
    assert suggest_model(X * np.logspace(0, 3, 4), random_state=0).rank == 12
    assert climbs == [X.shape]


@pytest.mark.slow
def test_a_long_mode_may_have_over_a_hundred_components():
    X = make_tucker((400, 20, 15), (150, 20, 15), signal_sd=10, random_state=0)[0]
    assert suggest_model(X, random_state=0).rank == 192


def test_the_largest_entries_of_a_rank_give_way_to_its_limits():
    assert limits.bounded((70, 70, 70)) == (32, 32, 32)
    assert limits.bounded((70, 70, 70), most=192, largest_core=2**18) == (64, 64, 64)
    assert limits.bounded((400, 32, 32), most=192, largest_core=2**18) == (192, 32, 32)


def test_a_sparse_array_too_large_to_be_dense_is_read_from_its_cells():
    rng = np.random.default_rng(0)
    events = sparse.COO(rng.integers(3000, size=(3, 500)), 1.0, shape=(3000,) * 3)
    assert chosen(events) == (ScaleFreeTucker, {"variable_mode": None})


@pytest.mark.slow
@pytest.mark.parametrize("n_constant", [1, 3])
def test_constant_variables_do_not_stop_the_search(n_constant):
    X = SMALL.copy()
    X[..., :n_constant] = np.arange(1, n_constant + 1)
    table = compare_models(X, random_state=0)
    assert np.isfinite(table["loss"]).all()
    assert np.abs(table["estimator"][0].fit(X).reconstruct()[..., 0] - 1).mean() < 0.3


def test_a_constant_array_with_an_empty_sample_gets_the_normal_model():
    X = np.full((8, 6), 3.0)
    X[0] = np.nan
    assert type(suggest_model(X)) is BayesianTucker


def test_an_array_too_small_for_trials_has_one_row_and_no_loss():
    table = compare_models(MEAN[:3, :3, :3])
    assert len(table["estimator"]) == 1
    assert np.isnan(table["loss"]).all()


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(2, 2), (5, 1, 3), (1, 300), (300, 1), (6, 5, 4, 3)], ids=str)
def test_a_small_or_thin_array_gets_a_model_that_fits_it(shape):
    X = np.random.default_rng(0).normal(3, 1, shape)
    model = suggest_model(X, random_state=0).set_params(n_draws=5, n_warmup=5)
    assert np.isfinite(model.fit(X).reconstruct()).all()


@pytest.mark.parametrize(
    ("X", "message"),
    [
        (np.ones(5), "2 or more modes"),
        (np.full((30, 30), np.nan), "Every cell"),
        (np.zeros((30, 30)), "is zero"),
        (np.zeros((3, 3)), "is zero"),
        (np.full((30, 30), np.inf), "infinity"),
    ],
)
def test_bad_input_is_refused_as_a_fit_would_refuse_it(X, message):
    with pytest.raises(ValueError, match=message):
        suggest_model(X)


@pytest.mark.parametrize("argument", [{"n_jobs": 0}, {"verbose": "yes"}])
def test_a_bad_argument_is_named(argument):
    with pytest.raises((TypeError, ValueError), match=next(iter(argument))):
        compare_models(SMALL, **argument)


@pytest.mark.slow
def test_a_needless_term_seldom_wins_by_monte_carlo_error_on_a_small_array():
    n_needless = 0
    for seed in range(10):
        X = make_tucker((20, 8, 3), 2, signal_sd=1, random_state=seed)[0] * [1, 30, 900]
        arguments = suggest_model(X, random_state=seed).get_params()
        n_needless += arguments.get("noise_modes") != [2]
        n_needless += sum(arguments[name] is not None for name in ("effects", "serial_mode"))
    assert n_needless <= 3
