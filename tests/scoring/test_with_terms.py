"""New samples under the extended model, against dense normal algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from sktucker._scoring.scorers import Samples
from sktucker._scoring.series_posterior import interval_posterior
from sktucker._scoring.terms import FittedTerm, FittedTerms
from sktucker._scoring.with_terms import TermScorer

RNG = np.random.default_rng(0)
SHAPE, TIMES, NOISE = (9, 5, 3), np.array([0, 1, 3, 3.5, 4.5]), 0.7
COMPONENTS, LEVELS = RNG.normal(size=(2, 15)), RNG.normal(size=(1, 1, 3))
UNITS, SERIAL = np.array([0.5, 1.0, 2.0]), 0.8 ** abs(TIMES[:, None] - TIMES)


def terms(log_scales):
    pieces = {
        "intercept": FittedTerm((2,), LEVELS * UNITS, 0),
        "effects_0_1": FittedTerm((0, 1), RNG.normal(size=(9, 5, 1)), 0, variance=0.3),
        "coef_x": FittedTerm((), np.full((1, 1, 1), 1.5), 0, covariate="x"),
    }
    serial = {"serial_mode": 1, "correlation": 0.8, "gaps": np.diff(TIMES), "step": 1.0}
    return FittedTerms.none(SHAPE)._replace(additive_terms=pieces, log_scales=log_scales, **serial)


def law(x, scale=1.0):
    """Return a sample's mean and covariance, and its scores' covariance with it."""
    units = np.tile(UNITS, 5)
    own = COMPONENTS.T @ COMPONENTS + NOISE * np.kron(SERIAL, np.eye(3))
    covariance = scale**2 * own + 0.3 * np.kron(SERIAL, np.ones((3, 3)))
    return (
        (UNITS * (LEVELS[0] + 1.5 * x)).ravel(),
        covariance * np.outer(units, units),
        COMPONENTS * units,
    )


@pytest.mark.parametrize("share", [0.0, 0.4])
def test_scores_densities_and_predictions_are_those_of_the_joint_normal(share):
    values, x = RNG.normal(size=(2, 4, 5, 3))
    values[RNG.random(values.shape) < share] = np.nan
    scorer = TermScorer(COMPONENTS, NOISE, terms({2: (np.log(UNITS), 0)}))
    samples = Samples(values, not share, {"x": x})
    found = scorer.scores(samples), scorer.log_densities(samples), scorer.predictions(samples)
    for y, own, scores, density, predictions in zip(values.reshape(4, -1), x, *found, strict=True):
        (mean, covariance, cross), seen = law(own), ~np.isnan(y)
        weights = np.linalg.solve(covariance[seen][:, seen], (y - mean)[seen])
        assert_allclose(scores, cross[:, seen] @ weights)
        assert_allclose(predictions.ravel(), mean + covariance[:, seen] @ weights)
        assert_allclose(
            density,
            stats.multivariate_normal.logpdf(y[seen], mean[seen], covariance[seen][:, seen]),
        )


def test_a_samples_own_scale_is_integrated_out():
    logs, x = np.linspace(-1, 1, 9), RNG.normal(size=(5, 3))
    y = RNG.multivariate_normal(*law(x, 2.5)[:2])
    scorer = TermScorer(COMPONENTS, NOISE, terms({2: (np.log(UNITS), 0), 0: (logs, 0)}))

    def density(log):
        return stats.multivariate_normal.pdf(y, *law(x, np.exp(log))[:2]) * stats.norm.pdf(
            log, 0, logs.std()
        )

    exact = np.log(integrate.quad(density, -2, 3, epsabs=0)[0])
    found = scorer.log_densities(Samples(y.reshape(1, 5, 3), True, {"x": x[None]}))
    assert_allclose(found, exact, atol=0.03)


def test_intervals_match_rejection_sampling():
    rng, loadings = np.random.default_rng(0), np.array([[1.0, 0.5, -0.5, 1.0, 0.8]])
    low, high = np.array([[0, -0.5, -np.inf, -np.inf, 0.5], [np.inf, 1.5, np.inf, 1, np.inf]])
    scores = rng.standard_normal((400_000, 1))
    draws = scores @ loadings + rng.multivariate_normal(np.zeros(5), SERIAL, len(scores))
    kept = ((low < draws) & (draws < high)).all(axis=1)
    links = np.r_[0, 0.8 ** np.diff(TIMES)]
    found = interval_posterior(low[None, None], high[None, None], loadings[None, :, None], links)
    assert_allclose(found.log_density, np.log(kept.mean()), atol=0.02)
    assert_allclose(found.unknowns[0], scores[kept].mean(axis=0), atol=0.02)
    assert_allclose((found.signal + found.noise)[0, 0], draws[kept].mean(axis=0), atol=0.02)
