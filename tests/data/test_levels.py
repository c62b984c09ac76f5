"""Ordered categories go in and come out by value."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sktucker import HOOITucker, ScaleFreeTucker, from_long
from sktucker.metrics import kendall_tau_by_variable, relative_squared_error
from tests.estimators.conftest import MAKERS

RNG = np.random.default_rng(0)
CODES = np.digitize(RNG.normal(size=(120, 1)) + 0.4 * RNG.normal(size=(120, 4)), [-1, 0, 1])
KEEN = CODES[(CODES >= 2).all(axis=1)]
NUMBERS, WORDS = [1, 2, 5, 10], ["never", "rarely", "often", "always"]


def table(codes, levels, categories=True):
    values = np.array(levels)[codes]
    stated = levels if categories else None
    return pd.DataFrame({f"q{j}": pd.Categorical(values[:, j], stated, True) for j in range(4)})


@pytest.mark.parametrize("name", MAKERS)
@pytest.mark.parametrize("levels", [NUMBERS, WORDS])
def test_new_samples_are_matched_by_value(name, levels):
    model = pickle.loads(pickle.dumps(MAKERS[name](1).fit(table(CODES, levels))))
    right = MAKERS[name](1).fit(CODES).transform(KEEN)
    own, plain = table(KEEN, levels, categories=False), table(KEEN, levels).astype(type(levels[0]))
    for batch in (own, plain, plain.astype("category"), pl.from_pandas(plain), pa.table(own)):
        assert_allclose(model.transform(batch), right)


@pytest.mark.parametrize(("levels", "stranger"), [(NUMBERS, 7), (WORDS, "seldom")])
@pytest.mark.parametrize("dtype", ["category", object])
def test_an_unknown_level_is_refused_by_name(levels, stranger, dtype):
    batch = table(KEEN, levels).astype(object)
    batch.iloc[0, 2] = stranger
    with pytest.raises(ValueError, match=f"column 'q2' of X has the unknown level \"{stranger}\""):
        HOOITucker(1).fit(table(CODES, levels)).score(batch.astype(dtype))


@pytest.mark.parametrize("name", MAKERS)
@pytest.mark.parametrize("levels", [NUMBERS, WORDS, list(pd.interval_range(0, 4))], ids=str)
def test_impute_gives_the_users_levels(name, levels):
    full, gappy = table(CODES, levels), table(CODES, levels)
    top = int(np.argmax((CODES == 3).all(axis=1)))
    gappy.iloc[top, 1] = np.nan
    pd.testing.assert_frame_equal(MAKERS[name](1).fit(gappy).impute(gappy), full)


def test_impute_keeps_the_table_library():
    rows = [["always", "always", None, "always"]]
    model = HOOITucker(1).fit(table(CODES, WORDS))
    batch = pl.DataFrame(
        rows, dict.fromkeys(model.feature_names_in_, pl.Enum(["always"])), orient="row"
    )
    assert model.impute(batch).rows() == [("always",) * 4]
    assert model.impute(batch).dtypes == [pl.Enum(WORDS)] * 4
    assert model.impute(batch.to_arrow())["q2"].to_pylist() == ["always"]


@pytest.mark.parametrize("levels", [NUMBERS, NUMBERS[::-1]])
def test_predictions_are_on_the_levels_scale(levels):
    X, values = table(CODES, levels), np.array(levels)[CODES]
    model = MAKERS["ScaleFreeTucker"](1).fit(X)
    assert (model.reconstruct() == values).mean() > 0.7
    assert_array_equal(model.to_xarray()["reconstruction"], model.reconstruct())
    assert set(model.inverse_transform(model.transform(X)).ravel()) == set(levels)
    low, high = model.predictive_interval()
    assert ((low <= values) & (values <= high)).mean() > 0.9
    assert relative_squared_error(X, values) == 0
    assert_allclose(kendall_tau_by_variable(X, CODES), 1)


def test_fitted_values_between_levels_read_back():
    model = HOOITucker(1).fit(table(CODES, NUMBERS))
    scores = np.array([[0.3], [2.0]])
    samples = pd.DataFrame(model.inverse_transform(scores), columns=model.feature_names_in_)
    assert_allclose(model.transform(samples), scores)


def test_a_model_of_numbers_reads_categories_as_numbers():
    model = HOOITucker(1).fit(table(CODES, NUMBERS).astype(float))
    batch = table(KEEN, NUMBERS)
    assert_allclose(model.transform(batch), model.transform(batch.astype(float)))
    with pytest.raises(ValueError, match="'q0' of X must hold numbers"):
        model.transform(table(KEEN, WORDS))


def test_metrics_match_two_tables_by_value():
    assert relative_squared_error(table(KEEN, WORDS), table(KEEN, WORDS, categories=False)) == 0


def long_array(codes, levels, categories=True):
    long = table(codes, levels).astype(object).melt(ignore_index=False).rename_axis("who")
    stated = [level for level in levels if categories or level in set(long["value"])]
    long["value"] = pd.Categorical(long["value"], stated, ordered=True)
    return from_long(long, ["who", "variable"], "value")


def test_long_tables_are_matched_by_value():
    model, keen = HOOITucker(1).fit(long_array(CODES, WORDS)), long_array(KEEN, WORDS, False)
    assert_allclose(model.transform(keen), model.transform(KEEN))
    filled = model.impute(keen)
    assert_array_equal(
        np.array(filled.attrs["ordered_levels"])[filled.astype(int)], np.array(WORDS)[KEEN]
    )


def test_a_long_table_keeps_the_scale_of_levels_that_are_numbers():
    assert_array_equal(long_array(CODES, NUMBERS), np.array(NUMBERS)[CODES])
    long, wide = (
        ScaleFreeTucker(1, n_draws=20, n_warmup=20, random_state=0).fit(X)
        for X in (long_array(CODES, NUMBERS), table(CODES, NUMBERS))
    )
    assert_allclose(long.exceedance(5), wide.exceedance(5), atol=1e-9)
    assert_allclose(long.reconstruct(statistic="mean"), wide.reconstruct(statistic="mean"))


def test_a_model_of_the_codes_of_numbers_reads_the_numbers():
    codes = long_array(CODES, WORDS).assign_attrs(ordered_levels=NUMBERS)
    model = HOOITucker(1).fit(codes)
    assert_allclose(model.transform(long_array(KEEN, NUMBERS)), model.transform(KEEN))


def test_columns_of_one_variable_with_unlike_levels_warn():
    X = table(np.maximum(CODES, [0, 0, 0, 1]), NUMBERS, categories=False)
    with pytest.warns(UserWarning, match="different places in columns that share"):
        ScaleFreeTucker(1, variable_mode=None, n_draws=2, n_warmup=0).fit(X)
