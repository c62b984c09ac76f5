"""The floor under the noise, when there are two modes of noise scales."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sktucker import BayesianTucker
from sktucker._sampling.models import normal_priors
from sktucker._sampling.terms.design import Design
from sktucker.datasets import make_tucker


@pytest.mark.parametrize(("n_times", "rank"), [(10, 4), (6, 24)], ids=["low rank", "saturated"])
def test_a_variable_with_no_noise_does_not_inflate_the_scales_of_those_who_left(n_times, rank):
    X = make_tucker((100, 4, n_times), 2, signal_sd=2, random_state=0)[0]
    X[:, 0] = X[:, 0, :1]
    X[:5, :, 1:] = np.nan
    run = {"n_chains": 1, "n_warmup": 2000, "n_draws": 150, "random_state": 0}
    model = BayesianTucker(rank, effects="main", noise_modes=[1, 0], **run).fit(X)
    # Every subject's noise has the same size.
    assert model.noise_scales_[0].max() < 10


def test_a_large_slice_of_the_second_mode_does_not_set_the_floor_of_the_small_ones():
    X = make_tucker((40, 12, 4), 2, signal_sd=2, random_state=0)[0] * [1e6, 1, 1, 1]
    model = BayesianTucker(2, noise_modes=[0, 2], n_warmup=150, n_draws=150, random_state=0)
    low, high = model.fit(X).predictive_interval(0.9)
    # The true intervals are 3.3 wide.
    assert np.median((high - low)[..., 1:]) < 5


def test_a_slices_share_of_the_floor_follows_its_spread_and_not_its_level():
    X = np.random.default_rng(0).normal(size=(3, 4000)) * [[1], [1], [2]] + [[0], [0], [50]]
    design = Design(np.isnan(X), (), {}, {}, (), {}, None)
    assert_allclose(normal_priors._shares(X, design, 0), np.array([1, 1, 4]) / 6, rtol=0.1)
