import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal
from sklearn.model_selection import GridSearchCV

from sktucker import HOOITucker, ScaleFreeTucker


@pytest.fixture
def labelled(X):
    coords = {
        "wine": [f"w{i}" for i in range(20)],
        "day": pd.date_range("2024-01-01", periods=6),
        "judge": list("abcde"),
    }
    X[2, 3, 1] = np.nan
    return xr.DataArray(X, coords)


def test_new_samples_are_aligned_by_name_and_label(make, labelled):
    model = make(2).fit(labelled)
    shuffled = labelled.isel(judge=[3, 0, 4, 1, 2], day=slice(None, None, -1))
    shuffled = shuffled.transpose("judge", "wine", "day").rename(wine="bottle")
    assert_array_equal(model.transform(shuffled), model.transform(labelled))
    filled = model.impute(shuffled)
    assert filled.dims == shuffled.dims
    back = filled.rename(bottle="wine").transpose(*labelled.dims).reindex_like(labelled)
    assert_array_equal(back, model.impute(labelled.to_numpy()))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda x: x.assign_coords(judge=list("abcdz")),
            r'unknown label "z" in mode 2 \("judge"\)',
        ),
        (lambda x: x.isel(judge=[0, 1, 2, 3]), 'label "e" is absent'),
        (lambda x: x.isel(judge=[0, 0, 1, 2, 3, 4]), "repeat"),
        (lambda x: x.rename(judge="rater"), "Got the dimensions"),
    ],
)
def test_other_labels_are_refused(make, labelled, change, message):
    with pytest.raises(ValueError, match=message):
        make(2).fit(labelled).transform(change(labelled))


def test_dataframe_columns_are_aligned_or_refused(make, X):
    numbered = pd.DataFrame(X[..., 0])
    model = make(2).fit(numbered)
    assert_array_equal(model.transform(numbered.iloc[:, ::-1]), model.transform(numbered))
    named = numbered.add_prefix("x")
    with pytest.raises(ValueError, match="same order"):
        make(2).fit(named).transform(named.iloc[:, ::-1])


def test_messages_use_the_labels(labelled):
    with pytest.raises(ValueError, match=r'rank\[2\] is 6, but mode 2 \("judge"\) has only 5'):
        HOOITucker((2, 2, 6)).fit(labelled)
    with pytest.warns(UserWarning, match=r'"c" of mode 2 \("judge"\) is wholly missing'):
        HOOITucker().fit(labelled.where(labelled.judge != "c"))
    with pytest.raises(
        ValueError, match=r"variable_mode is 'taste', but the dimensions are \['wine'"
    ):
        ScaleFreeTucker(variable_mode="taste").fit(labelled)


def test_labels_survive_a_grid_search_and_reach_the_dataset(labelled):
    options = {"n_draws": 20, "n_warmup": 20, "random_state": 0}
    search = GridSearchCV(
        ScaleFreeTucker(variable_mode="day", **options), {"rank": [1, 2]}, cv=2, error_score="raise"
    )
    model = search.fit(labelled).best_estimator_
    by_number = ScaleFreeTucker(model.rank, variable_mode=1, **options).fit(labelled.to_numpy())
    result = model.to_xarray()
    assert_array_equal(result["mean_array"], by_number.mean_array_)
    assert_array_equal(result["mean_array_std"], by_number.mean_array_std_)
    assert_array_equal(result["reconstruction"], by_number.reconstruct())
    assert_array_equal(result["judge_factors"].sel(judge="b"), model.factors_[2][1])
    assert_array_equal(result["day"], labelled["day"])
    assert not np.shares_memory(result["mean_array"].to_numpy(), model.mean_array_)


def test_plain_arrays_get_stand_in_names(X):
    result = HOOITucker(2).fit(X).to_xarray()
    assert result["core"].dims == ("mode_0_component", "mode_1_component", "mode_2_component")


@pytest.mark.parametrize(
    "index",
    [
        pd.period_range("2020-01", periods=6, freq="M"),
        pd.interval_range(0, 6),
        pd.date_range("2020-01-01", periods=6, tz="Asia/Tokyo"),
    ],
    ids=["periods", "intervals", "zoned times"],
)
@pytest.mark.parametrize("dim", ["core", "columns"])
def test_the_dataset_lines_up_with_the_input(X, index, dim):
    array = xr.DataArray(X[..., 0], {"row": range(20), dim: index})
    model = HOOITucker(2).fit(array)
    assert_array_equal(array - model.to_xarray()["reconstruction"], X[..., 0] - model.mean_array_)
    assert_array_equal(model.transform(array.T), model.transform(array))


def test_a_list_of_labelled_samples_is_aligned_or_refused(labelled):
    model, turned = HOOITucker(2).fit(labelled), labelled.isel(judge=[4, 3, 2, 1, 0])
    assert_array_equal(model.transform([turned[0], turned[1]]), model.transform(labelled[:2]))
    with pytest.raises(ValueError, match="Sample 1 of the list has its labels in another order"):
        model.transform([labelled[0], turned[1]])
