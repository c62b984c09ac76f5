import numba
import numpy as np
import pytest
from scipy import stats

from sktucker._sampling.laws import truncated_normal

draw_truncated_normal = numba.njit(truncated_normal.draw_truncated_normal)

INTERVALS = [
    (-np.inf, np.inf),
    (-3, np.inf),
    (-0.3, 2.5),
    (-0.2, np.inf),
    (-0.9, 1.0),
    (0, 1.9),
    (0, 2.1),
    (1, 1.001),
    (2, 2.5),
    (2, 3),
    (8, np.inf),
    (40, np.inf),
    (40, 40.02),
    (40, 40.05),
]


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("low", "high"), INTERVALS)
def test_draws_have_the_known_law_and_mean(low, high, sign):
    low, high = sorted([sign * float(low), sign * float(high)])
    rng, law = np.random.default_rng(0), stats.truncnorm(low, high)
    draws = np.array([draw_truncated_normal(low, high, rng) for _ in range(8000)])
    assert low <= draws.min() <= draws.max() <= high
    assert abs(draws.mean() - law.mean()) < 4 * draws.std() / np.sqrt(len(draws))
    assert stats.kstest(draws, law.cdf).pvalue > 1e-3


def test_far_tail_is_exponential():
    rng = np.random.default_rng(0)
    excess = [1e5 * (draw_truncated_normal(1e5, np.inf, rng) - 1e5) for _ in range(8000)]
    assert stats.kstest(excess, stats.expon.cdf).pvalue > 1e-3


def test_degenerate_intervals_return_at_once():
    rng = np.random.default_rng(0)
    assert draw_truncated_normal(-3.0, -3.0, rng) == -3.0
    assert np.isnan(draw_truncated_normal(np.nan, np.nan, rng))
