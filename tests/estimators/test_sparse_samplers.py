"""The samplers that integrate cells out: when they are picked, and that they match the others."""

import pickle

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning

from sktucker import BayesianTucker, ScaleFreeTucker
from sktucker.datasets import make_tucker


def simulate(shape, observed=1.0, **options):
    X = make_tucker(shape, 2, random_state=0, **{"signal_sd": 1.5, **options})[0]
    return np.where(np.random.default_rng(1).random(shape) < observed, X, np.nan)


SMALL = {
    "gaps": (BayesianTucker, simulate((10, 8, 4), 0.6), {}),
    "gaps, with terms": (
        BayesianTucker,
        simulate((10, 8, 4), 0.6, signal_sd=3) * [1, 2, 5, 1],
        {"effects": [1], "noise_modes": [2]},
    ),
    "ordinal gaps": (ScaleFreeTucker, simulate((10, 8, 3), 0.6, levels=3, signal_sd=1), {}),
    "zeros": (
        ScaleFreeTucker,
        simulate((14, 12, 4), levels=(0.7, 0.2, 0.1), signal_sd=0.8),
        {"variable_mode": None},
    ),
}
INTEGRATING = dict.fromkeys(SMALL, "rowwise") | {"zeros": "hamiltonian"}


@pytest.mark.slow
@pytest.mark.parametrize("name", SMALL)
def test_long_runs_agree_with_those_that_fill_cells_in(name):
    (estimator, X, options), fits = SMALL[name], []
    for sampler, n_draws in ("gibbs", 8000), (INTEGRATING[name], 1200):
        model = estimator(2, n_draws=n_draws, n_warmup=200, n_chains=1, random_state=0, **options)
        fits.append(model.set_params(sampler=sampler).fit(X))
    errors = {}
    for quantity in {"mean_square", "noise_variance"} & fits[0].trace_.keys():
        old, new = (np.log(fit.trace_[quantity]) for fit in fits)
        errors[quantity] = np.sqrt(old.var() * sum(1 / fit.ess_[quantity] for fit in fits))
        assert abs(old.mean() - new.mean()) < 4 * errors[quantity] < old.std()
    gaps, sds = fits[0].mean_array_ - fits[1].mean_array_, [fit.mean_array_std_ for fit in fits]
    if estimator is ScaleFreeTucker:
        gaps -= gaps.mean(axis=(0, 1))
    assert np.sqrt(np.mean((gaps / sds[0]) ** 2)) < 0.15
    assert np.mean(sds[1] / sds[0]) == pytest.approx(1, abs=0.02 + 2 * errors["mean_square"])
    assert np.mean(np.abs(fits[0].reconstruct() - fits[1].reconstruct()) > sds[0] / 2) < 0.05


@pytest.mark.parametrize("name", SMALL)
def test_a_pickle_continues_as_one_longer_run(name):
    estimator, X, options = SMALL[name]
    options = {"n_warmup": 30, "sampler": INTEGRATING[name], "random_state": 0, **options}
    whole = estimator(2, n_draws=30, **options).fit(X)
    half = pickle.loads(pickle.dumps(estimator(2, n_draws=14, **options).fit(X)))
    half.set_params(warm_start=True, n_draws=16).fit(X)
    assert_allclose(half.trace_["mean_cells"], whole.trace_["mean_cells"], atol=1e-8)
    assert_allclose(half.predictive_interval(), whole.predictive_interval(), atol=1e-8)


def test_the_noise_of_a_mostly_missing_matrix_is_found_in_a_short_run():
    X = simulate((400, 150), 0.08, signal_sd=1)
    model = BayesianTucker(2, n_draws=100, n_warmup=100, random_state=0).fit(X)
    assert model.noise_variance_ == pytest.approx(1, abs=0.07)
    assert model.ess_["noise_variance"] > 25


def test_an_increasing_change_leaves_a_fit_with_a_modal_category_the_same():
    X, model = (
        SMALL["zeros"][1],
        ScaleFreeTucker(n_draws=9, n_warmup=9, sampler="hamiltonian", random_state=0),
    )
    assert np.array_equal(model.fit(X).mean_array_, model.fit(np.exp(X)).mean_array_)


@pytest.mark.parametrize("exact", [np.positive, np.signbit], ids=["continuous", "binary"])
def test_the_warning_names_a_variable_with_no_noise_and_no_other(exact):
    rng = np.random.default_rng(0)
    signal = np.outer(rng.normal(size=30), rng.normal(size=25))
    noisy = signal + rng.normal(size=(2, *signal.shape))
    values = np.stack([noisy[0], exact(signal), noisy[1] > 2], axis=-1)
    X = xr.DataArray(values, {"kind": ["trade", "distance", "war"]}, ["from", "to", "kind"])
    with pytest.warns(ConvergenceWarning, match='the order of "distance" almost exactly'):
        ScaleFreeTucker((2, 2, 2), n_draws=300, random_state=0).fit(X)
    with pytest.warns(ConvergenceWarning, match="Raise n_draws"):
        ScaleFreeTucker(1, n_draws=20, random_state=0).fit(X.drop_sel(kind="distance"))


@pytest.mark.parametrize("observed", [1.0, 0.15])
def test_constant_variables_are_named_whichever_sampler_would_run(observed):
    with pytest.raises(ValueError, match="Every variable of X is constant"):
        ScaleFreeTucker().fit(0 * simulate((100, 100, 3), observed) + np.arange(3))


def test_a_noiseless_array_is_completed_from_a_few_cells():
    mean = make_tucker((80, 60), 1, random_state=0)[1]
    X = np.where(np.random.default_rng(0).random(mean.shape) < 0.18, mean, np.nan)
    model = BayesianTucker(1, n_draws=50, n_warmup=150, random_state=0).fit(X)
    assert_allclose(model.mean_array_, mean, atol=1e-3 * mean.std())
