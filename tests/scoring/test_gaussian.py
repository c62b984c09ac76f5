import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from sktucker._scoring.gaussian import least_squares_scores, log_densities, posterior_scores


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
        least_squares_scores(*arguments),
        posterior_scores(*arguments, noise),
        log_densities(*arguments, noise),
    )
    for sample, fitted, mean, density in zip(samples, *results, strict=True):
        x, loadings = sample[~np.isnan(sample)], components[:, ~np.isnan(sample)]
        covariance = loadings.T @ loadings + noise * np.eye(len(x))
        assert_allclose(fitted, np.linalg.lstsq(loadings.T, x)[0])
        assert_allclose(mean, loadings @ np.linalg.solve(covariance, x))
        assert_allclose(density, stats.multivariate_normal(cov=covariance).logpdf(x))


def test_too_few_observed_cells_are_fitted_exactly():
    components = np.random.default_rng(0).standard_normal((3, 5))
    sample = np.array([[np.nan, 2.0, np.nan, np.nan, np.nan]])
    assert_allclose((least_squares_scores(sample, False, components) @ components)[0, 1], 2.0)
