"""Least-squares Tucker fits beside additive effects."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from sktucker._tensor.best_fit import best_fit
from sktucker._tensor.hooi import LeastSquaresFit, hooi
from sktucker._tensor.products import Array, Shape, Tucker, expand, mode_product, sum_of_squares
from sktucker._tensor.stopping import Progress

_BACKFITS = 20


class AdditiveFit(NamedTuple):
    """The Tucker part, and the sum of the intercept and the effects."""

    fit: LeastSquaresFit
    additive: Array


def split_additive(additive: Array, terms: list[Shape]) -> dict[Shape, Array]:
    """Split an additive array into the intercept, under (), and each term, smallest first.

    Each averages to zero over whatever it shares with those before it.
    """
    parts = {}
    for modes in sorted([(), *terms], key=len):
        parts[modes] = additive.mean(axis=_others(modes, additive.ndim), keepdims=True)
        additive = additive - parts[modes]
    return parts


def centred_tucker(tucker: Tucker, terms: Iterable[Shape]) -> tuple[Tucker, dict[Shape, Array]]:
    """Centre a Tucker array along each mode whose means a term can hold. Also return those means.

    This changes neither the fit nor the rank, so least squares alone would leave it open.
    """
    (core, factors), means = tucker, {}
    for modes in (modes for modes in terms if len(modes) == tucker.core.ndim - 1):
        (mode,) = _others(modes, core.ndim)
        average, before, after = (
            factors[mode].mean(0, keepdims=True),
            factors[:mode],
            factors[mode + 1 :],
        )
        means[modes] = expand(core, [*before, average, *after])
        factor, triangle = np.linalg.qr(factors[mode] - average)
        core, factors = mode_product(core, triangle, mode), [*before, factor, *after]
    return Tucker(core, factors), means


def n_additive(shape: Shape, terms: list[Shape]) -> int:
    """Return the dimension of the arrays that an intercept and some terms span."""
    subsets = {frozenset[int]()}
    for modes in terms:
        own = {frozenset[int]()}
        for mode in modes:
            own |= {subset | {mode} for subset in own}
        subsets |= own
    return sum(int(np.prod([shape[mode] - 1 for mode in subset])) for subset in subsets)


def _others(modes: Shape, n_modes: int) -> Shape:
    return tuple(mode for mode in range(n_modes) if mode not in modes)


class _Backfitter:
    """Takes each term's observed means out of a residual in turn."""

    def __init__(self, shape: Shape, missing: Array | None, terms: list[Shape]) -> None:
        self._seen = np.ones(shape, bool) if missing is None else ~missing
        self._axes = [_others(modes, len(shape)) for modes in sorted([(), *terms], key=len)]
        self._counts = [np.maximum(self._seen.sum(axes, keepdims=True), 1) for axes in self._axes]

    def move(self, residual: Array, additive: Array) -> None:
        """Move one round of means from a residual, zero where missing, to the additive array."""
        for axes, counts in zip(self._axes, self._counts, strict=True):
            means = residual.sum(axes, keepdims=True) / counts
            np.subtract(residual, means, out=residual, where=self._seen)
            additive += means


def effects_alone(array: Array, missing: Array | None, terms: list[Shape]) -> Array:
    """Return the least-squares fit of an intercept and some terms."""
    residual, additive = np.nan_to_num(array), np.zeros(array.shape)
    backfitter = _Backfitter(array.shape, missing, terms)
    # Complete data need one round, and a second mends the rounding of a large intercept.
    for _ in range(2 if missing is None else _BACKFITS):
        backfitter.move(residual, additive)
    return additive


def additive_fit(
    array: Array,
    missing: Array | None,
    terms: list[Shape],
    rank: Shape,
    rng: Generator,
    *,
    max_iter: int,
    tol: float,
    on_sweep: Callable[[], object] = lambda: None,
) -> AdditiveFit:
    """Fit the effects, then the Tucker part, and then alternate the two until neither gains."""
    additive, backfitter = (
        effects_alone(array, missing, terms),
        _Backfitter(array.shape, missing, terms),
    )
    centred = array - additive
    first = best_fit(centred, missing, rank, rng, max_iter=max_iter, tol=tol, on_sweep=on_sweep)
    progress, tucker = Progress(float(np.nansum(centred**2)), tol, first.residual), first.tucker
    while progress.n_iter < max_iter and not progress.converged:
        part = expand(*tucker)
        residual = np.nan_to_num(array - additive - part, copy=False)
        backfitter.move(residual, additive)
        residual += part
        tucker = hooi(residual, None, rank, rng, max_iter=1, tol=0.0, start=tucker).tucker
        progress.record(
            sum_of_squares(np.nan_to_num(array - additive - expand(*tucker), copy=False))
        )
        on_sweep()
    tucker, means = centred_tucker(tucker, terms)
    additive += sum(means.values())
    n_iter = first.n_iter + progress.n_iter
    return AdditiveFit(
        first._replace(
            tucker=tucker, residual=progress.residual, n_iter=n_iter, converged=progress.converged
        ),
        additive,
    )
