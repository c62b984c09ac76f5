"""All factors out of their orthonormal frames at once, with the paper's prior kept exactly.

For each mode draw R as the Bartlett factor of a Wishart(v, I / v), and set A = U R. The core S
becomes G, where S is G times each R. Then (A, G) has the density p(S) times, for each mode,
exp(-v |A|^2 / 2) |R|^(v - n + q), where R is the Cholesky factor of A' A, n is the mode's size
and q the product of the other ranks. Any v would do: a large one keeps R near I.

A mass matrix must not depend on what moves, but it has to follow the frames as they turn. So B is
drawn about the coefficients that give a reference frame from A, and the mass depends on B. Its
density joins the rest. A strong component's row of B has less noise, or else its mass would leak
into those of weak ones.
"""

from dataclasses import dataclass
from functools import cached_property, reduce
from math import sqrt

import numpy as np
from numpy.random import Generator
from scipy.linalg.lapack import dpotrf, dtrtri

from sktucker._sampling.tucker.state import State
from sktucker._tensor.products import Array, Tucker

_LEAST_EXTRA_FREEDOM = 100
_LOOSEST_TIE, _LEAK = 0.15, 0.25


@dataclass(frozen=True)
class FreeForm:
    """The constants of that density. Components are in order of falling prior eigenvalue."""

    orders: list[Array]
    prior_eigenvalues: list[Array]
    tau_squared: float
    freedoms: list[int]
    references: list[Array]
    ties: list[Array]
    tie_sds: list[Array]

    @classmethod
    def open(
        cls, state: State, references: list[Array], strengths: list[Array], rng: Generator
    ) -> tuple["FreeForm", Tucker]:
        """Return the density, and A and G, for a state with unit noise.

        ``strengths`` has the information in a typical entry of each column of the references.
        """
        orders = [(-own).argsort(kind="stable") for own in state.eigenvalues_by_mode()]
        freedoms, roots, factors = [], [], []
        for factor, order in zip(state.factors, orders, strict=True):
            freedom = len(factor) + max(_LEAST_EXTRA_FREEDOM, state.core.size // len(order))
            root = np.triu(rng.standard_normal((len(order), len(order))), 1)
            np.fill_diagonal(root, np.sqrt(rng.chisquare(freedom - np.arange(len(order)))))
            freedoms.append(freedom)
            roots.append(root / sqrt(freedom))
            factors.append(factor[:, order] @ roots[-1])
        inverses = [dtrtri(root)[0] for root in roots]
        core = _times_each(state.core[np.ix_(*orders)], inverses)
        prior_eigenvalues = [
            own[order] for own, order in zip(state.eigenvalues_by_mode(), orders, strict=True)
        ]
        sds = list(map(_tie_sds, strengths, freedoms))
        ties = list(map(rng.normal, map(_coefficients, references, factors, inverses), sds))
        form = cls(orders, prior_eigenvalues, state.tau_squared, freedoms, references, ties, sds)
        return form, Tucker(core, factors)

    def close(self, state: State, free: Tucker) -> None:
        """Set the factors and the core from A and G."""
        roots, backs = _roots(free.factors), [order.argsort() for order in self.orders]
        state.core = np.ascontiguousarray(_times_each(free.core, roots)[np.ix_(*backs)])
        state.factors = [
            (factor @ dtrtri(root)[0])[:, back]
            for factor, root, back in zip(free.factors, roots, backs, strict=True)
        ]

    @cached_property
    def core_precisions(self) -> Array:
        return np.asarray(
            1 / (self.tau_squared * reduce(np.multiply.outer, self.prior_eigenvalues))
        )

    def turns(self) -> list[Array]:
        """Return the rotations that take the reference frames near to the factors, in order."""
        parts = (np.linalg.qr(tie.T) for tie in self.ties)
        return [(turn * np.copysign(1, np.diag(rest))).T for turn, rest in parts]

    def log_density(self, free: Tucker) -> float:
        """Return the log density, up to a constant."""
        roots = _roots(free.factors)
        total = -np.sum(self.core_precisions * _times_each(free.core, roots) ** 2) / 2
        for mode, (factor, root) in enumerate(zip(free.factors, roots, strict=True)):
            total += self._power(mode) * np.log(np.diag(root)).sum()
            total -= self.freedoms[mode] * np.sum(factor**2) / 2
            slack = self.ties[mode] - _coefficients(self.references[mode], factor, dtrtri(root)[0])
            total -= np.sum((slack / self.tie_sds[mode]) ** 2) / 2
        return float(total)

    def gradient(self, free: Tucker) -> Tucker:
        """Return the log density's gradient."""
        roots, factors = _roots(free.factors), []
        core = _times_each(free.core, roots)
        natural = -self.core_precisions * core
        core_gradients = _times_each(natural, [root.T for root in roots])
        for mode, (factor, root) in enumerate(zip(free.factors, roots, strict=True)):
            core, natural = core.reshape(len(root), -1), natural.reshape(len(root), -1)
            # Through Cholesky's factor, only the lower triangle counts, and for both sides.
            inner, inverse = core @ natural.T, dtrtri(root)[0]
            inner = np.where(self._lower[mode], inner, inner.T)
            inner.flat[:: len(root) + 1] += self._power(mode)
            tied = _coefficients(self.references[mode], factor, inverse)
            slack = (self.ties[mode] - tied) / self.tie_sds[mode] ** 2 @ inverse @ inverse.T
            within = inverse @ inner @ inverse.T - tied.T @ slack - slack.T @ tied
            within.flat[:: len(root) + 1] -= self.freedoms[mode]
            factors.append(factor @ within + self.references[mode] @ slack)
            core, natural = core.T, natural.T
        return Tucker(core_gradients, factors)

    @cached_property
    def _lower(self) -> list[Array]:
        return [np.tri(len(order), dtype=bool) for order in self.orders]

    def _power(self, mode: int) -> int:
        size, rank = self.references[mode].shape
        return int(self.freedoms[mode] - size + self.core_precisions.size // rank)


def _coefficients(reference: Array, factor: Array, inverse_root: Array) -> Array:
    """Return a row of least-squares coefficients on the factor for each reference column."""
    return np.asarray(reference.T @ factor @ inverse_root @ inverse_root.T)


def _tie_sds(strengths: Array, freedom: int) -> Array:
    precisions = freedom + strengths[:, np.newaxis]
    return np.asarray(np.minimum(_LEAK * np.sqrt(precisions.min() / precisions), _LOOSEST_TIE))


def _roots(factors: list[Array]) -> list[Array]:
    """Return each R, or NaN for a factor that has lost its rank."""
    results = (dpotrf(factor.T @ factor) for factor in factors)
    return [root * np.nan if status else root for root, status in results]


def _times_each(core: Array, matrices: list[Array]) -> Array:
    """Multiply each mode by a square matrix. Each product moves the leading mode to the end."""
    shape = core.shape
    for matrix in matrices:
        core = core.reshape(len(matrix), -1).T @ matrix.T
    return core.reshape(shape)
