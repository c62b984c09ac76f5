"""Refusing covariates whose coefficients the observed cells do not determine."""

import numpy as np

from sktucker._data.storage.base import Covariates, Storage
from sktucker._tensor.products import Array, Shape
from sktucker._tensor.sparse.cells import Cells

# The least fraction of a covariate's sum of squares that the intercept, then the rest, must leave.
_LEFT_BY_INTERCEPT, _LEFT_BY_OTHERS = 1e-22, 1e-11


def check_independent(
    covariates: Covariates,
    data: Storage,
    coef_modes: Shape,
    intercept: Shape | None,
    intercept_name: str,
) -> None:
    """Require covariates that are independent of each other and of an unshrunk intercept."""
    varying = {mode for x in covariates.values() for mode, size in enumerate(x.shape) if size > 1}
    # Cells that agree in these modes are alike here, and one stands for them all.
    cells, counts = data.observed_along(tuple(sorted({*varying, *coef_modes, *(intercept or ())})))
    names = list(covariates)
    raw = np.array([cells.pick(x / (np.abs(x).max() or 1.0)) for x in covariates.values()])
    # An intercept can mimic one slice's covariate on its own only if it is that slice's too.
    nested = intercept is not None and set(coef_modes) <= set(intercept)
    sizes, arrays = np.maximum(cells.sums(counts, intercept or ()), 1), raw.copy()
    for x in arrays if nested else ():
        x -= cells.pick(cells.sums(counts * x, intercept or ()) / sizes)
    arrays *= np.sqrt(counts)
    slices = cells.flat(coef_modes)
    ends = np.cumsum(np.bincount(slices, minlength=cells.sums(1.0, coef_modes).size))
    by_slice = np.split(arrays[:, np.argsort(slices, kind="stable")], ends[:-1], axis=1)
    grams = np.array([own @ own.T for own in by_slice])

    def refuse(position: int, slices: Array, cause: str) -> None:
        if slices.any():
            where = [f" within {data.labels.describe(k, int(slices.argmax()))}" for k in coef_modes]
            raise ValueError(
                f"The covariate {names[position]!r} is collinear with {cause}{''.join(where)}, so "
                "its coefficient is not determined. Drop it."
            )

    rest = grams.copy()
    for p, x in enumerate(raw):
        flat = grams[:, p, p] <= _LEFT_BY_INTERCEPT * cells.sums(counts * x * x, coef_modes).ravel()
        refuse(p, flat, intercept_name if nested else "zero")
        earlier = ", ".join(map(repr, names[:p])) + f" and {intercept_name}" * nested
        refuse(p, rest[:, p, p] <= _LEFT_BY_OTHERS * grams[:, p, p], earlier)
        rest -= rest[:, :, p, None] * rest[:, None, p] / rest[:, p, p, None, None]
    if intercept is not None and not nested:
        shared = _mimics_intercept(raw * counts, grams, cells, sizes.ravel(), coef_modes, intercept)
        if shared is not None:
            raise ValueError(
                f"The covariate {names[shared]!r}, with a coefficient for each slice, is collinear "
                f"with {intercept_name}, so its coefficients are not determined. Drop it."
            )


def _mimics_intercept(
    totals: Array, grams: Array, cells: Cells, counts: Array, coef_modes: Shape, intercept: Shape
) -> int | None:
    """Return the covariate most to blame if all slices together can stand in for an intercept."""
    sums = [np.moveaxis(cells.sums(x, coef_modes + intercept), coef_modes[0], 0) for x in totals]
    overlaps = np.stack([own.reshape(len(grams), -1) for own in sums], axis=1) / np.sqrt(counts)
    explained = np.linalg.solve(np.linalg.cholesky(grams), overlaps)
    directions, sizes, _ = np.linalg.svd(explained.reshape(-1, len(counts)), full_matrices=False)
    if 1 - sizes[0] ** 2 > _LEFT_BY_OTHERS:
        return None
    return int((directions[:, 0].reshape(len(grams), -1) ** 2).sum(axis=0).argmax())
