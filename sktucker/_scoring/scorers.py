"""What an estimator asks about new samples, and the answers of the models with no noise terms."""

from collections.abc import Hashable, Mapping
from typing import NamedTuple, Protocol

import numpy as np

from sktucker._scoring.gaussian import (
    log_densities,
    posterior_scores,
    posterior_sds,
    supported_scores,
)
from sktucker._scoring.loadings import sample_loadings
from sktucker._scoring.margins import Margins
from sktucker._scoring.sample_blocks import Rows
from sktucker._scoring.terms import FittedTerms
from sktucker._tensor.products import Array


class Samples(NamedTuple):
    """Checked samples, in which NaN is missing."""

    values: Rows
    complete: bool
    covariates: Mapping[Hashable, Array]
    # Between the samples' times, if they are the serial mode and their neighbours are to count.
    gaps: Array | None = None


class Scorer(Protocol):
    """A fitted model's view of new samples."""

    def scores(self, samples: Samples) -> Array:
        """Return the factor scores."""

    def log_densities(self, samples: Samples) -> Array:
        """Return each sample's log density, with its own unknowns integrated out."""

    def predictions(self, samples: Samples) -> Array:
        """Return the expectation of each missing cell, on the model's scale, among any others."""


class PosteriorScorer(Scorer, Protocol):
    """That of a sampler, whose scores have a posterior."""

    def score_sds(self, samples: Samples) -> Array:
        """Return the scores' standard deviations, given the loadings."""


class GaussianScorer(NamedTuple):
    """Scores times components, plus independent noise."""

    components: Array
    noise_variance: float
    least_squares: bool

    def scores(self, samples: Samples) -> Array:
        solve = supported_scores if self.least_squares else posterior_scores
        return solve(samples.values, samples.complete, self.components, self.noise_variance)

    def score_sds(self, samples: Samples) -> Array:
        return posterior_sds(samples.values, samples.complete, self.components, self.noise_variance)

    def log_densities(self, samples: Samples) -> Array:
        return log_densities(samples.values, samples.complete, self.components, self.noise_variance)

    def predictions(self, samples: Samples) -> Array:
        return (self.scores(samples) @ self.components).reshape(samples.values.shape)


class OrdinalScorer(NamedTuple):
    """The same on a latent scale, which the margins cut into categories."""

    components: Array
    margins: Margins
    mode: int | None

    def scores(self, samples: Samples) -> Array:
        return self._modes(samples, scoring=False)[0]

    def score_sds(self, samples: Samples) -> Array:
        """Take those of expectation propagation, which holds up where a sample has few cells."""
        from sktucker._scoring.with_terms import TermScorer

        none = FittedTerms.none(samples.values.shape)
        return TermScorer(self.components, 1.0, none, self.margins, self.mode).score_sds(samples)

    def log_densities(self, samples: Samples) -> Array:
        return self._modes(samples, scoring=True)[1]

    def _modes(self, samples: Samples, scoring: bool) -> tuple[Array, Array]:
        # This loads the compiler, which least squares does without.
        from sktucker._scoring.modes import posterior_modes

        return posterior_modes(samples.values, *self, scoring=scoring)

    def predictions(self, samples: Samples) -> Array:
        return (self.scores(samples) @ self.components).reshape(samples.values.shape)


class CentredScorer:
    """Least squares about fixed effects, with a sample's own effects as further components."""

    def __init__(self, components: Array, noise_variance: float, terms: FittedTerms) -> None:
        loadings = sample_loadings(terms, components, {}, 1.0)[0]
        turn, lengths, directions = np.linalg.svd(
            loadings.reshape(len(loadings), -1), full_matrices=False
        )
        # Effects that overlap leave directions with nothing in them.
        kept = lengths > 1e-12 * lengths[0]
        self._turn, self._offset = turn[: len(components), kept], terms.for_new_samples({})
        self._plain = GaussianScorer(
            lengths[kept, np.newaxis] * directions[kept], noise_variance, True
        )

    def scores(self, samples: Samples) -> Array:
        return self._plain.scores(self._centred(samples)) @ self._turn.T

    def log_densities(self, samples: Samples) -> Array:
        return self._plain.log_densities(self._centred(samples))

    def predictions(self, samples: Samples) -> Array:
        return np.asarray(self._plain.predictions(self._centred(samples)) + self._offset)

    def _centred(self, samples: Samples) -> Samples:
        return samples._replace(values=samples.values - self._offset)
