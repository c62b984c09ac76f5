"""Whatever has labels is aligned by them, or refused."""

import pickle
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from sklearn import config_context

from sktucker import BayesianTucker, HOOITucker

RNG = np.random.default_rng(0)
IDS, NAMES = np.arange(101, 113), list("abcde")
X = xr.DataArray(RNG.normal(size=(12, 5, 5)), {"subject": IDS, "source": NAMES, "target": NAMES})
TABLE = pd.DataFrame({"subject": IDS, "age": RNG.normal(size=12)})
SHUFFLED = TABLE.sample(frac=1, random_state=0, ignore_index=True)
COST = X[0].copy(data=RNG.normal(size=(5, 5))).to_pandas()
BATCH = np.array(list("BAC") * 4)


def fit(covariates=None, data=X):
    model = BayesianTucker(1, n_draws=4, n_warmup=0, n_chains=1, random_state=0)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*covariate")
        return model.fit(data, covariates=covariates)


AGE = {"age": TABLE["age"].to_numpy()[:, None, None]}
BY_ID = {
    "the index": lambda: SHUFFLED.set_index("subject"),
    "an unnamed index": lambda: SHUFFLED.set_index("subject").rename_axis(None),
    "a column": lambda: SHUFFLED,
    "a column of polars": lambda: pl.DataFrame(SHUFFLED.to_dict("list")),
    "a column with more rows": lambda: pd.concat([SHUFFLED, SHUFFLED + 100]),
}


@pytest.mark.parametrize("form", BY_ID)
def test_rows_go_by_id(form):
    assert fit(BY_ID[form]()).coef_ == fit(AGE).coef_


def test_a_column_of_dates_labels_the_rows():
    start = pd.Timestamp("2020")
    data = X.assign_coords(subject=start + pd.to_timedelta(IDS, "D"))
    table = SHUFFLED.assign(subject=start + pd.to_timedelta(SHUFFLED["subject"], "D"))
    assert fit(table, data).coef_ == fit(AGE).coef_


@pytest.mark.parametrize("kind", [int, str])
def test_samples_with_no_labels_pass_over_the_column_of_ids(kind):
    data, table = X.assign_coords(subject=IDS.astype(kind)), TABLE.astype({"subject": kind})
    model = fit(table, data)
    assert_allclose(
        model.transform(X.values, covariates=table), model.transform(data, covariates=table)
    )


def test_a_named_range_is_labels():
    table = TABLE[["age"]].rename_axis("subject")
    data = X.assign_coords(subject=np.arange(12)[::-1])
    assert fit(table, data).coef_ == fit({"age": AGE["age"][::-1]}, data).coef_


@pytest.mark.parametrize("index_name", ["subject", None])
def test_ids_that_do_not_match_are_refused(index_name):
    def indexed(table):
        return table.set_index("subject").rename_axis(index_name)

    with pytest.raises(ValueError, match='lacks "107" of mode 0'):
        fit(indexed(SHUFFLED.replace({"subject": {107: 170}})))
    with pytest.raises(ValueError, match="another type"):
        fit(indexed(SHUFFLED), X.assign_coords(subject=IDS.astype(str)))
    with pytest.raises(ValueError, match="repeat"):
        fit(indexed(pd.concat([SHUFFLED, SHUFFLED[:1]])))


def test_the_row_numbers_of_a_split_go_by_position():
    rows = [7, 2, 3, 9, 10, 5]
    right = fit({"age": AGE["age"][rows]}, X[rows]).coef_
    assert fit(TABLE[["age"]].iloc[rows], X[rows]).coef_ == right
    with pytest.raises(UserWarning, match="matched by position"):
        fit(TABLE[["age"]].iloc[rows], X.assign_coords(subject=IDS - 100)[rows])


def test_a_column_of_years_labels_the_rows_and_is_a_trend():
    data = X.rename(subject="year")
    table = SHUFFLED.rename(columns={"subject": "year"})
    right = fit({"year": IDS[:, None, None]} | AGE, data).coef_
    assert fit(table, data).coef_ == right
    with pytest.raises(ValueError, match='lacks "107"'):
        fit(table.replace({"year": {107: 170}}), data)
    assert fit(TABLE.assign(year=IDS - 106)[["year", "age"]], data).coef_.keys() == right.keys()


@pytest.mark.parametrize("data", [X, X[0].drop_vars("subject"), X[0].to_pandas()])
def test_a_table_of_pairs_goes_by_name_and_label(data):
    right, order = fit({"cost": COST.to_numpy()}, data).coef_, list("dbeac")
    unnamed = COST.rename_axis(index=None, columns=None)
    for frame in COST.T, COST.loc[order, order[::-1]], unnamed.loc[order, order]:
        assert fit({"cost": frame}, data).coef_ == right
    assert fit({"cost": COST.T.rename_axis(columns=None)}, data).coef_ == right
    with pytest.raises(ValueError, match='lacks "e"'):
        fit({"cost": COST[:4]}, data)


def test_a_table_follows_the_mode_that_its_index_names():
    assert fit(COST[["a"]][::-1]).coef_ == fit({"a": COST[["a"]].to_numpy()}).coef_


def test_labelled_thresholds_are_aligned():
    model, by_target = fit(), COST.iloc[0]
    assert_allclose(model.exceedance(COST.T[::-1]), model.exceedance(COST.to_numpy()))
    right = model.exceedance(by_target.to_numpy())
    assert_allclose(model.exceedance(by_target[::-1].rename_axis(None)), right)
    with pytest.raises(ValueError, match="broadcast to shape"):
        model.exceedance(xr.DataArray([1, 2], dims="target"), cells=([0], [0], [0]))
    cells = X.to_dataframe("value").reset_index().sample(9, random_state=0)
    right = model.exceedance(cells["value"].to_numpy(), cells=cells)
    assert_allclose(model.exceedance(cells["value"][::-1], cells=cells), right)


def test_scores_carry_their_labels_out_and_in():
    model = HOOITucker(2).set_output(transform="pandas")
    scores = model.fit_transform(X)
    assert scores.index.name == "subject"
    assert list(scores.index) == list(IDS)
    assert list(model.transform(X[::-1].transpose()).index) == list(IDS[::-1])
    assert_allclose(model.inverse_transform(scores.iloc[:, ::-1]), model.reconstruct(), atol=0.02)
    with config_context(transform_output="pandas"):
        assert list(fit().transform(X).index) == list(IDS)


def test_a_pivot_tables_axis_names_are_its_dimensions():
    pivot = X[:, 0].to_pandas()
    model = HOOITucker(1, effects=["target"]).fit(pivot)
    assert model.to_xarray()["mean_array"].dims == ("subject", "target")
    renamed = pivot.rename_axis(index="who", columns="what")
    assert_allclose(model.transform(renamed), model.transform(pivot))
    cell = pd.DataFrame({"target": ["c"], "subject": [102]})
    assert_allclose(model.reconstruct(cells=cell), model.reconstruct()[1, 2])


INDICATORS = {f"batch_{level}": (level == BATCH)[:, None, None] for level in "BC"}
CATEGORIES = {
    "text": lambda own: pd.DataFrame({"batch": own}),
    "categorical": lambda own: pd.DataFrame({"batch": pd.Categorical(own, list("ABDC"))}),
    "ordered": lambda own: pd.DataFrame({"batch": pd.Categorical(own, ordered=True)}),
    "polars": lambda own: pl.DataFrame({"batch": own}),
    "an array": lambda own: {"batch": own[:, None, None]},
    "a Dataset": lambda own: xr.Dataset({"batch": ("subject", own)}),
}


@pytest.mark.parametrize("form", CATEGORIES)
def test_a_category_has_a_coefficient_a_level_and_is_matched_by_value(form):
    model, by_hand = pickle.loads(pickle.dumps(fit(CATEGORIES[form](BATCH)))), fit(INDICATORS)
    assert model.coef_ == by_hand.coef_
    right = by_hand.transform(X, covariates=INDICATORS)
    for rows in [2], [5, 0]:
        covariates = CATEGORIES[form](BATCH[rows])
        assert_allclose(model.transform(X[rows], covariates=covariates), right[rows])
    with pytest.raises(ValueError, match='unknown level "D"'):
        model.transform(X[:1], covariates=CATEGORIES[form](np.array(["D"])))


def test_numbers_are_levels_only_if_they_are_unordered_categories():
    numbers = np.array([2, 1, 7] * 4)
    model = fit(pd.DataFrame({"batch": pd.Categorical(numbers)}))
    assert list(model.coef_) == ["batch_2", "batch_7"]
    assert_allclose(
        model.transform(X[2:4], covariates=pd.DataFrame({"batch": numbers[2:4]})),
        model.transform(X, covariates=pd.DataFrame({"batch": pd.Categorical(numbers)}))[2:4],
    )
    slope = fit(pd.DataFrame({"batch": numbers / 2})).coef_
    for column in pd.Categorical(numbers / 2, ordered=True), (numbers / 2).astype(str):
        assert fit(pd.DataFrame({"batch": column})).coef_ == slope
