import numpy as np
import pytest

from sktucker._sampling.terms.scale_pairs import _residual_squares
from sktucker._sampling.terms.scale_residuals import by_column
from sktucker._sampling.terms.series import Whitener


@pytest.mark.parametrize(("i", "j"), [(0, 1), (2, 1), (4, 0), (1, 3)])
def test_a_pairs_change_in_misfit_is_that_of_the_whole_series(i, j):
    rng, times = np.random.default_rng(0), np.array([0, 1, 3, 3.5, 4.5])
    (divided, residual), divisors = rng.normal(size=(2, 7, 5)), rng.lognormal(size=5)
    precision = np.linalg.inv(0.8 ** abs(times[:, None] - times) / (1 - 0.8**2))
    quadratic = by_column(divided, residual, Whitener.serial(0.8, np.diff(times)))

    def whole(ratio):
        moved = divisors.copy()
        moved[[i, j]] *= ratio, 1 / ratio
        series = residual + (moved - 1) * divided
        return np.einsum("is,st,it", series, precision, series) / 2

    change = _residual_squares(quadratic, divisors, i, j, 1.7) - _residual_squares(
        quadratic, divisors, i, j, 1.0
    )
    assert change == pytest.approx(whole(1.7) - whole(1.0))
