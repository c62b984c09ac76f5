"""Long chains, through the runner and its summaries, against independent oracles."""

import numpy as np
import pytest
from arviz_stats.base import array_stats
from tqdm import tqdm

from sktucker._sampling.models.model import TuckerModel
from sktucker._sampling.runner.chains import Chain, Schedule, run_chains
from sktucker._sampling.runner.factored_mean import FactoredMeanRecorder
from sktucker._sampling.runner.workers import chain_workers
from sktucker._sampling.tucker.state import Prior
from tests.sampling.models.builders import normal_model, ordinal_model

NO_BAR, IN_TURN = tqdm(disable=True), chain_workers(1, 1, 1)


@pytest.fixture(autouse=True)
def _trace_every_cell(monkeypatch):
    def recorder(model, *_):
        return FactoredMeanRecorder(model.shape, np.arange(np.prod(model.shape)))

    monkeypatch.setattr(TuckerModel, "mean_recorder", recorder)


def prior_means(n_draws, prior, rng):
    """Draw tau^2 and the mean of a 2 x 3 matrix of rank 2, at unit noise, all at once."""
    tau_squared = prior.tau_scale / rng.gamma(prior.tau_shape, size=n_draws)
    rows, columns = rng.dirichlet([1, 1], (2, n_draws))
    sd = np.sqrt(tau_squared[:, None, None] * rows[:, :, None] * columns[:, None, :])
    frames = []
    for size in (2, 3):
        basis, triangle = np.linalg.qr(rng.standard_normal((n_draws, size, 2)))
        frames.append(basis * np.sign(np.einsum("dii->di", triangle))[:, None, :])
    core = sd * rng.standard_normal(sd.shape)
    return tau_squared, frames[0] @ core @ frames[1].transpose(0, 2, 1)


def run(model, states, rng):
    chains = [Chain(state, rng) for state in states]
    _, summary, traces, *_ = run_chains(model, chains, Schedule(100, 20_000, 1), IN_TURN, NO_BAR)
    return summary["mean"], traces


def assert_agree(trace, oracle, weights):
    weights = weights / weights.sum()
    expected = weights @ oracle
    oracle_variance = weights**2 @ (oracle - expected) ** 2
    error = np.sqrt(array_stats.mcse(trace, chain_axis=0, draw_axis=1) ** 2 + oracle_variance)
    assert np.all(error < 0.06 * trace.std(axis=(0, 1)))
    assert np.all(np.abs(trace.mean(axis=(0, 1)) - expected) < 4 * error)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("values", "period"),
    [([[0, 2, 1], [0, 1, 2]], 1), ([[0, 1, 0], [0, 1, np.nan]], 4)],
    ids=["no ties", "ties and a missing cell, reflected"],
)
def test_rank_posterior_matches_prior_draws_with_the_same_order(values, period):
    rng, values = np.random.default_rng(0), np.array(values, float)
    prior = Prior(True, 4.0, 30.0, 0.0, 0.0)
    tau_squared, means = prior_means(300_000, prior, rng)
    latent = means + rng.standard_normal(means.shape)
    required = values[:, :, None] < values[:, None, :]
    kept = ((latent[..., None] < latent[:, :, None, :]) | ~required).all(axis=(1, 2, 3))
    centred = (means - means.mean(axis=2, keepdims=True))[kept].reshape(-1, 6)

    model = ordinal_model((2, 3), values, prior, period)
    summary, traces = run(model, model.starts((2, 2), [rng]), rng)

    weights = np.ones(kept.sum())
    assert_agree(traces["mean_cells"], centred, weights)
    assert_agree(np.abs(traces["mean_cells"]), np.abs(centred), weights)
    assert_agree(np.log(traces["tau_squared"]), np.log(tau_squared[kept]), weights)
    np.testing.assert_allclose(summary.mean.ravel(), traces["mean_cells"][0].mean(axis=0))
    np.testing.assert_allclose(traces["mean_square"], (traces["mean_cells"] ** 2).mean(axis=2))


def test_gaussian_posterior_matches_importance_sampling_from_the_prior():
    rng, data = np.random.default_rng(0), np.array([[2.0, -1.0, 0.5], [1.5, np.nan, 0.0]])
    prior = Prior(True, 4.0, 15.0, 4.0, 3.0)
    tau_squared, means = prior_means(300_000, prior, rng)
    noise = prior.noise_scale / rng.gamma(prior.noise_shape, size=len(means))
    means = np.sqrt(noise)[:, None] * means.reshape(-1, 6)
    weights = np.exp(-np.nansum((means - data.ravel()) ** 2, axis=1) / noise / 2) / noise**2.5

    model = normal_model(data, prior, 2)
    _, traces = run(model, model.starts((2, 2), [rng]), rng)

    assert_agree(traces["mean_cells"], means, weights)
    assert_agree(np.abs(traces["mean_cells"]), np.abs(means), weights)
    assert_agree(np.log(traces["noise_variance"]), np.log(noise), weights)
    assert_agree(np.log(traces["tau_squared"]), np.log(tau_squared), weights)


def test_pooled_moments_are_those_of_all_draws_however_large_the_mean():
    rng = np.random.default_rng(0)
    data = 1e5 + rng.standard_normal((70, 9, 8))
    model = normal_model(data, Prior(True, 0.5, 1.0, 0.0, 0.0), 1)
    rngs = rng.spawn(3)
    chains = list(map(Chain, model.starts((2, 2, 2), rngs), rngs))

    chains, summary, traces, *_ = run_chains(model, chains, Schedule(50, 45, 2), IN_TURN, NO_BAR)

    draws = traces["mean_cells"].reshape(3 * 45, *data.shape)
    assert [chain.n_sweeps for chain in chains] == [140] * 3
    np.testing.assert_allclose(summary["mean"].mean, draws.mean(axis=0), rtol=1e-13)
    np.testing.assert_allclose(summary["mean"].variance(), draws.var(axis=0), rtol=1e-7)
    singular = np.linalg.svd(draws[-1].reshape(70, -1), compute_uv=False)[:2]
    np.testing.assert_allclose(
        traces["eigenvalues_0"][-1, -1], singular**2 / (singular**2).sum(), atol=1e-14
    )
