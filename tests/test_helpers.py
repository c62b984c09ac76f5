"""datasets, metrics and model_selection."""

from itertools import product

import numpy as np
import pytest
import tensorly as tl
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from sktucker import BayesianTucker, HOOITucker, ScaleFreeTucker
from sktucker.datasets import make_tucker
from sktucker.metrics import kendall_tau_by_variable, relative_squared_error
from sktucker.model_selection import cell_cross_val_score, rank_grid


def test_simulation_has_the_papers_signal_rank_and_noise():
    X, mean = make_tucker(rank=(30, 25, 20), psi=2000, random_state=0)
    assert (mean**2).sum() == pytest.approx(2000 * 15000 ** (1 / 3), rel=0.04)
    assert [np.linalg.matrix_rank(tl.unfold(mean, k)) for k in range(3)] == [30, 25, 20]
    assert (X - mean).var() == pytest.approx(1, abs=0.015)


def test_levels_cut_each_variable_of_the_same_latent_array():
    latent = make_tucker((50, 20, 3), 2, signal_sd=2, random_state=0)[0]
    X, mean = make_tucker((50, 20, 3), 2, signal_sd=2, levels=(0.9, 0.07, 0.03), random_state=0)
    assert (mean**2).mean() == pytest.approx(4)
    for v in range(3):
        assert_array_equal(
            X[..., v].ravel()[latent[..., v].argsort(None)], np.repeat([0, 1, 2], [900, 70, 30])
        )
    with pytest.raises(ValueError, match="proportions that sum to 1"):
        make_tucker(levels=(0.5, 0.2))


def test_metrics_skip_missing_cells_and_follow_labels():
    X = xr.DataArray([[1, 4], [2, np.nan], [3, 2], [3, 1]], {"row": range(4), "item": ["a", "b"]})
    estimate = xr.DataArray([[0, 1], [9, 2], [2, 4], [3, 3]], {"row": range(4), "item": ["b", "a"]})
    assert relative_squared_error(X, estimate) == pytest.approx(21 / 44)
    assert relative_squared_error(1e200 * X, 1e200 * estimate) == pytest.approx(21 / 44)
    assert_allclose(kendall_tau_by_variable(X, estimate, variable_mode="item"), [5 / 30**0.5, -1])
    assert np.isnan(kendall_tau_by_variable(np.ones((3, 1)), [[1], [2], [3]]))
    with pytest.raises(ValueError, match="has shape"):
        relative_squared_error(X, np.ones((2, 4)))
    with pytest.raises(ValueError, match="estimate has NaN"):
        relative_squared_error(np.ones((4, 2)), X)


def test_rank_grid_lists_exactly_the_ranks_that_arrays_have():
    rng, found = np.random.default_rng(0), set()
    for shape in product(range(1, 6), range(1, 3), range(1, 4)):
        core = rng.standard_normal(shape)
        found.add(tuple(np.linalg.matrix_rank(tl.unfold(core, k)) for k in range(3)))
    assert rank_grid((40, 2, 9), (5, None, 3)) == sorted(found)


@pytest.mark.parametrize("estimator", [HOOITucker, BayesianTucker, ScaleFreeTucker])
def test_hidden_cells_score_near_the_truths_density(estimator):
    X = xr.DataArray(make_tucker((20, 20, 6), 2, signal_sd=2, random_state=0)[0], dims=list("abc"))
    X[0, 0] = np.nan
    options = {} if estimator is HOOITucker else {"n_draws": 60, "n_warmup": 60, "random_state": 0}
    if estimator is ScaleFreeTucker:
        options["variable_mode"] = "c"
    low, true = (
        cell_cross_val_score(estimator(r, **options), X, cv=3, random_state=0) for r in (1, 2)
    )
    assert true.shape == (3,)
    assert np.all(low < true)
    if estimator is ScaleFreeTucker:
        assert np.all((np.log(1 / 20) < true) & (true < -1.5))
    else:
        assert_allclose(true, -np.log(2 * np.pi * np.e) / 2 - 0.03, atol=0.07)


def test_folds_never_empty_a_slice():
    X = make_tucker((12, 5, 4), 1, signal_sd=3, random_state=0)[0]
    X[3].flat[1:] = np.nan
    assert np.isfinite(cell_cross_val_score(HOOITucker(1), X, cv=4, random_state=0)).all()
    with pytest.raises(ValueError, match="too few observed cells"):
        cell_cross_val_score(HOOITucker(1), np.eye(2), cv=5)
