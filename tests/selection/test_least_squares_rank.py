from math import prod

import numpy as np
import pytest

from sktucker._data.labels import Labels
from sktucker._data.storage.dense import DenseStorage
from sktucker._selection.least_squares_rank import least_squares_rank
from sktucker._tensor.rank import MAX_AUTO_CORE, MAX_AUTO_RANK, with_room
from sktucker.datasets import make_tucker


def stored(X, missing):
    X = X if missing is None else np.where(missing, np.nan, X)
    return DenseStorage.of(X, Labels.blank(X.ndim))


def fitted_rank(X, missing):
    return least_squares_rank(stored(X, missing), None).rank


def roomy_rank(X, missing):
    data = stored(X, missing)
    return with_room(data.noise_test(None), X.shape, data.n_observed)


def hide(shape, share):
    return np.random.default_rng(1).random(shape) < share if share else None


@pytest.mark.parametrize("share", [0, 0.3])
@pytest.mark.parametrize(
    ("shape", "rank", "signal_sd"),
    [
        ((60, 50, 40), (6, 5, 4), 0.5),
        ((60, 50, 40), (30, 25, 20), 1),
        ((80, 15, 12), (4, 3, 2), 1e4),
        ((20, 10, 10, 6), (3, 3, 2, 2), 1),
        ((200, 40), (3, 3), 10),
    ],
)
def test_true_rank_is_found(shape, rank, signal_sd, share):
    X, missing = (
        make_tucker(shape, rank, signal_sd=signal_sd, random_state=0)[0],
        hide(shape, share),
    )
    if share:
        X[missing] = np.nan
    assert fitted_rank(X, missing) == rank
    assert min(np.subtract(roomy_rank(X, missing), rank)) >= 3


@pytest.mark.parametrize("share", [0, 0.3])
@pytest.mark.parametrize("shape", [(60, 50, 40), (10, 11, 8), (200, 200), (8, 8, 8, 8)])
def test_pure_noise_gives_the_smallest_rank(shape, share):
    rng = np.random.default_rng(0)
    X, missing = rng.standard_normal(shape), hide(shape, share)
    assert fitted_rank(X, missing) == roomy_rank(X, missing) == (1,) * len(shape)


@pytest.mark.parametrize(("shape", "rank"), [((300, 300), 150), ((80, 80, 80), 60)])
def test_rank_is_bounded_when_the_data_are_not_of_low_rank(shape, rank):
    X = make_tucker(shape, rank, signal_sd=100, random_state=0)[0]
    found = roomy_rank(X, None)
    assert 20 < max(found) <= MAX_AUTO_RANK
    assert prod(found) <= MAX_AUTO_CORE


@pytest.mark.parametrize(
    "depend",
    [
        lambda X: X - X.mean(axis=0),
        lambda X: X[np.r_[0, 0, 2:30]],
        lambda X: X * (np.arange(10) > 0),
        lambda X: np.dstack([X, X.sum(axis=2).round(2) / 10]),
    ],
    ids=["centred", "a repeated sample", "a zero variable", "a variable of rounded totals"],
)
@pytest.mark.parametrize("seed", range(3))
def test_an_exact_dependence_does_not_pass_for_a_noiseless_fit(depend, seed):
    X = depend(make_tucker((30, 12, 10), (3, 3, 2), signal_sd=2, random_state=seed)[0])
    assert fitted_rank(X, None) == (3, 3, 2)


def test_a_zero_column_does_not_pass_for_a_noiseless_fit():
    rng = np.random.default_rng(0)
    X = 2 * rng.normal(size=(200, 2)) @ rng.normal(size=(2, 10)) + rng.normal(size=(200, 10))
    assert fitted_rank(np.c_[X, np.zeros(200)], None) == (2, 2)
