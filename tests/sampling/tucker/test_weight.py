"""A weight that is updated row by row stays equal to its definition."""

import numpy as np
import pytest

from sktucker._sampling.tucker.weight import Weight, change_rows, log_weight, paired_cholesky

SIZE = 6


def a_weight(smallest_eigenvalue, ridge, rng):
    eigenvalues = np.geomspace(1, smallest_eigenvalue, SIZE)
    slices = np.sqrt(eigenvalues)[:, np.newaxis] * rng.normal(size=(SIZE, 20))
    return Weight(slices @ slices.T, eigenvalues, 20, ridge)


def by_definition(free, weight):
    upper = np.linalg.cholesky(free.T @ free).T
    energies = np.diag(upper @ weight.energy @ upper.T) / weight.prior_eigenvalues
    volume = np.log(np.diag(upper)).sum()
    return weight.n_columns * volume - (energies.sum() + weight.ridge * np.sum(free**2)) / 2


def as_pairs(*rows):
    return np.repeat(np.vstack(rows)[:, np.newaxis], 2, axis=1)


@pytest.mark.parametrize("n_rows", [SIZE, 40])
@pytest.mark.parametrize(("smallest_eigenvalue", "ridge"), [(0.1, 0.0), (0.1, 1.0), (1e-30, 0.0)])
def test_errors_do_not_build_up_as_rows_are_replaced(n_rows, smallest_eigenvalue, ridge):
    rng = np.random.default_rng(0)
    free, weight = rng.normal(size=(n_rows, SIZE)), a_weight(smallest_eigenvalue, ridge, rng)
    cholesky = paired_cholesky(free.T @ free, weight)
    assert log_weight(cholesky, weight) == pytest.approx(by_definition(free, weight))
    for step in range(100):
        chosen, changed = rng.permutation(n_rows)[: 1 + step % 3], np.zeros(cholesky.shape)
        new = rng.normal(size=(len(chosen), SIZE))
        density = change_rows(cholesky, as_pairs(new, free[chosen]), len(new), weight, changed)
        free[chosen], cholesky = new, changed
        assert density == pytest.approx(by_definition(free, weight), abs=1e-6)


def test_a_factor_that_has_lost_its_rank_has_no_weight():
    weight, free = a_weight(0.1, 0.0, np.random.default_rng(0)), np.eye(SIZE)
    assert log_weight(paired_cholesky(free[1:].T @ free[1:], weight), weight) == -np.inf
    cholesky = paired_cholesky(free, weight)
    with np.errstate(invalid="ignore"):
        # Rounding can remove a little more than was there.
        removed = as_pairs((1 + 1e-15) * free[2])
        assert change_rows(cholesky, removed, 0, weight, cholesky.copy()) == -np.inf
