"""A rank as it was given, or as a fraction of the sum of squares, and the cap on automatic ones."""

from bisect import bisect_left
from collections.abc import Callable
from functools import cache, partial
from math import prod
from typing import Any, NamedTuple

from sktucker._data.arguments import read_fraction, resolve_rank
from sktucker._data.layout import Layout
from sktucker._data.storage.base import EffectModes, Storage
from sktucker._selection.loss import Loss
from sktucker._tensor.dimensions import attainable, limited
from sktucker._tensor.products import Shape
from sktucker._tensor.rank import MAX_AUTO_CORE, MAX_AUTO_RANK, beyond_cap

_MAX_ITER, _TOL = 30, 1e-4
# The cap binds if a rank beyond it saves this fraction of the held-out loss.
_BINDING = 0.1


class Estimate(NamedTuple):
    """An automatic rank.

    If it is at the cap, there is also a rank beyond, and the fraction of the held-out loss that it
    saved if it was tried.
    """

    rank: Shape
    beyond: Shape | None = None
    gain: float | None = None


def given_rank(rank: Any, layout: Layout) -> Shape | None:
    """Return the rank that an argument asks for, or None if the data are to choose it."""
    if (isinstance(rank, str) and rank == "auto") or read_fraction(rank):
        return None
    return resolve_rank(rank, layout.shape, layout.labels.names)


def checked_against_cap(rank: Shape, shape: Shape, loss: Callable[[Shape], Loss]) -> Estimate:
    """If a rank is at the cap, find whether one beyond it would predict much better."""
    if (beyond := beyond_cap(rank, shape)) is None:
        return Estimate(rank)
    gain, error = loss(beyond).gain_over(loss(rank))
    return Estimate(rank, beyond, gain) if gain - error > _BINDING else Estimate(rank)


def cap_warnings(estimate: Estimate, rank: Shape) -> list[Warning]:
    """Warn if the limits on an automatic rank have cut it short."""
    if estimate.beyond is None:
        return []
    evidence = "Every component stands out from the noise"
    if estimate.gain is not None:
        evidence = f"Rank {estimate.beyond} had {estimate.gain:.0%} less loss on held-out cells"
    message = (
        f"The automatic rank stopped at {rank}, against its cap of {MAX_AUTO_RANK} components a "
        f"mode and {MAX_AUTO_CORE:,} core entries. {evidence}. Give a larger rank to predict "
        "better, or a fraction, such as rank=0.99, to keep the main components alone."
    )
    return [UserWarning(message)]


def rank_for_fraction(data: Storage, terms: EffectModes, fraction: float) -> Shape:
    """Return a rank that explains a fraction of what any effects leave, with no component to spare.

    All modes rise together until the fraction is reached, and then each falls as far as it can.
    """
    explained, shape = _explainer(data, terms), data.shape
    most = data.largest_rank()

    def reaches(limits: Shape) -> bool:
        return explained(attainable(limits)) >= fraction

    high = 1
    while not reaches(limited(most, high)) and high < max(most):
        high *= 2
    if not reaches(limited(most, high)) and prod(most) < prod(shape):
        raise ValueError(
            f"rank={fraction} is out of reach: at {most}, the largest automatic rank of a sparse "
            f"or Dask array, the fit explains {explained(most):.3f}. Give a smaller fraction, "
            "or a rank."
        )
    limit = _least(partial(limited, most), reaches, high // 2 + 1, high)
    rank = limited(most, limit)
    for mode in range(len(shape)):
        change = partial(_with_entry, rank, mode)
        rank = attainable(change(_least(change, reaches, 1, rank[mode])))
    return rank


def _with_entry(rank: Shape, mode: int, entry: int) -> Shape:
    return *rank[:mode], entry, *rank[mode + 1 :]


def _least(
    rank_of: Callable[[int], Shape], reaches: Callable[[Shape], bool], low: int, high: int
) -> int:
    return low + bisect_left(range(low, high), True, key=lambda size: reaches(rank_of(size)))


def _explainer(data: Storage, terms: EffectModes) -> Callable[[Shape], float]:
    """Return the fraction that a least-squares fit explains, as a function of its rank."""
    total = data.sum_of_squares if terms is None else data.effects_residual(terms)
    fit = partial(data.rough_fit, terms, max_iter=_MAX_ITER, tol=_TOL)
    return cache(lambda rank: 1 - fit(rank)[0].residual / total if total else 1.0)
