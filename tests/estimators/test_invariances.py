"""The paper's invariances."""

import numpy as np
import pytest
import tensorly as tl
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import ortho_group

from sktucker import BayesianTucker, ScaleFreeTucker
from sktucker.datasets import make_tucker


@pytest.mark.parametrize("prior", ["heteroscedastic", "homoscedastic"])
@pytest.mark.parametrize("rank", [(3, 2, 2), (9, 6, 5)], ids=["low rank", "full rank"])
def test_posterior_follows_a_rescaling_and_a_rotation_of_every_mode(prior, rank):
    """Proposition 2. The yardstick is how far two seeds differ on the same data."""
    X = make_tucker((9, 6, 5), (3, 2, 2), signal_sd=1.5, random_state=0)[0]
    turns = [ortho_group.rvs(size, random_state=1) for size in X.shape]
    moved = 40 * tl.tenalg.multi_mode_dot(X, turns)
    fits = [
        BayesianTucker(rank, prior=prior, n_warmup=200, random_state=seed).fit(data)
        for seed, data in enumerate([X, X, X, moved])
    ]
    back = tl.tenalg.multi_mode_dot(fits[3].mean_array_, turns, transpose=True) / 40
    error = max(np.linalg.norm(fits[0].mean_array_ - fit.mean_array_) for fit in fits[1:3])
    assert error < 0.1 * np.linalg.norm(X)
    assert np.linalg.norm(back - fits[0].mean_array_) < 2.5 * error
    draws = fits[0].trace_["noise_variance"]
    standard_error = np.sqrt(2) * draws.std() / np.sqrt(fits[0].ess_["noise_variance"])
    assert abs(fits[3].noise_variance_ / 40**2 - draws.mean()) < 4 * standard_error


def mixed_variables(n_samples):
    X = make_tucker((n_samples, 30, 4), 2, signal_sd=2, random_state=0)[0]
    X[..., 0], X[..., 1] = X[..., 0] > 0, np.digitize(X[..., 1], [-1, 0, 1])
    X[..., 2] = np.floor(np.exp(X[..., 2].clip(max=5)))
    X[::5, 2] = np.nan
    return X


@pytest.mark.parametrize("rank", ["auto", 2])
def test_increasing_changes_of_each_variable_change_nothing(rank):
    X = mixed_variables(60)
    changes = [lambda x: 3 * x - 9, np.exp, np.sqrt, lambda x: x**3]
    Y = np.stack([change(X[..., v]) for v, change in enumerate(changes)], axis=-1)
    first, second = (
        ScaleFreeTucker(rank, n_draws=30, n_warmup=30, random_state=0).fit(data[:50])
        for data in (X, Y)
    )
    assert_array_equal(first.mean_array_, second.mean_array_)
    assert_array_equal(first.mean_array_std_, second.mean_array_std_)
    assert_array_equal(first.transform(X[50:]), second.transform(Y[50:]))
    assert first.score(X[50:]) == second.score(Y[50:])
    for v, change in enumerate(changes):
        assert_allclose(change(first.reconstruct()[..., v]), second.reconstruct()[..., v])
        assert np.isin(first.reconstruct()[..., v], X[:50, :, v]).all()


def test_one_shared_transformation_compares_across_slices():
    X = make_tucker((20, 6, 5), 2, signal_sd=2, random_state=0)[0] + 3 * np.arange(5)
    model = ScaleFreeTucker(3, variable_mode=None, n_draws=50, n_warmup=100, random_state=0)
    levels = model.fit(X).mean_array_.mean(axis=(0, 1))
    assert_allclose(np.diff(levels), np.diff(X.mean(axis=(0, 1))), rtol=0.3)
    assert_array_equal(model.transform(X), model.fit_transform(np.exp(X)))
