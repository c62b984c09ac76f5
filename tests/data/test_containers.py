"""Every container gives the array that it stands for, to estimators and helpers alike."""

import datetime
from collections import deque
from decimal import Decimal

import dask.array as da
import matplotlib.pyplot as plt
import netCDF4
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from sktucker import HOOITucker, ScaleFreeTucker, plot
from sktucker._data.reading import read_array
from sktucker.datasets import make_tucker
from sktucker.metrics import kendall_tau_by_variable, relative_squared_error
from sktucker.model_selection import cell_cross_val_score

GAPPY = make_tucker((12, 5, 4), 2, signal_sd=3, random_state=0)[0].round(2)
GAPPY[np.random.default_rng(0).random(GAPPY.shape) < 0.1] = np.nan
MASKED = np.ma.array(np.nan_to_num(GAPPY, nan=-999.0), mask=np.isnan(GAPPY))
FRAME = pd.DataFrame(GAPPY[..., 0], columns=list("abcde"))


def netcdf_variable():
    file = netCDF4.Dataset("masked.nc", "w", diskless=True)
    for name, size in zip("abc", MASKED.shape, strict=True):
        file.createDimension(name, size)
    file.createVariable("x", "f8", tuple("abc"), fill_value=-999.0)[:] = MASKED
    yield file["x"]
    file.close()


ARRAYS = {
    "lists of masked rows": lambda: [list(sample) for sample in MASKED],
    "lists of masked cells": lambda: [[list(row) for row in sample] for sample in MASKED],
    "a deque": lambda: deque(MASKED),
    "dask": lambda: da.from_array(MASKED, chunks=5),
    "a list of dask arrays": lambda: list(da.from_array(MASKED, chunks=5)),
    "dask in a DataArray": lambda: xr.DataArray(da.from_array(MASKED, chunks=5)),
    "an undecoded DataArray": lambda: xr.DataArray(MASKED.data, attrs={"_FillValue": -999}),
    "a list of tables": lambda: [pl.DataFrame(sample, nan_to_null=True) for sample in GAPPY],
}
TABLES = {
    "polars": lambda: pl.from_pandas(FRAME),
    "lazy polars": lambda: pl.from_pandas(FRAME).lazy(),
    "polars decimals": lambda: pl.from_pandas(FRAME).cast(pl.Decimal(9, 2)),
    "Arrow": lambda: pa.table(FRAME),
    "an Arrow batch": lambda: pa.RecordBatch.from_pandas(FRAME),
    "Arrow-backed": lambda: pa.table(FRAME).to_pandas(types_mapper=pd.ArrowDtype),
    "decimals": lambda: FRAME.map(lambda x: Decimal(str(x)), na_action="ignore"),
}


def assert_read_as(given, plain):
    model = HOOITucker(1).fit(given)
    assert_allclose(model.mean_array_, HOOITucker(1).fit(plain).mean_array_)
    assert_allclose(read_array(model.impute(given)).values, model.impute(plain))
    assert relative_squared_error(given, plain) < 1e-20
    assert_allclose(kendall_tau_by_variable(given, plain), 1)
    scores = [cell_cross_val_score(HOOITucker(1), X, cv=2, random_state=0) for X in (given, plain)]
    assert_allclose(*scores)
    plt.close(plot.plot_fit(model, model, given).figure)


@pytest.mark.parametrize("name", ARRAYS)
def test_a_mask_counts_at_any_depth(name):
    assert_read_as(ARRAYS[name](), GAPPY)


def test_a_netcdf_variable_keeps_its_mask():
    for variable in netcdf_variable():
        assert_read_as(variable, GAPPY)


@pytest.mark.parametrize("name", TABLES)
def test_every_table_reads_as_pandas_does(name):
    table = TABLES[name]()
    assert_read_as(table, FRAME)
    model = HOOITucker(1).fit(table)
    assert_array_equal(model.to_xarray()["mode_1"], FRAME.columns)
    assert relative_squared_error(table, FRAME[list("edcba")]) < 1e-20
    with pytest.raises(ValueError, match="same order"):
        model.transform(pl.from_pandas(FRAME[list("edcba")]))


@pytest.mark.parametrize(
    "value",
    [
        datetime.date(2024, 1, 1),
        datetime.datetime(2024, 1, 1),
        datetime.timedelta(1),
        datetime.time(9),
        "x",
    ],
    ids=repr,
)
@pytest.mark.parametrize(
    "convert",
    [
        pd.DataFrame,
        pl.DataFrame,
        pa.table,
        lambda t: pa.table(t).to_pandas(types_mapper=pd.ArrowDtype),
    ],
)
def test_a_column_of_times_or_text_is_refused_by_name(convert, value):
    with pytest.raises(ValueError, match="column 'when' of X must hold numbers"):
        HOOITucker(1).fit(convert({"a": [1.0, 2.0], "when": [value] * 2}))


def test_dates_among_objects_are_refused():
    with pytest.raises(ValueError, match="holds datetime64 objects"):
        HOOITucker(1).fit(np.array([[1.0, np.datetime64("2024-01-01")]] * 2, object))


def test_cross_validation_knows_the_names_in_a_list_of_samples():
    samples = list(xr.DataArray(GAPPY, dims=["sample", "time", "item"]))
    model = ScaleFreeTucker(1, variable_mode="time", n_draws=5, n_warmup=0, random_state=0)
    by_name = cell_cross_val_score(model, samples, cv=2, random_state=0)
    by_number = cell_cross_val_score(model.set_params(variable_mode=1), GAPPY, cv=2, random_state=0)
    assert_array_equal(by_name, by_number)
