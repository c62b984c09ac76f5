"""The rank that stands out from noise. It depends on the array alone, and not on a seed."""

from collections.abc import Sequence
from math import ceil, prod, sqrt
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from sktucker._tensor.chunked import Chunked
from sktucker._tensor.dimensions import attainable, n_parameters, with_spare, within
from sktucker._tensor.hooi import hooi
from sktucker._tensor.hosvd import canonical_form, fixed_generator, slice_energies
from sktucker._tensor.products import Array, Shape, Tucker, matrix_pair, sum_of_squares
from sktucker._tensor.significance import largest_significant
from sktucker._tensor.spreads import slice_spreads, unevenness
from sktucker._tensor.stopping import RESOLUTION

# An automatic rank stays within these, which bounds the cost for data that are not of low rank.
MAX_AUTO_RANK = 48
MAX_AUTO_CORE = 2**15
# Its parameters are at most this fraction of the cells, or the noise would rest on its prior.
MOST_PARAMETERS = 0.85
_MAX_ROUNDS = 19
# The test assumes normal noise of one variance. That is rejected if about so many residuals have
# a kurtosis clearly over this.
_CHECKED_CELLS, _EVEN_KURTOSIS = 2**18, 3.2
_LARGE_RANK, _LARGE_FRACTION, _UNEVEN_SLICES = 8, 0.1, 0.1


class NoiseTest(NamedTuple):
    """The core that stands out from noise, or a zero of rank 1 if nothing does."""

    core: Array
    # Whether the noise is normal and of one variance, as the test assumes.
    is_normal: bool

    @property
    def rank(self) -> Shape:
        return self.core.shape


def noise_test(array: Array | Chunked, missing: Array | None) -> NoiseTest:
    """Find the rank that stands out from noise, and check the residuals."""
    fit = _significant_fit(array, missing, fixed_generator())
    if fit is None:
        return NoiseTest(np.zeros((1,) * array.ndim), is_normal=True)
    # Held-out cells, which settle a doubt, need the array in memory.
    return NoiseTest(fit.core, isinstance(array, Chunked) or _is_normal(array, missing, fit))


def _is_normal(array: Array, missing: Array | None, fit: Tucker) -> bool:
    left, right = matrix_pair(*fit)
    rows = slice(None, None, ceil(array.size / _CHECKED_CELLS))
    squares = (array.reshape(len(left), -1)[rows] - left[rows] @ right) ** 2
    squares = squares if missing is None else squares[~missing.reshape(len(left), -1)[rows]]
    if squares.sum() <= RESOLUTION * sum_of_squares(fit.core) * squares.size / array.size:
        return True
    kurtosis = float(np.mean((squares / squares.mean()) ** 2))
    uneven = kurtosis > _EVEN_KURTOSIS + 3 * sqrt(24 / squares.size)
    return not uneven and not _may_hide_noise(array, missing, fit.core.shape)


def _may_hide_noise(array: Array, missing: Array | None, rank: Shape) -> bool:
    """Tell whether a rank is large enough to swallow noisy slices whole, and some stand out."""
    n_observed = array.size - (0 if missing is None else missing.sum())
    fraction = n_parameters(array.shape, rank) / n_observed
    if max(rank) < _LARGE_RANK or fraction < _LARGE_FRACTION:
        return False
    gappy = array if missing is None else np.where(missing, np.nan, array)
    return any(unevenness(slice_spreads(gappy, k)) > _UNEVEN_SLICES for k in range(array.ndim))


def with_room(test: NoiseTest, shape: Shape, n_observed: int) -> Shape:
    """Return a test's rank with components to spare, for a prior that shrinks them away."""
    rank = list(_padded(test.rank, shape) if test.core.any() else test.rank)
    while n_parameters(shape, attainable(rank)) > MOST_PARAMETERS * n_observed:
        spare = np.subtract(rank, test.rank)
        if spare.max() <= 0:
            break
        rank[int(spare.argmax())] -= 1
    return attainable(rank)


def _significant_fit(array: Any, missing: Array | None, rng: Generator) -> Tucker | None:
    """Alternate a fit at a roomy rank with pruning its core, until the pruned rank repeats.

    Missing cells start at zero, and then take the pruned fit. The roomy one would let its spare
    components confirm themselves.
    """
    filled = array if missing is None else np.where(missing, 0.0, array)
    fraction = 1.0 if missing is None else 1 - float(missing.mean())
    fit = _roomy_fit(filled, bounded(array.shape), 1, rng)
    shape = _without_dependences(fit.core, array.shape)
    core = _pruned(fit, shape, None, fraction)
    seen: list[Shape | None] = []
    while (rank := None if core is None else core.shape) not in seen and len(seen) < _MAX_ROUNDS:
        seen.append(rank)
        if missing is not None:
            _fill(filled, missing, rank, rng)
        fit = _roomy_fit(filled, _padded(rank or (1,) * array.ndim, shape), 8, rng)
        core = _pruned(fit, shape, rank, fraction)
    if core is None:
        return None
    factors = [factor[:, :r] for factor, r in zip(fit.factors, core.shape, strict=True)]
    return Tucker(fit.core[tuple(map(slice, core.shape))], factors)


class _RoomyFit(NamedTuple):
    core: Array
    factors: list[Array]
    residual: float


def _roomy_fit(array: Array | Chunked, rank: Shape, max_iter: int, rng: Generator) -> _RoomyFit:
    fit = hooi(array, None, rank, rng, max_iter=max_iter, tol=1e-4)
    return _RoomyFit(*canonical_form(fit.tucker), fit.residual)


def _pruned(fit: _RoomyFit, shape: Shape, fill_rank: Shape | None, fraction: float) -> Array | None:
    """Return the part of a core that stands out from noise, if any does.

    A fraction of the cells is observed, and the rest hold a fit of ``fill_rank``, or zeros.
    """
    core, n_cells = fit.core[tuple(map(slice, shape))], float(prod(shape))
    residual = max(fit.residual, RESOLUTION * sum_of_squares(core))
    if fraction < 1:
        filled = fill_rank or (0,) * len(shape)
        core, dropped = _discounted(core, filled, fraction)
        residual += dropped
        n_cells -= n_parameters(shape, filled) * (1 / fraction - 1)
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


def _discounted(core: Array, filled: Shape, fraction: float) -> tuple[Array, float]:
    """Correct the core of an array of which only a fraction is observed and the rest is a fit.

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
    block[tuple(map(slice, filled))] *= fraction
    return block, sum_of_squares(rest)


def _padded(rank: Shape, shape: Shape) -> Shape:
    """Add half as many components again, from three to six, within the bounds."""
    spare = [min(max(3, ceil(r / 2)), 6) for r in rank]
    return bounded([min(n, r + more) for n, r, more in zip(shape, rank, spare, strict=True)])


def bounded(rank: Sequence[int], most: int | None = None, largest_core: int | None = None) -> Shape:
    """Lower the largest entries until the rank is attainable and within limits.

    Those that are not given are the limits of an automatic rank.
    """
    entries = [min(entry, most or MAX_AUTO_RANK) for entry in rank]
    while prod(entries) > (largest_core or MAX_AUTO_CORE):
        entries[entries.index(max(entries))] -= 1
    return attainable(entries)


def beyond_cap(rank: Shape, shape: Shape) -> Shape | None:
    """Return a rank a third larger, if the limits would stop even two more components a mode."""
    more = with_spare(rank, 2, shape)
    if bounded(more) == more:
        return None
    return within([ceil(4 * r / 3) for r in rank], shape)
