"""Labels are read as times alike by from_long, the serial mode and the plots, or not at all."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from sktucker import BayesianTucker, HOOITucker, from_long, plot
from sktucker._data.labels import xarray_labels
from sktucker._data.times import time_steps

KEPT = [0, 1, 2, 3, 4, 5, 6, 8, 13, 14, 26]
MONTHS = pd.period_range("2019-08", periods=27, freq="M")[KEPT]
QUARTERS = pd.period_range("2019Q3", periods=27, freq="Q")[KEPT]
WEEKS = pd.date_range("2020-11-30", periods=27, freq="7D")[KEPT]
DAYS = pd.date_range("2019-12-25", periods=27)[KEPT]
HOURS = pd.date_range("2019-12-31 11:00", periods=27, freq="h")[KEPT]
FORMS = [
    *((MONTHS, form) for form in ("%Y-%m", "%m/%Y", "%b %Y", "%B%Y", "%YM%m", "%b-%y", "%Y%m")),
    *((QUARTERS, form) for form in ("Q%q %Y", "%YQ%q", "%qQ%y", "%Y%q")),
    *((WEEKS, form) for form in ("W%V %G", "%G-W%V", "%G%V")),
    *((DAYS, form) for form in ("%d/%m/%Y", "%m/%d/%Y", "%d%b%Y", "%b %d, %Y", "%Y%m%d", "%Y%j")),
    *((HOURS, form) for form in ("%Y-%m-%dT%H:%MZ", "%Y-%m-%d %I:%M %p", "%Y%m%d%H")),
]
WRITTEN = {form: list(times.strftime(form)) for times, form in FORMS}
WRITTEN |= {
    f"{form} as numbers": list(map(int, own)) for form, own in WRITTEN.items() if own[0].isdigit()
}


def array(times):
    values = np.random.default_rng(0).normal(size=(5, len(times)))
    return xr.DataArray(values, {"when": times}, ["shop", "when"])


def steps(times):
    return time_steps(xarray_labels(array(times)), 1, len(times))


def sorted_by_from_long(times):
    shuffled = np.random.default_rng(0).permutation(times)
    long = pd.DataFrame({"shop": "a", "when": shuffled, "sales": 1.0})
    return from_long(long, ["shop", "when"], "sales")["when"].values.tolist()


def serial_fit(times):
    return BayesianTucker(1, serial_mode="when", n_draws=2, n_warmup=0).fit(array(times))


@pytest.mark.parametrize("form", WRITTEN)
def test_written_times_have_their_order_and_gaps(form):
    times = WRITTEN[form]
    assert_allclose(steps(times) / steps(times)[0], np.diff(KEPT))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert sorted_by_from_long(times) == times
    with pytest.raises(ValueError, match="sorted in increasing order"):
        steps(times[::-1])


def test_a_plot_spaces_written_times():
    pytest.importorskip("matplotlib").use("Agg")
    model = HOOITucker(1).fit(array(WRITTEN["Q%q %Y"][::-1]))
    ax = plot.plot_factors(model, "when")
    (line,) = (line for line in ax.lines if len(line.get_xdata()) == len(KEPT))
    assert_allclose(np.diff(line.get_xdata()), np.diff(KEPT))
    assert_allclose(line.get_ydata(), model.factors_[1][::-1, 0])
    pytest.importorskip("matplotlib.pyplot").close(ax.figure)


def test_day_and_month_are_told_apart_by_even_steps_or_not_at_all():
    firsts = pd.date_range("2019-06", periods=14, freq="MS")
    for form in "%d/%m/%Y", "%m/%d/%Y":
        assert_allclose(
            steps(list(firsts.strftime(form))), np.diff(firsts).astype("m8[s]").astype(int)
        )
    with pytest.warns(UserWarning, match="'when' holds dates as text"):
        sorted_by_from_long(["01/02/2024", "05/12/2023", "03/04/2023"])


def test_a_stray_label_among_dates_is_warned_of_but_numbered_names_are_not():
    with pytest.warns(UserWarning, match="could not all be read as times"):
        sorted_by_from_long(["Dec 2019", "Feb 2020", "Unknown"])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert sorted_by_from_long(["site 10", "site 11"]) == ["site 10", "site 11"]


def test_school_years_are_years():
    assert list(steps(["1999-00", "2010-11", "2011-12"])) == [11, 1]
    assert list(steps(["2010-11", "2010-12", "2011-12"])) == [1, 12]


def test_names_of_months_may_start_anywhere_but_not_in_a_pivot_tables_order():
    assert list(steps(["Oct", "Nov", "Jan", "Feb"])) == [1, 2, 1]
    assert list(steps(["Sun", "Mon", "Wed"])) == [1, 2]
    for names in sorted(MONTHS[:7].strftime("%b")), ["Apr", "Feb", "Mar"]:
        with pytest.raises(ValueError, match="sorted in increasing order"):
            steps(names)


def test_texts_that_count_set_the_gaps():
    assert list(steps(["day -7", "day 0", "day 1", "day 28"])) == [7, 1, 27]
    assert list(steps(["t-1", "t-2", "t-4"])) == [1, 2]


@pytest.mark.parametrize("times", [["pre", "mid", "post"], ["t1", "t10", "t2"]])
def test_a_serial_mode_says_when_it_cannot_read_its_labels(times):
    with pytest.warns(UserWarning, match=f'such as "{times[0]}", could not be read as times'):
        serial_fit(times)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "The labels")
        serial_fit(pd.CategoricalIndex(times, times, ordered=True))
