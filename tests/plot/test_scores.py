import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sktucker import BayesianTucker, HOOITucker, plot
from sktucker.datasets import make_tucker
from tests.estimators.conftest import SHORT

X = make_tucker((12, 6, 5), 3, signal_sd=2, random_state=0)[0]
X[0, 1:] = np.nan


def legend_of(ax):
    ax.figure.canvas.draw()
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_each_class_is_drawn_at_its_scores_with_its_intervals():
    model, y = BayesianTucker(3, whiten=False, **SHORT).fit(X), np.tile(["b", "_a$"], 6)
    ax = plot.plot_scores(model, X, y, components=(2, 0))
    first, second, across, upright = ax.collections
    assert legend_of(ax) == ["_a$", "b"]
    assert_allclose(first.get_offsets(), model.transform(X)[1::2][:, [2, 0]])
    assert_allclose(across.get_colors()[0, :3], second.get_facecolor()[0, :3])
    heights = np.ptp(upright.get_segments(), axis=1)[:, 1]
    assert_allclose(heights, 2 * 1.645 * model.transform_std(X)[:, 0], rtol=1e-3)
    assert f"{model.explained_variance_ratio_[2]:.1%}" in ax.get_xlabel()


def test_categories_keep_their_order_and_absent_classes_are_named():
    y = pd.Series(pd.Categorical(["low", "high", None] * 4, ["low", "unused", "high"]))
    ax = plot.plot_scores(HOOITucker(2).set_output(transform="pandas").fit(X), X, y)
    assert legend_of(ax) == ["low", "high", "unknown"]
    assert len(ax.collections) == 3


def test_a_quantity_gets_a_colour_bar_and_one_score_an_order():
    ax = plot.plot_scores(HOOITucker(1).fit(X), X, pd.Series(np.linspace(0, 1, 12), name="age"))
    assert ax.figure.axes[1].get_ylabel() == "age"
    assert sorted(ax.collections[0].get_offsets()[:, 1]) == list(range(12))


@pytest.mark.parametrize(
    ("options", "message"),
    [({"y": [0, 1]}, "each of the 12 samples"), ({"components": [0, 1, 2]}, "two components")],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        plot.plot_scores(HOOITucker(3).fit(X), X, **options)
