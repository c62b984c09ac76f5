import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from sktucker._scoring.gaussian import log_densities, posterior_scores, supported_scores


@pytest.mark.parametrize("share", [0, 0.4])
def test_scores_and_densities_match_the_dense_formulas(share):
    rng, noise = np.random.default_rng(0), 0.7
    components, samples = (
        rng.standard_normal((3, 12)) * [[5], [1], [0.1]],
        rng.standard_normal((9, 12)),
    )
    samples[rng.random(samples.shape) < share] = np.nan
    arguments = samples, not share, components
    results = (
        posterior_scores(*arguments, noise),
        log_densities(*arguments, noise),
    )
    for sample, mean, density in zip(samples, *results, strict=True):
        x, loadings = sample[~np.isnan(sample)], components[:, ~np.isnan(sample)]
        covariance = loadings.T @ loadings + noise * np.eye(len(x))
        assert_allclose(mean, loadings @ np.linalg.solve(covariance, x))
        assert_allclose(density, stats.multivariate_normal(cov=covariance).logpdf(x))


def test_scores_are_least_squares_until_the_cells_stop_supporting_them():
    rng = np.random.default_rng(0)
    components, samples = np.linalg.qr(rng.standard_normal((30, 3)))[0].T, rng.normal(size=(3, 30))
    samples[1, 0], samples[2, 3:] = np.nan, np.nan
    scores = supported_scores(samples, False, components, 0.7)
    assert_allclose(scores[:1], supported_scores(samples[:1], True, components, 0.7))
    assert_allclose(scores[0], np.linalg.lstsq(components.T, samples[0])[0])
    assert_allclose(scores[1], np.linalg.lstsq(components.T[1:], samples[1, 1:])[0])
    assert_allclose(scores[2:], posterior_scores(samples[2:], False, components, 0.7))


def test_without_noise_too_few_observed_cells_are_fitted_exactly():
    components = np.random.default_rng(0).standard_normal((3, 5))
    sample = np.array([[np.nan, 2.0, np.nan, np.nan, np.nan]])
    assert_allclose((supported_scores(sample, False, components, 1e-12) @ components)[0, 1], 2.0)
