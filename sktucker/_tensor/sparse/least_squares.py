"""Least-squares fits of a sparse array, whose rank grows in stages."""

from collections.abc import Callable, Sequence

import numpy as np

from sktucker._tensor.dimensions import stages_below, with_spare
from sktucker._tensor.hooi import LeastSquaresFit
from sktucker._tensor.hosvd import canonical_form
from sktucker._tensor.products import Shape, Tucker
from sktucker._tensor.sparse.array import SparseArray
from sktucker._tensor.sparse.effects import Effects, no_effects, orthogonal_effects
from sktucker._tensor.sparse.fitters import Fitter, SparseFit, fitter_of, zero_tucker
from sktucker._tensor.stopping import Progress

_SWEEPS_A_STAGE, _STAGE_TOLERANCE = 25, 2e-3


def sparse_least_squares(
    array: SparseArray,
    terms: Sequence[Shape] | None,
    rank: Shape,
    *,
    max_iter: int,
    tol: float,
    on_sweep: Callable[[], object] = lambda: None,
) -> tuple[LeastSquaresFit, Effects]:
    """Fit a Tucker array, and with ``terms`` an intercept and those effects, as `hooi` would."""
    fitter = fitter_of(array)
    first = staged_fit(fitter, first_fit(fitter, terms), rank)
    fit, progress = first, Progress(fitter.total, tol, first.residual)
    while progress.n_iter < max_iter and not progress.converged:
        fit = fitter.sweep(fit, shrink=False).centred()
        progress.record(fit.residual)
        on_sweep()
    outcome = fit.residual, progress.n_iter, progress.converged, first.residual
    return LeastSquaresFit(fit.tucker, *outcome), orthogonal_effects(fit.effects)


def continued_fit(
    array: SparseArray, tucker: Tucker, effects: Effects, rank: Shape
) -> tuple[LeastSquaresFit, Effects]:
    """Take a fit to another rank, roughly."""
    fitter = fitter_of(array)
    fit = refitted(fitter, SparseFit(tucker, effects, fitter.total), rank)
    return LeastSquaresFit(fit.tucker, fit.residual, 0, False, fit.residual), fit.effects


def effects_residual(array: SparseArray, terms: Sequence[Shape]) -> float:
    """Return the sum of squares that an intercept and some effects leave."""
    fitter = fitter_of(array)
    effects = fitter.effects_alone(no_effects(array.shape, terms))
    return fitter.residual(zero_tucker(array.shape), effects)


def first_fit(fitter: Fitter, terms: Sequence[Shape] | None) -> SparseFit:
    """Fit any effects, and one component."""
    shape = fitter.array.shape
    nothing, effects = zero_tucker(shape), fitter.effects_alone(no_effects(shape, terms))
    no_columns, leftover = [f[:, :0] for f in nothing.factors], fitter.leftover(nothing, effects)
    factors = fitter.widened(no_columns, leftover, nothing.core.shape)
    return _settled(fitter, Tucker(nothing.core, factors), effects)


def staged_fit(fitter: Fitter, fit: SparseFit, rank: Shape) -> SparseFit:
    """Grow a fit until it has a component to spare, and then drop that."""
    roomy = with_spare(rank, 1, fitter.array.shape)
    for stage in *stages_below(roomy, above=max(fit.tucker.core.shape)), roomy:
        if any(np.less(fit.tucker.core.shape, rank)):
            fit = refitted(fitter, fit, stage)
    return refitted(fitter, fit, rank)


def refitted(fitter: Fitter, fit: SparseFit, rank: Shape) -> SparseFit:
    """Drop a fit's weakest components or add some, and let it settle."""
    core, factors = canonical_form(fit.tucker)
    kept = np.minimum(core.shape, rank)
    core = np.ascontiguousarray(core[tuple(map(slice, kept))])
    tucker = Tucker(core, [factor[:, :r] for factor, r in zip(factors, kept, strict=True)])
    if core.shape != rank:
        factors = fitter.widened(tucker.factors, fitter.leftover(tucker, fit.effects), rank)
        tucker = Tucker(np.pad(core, [(0, more) for more in rank - kept]), factors)
    return _settled(fitter, tucker, fit.effects)


def _settled(fitter: Fitter, tucker: Tucker, effects: Effects) -> SparseFit:
    fit = fitter.with_best_core(tucker, effects).centred()
    progress = Progress(fitter.total, _STAGE_TOLERANCE, fit.residual)
    while progress.n_iter < _SWEEPS_A_STAGE and not progress.converged:
        fit = fitter.sweep(fit, shrink=True).centred()
        progress.record(fit.residual)
    return fit
