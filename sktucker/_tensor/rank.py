"""Estimates of the rank that an array supports. They depend on the array alone, not on a seed."""

from collections.abc import Iterator, Sequence
from itertools import combinations
from math import ceil, inf, prod, sqrt
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from sktucker._tensor.dimensions import attainable, n_parameters
from sktucker._tensor.hooi import RESOLUTION, hooi, with_first_guess
from sktucker._tensor.hosvd import canonical_form, fixed_generator, slice_energies
from sktucker._tensor.products import Array, Shape, sum_of_squares

# An automatic rank stays within these, which bounds the cost for data that are not of low rank.
MAX_AUTO_RANK = 48
MAX_AUTO_CORE = 2**15
_MAX_ROUNDS = 20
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
    for pruned in _pruning_path(core, array.shape):
        size = n_parameters(array.shape, pruned.shape)
        if pruned.shape == attainable(pruned.shape) and size < 0.75 * sizes[-1]:
            ranks.append(pruned.shape)
            sizes.append(size)
    return _best_predictor(array, missing, ranks, rng)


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
    shape, seen = array.shape, set[Shape]()
    roomy, kept = _bounded(shape), (0,) * array.ndim
    if missing is not None:
        array = np.where(missing, 0.0, array)
    for _ in range(_MAX_ROUNDS):
        fit = hooi(array, None, roomy, rng, max_iter=8 if seen else 1, tol=1e-4)
        core = canonical_form(fit.tucker).core
        if not seen:
            shape = _without_dependences(core, shape)
        core, n_cells = core[tuple(map(slice, shape))], float(prod(shape))
        residual = max(fit.residual, RESOLUTION * sum_of_squares(core))
        if missing is not None:
            share = 1 - missing.mean()
            core, dropped = _discounted(core, kept, share)
            residual += dropped
            n_cells -= n_parameters(shape, kept) * (1 / share - 1)
        rank = _largest_significant(core, residual, shape, n_cells)
        kept = rank or (0,) * array.ndim
        if kept in seen:
            break
        seen.add(kept)
        if missing is not None and rank is not None:
            hooi(array, missing, rank, rng, max_iter=50, tol=1e-3)
        elif missing is not None:
            array[missing] = 0.0
        roomy = _padded(rank or (1,) * array.ndim, shape)
    return None if rank is None else core[tuple(map(slice, rank))]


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


def _last_slices(core: Array, shape: Shape) -> list[float]:
    """Compare each mode's last slice with the top squared singular value of unit noise."""
    return [
        energies[-1] / (sqrt(core.size / r) + sqrt(n - r + 1)) ** 2 if r > 1 else inf
        for energies, n, r in zip(slice_energies(core), shape, core.shape, strict=True)
    ]


def _pruning_path(core: Array, shape: Shape) -> Iterator[Array]:
    """Yield a canonical core, and what is left as its weakest last slice is dropped in turn."""
    yield core
    while core.size > 1:
        core = np.delete(core, -1, axis=int(np.argmin(_last_slices(core, shape))))
        yield core


class _Candidate(NamedTuple):
    residual: float
    freedom: float
    # What a fit takes from unit noise beyond its parameters, since its directions seek it out.
    excess: float

    def beats(self, smaller: "_Candidate", n_cells: float) -> bool:
        """Tell whether the residual is below what noise alone would leave of the smaller one's."""
        margin = 2 * sqrt(max(smaller.freedom - self.freedom, 0))
        excess = max(self.excess - smaller.excess, 0) * self.freedom / n_cells
        left = self.freedom - excess - margin
        # Near saturation, the residual of pure noise falls as the square of its freedom.
        left = max(left, 0.02 * self.freedom**2 / smaller.freedom)
        return self.residual / left < smaller.residual / smaller.freedom


def _largest_significant(
    core: Array, residual: float, shape: Shape, n_cells: float
) -> Shape | None:
    """Return the largest rank on the pruning path that beats all below it and the zero array."""
    path, previous = [], core
    for pruned in _pruning_path(core, shape):
        if pruned is not previous:
            mode = int(np.argmax(np.subtract(previous.shape, pruned.shape)))
            residual += sum_of_squares(previous.take(-1, axis=mode))
        previous, rank = pruned, pruned.shape
        freedom = n_cells - n_parameters(shape, rank)
        if freedom > _least_freedom(shape, rank) * n_cells and rank == attainable(rank):
            clear = min(_last_slices(pruned, shape)) > 1.1 * residual / freedom
            path.append((rank, clear, _Candidate(residual, freedom, _excess(shape, rank))))
    nothing = _Candidate(residual + sum_of_squares(previous), n_cells, 0.0)
    for index, (rank, clear, candidate) in enumerate(path):
        smaller = [nothing, *(entry[2] for entry in path[index + 1 :])]
        if clear and all(candidate.beats(other, n_cells) for other in smaller):
            return rank
    return None


def _least_freedom(shape: Shape, rank: Shape) -> float:
    """Return the share of the degrees of freedom that a rank must leave to the residual.

    Centring, a repeated sample or a column of totals makes a nearly full rank fit exactly,
    noise and all. Such a dependence usually lowers one mode alone.
    """
    if prod(shape) < 50:
        return 0.0
    return 1 / 2 if np.count_nonzero(np.less(rank, shape)) == 1 else 1 / 3


def _excess(shape: Shape, rank: Shape) -> float:
    """Estimate the excess from the cross terms of (sum of roots of each block's parameters) ** 2.

    That square, the squared Gaussian width, bounds what a fit takes from unit noise. Fits to
    simulated noise reach about half of the cross terms, or nearly all of one that dominates.
    """
    sizes = [prod(rank), *(r * (n - r) for n, r in zip(shape, rank, strict=True))]
    terms = [2 * sqrt(first * second) for first, second in combinations(sizes, 2)]
    return max(0.65 * sum(terms), 1.1 * max(terms))


def _padded(rank: Shape, shape: Shape) -> Shape:
    """Add half as many components again, from three to six, within the bounds."""
    spare = [min(max(3, ceil(r / 2)), 6) for r in rank]
    return _bounded([min(n, r + more) for n, r, more in zip(shape, rank, spare, strict=True)])


def _bounded(rank: Sequence[int]) -> Shape:
    """Lower the largest entries until the rank is attainable and within the automatic limits."""
    entries = [min(entry, MAX_AUTO_RANK) for entry in rank]
    while prod(entries) > MAX_AUTO_CORE:
        entries[entries.index(max(entries))] -= 1
    return attainable(entries)
