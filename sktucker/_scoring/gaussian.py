"""Scores and densities of samples with normal noise. In samples, NaN is missing."""

from collections.abc import Iterator
from math import log, pi, sqrt
from typing import NamedTuple

import numpy as np

from sktucker._scoring.sample_blocks import Rows, sample_blocks
from sktucker._tensor.products import Array

# Between these supports, scores pass smoothly from the posterior mean to least squares.
_SUPPORT = 0.25, 0.5


def weighted_grams(rows: Array, weights: Array) -> Array:
    """Return rows @ diag(w) @ rows.T for each w among the weights."""
    if len(rows) > len(weights):
        return (weights[:, None, :] * rows) @ rows.T
    pairs = (rows[:, None] * rows).reshape(len(rows) ** 2, rows.shape[1])
    return (weights @ pairs.T).reshape(len(weights), len(rows), len(rows))


def _unit_components(components: Array) -> tuple[Array, Array, Array]:
    """Return which components are more than rounding error, and their directions and lengths.

    The directions are orthogonal, so systems in them are well conditioned at any spectrum.
    """
    lengths = np.sqrt(np.einsum("ij,ij->i", components, components))
    live = lengths > 1e-13 * lengths.max()
    return live, components[live] / lengths[live, None], lengths[live]


class _Group(NamedTuple):
    """Samples with zeros in their missing cells, which cells are observed, and their directions."""

    rows: slice
    values: Array
    observed: Array | None
    directions: Array


def _groups(samples: Rows, directions: Array, complete: bool) -> Iterator[_Group]:
    for block in (
        sample_blocks(samples, 1) if complete else sample_blocks(samples, len(directions), 2**18)
    ):
        values, own = block.matrix, block.columns_of(directions)
        if complete:
            yield _Group(block.rows, values, None, own)
        else:
            observed = ~np.isnan(values)
            yield _Group(block.rows, np.where(observed, values, 0.0), observed, own)


def supported_scores(
    samples: Rows, complete: bool, components: Array, noise_variance: float
) -> Array:
    """Return least-squares scores, shrunk where a sample's cells say little about them.

    A sample's support is the smallest fraction of any direction among the components that lies in
    its observed cells. Least squares multiplies the noise by its inverse.
    """
    live, directions, lengths = _unit_components(components)
    scores, ridge = np.zeros((len(samples), len(components))), _ridge(noise_variance, lengths)
    inverse = np.linalg.pinv(directions @ directions.T, rcond=1e-10, hermitian=True)
    for rows, values, observed, own in _groups(samples, directions, complete):
        naturals = values @ own.T
        if observed is None:
            scores[rows, live] = naturals @ inverse / lengths
        else:
            grams = weighted_grams(own, observed)
            weights = np.interp(np.linalg.eigvalsh(grams)[:, 0], _SUPPORT, [1.0, 0.0])
            systems = grams + weights[:, None, None] * np.diag(ridge)
            scores[rows, live] = np.linalg.solve(systems, naturals[..., None])[..., 0] / lengths
    return scores


def _posteriors(
    samples: Rows, complete: bool, directions: Array, ridge: Array
) -> Iterator[tuple[_Group, Array, Array]]:
    """Add to each group its posterior mean along the directions, and the system that gave it."""
    shared = directions @ directions.T + np.diag(ridge)
    inverse = np.linalg.inv(shared)
    for group in _groups(samples, directions, complete):
        naturals = group.values @ group.directions.T
        if group.observed is None:
            yield group, naturals @ inverse, shared
        else:
            systems = weighted_grams(group.directions, group.observed) + np.diag(ridge)
            yield group, np.linalg.solve(systems, naturals[..., None])[..., 0], systems


def _ridge(noise_variance: float, lengths: Array) -> Array:
    # The floor keeps the system of a sample with few observed cells solvable without noise.
    return np.maximum(noise_variance / lengths**2, 1e-15)


def posterior_scores(
    samples: Rows, complete: bool, components: Array, noise_variance: float
) -> Array:
    """Return the posterior mean of each sample's scores."""
    live, directions, lengths = _unit_components(components)
    scores = np.zeros((len(samples), len(components)))
    ridge = _ridge(noise_variance, lengths)
    for group, means, _ in _posteriors(samples, complete, directions, ridge):
        scores[group.rows, live] = means / lengths
    return scores


def posterior_sds(samples: Rows, complete: bool, components: Array, noise_variance: float) -> Array:
    """Return the posterior standard deviation of each sample's scores."""
    live, directions, lengths = _unit_components(components)
    sds, ridge = np.ones((len(samples), len(components))), _ridge(noise_variance, lengths)
    for group, _, systems in _posteriors(samples, complete, directions, ridge):
        # The posterior covariance is the prior's, times the ridge's part of the system.
        fractions = np.diagonal(np.linalg.inv(systems), axis1=-2, axis2=-1) * ridge
        sds[group.rows, live] = np.sqrt(fractions.clip(0.0, 1.0))
    return sds


def log_densities(samples: Rows, complete: bool, components: Array, noise_variance: float) -> Array:
    """Return the log density of each sample's observed cells, with its scores integrated out."""
    _, directions, lengths = _unit_components(components)
    ridge, densities = _ridge(noise_variance, lengths), np.empty(len(samples))
    for (rows, values, observed, own), means, systems in _posteriors(
        samples, complete, directions, ridge
    ):
        # Woodbury's identity as a difference of squares would cancel when the noise is small.
        residuals = means @ own
        residuals -= values
        n_observed = values.shape[1] if observed is None else observed.sum(axis=1)
        if observed is not None:
            residuals *= observed
        quadratic = (
            np.einsum("ij,ij->i", residuals, residuals) + means**2 @ ridge
        ) / noise_variance
        log_det = np.linalg.slogdet(systems)[1] - np.log(ridge).sum()
        densities[rows] = -(n_observed * log(2 * pi * noise_variance) + log_det + quadratic) / 2
    return densities


def cell_log_densities(values: Array, mean: Array, variance: Array | float) -> Array:
    """Return the normal log density of each cell on its own."""
    sd = np.sqrt(variance)
    return -(((values - mean) / sd) ** 2) / 2 - np.log(sd * sqrt(2 * pi))
