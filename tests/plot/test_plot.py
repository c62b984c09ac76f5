import datetime
import sys
from itertools import combinations

import cftime
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.text import Text
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import NotFittedError

from sktucker import HOOITucker, ScaleFreeTucker, plot
from sktucker.datasets import make_tucker
from sktucker.metrics import explained_by_slice, kendall_tau_by_variable

NAMES = [f"$firm_{i}^$ \\x" for i in range(30)]


@pytest.fixture(scope="module")
def X():
    values = make_tucker((30, 8, 4), 3, signal_sd=2, random_state=0)[0]
    return xr.DataArray(values, {"$a_$": NAMES, "year": range(2000, 2008), "item": list("wxyz")})


@pytest.fixture(scope="module")
def sampler(X):
    return ScaleFreeTucker(3, n_draws=40, n_warmup=40, random_state=0).fit(X)


@pytest.mark.parametrize("crowded", [False, True])
def test_a_map_shows_thirty_plain_labels_without_overlap(X, crowded):
    model = HOOITucker(3).fit(
        X * np.where(np.arange(30) < 2, 50 if crowded else 1, 1)[:, None, None]
    )
    given = plt.subplots()[1]
    ax = plot.plot_factors(model, "$a_$", components=(0, 2), ax=given)
    ax.figure.canvas.draw()
    assert ax is given
    assert_array_equal(ax.collections[0].get_offsets(), model.factors_[0][:, [0, 2]])
    for text in ax.texts:
        assert_array_equal(text.xy, model.factors_[0][NAMES.index(text.get_text()), [0, 2]])
    boxes = [Text.get_window_extent(text) for text in ax.texts]
    assert len(boxes) == 30
    assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))


def test_an_ordered_mode_gets_lines(sampler):
    ax = plot.plot_factors(sampler, "year")
    assert_array_equal(ax.lines[1].get_xydata(), np.c_[2000:2008, sampler.factors_[1][:, 1]])
    ax = plot.plot_factors(sampler, 0, kind="line")
    ax.figure.canvas.draw()
    assert [tick.get_text() for tick in ax.get_xticklabels()] == NAMES


def test_additive_effects_are_slice_means_not_fibre_means():
    pattern = np.array([3.0, -1, -1, -1, 0])
    steady = np.einsum("i,j,k->ijk", pattern, [1.0, -1, 2, -2], np.ones(3))
    additive = np.arange(5.0)[:, None, None] ** 2 + np.arange(4.0)[:, None] + np.arange(3.0)
    ax = plot.plot_factors(HOOITucker(3).fit(steady + additive), remove_additive=True)
    assert_allclose(ax.collections[0].get_offsets()[:, 0], pattern / np.sqrt(12), atol=1e-9)


def test_eigenvalues_have_posterior_bands(sampler, X):
    ax = plot.plot_eigenvalues(sampler, "item", level=0.5)
    assert np.allclose(ax.lines[0].get_ydata(), sampler.eigenvalues_[2], rtol=1e-12, atol=0)
    top = ax.collections[0].get_paths()[0].vertices[:, 1].max()
    assert top == np.quantile(sampler.trace_["eigenvalues_2"][..., 0], 0.75)
    ax = plot.plot_eigenvalues(HOOITucker(2).fit(X))
    ax.figure.canvas.draw()
    assert (len(ax.lines), len(ax.collections)) == (3, 0)


def test_trace_has_a_line_a_chain(sampler):
    ax = plot.plot_trace(sampler, "tau_squared")
    assert_array_equal([line.get_ydata() for line in ax.lines], sampler.trace_["tau_squared"])


def test_fit_plot_compares_kendalls_tau_whatever_the_label_order(sampler, X):
    baseline = HOOITucker(1).fit(X)
    taus = [kendall_tau_by_variable(X, fit.mean_array_) for fit in (baseline, sampler)]
    reordered = X.isel(item=[2, 0, 3, 1])
    ax = plot.plot_fit(sampler, HOOITucker(1).fit(reordered), reordered)
    assert_allclose(ax.collections[0].get_offsets(), np.column_stack(taus), atol=1e-6)


def test_bad_requests_are_named(sampler, X):
    with pytest.raises(ValueError, match="components must be integers from 0 to 2"):
        plot.plot_factors(sampler, components=(0, 3))
    with pytest.raises(ValueError, match="quantity must be one of"):
        plot.plot_trace(sampler, "sigma")
    with pytest.raises(TypeError, match="draws no chains"):
        plot.plot_trace(HOOITucker(1).fit(X))
    with pytest.raises(NotFittedError):
        plot.plot_eigenvalues(HOOITucker())


def test_a_missing_extra_says_how_to_install_it(sampler, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[plot\]"'):
        plot.plot_factors(sampler)


def fitted_along(labels, name="when"):
    values = make_tucker((9, len(labels)), 2, random_state=0)[0]
    return HOOITucker(2).fit(xr.DataArray(values, {name: labels}, ["sample", name]))


def tick_texts(ax):
    ax.figure.canvas.draw()
    return [tick.get_text() for tick in ax.get_xticklabels()]


STEPS = np.array([30, 0, 1, 7, 14])
DAYS = pd.Timestamp("2024-01-01") + pd.to_timedelta(STEPS, "D")


@pytest.mark.parametrize(
    ("labels", "words"),
    [
        (pd.to_timedelta(STEPS, "D"), "when (days)"),
        (pd.to_timedelta(STEPS, "min"), "when (minutes)"),
        (DAYS.tz_localize("Asia/Tokyo"), "when (Asia/Tokyo)"),
        (DAYS.date, "Jan"),
        (DAYS.strftime("%Y-%m-%d"), "Jan"),
        (DAYS.to_period("D"), "2024-01-31"),
        (
            [cftime.Datetime360Day(2000, 2, 1) + datetime.timedelta(int(d)) for d in STEPS],
            "2000-03-01",
        ),
        (pd.IntervalIndex.from_arrays(STEPS, STEPS + 1), "30 to 31"),
        ([datetime.time(8, step) for step in STEPS], "08:30"),
        (pd.CategoricalIndex(STEPS, ordered=True), "30"),
    ],
    ids=lambda value: value if isinstance(value, str) else type(value).__name__,
)
def test_labels_lie_in_order_at_their_true_spacing(labels, words):
    model = fitted_along(labels)
    ax = plot.plot_factors(model, 1)
    x, y = ax.lines[0].get_xydata().T
    assert_array_equal(y, model.factors_[1][np.argsort(STEPS), 0])
    assert_allclose(30 * (x - x[0]) / np.ptp(x), np.sort(STEPS), atol=1e-6)
    assert words in [*tick_texts(ax), ax.get_xlabel()]


def test_times_are_shown_on_their_own_clock():
    model = fitted_along(pd.date_range("2024-01-01 09:00", periods=5, freq="h", tz="Asia/Tokyo"))
    assert {"09:00", "13:00"} <= set(tick_texts(plot.plot_factors(model, 1)))
    named = {text.get_text() for text in plot.plot_factors(model, 1, kind="map").texts}
    assert "2024-01-01 09:00" in named


@pytest.mark.parametrize(
    "labels",
    [
        pd.CategoricalIndex(["mid", "high", "low"], ["low", "mid", "high"], ordered=True),
        ["Feb", "Mar", "Jan"],
    ],
)
def test_named_sequences_are_put_in_their_order(labels):
    assert tick_texts(plot.plot_factors(fitted_along(labels), 1)) == [labels[k] for k in (2, 0, 1)]


@pytest.mark.parametrize(
    ("name", "lines"), [("patient", False), ("visitID", False), ("kunde", False), ("weeks", True)]
)
def test_whole_numbers_are_a_sequence_only_with_a_reason(name, lines):
    assert bool(plot.plot_factors(fitted_along(range(1, 21), name), 1).lines) == lines


def test_smooth_loadings_show_that_whole_numbers_are_a_sequence():
    X = xr.DataArray(
        np.outer([1, 2, 3], np.sin(np.arange(30) / 5)), {"woche": range(30)}, ["a", "woche"]
    )
    assert plot.plot_factors(HOOITucker(1).fit(X), "woche").lines


@pytest.mark.parametrize("kind", ["map", "line"])
def test_long_labels_stay_apart(kind):
    names = [
        f"Department of very long names, section {i}, of the regional office" for i in range(30)
    ]
    ax = plot.plot_factors(fitted_along(names), 1, kind=kind)
    ax.figure.canvas.draw()
    texts = [t for t in (ax.texts if kind == "map" else ax.get_xticklabels()) if t.get_visible()]
    assert len({text.get_text() for text in texts}) == len(texts) >= 25
    assert not any(a.overlaps(b) for a, b in combinations(map(Text.get_window_extent, texts), 2))
    assert ax.bbox.height > ax.figure.bbox.height / 2


def test_percentages_say_what_they_are_shares_of(sampler):
    X = make_tucker((40, 12, 8), 3, signal_sd=0.5, random_state=0)[0]
    model = HOOITucker(2).fit(X)
    share = (np.einsum("ijk,j->ik", model.mean_array_, model.factors_[1][:, 0]) ** 2).sum()
    label = plot.plot_factors(model, 1).get_xlabel()
    assert label == f"component 0 ({share / (X**2).sum():.1%} of the data)"
    assert plot.plot_factors(sampler).get_xlabel().endswith("% of the latent array)")


def test_loadings_get_their_intervals_as_bars_or_bands(sampler):
    factor, reach = sampler.factors_[0], 1.645 * sampler.factors_std_[0]
    across, upright = (
        np.array(bars.get_segments())
        for bars in plot.plot_factors(sampler, 0, kind="map").collections[1:]
    )
    assert np.allclose(across[:, 1, 0], factor[:, 0] + reach[:, 0], atol=1e-3)
    assert np.allclose(upright[:, 0, 1], factor[:, 1] - reach[:, 1], atol=1e-3)
    band = plot.plot_factors(sampler, 0, kind="line").collections[0].get_paths()[0].vertices
    assert np.isclose(band[:, 1].max(), (factor + reach)[:, 0].max(), atol=1e-3)
    label = plot.plot_factors(sampler, 0, kind="map").get_xlabel()
    assert f"{sampler.explained_variance_ratio_[0]:.1%}" in label


def test_the_worst_slice_is_named_first_and_time_gets_a_line():
    values = make_tucker((50, 12, 6), 2, signal_sd=4, random_state=0)[0]
    values[7] = np.random.default_rng(0).normal(size=(12, 6))
    coords = {"who": [f"p{i}" for i in range(50)], "year": range(2000, 2012), "item": range(6)}
    X = xr.DataArray(values, coords)
    model = HOOITucker(2).fit(X)
    ax = plot.plot_slices(model, X, "who")
    rows = dict(zip(ax.get_yticks(), ax.get_yticklabels(), strict=True))
    assert rows[max(rows)].get_text() == "p7"
    assert (
        ax.get_legend().texts[0].get_text() == f"all: {model.explained_variance_ratio_.sum():.1%}"
    )
    line = plot.plot_slices(model, X, "year").lines[0]
    assert np.allclose(line.get_ydata(), explained_by_slice(model, X, "year"))
