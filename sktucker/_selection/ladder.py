"""The ladder of ranks that every search climbs."""

from collections.abc import Callable
from itertools import pairwise

from sktucker._plan import is_mostly_missing
from sktucker._tensor.dimensions import attainable, limited, n_parameters
from sktucker._tensor.products import Array, Shape
from sktucker._tensor.rank import MOST_PARAMETERS, bounded
from sktucker._tensor.significance import pruning_path

# The most components that a mode has on each rung. A prior that shrinks spare components away makes
# the exact rank matter less, so a sampler takes every other one.
SIZES = 1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192
# A top that is not this many times the rung below is left off.
LEAST_STEP = 1.2
# Within a fitted core, each rung has this many times the parameters of the one below.
_SIZE_STEP = 4 / 3
# A sampler starts on the highest rung that has at most so many components a mode, and at most this
# many parameters for each observed cell.
_FIRST_SIZE, _FIRST_PARAMETERS = 12, 0.25
# The row-wise sampler's cost rises so fast with the rank that it starts lower.
_FIRST_ROWWISE_SIZE = 3

# Tells whether the second rank predicts better than the first by enough to pay for its size.
Pays = Callable[[Shape, Shape], bool]


def rungs(top: Shape, stride: int = 1) -> list[Shape]:
    """List rising ranks, none of which exceeds ``top`` in any mode."""
    ranks = [limited(top, size) for size in SIZES[::stride]]
    return ranks[:1] + [high for low, high in pairwise(ranks) if max(high) > LEAST_STEP * max(low)]


def rungs_within(core: Array, shape: Shape) -> list[Shape]:
    """List rising ranks up to that of a fitted core, which tells each mode's share of them."""
    ranks = [core.shape]
    for rank in (pruned.shape for pruned in pruning_path(core, shape)):
        is_step = _SIZE_STEP * n_parameters(shape, rank) < n_parameters(shape, ranks[-1])
        if rank == attainable(rank) != ranks[-1] and (is_step or max(rank) == 1):
            ranks.append(rank)
    return ranks[::-1]


def highest_rung(shape: Shape, n_observed: int, limits: Shape | None = None) -> Shape:
    """Return the largest automatic rank, within any limits, that leaves the noise some cells."""
    rank = bounded(limits or shape)
    while max(rank) > 1 and n_parameters(shape, rank) > MOST_PARAMETERS * n_observed:
        rank = limited(rank, max(rank) - 1)
    return rank


def first_rung(ranks: list[Shape], shape: Shape, n_observed: int) -> Shape:
    """Return the rung on which a sampler starts."""
    most = _FIRST_PARAMETERS * n_observed
    size = _FIRST_ROWWISE_SIZE if is_mostly_missing(shape, n_observed) else _FIRST_SIZE
    fitting = [own for own in ranks if max(own) <= size and n_parameters(shape, own) <= most]
    return fitting[-1] if fitting else ranks[0]


def climb(ranks: list[Shape], first: Shape, pays: Pays, patience: int = 1) -> Shape:
    """Go up from the first rung while that pays, and then down from it while it did not.

    Each direction is given up when ``patience`` rungs in a row have lost to the best so far.
    Going down, one that does as well as the rung above does not count. Middling ranks can be worst,
    as when their components follow outliers, and the rungs below them cost little to try.
    """
    best, start = first, ranks.index(first)
    for is_up, onward in (True, ranks[start + 1 :]), (False, ranks[:start][::-1]):
        n_misses = 0
        for last, rank in pairwise([first, *onward]):
            if pays(best, rank) if is_up else not pays(rank, best):
                best, n_misses = rank, 0
            elif is_up or pays(rank, last):
                n_misses += 1
            if n_misses == patience:
                break
    return best


def trimmed(rank: Shape, pays: Pays) -> Shape:
    """Lower each mode in turn, until the components that it would lose pay for themselves."""
    best = rank
    for mode in range(len(rank)):
        step = max(best[mode] // 4, 1)
        while step and best[mode] > 1:
            # A second, longer step gets past a rank that lost by chance.
            lower = (_lowered(best, mode, n) for n in (step, step + 1))
            # Many small losses must not add up to a large one.
            kept = next((own for own in lower if not pays(own, best) and not pays(own, rank)), None)
            best, step = (best, step // 2) if kept is None else (kept, step)
    return best


def _lowered(rank: Shape, mode: int, step: int) -> Shape:
    return attainable([max(r - step, 1) if k == mode else r for k, r in enumerate(rank)])
