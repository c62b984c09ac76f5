"""Whitening AR(1) series."""

import numpy as np
from numpy.testing import assert_allclose

from sktucker._sampling.terms.series import Whitener


def test_a_series_with_gaps_is_whitened_as_its_observed_values_alone_would_be():
    rng, times = np.random.default_rng(0), np.array([0, 1, 2, 4, 5, 9, 10, 11.0])
    series = np.where(rng.random((40, 8)) < 0.5, np.nan, rng.normal(size=(40, 8)))
    white = Whitener.serial(0.8, np.diff(times)).apply_across_gaps(series)
    for own, row in zip(white, series, strict=True):
        seen = ~np.isnan(row)
        covariance = 0.8 ** np.abs(times[seen, None] - times[seen]) / (1 - 0.8**2)
        assert_allclose(own[seen], np.linalg.solve(np.linalg.cholesky(covariance), row[seen]))
        assert np.isnan(own[~seen]).all()
