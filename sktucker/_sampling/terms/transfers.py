"""Transfers between the core and the intercept and main effects.

A component that is nearly constant along all modes but one could as well be an effect. Given
the effects the data pin the core, and given the core they pin the effects, so the two move
together here: an effect changes within its mode's factor, and the core gives back all it can.
"""

from dataclasses import dataclass
from functools import reduce
from math import sqrt

import numpy as np
from numpy.random import Generator
from scipy.linalg.lapack import dpotrf, dtrtrs

from sktucker._sampling.terms.block import Block
from sktucker._sampling.terms.state import ChainState
from sktucker._sampling.terms.term import Term
from sktucker._tensor.products import Array, project


@dataclass(frozen=True)
class Transfer(Term):
    """The blocks that have at most one mode, and no covariate."""

    receivers: list[Block]

    def update(self, state: ChainState, number: int, reflect: bool, rng: Generator) -> None:
        """Draw all the transfers at once, from their normal law."""
        tucker, noise = state.tucker, state.noise
        # Each factor gains a whitened constant as its last column, so that every direction of a
        # transfer is one entry of a slightly larger core.
        constants = [noise.whiten(mode, np.ones(size)) for mode, size in enumerate(noise.shape)]
        wider = list(map(np.column_stack, zip(tucker.factors, constants, strict=True)))
        grams, entries = [own.T @ own for own in wider], self._entries(tucker.core.shape)
        projection = project(state.whitened()[0], wider, range(len(wider) - 1, -1, -1))
        inside = projection[tuple(map(slice, tucker.core.shape))]
        # What the core gives back for a direction is an outer product, of one column of each part.
        parts = [gram[:-1, own] for gram, own in zip(grams, entries, strict=True)]
        leading = reduce(lambda a, b: (a[:, np.newaxis] * b).reshape(-1, a.shape[1]), parts[:-1])

        # The data see what the core cannot give back, and the core's prior sees the rest.
        eigenvalues = tucker.eigenvalues_by_mode()
        whole = [gram[own][:, own] for gram, own in zip(grams, entries, strict=True)]
        refunded = [part.T @ part for part in parts]
        prior = [part.T / own @ part for part, own in zip(parts, eigenvalues, strict=True)]
        precision = (
            np.prod(whole, 0) - np.prod(refunded, 0) + np.prod(prior, 0) / tucker.tau_squared
        )
        variances = tucker.tau_squared * reduce(np.multiply.outer, eigenvalues)
        gradient = (tucker.core / variances - inside).reshape(len(leading), -1)
        natural = projection[tuple(entries)] + (gradient @ parts[-1] * leading).sum(axis=0)
        patterns = self._add_priors(state, precision, natural)

        root, status = dpotrf(precision)
        # Rounding may leave a direction with no precision. That depends on nothing that moves.
        if status == 0:
            half = dtrtrs(root, natural, trans=1)[0]
            steps = dtrtrs(
                root, half + sqrt(tucker.noise_variance) * rng.standard_normal(len(half))
            )[0]
            tucker.core = tucker.core - (leading * steps @ parts[-1].T).reshape(tucker.core.shape)
            for block, (own, pattern) in zip(self.receivers, patterns, strict=True):
                state.values[block.name] = state.values[block.name] + (
                    steps[own] @ pattern
                ).reshape(block.shape)
            state.touch()

    def _entries(self, rank: tuple[int, ...]) -> Array:
        """Return each direction's index in the wider core, by mode."""
        entries = []
        for block in self.receivers:
            own = np.repeat(
                np.array(rank)[:, np.newaxis], rank[block.modes[0]] if block.modes else 1, 1
            )
            own[list(block.modes)] = np.arange(own.shape[1])
            entries.append(own)
        return np.hstack(entries)

    def _add_priors(
        self, state: ChainState, precision: Array, natural: Array
    ) -> list[tuple[slice, Array]]:
        """Add the blocks' priors in place. Return each one's directions, and their patterns."""
        factors, patterns, first = state.noise.coloured(state.tucker.factors), [], 0
        for block in self.receivers:
            pattern = factors[block.modes[0]].T if block.modes else np.ones((1, 1))
            own, first = slice(first, first + len(pattern)), first + len(pattern)
            patterns.append((own, pattern))
            if weight := block.precision(state.values):
                white = block.whitened(pattern, state.noise)
                precision[own, own] += weight * white @ white.T
                natural[own] -= (
                    weight * white @ block.whitened(state.values[block.name], state.noise).ravel()
                )
        return patterns
