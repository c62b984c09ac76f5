"""The terms' arguments and covariates: every form reads alike, and each fault is named."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from sklearn import config_context

from sktucker import BayesianTucker, HOOITucker, ScaleFreeTucker
from tests.estimators.panel import make_panel

PANEL = make_panel()
X, AGE, DOSE = PANEL.X[:8, :6], PANEL.covariates["age"][:8], PANEL.covariates["dose"][:8, :6]
SHORT = {"rank": 1, "n_draws": 4, "n_warmup": 0, "n_chains": 1, "random_state": 0}


def fit(covariates, data=X, **options):
    return BayesianTucker(**SHORT | {"effects": [2]} | options).fit(data, covariates=covariates)


FORMS = {
    "a table": lambda: pd.DataFrame({"age": AGE.values}),
    "a table by label": lambda: PANEL.covariates["age"].to_dataframe()[::-1],
    "a split table": lambda: pd.DataFrame({"age": AGE.values}, np.arange(8) * 3),
    "polars": lambda: pl.DataFrame({"age": AGE.values}),
    "a series": lambda: AGE.to_series()[::-1],
    "a dict of series": lambda: {"age": AGE.to_series()[::-1]},
    "a dict of arrays": lambda: {"age": AGE.values[:, None, None]},
    "a larger Dataset": lambda: PANEL.covariates[["age"]].isel(unit=slice(None, None, -1)),
    "a DataArray": lambda: AGE.broadcast_like(X).T,
    "a stacked DataArray": lambda: AGE.expand_dims(name=["age"]),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_fit(form):
    unnamed, model = fit(AGE.values.reshape(8, 1, 1, 1)), fit(FORMS[form]())
    assert model.coef_ == {"age": unnamed.coef_["x0"]}
    assert type(model.coef_["age"]) is float
    scores = unnamed.transform(X, covariates=AGE.values.reshape(8, 1, 1, 1))
    assert_allclose(model.transform(X, covariates=FORMS[form]()), scores)


def test_covariates_come_in_the_order_that_the_samples_do():
    model, turn = fit({"dose": DOSE}), lambda a: a[:, :, ::-1].transpose("item", "unit", "time")
    right = model.transform(X, covariates={"dose": DOSE})
    assert_allclose(model.transform(turn(X), covariates={"dose": turn(DOSE).values}), right)
    assert_allclose(model.transform(X.values, covariates={"dose": turn(DOSE)}), right)


def test_covariates_fold_as_the_rows_do():
    rows, right = X.values.reshape(8, -1), fit({"dose": DOSE.values}, X.values).coef_
    for dose in DOSE.values, DOSE.values.reshape(8, -1):
        assert fit({"dose": dose}, rows, sample_shape=(6, 4)).coef_ == right


def test_new_samples_need_only_the_covariates_that_vary_by_sample():
    trend = np.arange(6.0)[:, None] + np.zeros(X.shape)
    model = fit({"age": AGE, "trend": trend})
    both = model.transform(X[:3], covariates={"age": AGE, "trend": trend[:3]})
    assert_allclose(model.transform(X[:3], covariates={"age": AGE}), both)
    for method in model.transform, model.score, model.impute:
        with pytest.raises(ValueError, match=r"covariates \['age'\] vary by sample"):
            method(X)
    with pytest.raises(ValueError, match="unknown covariate 'dose'"):
        model.transform(X, covariates={"age": AGE, "dose": DOSE})


def test_a_covariate_may_be_missing_where_the_data_are():
    covariates, gappy = {"dose": DOSE.where(DOSE < 1)}, X.where(DOSE < 1)
    with pytest.warns(UserWarning, match=r"\['dose'\] are missing.*training average"):
        model = fit(covariates, gappy)
    assert np.isfinite(model.reconstruct()).all()
    with pytest.warns(UserWarning, match="training average"):
        model.impute(gappy, covariates=covariates)


@pytest.mark.parametrize(("routing", "advice"), [(False, "turn on"), (True, "named scorer")])
def test_advice_on_absent_covariates_follows_the_routing(routing, advice):
    model = fit({"age": AGE})
    with config_context(enable_metadata_routing=routing), pytest.raises(ValueError, match=advice):
        model.transform(X)


BY_ITEM = np.arange(4.0)


@pytest.mark.parametrize(
    ("covariates", "options", "message"),
    [
        ({"a": np.ones(8)}, {}, r"'a' has shape \(8,\), which does not broadcast"),
        (np.ones((8, 2)), {}, "one more axis for the covariates"),
        (pd.DataFrame({"a": range(7)}), {}, "7 rows, but X has 8 samples"),
        ({"a": AGE[1:]}, {}, 'does not align with X: it lacks "u0"'),
        ({"a": AGE.rename(unit="who")}, {}, "has the dimension 'who'"),
        (pd.DataFrame({"a": list("stuvwxyz")}), {}, "'a' must hold numbers.*make them the index"),
        ({"a": np.array(list("wxyz"))}, {}, "covariate 'a' must hold numbers"),
        ({"a": DOSE.where(DOSE < 1)}, {}, "'a' is missing at the observed cell"),
        ({"a": DOSE.where(DOSE < 1, np.inf)}, {}, "'a' contains infinity"),
        ({"a": AGE, "b": DOSE, "c": 3 + AGE - DOSE}, {}, "'c' is collinear with 'a', 'b' and the"),
        ({"a": 0.1}, {}, "'a' is collinear with the overall level"),
        ({"a": BY_ITEM}, {"noise_modes": [2]}, "'a' is collinear with the unshrunk effect"),
        ({"a": BY_ITEM + 1}, {"coef_mode": 2}, "for each slice, is collinear with the overall"),
        ({"a": DOSE * BY_ITEM}, {"coef_mode": 2}, 'collinear with zero within "a" of mode 2'),
        (None, {"effects": [1, "time"]}, "'time' is repeated"),
        (None, {"effects": [(1, -2)]}, "repeated mode in the effect"),
        (None, {"effects": [(0, 1, 2)]}, "but not all"),
        (None, {"effects": ["year"]}, "'year', but the dimensions are"),
        (None, {"effects": True}, "effects must be a list of modes"),
        (None, {"noise_modes": ["item", 2]}, "repeated mode in noise_modes"),
        (None, {"serial_mode": 3}, "serial_mode must be a dimension's name or an integer"),
        (None, {"coef_mode": "dose"}, "coef_mode is 'dose'"),
    ],
)
def test_a_fault_is_named_and_leaves_nothing_fitted(covariates, options, message):
    model = BayesianTucker(**SHORT | {"effects": [2]} | options)
    with pytest.raises(ValueError, match=message):
        model.fit(X, covariates=covariates)
    assert vars(model).keys() == model.get_params().keys()


def test_a_covariate_of_the_variables_alone_shows_in_no_order():
    with pytest.raises(ValueError, match="collinear with the variables' levels"):
        ScaleFreeTucker(**SHORT).fit(X, covariates={"a": BY_ITEM})


@pytest.mark.parametrize(
    ("times", "message"),
    [
        ([0, 1, 3, 2, 4, 5], '"2" follows "3"'),
        ([0, 1, 1, 2, 4, 5], '"1" is repeated'),
        (pd.date_range("2024", periods=6)[::-1], '"2024-01-05" follows "2024-01-06"'),
        (list("abcdbe"), '"b" is repeated'),
    ],
)
def test_times_must_increase(times, message):
    with pytest.raises(ValueError, match=f"sorted in increasing order.*{message}"):
        fit(None, X.assign_coords(time=times), serial_mode="time")


def test_only_the_serial_mode_bridges_an_empty_slice():
    gappy = X.where(X["time"] != 2)
    assert fit(None, gappy, serial_mode=1).factors_[1][2].all()
    by_time = {"serial_mode": 1, "noise_modes": [1]}, {"serial_mode": 1, "coef_mode": 1}
    for options in {}, {"serial_mode": 0}, *by_time:
        with pytest.warns(UserWarning, match="wholly missing"):
            assert not fit({"age": AGE}, gappy, **options).factors_[1][2].any()
    with pytest.warns(UserWarning, match="wholly missing"):
        ScaleFreeTucker(**SHORT, serial_mode=1, variable_mode=1).fit(gappy)
    with pytest.raises(ValueError, match="observed at only one"):
        fit(None, X.where(X["time"] == 2), serial_mode=1, noise_modes=[1])


def test_effects_that_leave_nothing_are_named():
    with pytest.raises(ValueError, match="effects explain X exactly"):
        HOOITucker(effects=[1]).fit(xr.DataArray(np.ones((4, 1)) * BY_ITEM))


def test_a_rank_that_fits_the_latent_array_exactly_gives_finite_answers():
    model = ScaleFreeTucker(**SHORT | {"rank": 3, "serial_mode": 1}).fit(X[:3, :3, :3])
    assert np.isfinite(model.transform(X[:3, :3, :3])).all()
