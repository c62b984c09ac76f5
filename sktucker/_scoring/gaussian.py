"""Scores and densities of samples with normal noise. Rows are samples, and NaN is missing."""

from collections.abc import Iterator
from math import log, pi, sqrt

import numpy as np

from sktucker._tensor.products import Array, blocks

# Between these supports, scores pass smoothly from the posterior mean to least squares.
_SUPPORT = 0.25, 0.5


def weighted_grams(rows: Array, weights: Array) -> Array:
    """Return rows @ diag(w) @ rows.T for each w among the weights."""
    return (weights[:, None, :] * rows) @ rows.T


def _unit_components(components: Array) -> tuple[Array, Array, Array]:
    """Return which components are more than rounding error, and their directions and lengths.

    The directions are orthogonal, so systems in them are well conditioned at any spectrum.
    """
    lengths = np.sqrt(np.einsum("ij,ij->i", components, components))
    live = lengths > 1e-13 * lengths.max()
    return live, components[live] / lengths[live, None], lengths[live]


def _groups(
    samples: Array, rank: int, complete: bool
) -> Iterator[tuple[slice, Array, Array | None]]:
    """Yield blocks of samples with zeros in their missing cells, and which cells are observed."""
    n_samples, n_cells = samples.shape
    if complete:
        for rows in blocks(n_samples, n_cells):
            yield rows, samples[rows], None
    else:
        for rows in blocks(n_samples, n_cells * rank, cells=2**18):
            observed = ~np.isnan(samples[rows])
            yield rows, np.where(observed, samples[rows], 0.0), observed


def supported_scores(
    samples: Array, complete: bool, components: Array, noise_variance: float
) -> Array:
    """Return least-squares scores, shrunk where a sample's cells say little about them.

    A sample's support is the smallest share of any direction among the components that lies in
    its observed cells. Least squares multiplies the noise by its inverse.
    """
    live, directions, lengths = _unit_components(components)
    scores, ridge = np.zeros((len(samples), len(components))), _ridge(noise_variance, lengths)
    inverse = np.linalg.pinv(directions @ directions.T, rcond=1e-10, hermitian=True)
    for rows, values, observed in _groups(samples, len(directions), complete):
        pulls = values @ directions.T
        if observed is None:
            scores[rows, live] = pulls @ inverse / lengths
        else:
            grams = weighted_grams(directions, observed)
            weights = np.interp(np.linalg.eigvalsh(grams)[:, 0], _SUPPORT, [1.0, 0.0])
            systems = grams + weights[:, None, None] * np.diag(ridge)
            scores[rows, live] = np.linalg.solve(systems, pulls[..., None])[..., 0] / lengths
    return scores


def _posteriors(
    samples: Array, complete: bool, directions: Array, ridge: Array
) -> Iterator[tuple[slice, Array, Array | None, Array, Array]]:
    """Add to each block its posterior mean along the directions, and the system that gave it."""
    shared = directions @ directions.T + np.diag(ridge)
    inverse = np.linalg.inv(shared)
    for rows, values, observed in _groups(samples, len(directions), complete):
        pulls = values @ directions.T
        if observed is None:
            yield rows, values, None, pulls @ inverse, shared
        else:
            systems = weighted_grams(directions, observed) + np.diag(ridge)
            yield (
                rows,
                values,
                observed,
                np.linalg.solve(systems, pulls[..., None])[..., 0],
                systems,
            )


def _ridge(noise_variance: float, lengths: Array) -> Array:
    # The floor keeps the system of a sample with few observed cells solvable without noise.
    return np.maximum(noise_variance / lengths**2, 1e-15)


def posterior_scores(
    samples: Array, complete: bool, components: Array, noise_variance: float
) -> Array:
    """Return the posterior mean of each sample's scores."""
    live, directions, lengths = _unit_components(components)
    scores = np.zeros((len(samples), len(components)))
    ridge = _ridge(noise_variance, lengths)
    for rows, _, _, means, _ in _posteriors(samples, complete, directions, ridge):
        scores[rows, live] = means / lengths
    return scores


def log_densities(
    samples: Array, complete: bool, components: Array, noise_variance: float
) -> Array:
    """Return the log density of each sample's observed cells, with its scores integrated out."""
    _, directions, lengths = _unit_components(components)
    ridge, densities = _ridge(noise_variance, lengths), np.empty(len(samples))
    for rows, values, observed, means, systems in _posteriors(samples, complete, directions, ridge):
        # Woodbury's identity as a difference of squares would cancel when the noise is small.
        residuals = means @ directions
        residuals -= values
        n_observed = samples.shape[1] if observed is None else observed.sum(axis=1)
        if observed is not None:
            residuals *= observed
        misfit = (np.einsum("ij,ij->i", residuals, residuals) + means**2 @ ridge) / noise_variance
        log_det = np.linalg.slogdet(systems)[1] - np.log(ridge).sum()
        densities[rows] = -(n_observed * log(2 * pi * noise_variance) + log_det + misfit) / 2
    return densities


def cell_log_densities(values: Array, mean: Array, variance: Array | float) -> Array:
    """Return the normal log density of each cell on its own."""
    sd = np.sqrt(variance)
    return -(((values - mean) / sd) ** 2) / 2 - np.log(sd * sqrt(2 * pi))
