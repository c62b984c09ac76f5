import numpy as np
import pytest

from sktucker._data.labels import Labels
from sktucker._data.storage.dense import DenseStorage
from sktucker._selection.held_out import folds_of, part_of
from sktucker._selection.trials import Trials
from sktucker._tensor.hosvd import fixed_generator

SHAPE = 40, 30, 24
VALUES = np.random.default_rng(0).normal(size=SHAPE)


def stored(missing):
    return DenseStorage.of(np.where(missing, np.nan, VALUES), Labels.blank(3))


def held_out(missing):
    fold = folds_of(stored(missing), np.random.default_rng(1))[0]
    hidden = np.isnan(fold.training.array) & ~missing
    assert np.array_equal(np.flatnonzero(hidden), fold.cells.flat())
    assert np.array_equal(VALUES[hidden], fold.values)
    return hidden


@pytest.mark.parametrize("share", [0, 0.03, 0.2, 0.4, 0.7, 0.9])
def test_about_a_tenth_is_held_out_however_much_is_missing(share):
    missing = np.random.default_rng(2).random(SHAPE) < share
    assert 0.08 < held_out(missing)[~missing].mean() < 0.12


@pytest.mark.parametrize("gaps", [SHAPE, (40, 30, 1)])
def test_every_sample_has_cells_held_out(gaps):
    missing = np.broadcast_to(np.random.default_rng(2).random(gaps) < 0.25, SHAPE)
    assert held_out(missing).any(axis=(1, 2)).mean() > 0.85


@pytest.mark.parametrize("mode", [0, 1, 2])
def test_missing_fibres_are_imitated_by_whole_fibres(mode):
    shape = [1 if k == mode else n for k, n in enumerate(SHAPE)]
    missing = np.broadcast_to(np.random.default_rng(2).random(shape) < 0.4, SHAPE)
    hidden = held_out(missing)
    assert (hidden & (hidden.mean(axis=mode, keepdims=True) > 0.9)).sum() > 0.9 * hidden.sum()


@pytest.mark.parametrize("share", [0.15, 0.4, 0.7])
def test_models_are_compared_on_gaps_and_on_as_many_scattered_cells(share):
    missing = np.broadcast_to(np.random.default_rng(2).random((40, 30, 1)) < share, SHAPE)
    fold = Trials(stored(missing), VALUES.size, np.random.default_rng(1), None)._folds[0]
    is_empty = np.isnan(fold.training.array).all(axis=2, keepdims=True)
    assert 0.08 < len(fold.values) / np.sum(~missing) < 0.12
    assert 0.35 < fold.cells.pick(is_empty).mean() < 0.65


def test_cells_in_whole_fibres_are_a_group_of_their_own():
    rng = np.random.default_rng(2)
    missing = (rng.random((40, 30, 1)) < 0.05) | (rng.random(SHAPE) < 0.1)
    fold = folds_of(stored(missing), rng)[0]
    is_empty = np.isnan(fold.training.array).all(axis=2, keepdims=True)
    assert fold.is_deep[fold.cells.pick(is_empty)].all()
    assert fold.is_deep[~fold.cells.pick(is_empty)].mean() < 0.15
    share = fold.is_deep.mean()
    assert 0.1 < share < 0.6
    weight = share / (share + 2 * (1 - share))
    assert fold.loss(np.where(fold.is_deep, 100, 1), None).mean == pytest.approx(100**weight)


def test_series_that_end_early_are_imitated_by_the_ends_of_others():
    missing = np.zeros(SHAPE, bool)
    missing[::3, 18:] = True
    hidden = held_out(missing)
    assert hidden[:, 18:].sum() > 0.9 * hidden.sum()


def test_every_slice_stays_in_view():
    missing = np.random.default_rng(2).random(SHAPE) < 0.997
    missing[np.arange(40), np.arange(40) % 30, np.arange(40) % 24] = False
    folds = folds_of(stored(missing), np.random.default_rng(0))
    assert len(folds) == 5
    assert all(fold.training.seen_along((k,)).all() for fold in folds for k in range(3))


@pytest.mark.parametrize("seed", [0, 1, 42])
def test_our_folds_are_not_the_cells_that_a_user_hid(seed):
    hidden = np.random.default_rng(seed).random(5000) < 0.2
    assert hidden[fixed_generator().random(5000) < 0.1].mean() < 0.3


@pytest.mark.parametrize("share", [0, 0.3])
def test_a_part_is_a_block_that_cuts_the_longest_modes_and_is_alike_in_each_storage(share):
    data = stored(np.random.default_rng(2).random(SHAPE) < share)
    kept = part_of(data, 17_000, np.random.default_rng(0))
    assert all((np.diff(own) == 1).all() for own in kept)
    assert len(kept[2]) == 24
    assert 15_000 < data.part(kept).array.size <= 17_000
    listed = data.observed().part(kept).dense()
    assert np.array_equal(listed.array, data.part(kept).array, equal_nan=True)
