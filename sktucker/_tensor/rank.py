"""Which ranks exist, and which one an array supports."""

from collections.abc import Sequence
from math import ceil, inf, log, prod

import numpy as np
from numpy.random import Generator

from sktucker._tensor.hooi import RESOLUTION, hooi, n_parameters, with_first_guess
from sktucker._tensor.hosvd import canonical_form, slice_energies
from sktucker._tensor.products import Array, Shape, sum_of_squares

# An automatic rank stays within these, which bounds the cost for data that are not of low rank.
MAX_AUTO_RANK = 48
MAX_AUTO_CORE = 2**16


def attainable(rank: Sequence[int]) -> Shape:
    """Lower any entry that exceeds the product of the others. At most one can."""
    return tuple(min(entry, prod(rank) // entry) for entry in rank)


def estimate_rank(array: Array, missing: Array | None, rng: Generator) -> Shape:
    """Return the rank at which least squares should predict best."""
    return _search(array, missing, rng, core_cost=2.0) or (1,) * array.ndim


def generous_rank(array: Array, missing: Array | None, rng: Generator) -> Shape:
    """Return a rank with room to spare, or all ones if nothing stands out from noise."""
    # A prior that shrinks the core gains from entries that least squares would lose by.
    rank = _search(array, missing, rng, core_cost=1.5)
    return _padded(rank, array.shape) if rank else (1,) * array.ndim


def _search(array: Array, missing: Array | None, rng: Generator, core_cost: float) -> Shape | None:
    """Alternate a fit at a roomy rank with pruning its core, until the pruned rank repeats."""
    array = with_first_guess(array, missing)
    n_observed = array.size - (0 if missing is None else int(missing.sum()))
    roomy, seen = _bounded(array.shape), set()
    for attempt in range(8):
        fit = hooi(array, None, roomy, rng, max_iter=8 if attempt else 0, tol=1e-4)
        core = canonical_form(fit.tucker).core
        floor = RESOLUTION * sum_of_squares(core)
        rank = _prune(core, max(fit.residual, floor), array.shape, n_observed, core_cost)
        if rank in seen:
            break
        seen.add(rank)
        kept = rank or (1,) * array.ndim
        if missing is not None:
            # Filling from the roomy fit would let its spare components confirm themselves.
            hooi(array, missing, kept, rng, max_iter=25, tol=1e-3)
        roomy = _padded(kept, array.shape)
    return rank


def _prune(
    core: Array, residual: float, shape: Shape, n_observed: int, core_cost: float
) -> Shape | None:
    """Drop the core's least useful last slice again and again, and return the best rank met.

    Ranks are compared by generalised cross-validation. A factor's parameter costs more than a
    core entry, and more so with more modes, because fitted directions seek out the noise.
    None means that no rank beats the zero array.
    """
    factor_cost = 1.5 + 1.5 * log(len(shape))
    total = residual + sum_of_squares(core)
    best, lowest = None, log(total)
    while True:
        free = n_parameters(shape, core.shape)
        if free < n_observed and core.shape == attainable(core.shape):
            cost = (core_cost * core.size + factor_cost * (free - core.size)) / free
            criterion = log(residual) - cost * log(1 - free / n_observed)
            if criterion <= lowest:
                best, lowest = core.shape, criterion
        if core.size == 1:
            return best
        last = [energies[-1] for energies in slice_energies(core)]
        worth = [
            energy / (core_cost * core.size / r + factor_cost * (n - r)) if r > 1 else inf
            for energy, n, r in zip(last, shape, core.shape, strict=True)
        ]
        mode = int(np.argmin(worth))
        residual += last[mode]
        core = np.delete(core, -1, axis=mode)


def _padded(rank: Shape, shape: Shape) -> Shape:
    """Add half as many components again, and at least three, within the bounds."""
    roomy = [min(n, r + max(3, ceil(r / 2))) for n, r in zip(shape, rank, strict=True)]
    return _bounded(roomy)


def _bounded(rank: Sequence[int]) -> Shape:
    """Lower the largest entries until the rank is attainable and within the automatic limits."""
    entries = [min(entry, MAX_AUTO_RANK) for entry in rank]
    while prod(entries) > MAX_AUTO_CORE:
        entries[entries.index(max(entries))] -= 1
    return attainable(entries)
