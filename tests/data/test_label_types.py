"""Labels of every type come back as they went in, through a pickle."""

import datetime as dt
import enum
import io
import pickle
import uuid
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from dateutil import tz
from numpy.testing import assert_array_equal

from sktucker import HOOITucker, from_long
from sktucker._data.label_text import label_texts
from tests.estimators.test_saved_models import PublicOnly

Colour = enum.Enum("Colour", "red green blue", module=__name__)
DAYS = pd.date_range("2024-03-30", periods=3)
VALUES = np.random.default_rng(0).normal(size=(4, 3))


def objects(*items):
    return pd.Index(items, dtype=object, tupleize_cols=False)


INDEXES = {
    "periods": pd.period_range("2020Q1", periods=3, freq="Q-MAR"),
    "period objects": pd.period_range("2024", periods=3, freq="W-SAT").astype(object),
    "intervals": pd.interval_range(0.1, periods=3, freq=1 / 3, closed="left"),
    "zoned intervals": pd.interval_range(DAYS.tz_localize("Europe/Paris")[0], periods=3),
    "cut": pd.CategoricalIndex(pd.cut([1, 5, 9], 3)),
    "categories": pd.CategoricalIndex(list("bac"), list("cbad"), ordered=True),
    "dates": objects(*DAYS.date),
    "clock times": objects(*(dt.time(9, 0, 0, k) for k in range(3))),
    "ancient": objects(*(dt.datetime(k, 1, 1) for k in (1, 2, 3))),
    "nanoseconds": pd.date_range("2024", periods=3, freq="ns"),
    "durations": pd.to_timedelta([1, 2, 3]),
    "a named zone": DAYS.tz_localize("Europe/Paris"),
    "a fixed offset": DAYS.tz_localize(dt.timezone(dt.timedelta(hours=-3.5))),
    "a dateutil zone": DAYS.tz_localize(tz.gettz("Europe/Paris")),
    "mixed zones": objects(*(DAYS[0].tz_localize(z) for z in ("UTC", "Asia/Tokyo", "Asia/Dubai"))),
    "360 days": xr.date_range("2000-02-28", periods=3, calendar="360_day", use_cftime=True),
    "no leap": xr.date_range("0001-02-27", periods=3, calendar="noleap", use_cftime=True),
    "tuples": objects(("a", 1), ("a", DAYS[0]), ("b",)),
    "decimals": objects(Decimal("0.10"), Decimal("0.2"), Fraction(1, 3)),
    "others": objects(uuid.UUID(int=1), b"x", frozenset([1])),
    "enums": objects(*Colour),
    "large integers": pd.Index([2**63 + k for k in range(3)]),
    "float32": pd.Index(np.float32([0.1, 0.2, np.nan])),
    "nullable": pd.Index([1, 2, None], dtype="Int64"),
    "stacked": pd.MultiIndex.from_arrays(
        [list("aab"), DAYS.to_period("D")], names=["site", "core"]
    ),
}


def reopened(X):
    return PublicOnly(io.BytesIO(pickle.dumps(HOOITucker(1).fit(X)))).load()


def labelled(index):
    if isinstance(index, pd.MultiIndex):
        return xr.DataArray(VALUES, xr.Coordinates.from_pandas_multiindex(index, "t"), ["s", "t"])
    return xr.DataArray(VALUES, {"t": index}, ["s", "t"])


@pytest.mark.parametrize("name", INDEXES)
def test_labels_come_back_exactly_and_align_new_samples(name):
    X = labelled(INDEXES[name])
    model = reopened(X)
    fit = model.to_xarray()["reconstruction"]
    pd.testing.assert_index_equal(fit.indexes["t"], X.indexes["t"], exact=True)
    assert list(map(repr, fit.indexes["t"])) == list(map(repr, X.indexes["t"]))
    assert_array_equal(X - fit, VALUES - model.mean_array_)
    assert_array_equal(model.transform(X.isel(t=[2, 0, 1])), model.transform(X))


@pytest.mark.parametrize("name", ["periods", "cut", "durations", "a named zone", "360 days"])
def test_labels_of_a_long_table_come_back(name):
    frame = pd.DataFrame({"t": INDEXES[name].repeat(4), "s": [*"abcd"] * 3, "v": VALUES.T.ravel()})
    X = from_long(frame.iloc[::-1], ["s", "t"], "v")
    assert_array_equal(X, VALUES)
    assert (X - reopened(X).to_xarray()["reconstruction"]).shape == X.shape


def test_other_coordinates_and_names_of_any_type_come_back():
    coords = {
        "area": ([0, 1], VALUES),
        "day": ([1], DAYS),
        "run": "a",
        "item": ([1], [*"xyz"], {"units": "m"}),
    }
    X = xr.DataArray(VALUES, coords, [0, 1])
    xr.testing.assert_identical(
        reopened(X).to_xarray()["mean_array"].coords.to_dataset(), X.coords.to_dataset()
    )


def test_a_tables_stacked_rows_and_columns_come_back():
    frame = pd.DataFrame(VALUES[:3], INDEXES["stacked"], INDEXES["stacked"])
    assert (frame - reopened(frame).to_xarray()["reconstruction"].to_numpy()).shape == (3, 3)
    assert list(reopened(frame).to_xarray().indexes["mode_1"]) == list(frame.columns)


def test_the_same_instants_match_in_any_zone_or_type():
    model = reopened(labelled(DAYS.tz_localize("UTC")))
    for same in (
        DAYS.tz_localize("UTC").tz_convert("Asia/Tokyo").as_unit("s"),
        objects(*DAYS.date),
    ):
        assert_array_equal(model.transform(labelled(same)[:, ::-1]), model.transform(VALUES))
    with pytest.raises(ValueError, match="reads the same, but has another type or time zone"):
        model.transform(labelled(DAYS.tz_localize("Asia/Tokyo")))


@pytest.mark.parametrize(
    ("items", "texts"),
    [
        (
            pd.to_timedelta(["30D", "90min", "1500ms"]),
            ["30 days", "1 hour 30 minutes", "1.5 seconds"],
        ),
        (DAYS[:1].tz_localize("Asia/Tokyo"), ["2024-03-30"]),
        (
            pd.date_range("2024-10-27 00:00", periods=2, freq="h", tz="UTC").tz_convert("CET"),
            ["2024-10-27 02:00 CEST", "2024-10-27 02:00 CET"],
        ),
        ([0.1 + 0.2, 2.0, np.nan], ["0.3", "2", "missing"]),
        ([1.0000001, 1.0000002], ["1.0000001", "1.0000002"]),
        (INDEXES["stacked"][:1], ["a, 2024-03-30"]),
    ],
)
def test_labels_are_written_as_a_person_would(items, texts):
    assert label_texts(list(items)) == texts
