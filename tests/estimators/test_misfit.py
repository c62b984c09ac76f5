"""Gross misfits warn, and the argument that each warning names ends it."""

import re
from contextlib import nullcontext

import numpy as np
import pytest
import xarray as xr
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline

from sktucker import BayesianTucker, MisfitWarning, ScaleFreeTucker
from sktucker._data.layout import Training
from sktucker._data.reading import read_array
from sktucker._estimators.likelihoods.noiseless import repeated_variable_warnings
from sktucker.datasets import make_tucker
from tests.estimators.troubles import CLEAN, MEAN, NOISE, RANK, TROUBLES, hide, short_panel

pytestmark = pytest.mark.filterwarnings("error::sktucker.MisfitWarning")


def named(X):
    return xr.DataArray(hide(X), dims=["who", "when", "what"])


def short(estimator=BayesianTucker, rank=RANK, **options):
    return estimator(rank, n_draws=40, n_warmup=40, n_chains=1, random_state=0, **options)


@pytest.mark.parametrize(
    ("trouble", "estimator", "message", "cure"),
    [
        ("units", BayesianTucker, r"mode 2 ..what.*noise_modes=\['what'\]", {"noise_modes": [2]}),
        ("noisy samples", BayesianTucker, r"noise_modes=\['who'\]", {"noise_modes": [0]}),
        ("serial", BayesianTucker, "serial along mode 1.*serial_mode='when'", {"serial_mode": 1}),
        ("serial", ScaleFreeTucker, "serial_mode='when'", {"serial_mode": 1}),
    ],
)
def test_a_gross_misfit_names_the_mode_and_the_cure(trouble, estimator, message, cure):
    with pytest.warns(MisfitWarning, match=message):
        short(estimator).fit(named(TROUBLES[trouble]))
    short(estimator, **cure).fit(named(TROUBLES[trouble]))


@pytest.mark.parametrize("sampler", ["gibbs", "rowwise"])
@pytest.mark.parametrize(
    ("estimator", "options", "cure"),
    [
        (BayesianTucker, {"noise_modes": [2], "effects": "main"}, {"noise_modes": None}),
        (BayesianTucker, {"noise_modes": [2]}, {"noise_modes": None}),
        (ScaleFreeTucker, {}, {"variable_mode": None}),
    ],
)
def test_a_variable_seen_once_is_named_and_the_cure_gives_its_intervals_a_width(
    estimator, options, cure, sampler
):
    X = xr.DataArray(CLEAN.copy(), dims=["who", "when", "what"])
    X[1:, :, 2] = X[0, 1:, 2] = np.nan
    with pytest.warns(MisfitWarning, match=f"entry 2 .*what.*one observed.*{next(iter(cure))}"):
        short(estimator, sampler=sampler, **options).fit(X)
    low, high = short(estimator, sampler=sampler, **options | cure).fit(X).predictive_interval(0.9)
    assert ((low < CLEAN) & (high > CLEAN))[..., 2].mean() > 0.6


def with_variables(**more):
    X = np.dstack([CLEAN, *(np.broadcast_to(own, CLEAN.shape[:2]) for own in more.values())])
    return named(X).assign_coords(what=[*map(str, range(CLEAN.shape[2])), *more])


@pytest.mark.parametrize("sampler", ["gibbs", "rowwise"])
@pytest.mark.parametrize("options", [{"estimator": ScaleFreeTucker}, {"noise_modes": [2]}])
def test_variables_that_only_repeat_along_a_mode_are_named(options, sampler):
    X = with_variables(area=NOISE[:, :1, 0], coast=NOISE[:, :1, 1] > 0, prices=NOISE[0, :, 2])
    message = 'repeat along .*who.* in "prices", and along .*when.* in "area" and "coast"'
    with pytest.warns(MisfitWarning) as caught:
        short(sampler=sampler, **options).fit(X)
    assert any(re.search(message, str(own.message)) for own in caught)


def test_variables_that_seldom_change_or_are_rare_do_not_count_as_repeated():
    law = np.arange(30) > 10 + 5 * NOISE[:, :1, 0]
    rare = np.zeros((40, 30))
    rare[0] = np.where(np.arange(30) < 2, 1, np.nan)
    data = Training.of(read_array(with_variables(law=law, rare=rare)), None).storage()
    assert not repeated_variable_warnings(data, 2)


@pytest.mark.parametrize("estimator", [BayesianTucker, ScaleFreeTucker])
def test_a_variable_that_is_seen_to_be_constant_does_not_warn(estimator):
    X = hide(np.concatenate([CLEAN, np.ones((40, 30, 1))], axis=2))
    options = {"noise_modes": [2], "effects": "main"} if estimator is BayesianTucker else {}
    assert np.allclose(short(estimator, **options).fit(X).reconstruct()[..., -1], 1, atol=1e-3)


def test_a_short_mode_is_called_serial_only_if_its_name_says_time():
    X = short_panel(3)
    short().fit(X)
    with pytest.warns(MisfitWarning, match="serial_mode='wave'"):
        short().fit(xr.DataArray(X, dims=["who", "wave", "what"]))


def test_a_warning_from_within_a_search_points_at_the_users_line():
    with pytest.warns(MisfitWarning, match="serial") as caught:
        cross_val_score(make_pipeline(short()), TROUBLES["serial"], cv=2)
    assert {own.filename for own in caught} == {__file__}


def test_units_warn_even_if_the_rank_has_swallowed_their_noise():
    with pytest.warns(MisfitWarning, match=r"noise_modes=\[2\]"):
        short(rank=(36, 30, 4)).fit(TROUBLES["one large unit"])


def test_a_second_noise_mode_is_added_to_the_first():
    with pytest.warns(MisfitWarning, match=r"noise_modes=\[2, 0\]"):
        short(noise_modes=[2]).fit(TROUBLES["noisy samples"] * np.logspace(0, 2, 8))


def test_mostly_tied_data_are_sent_to_the_rank_likelihood():
    with pytest.warns(MisfitWarning, match=r"mostly tied: about 9\d% .* are 0.*ScaleFreeTucker"):
        short().fit(TROUBLES["zeros"])
    short(ScaleFreeTucker).fit(TROUBLES["zeros"])


@pytest.mark.parametrize("rank", [RANK, "auto"])
def test_gross_outliers_are_sent_to_the_rank_likelihood(rank):
    with pytest.warns(MisfitWarning, match=r"gross outliers.* 5% of the cells.*ScaleFreeTucker"):
        short(rank=rank).fit(TROUBLES["outliers"])
    short(ScaleFreeTucker).fit(TROUBLES["outliers"])


@pytest.mark.parametrize(
    ("name", "labels", "is_time"),
    [
        ("when", [f"week {n}" for n in range(30)], True),
        ("when", np.arange(30), True),
        ("when", [f"shop {n}" for n in range(30)], False),
        ("when", [chr(200 + n) for n in range(30)], False),
        ("patient", np.arange(30), False),
    ],
)
def test_names_are_not_taken_for_times(name, labels, is_time):
    X = named(TROUBLES["serial"]).assign_coords(when=labels).rename(when=name)
    with pytest.warns(MisfitWarning, match="serial") if is_time else nullcontext():
        short().fit(X)


def test_labels_that_are_out_of_order_are_not_taken_for_times():
    short().fit(named(TROUBLES["serial"]).assign_coords(when=np.arange(30) * 7 % 30))


@pytest.mark.parametrize(
    "X",
    [
        MEAN + NOISE * np.linspace(1, 2, 8),
        MEAN + np.random.default_rng(0).standard_t(4, MEAN.shape),
        CLEAN.round(),
        MEAN * (np.arange(40) < 10)[:, None, None],
    ],
    ids=["noise that differs twofold", "heavy tails", "rounding", "exact, and mostly zero"],
)
def test_mild_misfits_are_silent(X):
    short().fit(X)


@pytest.mark.parametrize("signal_sd", [0.3, 3, 1e4])
@pytest.mark.parametrize(
    ("shape", "rank"), [((20, 6, 5), 2), ((8, 5, 4), 2), ((200, 5), 1), ((10, 8, 6, 5), 2)], ids=str
)
def test_data_that_follow_the_model_are_silent(shape, rank, signal_sd):
    X = make_tucker(shape, rank, signal_sd=signal_sd, random_state=0)[0]
    for data in X, np.where(np.arange(X.size).reshape(shape) % 7 < 2, np.nan, X):
        for model in short(rank=rank), short(rank=10**3), short(ScaleFreeTucker, rank):
            model.fit(data)
