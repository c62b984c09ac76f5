"""A new sample's own unknowns, each standard normal, as the arrays that they multiply."""

from collections.abc import Hashable, Mapping
from math import prod, sqrt

import numpy as np

from sktucker._scoring.terms import FittedTerm, FittedTerms, times
from sktucker._tensor.products import Array
from sktucker._tensor.sparse.cells import Cells, picked


def sample_loadings(
    terms: FittedTerms,
    components: Array,
    covariates: Mapping[Hashable, Array],
    divisor: Array | float,
    cells: Cells | None = None,
) -> Array:
    """Return the components, then the terms with mode 0 over ``divisor``.

    The shape is (1 or samples, unknowns, a sample's shape or the number of its ``cells``).
    """
    parts = [picked(components.reshape(1, -1, *terms.shape[1:]), cells)]
    shape = parts[0].shape[2:]
    for term in (term for term in terms.additive_terms.values() if 0 in term.modes):
        weights = np.ones([1] * (1 + len(shape))) * times(term, covariates, cells) / divisor
        parts.append(picked(_basis(terms, term), cells) * weights[:, np.newaxis])
    n_samples = max(len(part) for part in parts)
    return np.concatenate(
        [np.broadcast_to(p, (n_samples, p.shape[1], *shape)) for p in parts], axis=1
    )


def _basis(terms: FittedTerms, term: FittedTerm) -> Array:
    """Return a square root of the prior covariance of a sample's entries of a term."""
    shape = term.mean.shape[1:]
    basis = np.eye(prod(shape)).reshape(-1, *shape)
    if term.variance is None:
        # What was not shrunk varies among new samples as it did among the old.
        return np.asarray(basis * terms.common(term).std())
    if terms.serial_mode and terms.serial_mode in term.modes:
        links, series = terms.links(), np.moveaxis(basis, terms.serial_mode, 0)
        for t in range(1, len(links)):
            series[t] = links[t] * series[t - 1] + sqrt(1 - links[t] ** 2) * series[t]
        if terms.serial_mode != terms.units_mode:
            basis *= terms.scale(terms.serial_mode)
    return np.asarray(basis * sqrt(term.variance))
