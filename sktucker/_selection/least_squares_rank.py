"""The automatic rank of a least-squares fit.

Such a fit has no predictive distribution of its own, so its trials are judged by squared error.
"""

from collections.abc import Callable
from functools import cache

import numpy as np

from sktucker._data.storage.base import EffectModes, Effects, Storage
from sktucker._data.storage.sparse import sparse_storage
from sktucker._selection.automatic_rank import Estimate, checked_against_cap
from sktucker._selection.held_out import HELD_OUT, LARGE_PART, folds_of, part_of
from sktucker._selection.ladder import climb, highest_rung, rungs, rungs_within, trimmed
from sktucker._selection.loss import Loss
from sktucker._tensor.dimensions import within
from sktucker._tensor.hooi import LeastSquaresFit
from sktucker._tensor.hosvd import fixed_generator
from sktucker._tensor.products import Array, Shape
from sktucker._tensor.rank import beyond_cap
from sktucker._tensor.sparse.cells import Cells, tucker_values

# A climb ends when so many rungs in a row have lost.
_PATIENCE = 3
# A fit that has cells to fill goes on overfitting, so its trials run longer, where that is cheap.
_SWEEPS, _SWEEPS_WITH_GAPS, _TOL = 10, 200, 1e-4


def least_squares_rank(data: Storage, effects: EffectModes) -> Estimate:
    """Return the rank that stands out from noise, or a lower one that predicts as well.

    The test against noise settles a complete array with normal noise. With missing cells, a real
    component may predict worse, and effects that are fitted alone can add two to each mode, so
    lower ranks are tried. With other noise, or no test, the search starts from the bottom.
    """
    test = data.noise_test(effects)
    top = highest_rung(data.shape, data.n_observed) if test is None else test.rank
    is_normal = test is not None and test.is_normal
    # Centring along a mode is a product in that mode, and adds nothing to the rank.
    is_inflated = effects is not None and {len(own) + 1 for own in effects} != {len(data.shape)}
    is_settled = is_normal and data.is_complete and not is_inflated
    if is_settled or max(top) == 1 or (loss := _trials(data, effects)) is None:
        return Estimate(top if test else (1,) * len(top), test and beyond_cap(top, data.shape))
    # A component that has passed the test need not gain clearly.
    caution = 0 if is_normal and not is_inflated else 1

    def pays(lower: Shape, higher: Shape) -> bool:
        gain, error = loss(higher).gain_over(loss(lower))
        return gain > caution * error

    if test is None:
        ranks = rungs(top)
        rank = trimmed(climb(ranks, ranks[0], pays, _PATIENCE), pays)
    elif is_normal and is_inflated:
        rank = trimmed(top, pays)
    else:
        ranks = rungs_within(test.core, data.shape)
        rank = climb(ranks, top if is_normal else ranks[0], pays, _PATIENCE)
        # Many weak components may pay only together.
        rank = top if rank != top and pays(rank, top) else rank
    return checked_against_cap(rank, data.shape, loss)


class _Fits:
    """Rough fits to one array. Each starts from the nearest in rank so far, where it can."""

    def __init__(self, data: Storage, effects: EffectModes, max_iter: int) -> None:
        self._data, self._effects, self._max_iter = data, effects, max_iter
        self._fits: dict[Shape, tuple[LeastSquaresFit, Effects]] = {}

    def at(self, rank: Shape) -> tuple[Callable[[Cells], Array], float]:
        """Return a fit, as a function of the cells, and its residual."""
        data, rank = self._data, within(rank, self._data.shape)
        near = min(self._fits, key=lambda own: np.abs(np.subtract(own, rank)).sum(), default=None)
        fit, effects = self._fits[rank] = (near and data.refit(self._fits[near], rank)) or (
            data.rough_fit(self._effects, rank, max_iter=self._max_iter, tol=_TOL)
        )

        def means(cells: Cells) -> Array:
            return sum(map(cells.pick, effects.values()), tucker_values(fit.tucker, cells))

        return means, fit.residual


def _trials(data: Storage, effects: EffectModes) -> Callable[[Shape], Loss] | None:
    """Return the held-out loss as a function of the rank, unless there are too few cells."""
    if data.n_implicit_zeros:
        return _thinned_trials(data, effects)
    rng = fixed_generator()
    part = data.part(part_of(data, LARGE_PART, rng))
    folds, units_mode = folds_of(part, rng), part.units_mode()
    max_iter = _SWEEPS_WITH_GAPS if effects is None and not data.is_complete else _SWEEPS
    fits = [_Fits(fold.training, effects, max_iter) for fold in folds]

    def loss(rank: Shape) -> Loss:
        return Loss.joined(
            fold.loss((fold.values - own.at(rank)[0](fold.cells)) ** 2, units_mode)
            for fold, own in zip(folds, fits, strict=True)
        )

    return cache(loss) if folds else None


def _thinned_trials(data: Storage, effects: EffectModes) -> Callable[[Shape], Loss] | None:
    """Do the same if the zeros are too many to list, by making some of the other cells zeros.

    The cells kept and those taken out are each the whole array thinned, so a fit to the first
    predicts the second, scaled up.
    """
    array = data.array
    hidden = (fixed_generator().random(len(array.values)) < HELD_OUT) & ~np.isnan(array.values)
    kept, held_out = array.subset(~hidden), array.subset(hidden)
    training, values = sparse_storage(kept, data.labels), held_out.values * (1 / HELD_OUT - 1)
    fits = _Fits(training, effects, _SWEEPS)

    def loss(rank: Shape) -> Loss:
        means, residual = fits.at(rank)
        overlap = np.nansum(kept.values * means(kept.cells))
        fit_squares = residual - training.sum_of_squares + 2 * overlap
        losses = values**2 - 2 * values * means(held_out.cells) + fit_squares / len(values)
        return Loss(losses, held_out.cells.along(None), np.ones(len(losses)))

    return cache(loss) if hidden.any() and training.sum_of_squares else None
