"""Geweke's joint-distribution test of whole sweeps, with independent replicates.

Parameters drawn from the prior are an exact posterior draw given the data drawn from them. A
correct sweep keeps that so: every function of parameters and data has the same mean before
and after. Replicates are independent, so the standard errors are exact.
"""

import numpy as np
import pytest

from sktucker._sampling.models import gibbs
from sktucker._sampling.models.sampler import NO_VALUES
from sktucker._sampling.tucker.state import Prior
from sktucker._sampling.tucker.sweep import gaussian_sweep
from tests.sampling.models.builders import normal_model, ordinal_model
from tests.sampling.prior_draws import (
    assert_same_means,
    draw_from_prior,
    eigenvalues_by_mode,
    mean_of,
    prior_variances,
    times_modes,
)

N_REPLICATES = 1500
FRESH = [False] * 5
REFLECTED = [True, True, False, True, True, True]
MOVING = "tau_squared", "core", "residual", "first mean", "first residual"


def statistics(state, array, unobserved):
    mean, variances, noise = mean_of(state), prior_variances(state), state.noise_variance
    projection = times_modes(array, [factor.T for factor in state.factors])
    residual = (array - mean) / np.sqrt(noise)
    values = {
        "tau_squared": np.log(state.tau_squared),
        "noise_variance": np.log(noise),
        "core": np.log((state.core**2).sum()),
        "standardised core": (state.core**2 / variances).mean() / noise,
        "standardised projection": (projection**2 / (1 + variances)).mean() / noise,
        "residual": (residual**2).mean(),
        "residual by mean": (residual * mean).sum() / np.linalg.norm(mean),
        "first residual": residual.flat[0] ** 2,
        "first mean": np.tanh(mean.flat[0]) ** 2,
        "slice residual": (residual.reshape(len(array), -1).mean(axis=1) ** 2).mean(),
    }
    for mode, (factor, shares) in enumerate(
        zip(state.factors, eigenvalues_by_mode(state), strict=True)
    ):
        values[f"factor {mode}"] = factor[0, 0] ** 2
        values[f"shares {mode}"] = np.log(shares).mean()
        values[f"concentration {mode}"] = np.log(state.concentrations[mode])
        values[f"evenness {mode}"] = np.tanh(state.concentrations[mode] * np.log(shares).var())
        values[f"first share {mode}"] = shares[0]
    if unobserved.any():
        values["unobserved residual"] = (residual[unobserved] ** 2).mean()
    return values


def latent_statistics(state, unobserved):
    ordered = np.sort(state.filled.reshape(unobserved.shape)[0][~unobserved[0]])
    gaps = np.diff(ordered)
    return {
        **statistics(state.tucker, state.filled.reshape(unobserved.shape), unobserved),
        "latent scale": np.log(state.filled.reshape(unobserved.shape).std()),
        "latent level": state.filled.reshape(unobserved.shape).mean() ** 2,
        "log gaps": np.log(gaps).mean(),
        "middle gap": np.log(gaps[len(gaps) // 2]),
        "middle range": np.log(ordered[3 * len(gaps) // 4] - ordered[len(gaps) // 4]),
        "top": ordered[-1] - ordered.mean(),
    }


@pytest.mark.parametrize(
    ("shape", "rank", "heteroscedastic", "n_missing", "reflections"),
    [
        pytest.param((4, 3, 3), (2, 2, 2), True, 0, FRESH, id="heteroscedastic"),
        pytest.param((4, 3, 3), (2, 2, 2), False, 0, FRESH, id="homoscedastic"),
        pytest.param((5, 3, 2), (3, 3, 1), True, 0, FRESH, id="full-rank mode"),
        pytest.param((3, 2, 2), (3, 2, 2), True, 0, FRESH, id="all modes full"),
        pytest.param((11, 4, 3), (10, 4, 3), True, 0, FRESH[:3], id="random rotation partners"),
        pytest.param((5, 4), (2, 2), True, 0, FRESH, id="matrix"),
        pytest.param((3, 3, 2, 3), (2, 2, 1, 2), True, 15, FRESH, id="missing cells"),
        pytest.param((4, 3, 3), (2, 2, 2), True, 26, FRESH, id="scarce slices"),
        pytest.param((4, 3, 3), (2, 3, 2), True, 15, REFLECTED, id="missing cells, reflected"),
        pytest.param((4, 3, 3), (2, 2, 2), False, 15, REFLECTED, id="homoscedastic, reflected"),
    ],
)
def test_gaussian_sweeps_keep_the_joint_law(shape, rank, heteroscedastic, n_missing, reflections):
    rng = np.random.default_rng(0)
    prior = Prior(heteroscedastic, 3.0, 2.0 * np.prod(shape), 3.0, 5.0)
    missing = np.sort(rng.choice(np.prod(shape), n_missing, replace=False))
    unobserved = np.isin(np.arange(np.prod(shape)), missing).reshape(shape)
    before, after = [], []
    for _ in range(N_REPLICATES):
        state, array = draw_from_prior(shape, rank, prior, rng)
        before.append(statistics(state, array, unobserved))
        model = normal_model(np.where(unobserved, np.nan, array), prior, 2)
        for reflect in reflections:
            model.sweep(
                model.state(state, {}, array if n_missing else NO_VALUES), int(reflect), rng
            )
        after.append(statistics(state, array, unobserved))
    assert_same_means(before, after, MOVING)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "rank"), [((4, 3, 3), (2, 2, 2)), ((3, 4, 2, 3), (2, 3, 2, 1))], ids=["3", "4"]
)
def test_sweeps_that_cache_a_projection_keep_the_joint_law(shape, rank, monkeypatch):
    monkeypatch.setattr(gibbs, "caching_pays", lambda *_: True)
    rng, prior = np.random.default_rng(0), Prior(True, 3.0, 2.0 * np.prod(shape), 3.0, 5.0)
    none, before, after = np.zeros(shape, bool), [], []
    for _ in range(N_REPLICATES):
        tucker, array = draw_from_prior(shape, rank, prior, rng)
        before.append(statistics(tucker, array, none))
        model = normal_model(array, prior, 1)
        state = model.state(tucker, {}, NO_VALUES)
        for number in range(4):
            model.sweep(state, number, rng)
        after.append(statistics(tucker, array, none))
    assert state.projection is not None
    assert_same_means(before, after, MOVING)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "n_variables", "level_sizes", "heteroscedastic", "reflections"),
    [
        pytest.param((2, 3, 3), 2, [1] * 9, True, FRESH, id="no ties"),
        pytest.param((2, 8, 6), 2, [1] * 48, True, FRESH, id="no ties, random knots"),
        pytest.param((2, 8, 6), 2, [9, *[1, 2, 3] * 6], True, FRESH, id="ties, random knots"),
        pytest.param((3, 4, 3), 3, [3, 4, 3, 2], True, FRESH, id="ties"),
        pytest.param((3, 4, 3), 3, [2, 4, 3], False, FRESH, id="homoscedastic, missing cells"),
        pytest.param((3, 4, 3), 3, [1, 3, 1], True, FRESH, id="scarce slices"),
        pytest.param((3, 3, 2), 1, [5, 6, 4, 3], True, FRESH, id="one shared transformation"),
        pytest.param((2, 4, 3), 2, [1] * 10, True, REFLECTED, id="no ties, reflected"),
        pytest.param((2, 8, 6), 2, [1] * 48, True, REFLECTED, id="mirrored warp, reflected"),
        pytest.param((2, 8, 8), 2, [1] * 56, True, REFLECTED, id="narrow categories, reflected"),
        pytest.param((2, 6, 4), 2, [19, 1, 1], True, REFLECTED, id="sparse, reflected"),
        pytest.param((3, 4, 3), 3, [9, 3], True, REFLECTED, id="binary, reflected"),
        pytest.param((3, 4, 4), 3, [2, 8, 2, 1], True, REFLECTED, id="missing cells, reflected"),
    ],
)
def test_ordinal_sweeps_keep_the_joint_law(
    shape, n_variables, level_sizes, heteroscedastic, reflections
):
    """Levels of fixed sizes cut the latent space into exactly the rank likelihood's regions."""
    rng = np.random.default_rng(1)
    prior = Prior(heteroscedastic, 3.0, 2.0 * np.prod(shape), 0.0, 0.0)
    levels = np.repeat(np.arange(len(level_sizes)), level_sizes)
    values = np.full((n_variables, np.prod(shape) // n_variables), np.nan)
    values[:, : len(levels)] = 0
    unobserved = np.isnan(values).reshape(shape)
    before, after = [], []
    for _ in range(N_REPLICATES):
        tucker, latent = draw_from_prior(shape, (2, 2, 2), prior, rng)
        observed = latent.reshape(values.shape)[:, : len(levels)]
        values[:, : len(levels)] = levels[observed.argsort().argsort()]
        model = ordinal_model(shape, values, prior, 2)
        state = model.state(tucker, {}, latent)
        before.append(latent_statistics(state, unobserved))
        for reflect in reflections:
            model.sweep(state, int(reflect), rng)
        after.append(latent_statistics(state, unobserved))
        assert np.array_equal(levels[observed.argsort().argsort()], values[:, : len(levels)])
    assert_same_means(before, after, MOVING)


def test_the_adaptive_prior_keeps_the_joint_law():
    rng, shape, before, after = np.random.default_rng(0), (5, 4, 3), [], []
    prior, unobserved = Prior(True, 3.0, 120.0, 3.0, 5.0, adaptive=True), np.zeros(shape, bool)
    for _ in range(N_REPLICATES):
        state, array = draw_from_prior(shape, (4, 3, 2), prior, rng)
        before.append(statistics(state, array, unobserved))
        for _ in FRESH:
            gaussian_sweep(state, array, (array**2).sum(), prior, False, rng)
        after.append(statistics(state, array, unobserved))
    assert_same_means(before, after, [*MOVING, "concentration 0"])
