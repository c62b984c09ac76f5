from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, special, stats

from sktucker._sampling.latent.ordering import order_cells
from sktucker._scoring.interval_loop import fill_terms
from sktucker._scoring.margins import MAX_BINS, Margins, latent_intervals, tabulate, to_data_scale
from sktucker._scoring.modes import posterior_modes
from sktucker._scoring.ordinal import interval_terms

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


def test_the_compiled_loop_gives_the_same_terms():
    rng = np.random.default_rng(0)
    low = rng.standard_normal(3000) * rng.choice([0.1, 1, 8, 60], 3000)
    high = low + 10 ** rng.uniform(-7, 2, 3000)
    low[::5], high[::7] = -np.inf, np.inf
    slopes, curvatures, spare = np.empty((3, 3000))
    total = fill_terms(low, high, np.zeros(3000), slopes, curvatures, spare)
    logs, *expected = interval_terms(low, high)
    assert total == pytest.approx(logs.sum(), rel=1e-11)
    assert_allclose(slopes, expected[0], rtol=1e-7, atol=1e-9)
    assert_allclose(curvatures, expected[1], atol=1e-3)
    assert np.median(np.abs(curvatures - expected[1])) < 1e-9


@pytest.mark.parametrize("scoring", [False, True])
def test_scores_are_stationary_for_variables_of_any_number_of_levels(scoring):
    rng, counts = np.random.default_rng(0), [1, 2, 3, 4, 5, 17, 64, 65, 3000]
    seen = np.array([np.arange(3000.0) % count for count in counts])
    margins = tabulate(seen, order_cells(seen))[0]
    margins = margins._replace(cuts=margins.cuts.copy())
    for variable in range(len(counts)):
        inner = margins.cuts[margins.bins_of(variable)][:-1]
        inner[:] = np.sort(3 * rng.standard_normal(len(inner)))
    samples = np.floor(rng.uniform(-0.1, 1.1, (200, 3, 9)) * counts * 2) / 2
    samples[rng.random(samples.shape) < 0.1], components = np.nan, rng.standard_normal((11, 27))

    scores, logs = posterior_modes(samples, components, margins, 2, scoring=scoring)

    ends = latent_intervals(margins, samples, 2, scoring=scoring)
    terms = interval_terms(*(end.reshape(200, 27) - scores @ components for end in ends))
    assert_allclose(terms[1] @ components.T, scores, atol=1e-6)
    log_dets = np.linalg.slogdet(terms[2][:, None] * components @ components.T + np.eye(11))[1]
    assert_allclose(
        logs, terms[0].sum(1) - ((scores**2).sum(1) + log_dets) / 2, atol=1e-5 if scoring else 1e-3
    )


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


@pytest.mark.parametrize(
    ("spacing", "sd", "own"), [(0.01, 1.0, 1 / 200), (0.01, 0.1, 0.01 / 20), (5.0, 1.0, 1.0)]
)
def test_a_cut_point_moves_with_the_means_if_many_cells_are_near_it(spacing, sd, own):
    values = np.arange(1000.0)[np.newaxis]
    margins = tabulate(values, order_cells(values))[0]
    margins = margins._replace(cuts=spacing * values[0], cut_variances=np.full(1000, 3.0))
    relative = margins.relative_variance(0, np.array([500 * spacing]), np.array([4.0]), sd)
    assert relative == pytest.approx(4 - (3 - own) + own)
