"""The paper's samplers, step for step in NumPy and SciPy: the baseline for speed.py.

Factor columns are drawn through a null-space basis, and every draw comes from scipy.stats.
"""

from dataclasses import dataclass
from functools import reduce

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from scipy import stats
from scipy.linalg import null_space

Array = NDArray[np.float64]


@dataclass
class Draw:
    """The paper's parameters. ``shares`` is None under the homoscedastic prior."""

    core: Array
    factors: list[Array]
    tau_squared: float
    shares: list[Array] | None
    sigma: float = 1.0

    def mean(self) -> Array:
        return self.sigma * tucker_product(self.core, self.factors)

    def core_pattern(self) -> Array:
        if self.shares is None:
            return np.ones(self.core.shape)
        return reduce(np.multiply.outer, self.shares)


def tucker_product(array: Array, matrices: list[Array], skip: int | None = None) -> Array:
    for mode, matrix in enumerate(matrices):
        if mode != skip:
            array = np.moveaxis(np.tensordot(matrix, array, (1, mode)), 0, mode)
    return array


def unfold(array: Array, mode: int) -> Array:
    return np.moveaxis(array, mode, 0).reshape(array.shape[mode], -1)


def gaussian_sweep(draw: Draw, data: Array, rng: Generator, known_noise: bool = False) -> None:
    """Sections 3.2 and 4: sigma^2, the core, each factor, tau^2, and the eigenvalues."""
    psi = draw.tau_squared * draw.core_pattern()
    shrinkage = psi / (1 + psi)
    projection = tucker_product(data, [factor.T for factor in draw.factors])
    if not known_noise:
        misfit = (data**2).sum() - (shrinkage * projection**2).sum()
        draw.sigma = stats.invgamma.rvs(data.size / 2, scale=misfit / 2, random_state=rng) ** 0.5
    draw.core = stats.norm.rvs(
        shrinkage * projection / draw.sigma, shrinkage**0.5, random_state=rng
    )
    for mode, factor in enumerate(draw.factors):
        partial = tucker_product(data, [factor.T for factor in draw.factors], skip=mode)
        pull = unfold(partial, mode) @ unfold(draw.core, mode).T / draw.sigma
        for column in range(factor.shape[1]):
            basis = null_space(np.delete(factor, column, axis=1).T)
            direction = basis.T @ pull[:, column]
            length = np.linalg.norm(direction)
            unit = stats.vonmises_fisher.rvs(direction / length, length, random_state=rng)
            factor[:, column] = basis @ unit.ravel()
    prior_scale = data.size / (draw.core.size if draw.shares is None else 1)
    scale = (prior_scale + (draw.core**2 / draw.core_pattern()).sum()) / 2
    draw.tau_squared = stats.invgamma.rvs((1 + draw.core.size) / 2, scale=scale, random_state=rng)
    for mode in range(len(draw.shares or [])):
        update_shares(draw, mode, rng)


def update_shares(draw: Draw, mode: int, rng: Generator) -> None:
    """A Metropolis-Hastings step with a Dirichlet proposal."""

    def log_likelihood() -> float:
        sd = np.sqrt(draw.tau_squared * draw.core_pattern())
        return stats.norm.logpdf(draw.core, scale=sd).sum()

    assert draw.shares is not None
    old, before = draw.shares[mode], log_likelihood()
    new = draw.shares[mode] = stats.dirichlet.rvs(1 + 200 * old, random_state=rng)[0]
    back, forth = (
        stats.dirichlet.logpdf(old, 1 + 200 * new),
        stats.dirichlet.logpdf(new, 1 + 200 * old),
    )
    if np.log(rng.random()) > log_likelihood() - before + back - forth:
        draw.shares[mode] = old


def scale_free_sweep(draw: Draw, latent: Array, data: Array, rng: Generator) -> Array:
    """Section 5.2, with the variables last. Updates ``latent`` in place and returns the mean."""
    gaussian_sweep(draw, latent, rng, known_noise=True)
    mean = draw.mean()
    for variable in range(data.shape[-1]):
        y, z, m = data[..., variable], latent[..., variable], mean[..., variable]
        for level in np.unique(y):
            low, high = z[y < level].max(initial=-np.inf), z[y > level].min(initial=np.inf)
            centre = m[y == level]
            z[y == level] = stats.truncnorm.rvs(
                low - centre, high - centre, centre, random_state=rng
            )
    return mean
