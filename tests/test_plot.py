import sys
from itertools import combinations

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from matplotlib.text import Text
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import NotFittedError

from sktucker import HOOITucker, ScaleFreeTucker, plot
from sktucker.datasets import make_tucker
from sktucker.metrics import kendall_tau_by_variable

NAMES = [f"$firm_{i}^$ \\x" for i in range(30)]


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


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
    assert_array_equal(ax.lines[0].get_ydata(), sampler.eigenvalues_[2])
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
