"""Estimates of the rank that an array supports. They depend on the array alone, not on a seed."""

from collections.abc import Sequence
from math import ceil, inf, prod
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from sktucker._tensor.dimensions import attainable, n_parameters
from sktucker._tensor.hooi import hooi, with_first_guess
from sktucker._tensor.hosvd import canonical_form, fixed_generator, slice_energies
from sktucker._tensor.products import Array, Shape, sum_of_squares
from sktucker._tensor.significance import largest_significant, pruning_path
from sktucker._tensor.stopping import RESOLUTION

# An automatic rank stays within these, which bounds the cost for data that are not of low rank.
MAX_AUTO_RANK = 48
MAX_AUTO_CORE = 2**15
_MAX_ROUNDS = 19
# With missing cells, this share of the others is set aside to judge ranks by prediction.
_HELD_OUT = 0.1
# A small array repeats that with other cells, up to so many times, until so many have judged.
_MAX_FOLDS, _ENOUGH_CELLS = 5, 2000


def estimate_rank(array: Array, missing: Array | None) -> Shape:
    """Return the rank whose components stand out from noise, and at least all ones.

    With missing cells, least squares can fit a real component and still predict worse for it,
    so that rank and some below it are then compared on cells held out.
    """
    rng = fixed_generator()
    core = _significant_core(array, missing, rng)
    if core is None:
        return (1,) * array.ndim
    if missing is None or _HELD_OUT * np.count_nonzero(~missing) < 50:
        return core.shape
    ranks: list[Shape] = []
    sizes = [inf]
    for pruned in pruning_path(core, array.shape):
        size = n_parameters(array.shape, pruned.shape)
        if pruned.shape == attainable(pruned.shape) and size < 0.75 * sizes[-1]:
            ranks.append(pruned.shape)
            sizes.append(size)
    return _best_predictor(array, missing, ranks, rng)


def sampler_rank(array: Array, missing: Array | None, shrinks: bool) -> Shape:
    """Return the estimate, with room to spare if the prior shrinks spare components."""
    return (generous_rank if shrinks else estimate_rank)(array, missing)


def generous_rank(array: Array, missing: Array | None) -> Shape:
    """Return a rank with room to spare, or all ones if nothing stands out from noise."""
    core = _significant_core(array, missing, fixed_generator())
    if core is None:
        return (1,) * array.ndim
    # Stop short of saturation, where the noise variance would rest on its prior.
    n_observed = array.size if missing is None else np.count_nonzero(~missing)
    rank = list(_padded(core.shape, array.shape))
    while n_parameters(array.shape, attainable(rank)) > 0.85 * n_observed:
        spare = np.subtract(rank, core.shape)
        if spare.max() <= 0:
            break
        rank[int(spare.argmax())] -= 1
    return attainable(rank)


def _best_predictor(array: Array, missing: Array, ranks: list[Shape], rng: Generator) -> Shape:
    """Fit falling ranks without some cells, until three in a row predict those worse."""
    n_folds = min(ceil(_ENOUGH_CELLS / (_HELD_OUT * np.count_nonzero(~missing))), _MAX_FOLDS)
    folds = (rng.random(array.shape) / _HELD_OUT).astype(np.int8)
    errors = []
    for rank in ranks:
        held_out = (~missing & (folds == fold) for fold in range(n_folds))
        errors.append(sum(_held_out_error(array, missing, cells, rank, rng) for cells in held_out))
        if len(errors) - np.argmin(errors) > 3:
            break
    return ranks[int(np.argmin(errors))]


def _held_out_error(
    array: Array, missing: Array, held_out: Array, rank: Shape, rng: Generator
) -> float:
    hidden = missing | held_out
    filled = with_first_guess(array, hidden, rank, rng)
    hooi(filled, hidden, rank, rng, max_iter=200, tol=1e-4)
    return sum_of_squares(filled[held_out] - array[held_out])


def _significant_core(array: Array, missing: Array | None, rng: Generator) -> Array | None:
    """Alternate a fit at a roomy rank with pruning its core, until the pruned rank repeats.

    Missing cells start at zero, and then take the pruned fit. The roomy one would let its spare
    components confirm themselves.
    """
    filled = array if missing is None else np.where(missing, 0.0, array)
    share = 1.0 if missing is None else 1 - float(missing.mean())
    fit = _roomy_fit(filled, bounded(array.shape), 1, rng)
    shape = _without_dependences(fit.core, array.shape)
    core = _pruned(fit, shape, None, share)
    seen: list[Shape | None] = []
    while (rank := None if core is None else core.shape) not in seen and len(seen) < _MAX_ROUNDS:
        seen.append(rank)
        if missing is not None:
            _fill(filled, missing, rank, rng)
        fit = _roomy_fit(filled, _padded(rank or (1,) * array.ndim, shape), 8, rng)
        core = _pruned(fit, shape, rank, share)
    return core


class _RoomyFit(NamedTuple):
    core: Array
    residual: float


def _roomy_fit(array: Array, rank: Shape, max_iter: int, rng: Generator) -> _RoomyFit:
    fit = hooi(array, None, rank, rng, max_iter=max_iter, tol=1e-4)
    return _RoomyFit(canonical_form(fit.tucker).core, fit.residual)


def _pruned(fit: _RoomyFit, shape: Shape, fill_rank: Shape | None, share: float) -> Array | None:
    """Return the part of a core that stands out from noise, if any does.

    A share of the cells is observed, and the rest hold a fit of ``fill_rank``, or zeros.
    """
    core, n_cells = fit.core[tuple(map(slice, shape))], float(prod(shape))
    residual = max(fit.residual, RESOLUTION * sum_of_squares(core))
    if share < 1:
        filled = fill_rank or (0,) * len(shape)
        core, dropped = _discounted(core, filled, share)
        residual += dropped
        n_cells -= n_parameters(shape, filled) * (1 / share - 1)
    rank = largest_significant(core, residual, shape, n_cells)
    return None if rank is None else core[tuple(map(slice, rank))]


def _fill(array: Array, missing: Array, rank: Shape | None, rng: Generator) -> None:
    if rank is None:
        array[missing] = 0.0
    else:
        hooi(array, missing, rank, rng, max_iter=50, tol=1e-3)


def _without_dependences(core: Array, shape: Shape) -> Shape:
    """Leave out the few dimensions of an uncompressed mode that hold nothing, not even noise.

    A zero variable or a column of totals would otherwise pass for a sign of low noise.
    """
    sizes = []
    for energies, size in zip(slice_energies(core), shape, strict=True):
        used = np.count_nonzero(energies > RESOLUTION * energies[0])
        sizes.append(int(used) if len(energies) == size and used >= 0.7 * size else size)
    return tuple(sizes)


def _discounted(core: Array, filled: Shape, share: float) -> tuple[Array, float]:
    """Correct the core of an array of which only a share is observed and the rest is a fit.

    Returns the core, and the sum of squares that was cut from it.
    """
    # A component not yet in the fill leaves errors there that look like weaker components, so
    # only the strongest new ones count for now.
    new = [energies[r:] for energies, r in zip(slice_energies(core), filled, strict=True)]
    least = 0.2 * max(energies.max(initial=0.0) for energies in new)
    counts = [max(1, r + np.count_nonzero(e >= least)) for e, r in zip(new, filled, strict=True)]
    block, rest = core[tuple(map(slice, counts))].copy(), core.copy()
    rest[tuple(map(slice, counts))] = 0.0
    # New components show in the observed cells alone. Put the filled ones on the same footing.
    block[tuple(map(slice, filled))] *= share
    return block, sum_of_squares(rest)


def _padded(rank: Shape, shape: Shape) -> Shape:
    """Add half as many components again, from three to six, within the bounds."""
    spare = [min(max(3, ceil(r / 2)), 6) for r in rank]
    return bounded([min(n, r + more) for n, r, more in zip(shape, rank, spare, strict=True)])


def bounded(rank: Sequence[int]) -> Shape:
    """Lower the largest entries until the rank is attainable and within the automatic limits."""
    entries = [min(entry, MAX_AUTO_RANK) for entry in rank]
    while prod(entries) > MAX_AUTO_CORE:
        entries[entries.index(max(entries))] -= 1
    return attainable(entries)
