from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, special, stats

from sktucker._sampling.latent.ordering import order_cells
from sktucker._scoring.margins import MAX_BINS, Margins, latent_intervals, tabulate, to_data_scale
from sktucker._scoring.ordinal import interval_terms, posterior_modes

CUTS = np.array([-np.inf, -0.5, 1.0, np.inf])
MARGINS = Margins(np.array([0, 3]), np.arange(3.0), np.arange(3.0), np.ones(3, bool), CUTS[1:])
COMPONENTS = np.array([[1.0, -0.5, 0.8, 0.3], [0.2, 0.6, -0.4, 0.9]])


@pytest.mark.parametrize(
    ("low", "high"), [(-1, 2), (-np.inf, -40), (40, 41), (3, 3.001), (0, np.inf)]
)
def test_interval_terms_are_the_truncated_normals_moments(low, high):
    log_probability, slope, curvature = interval_terms(np.array(float(low)), np.array(float(high)))
    law = stats.truncnorm(low, high)
    inside = law.median()
    assert_allclose(log_probability, stats.norm.logpdf(inside) - law.logpdf(inside))
    assert_allclose([slope, 1 - curvature], [law.mean(), law.var()], atol=1e-6)


def test_scores_are_the_posterior_mode():
    sample = np.array([2.0, 0.0, np.nan, 1.0])
    levels, loadings = np.array([2, 0, 1]), 4 * COMPONENTS[:, [0, 1, 3]]

    def loss(f):
        mass = special.ndtr(CUTS[levels + 1] - f @ loadings) - special.ndtr(
            CUTS[levels] - f @ loadings
        )
        return f @ f / 2 - np.log(mass).sum()

    scores = posterior_modes(sample[None], 4 * COMPONENTS, MARGINS, None, scoring=False)[0]
    assert_allclose(
        scores[0], optimize.minimize(loss, [0, 0], method="Nelder-Mead", tol=1e-9).x, atol=1e-6
    )


def test_probabilities_match_simulation_and_sum_to_one():
    rng, samples = np.random.default_rng(0), np.array(list(product(range(3), repeat=4)), float)
    probabilities = np.exp(posterior_modes(samples, COMPONENTS, MARGINS, None, scoring=True)[1])
    latent = rng.standard_normal((400_000, 2)) @ COMPONENTS + rng.standard_normal((400_000, 4))
    counts = np.bincount(np.digitize(latent, CUTS[1:-1]) @ [27, 9, 3, 1], minlength=81)
    assert_allclose(probabilities, counts / counts.sum(), rtol=0.05, atol=3e-4)
    assert probabilities.sum() == pytest.approx(1, abs=0.02)


def test_unseen_values_join_a_neighbouring_level():
    low, high = latent_intervals(MARGINS, np.array([-5, 0.5, 9, np.nan]), None, scoring=False)
    assert_array_equal(low, [-np.inf, -0.5, 1.0, -np.inf])
    assert_array_equal(high, [-0.5, 1.0, np.inf, np.inf])
    assert_array_equal(to_data_scale(MARGINS, np.array([-9, 0, 9.0]), None), [0, 1, 2])


def test_many_levels_are_scored_in_bins_of_equal_counts():
    values = np.random.default_rng(0).lognormal(size=(1, 20_000))
    margins = tabulate(values, order_cells(values))[0]
    assert len(margins.tops) <= MAX_BINS + 20
    counts = np.bincount(np.searchsorted(margins.tops[margins.scored], values[0]))
    assert_allclose(counts, np.full(20, 1000), atol=1)
