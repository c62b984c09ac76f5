"""New samples under the model with terms.

Terms without mode 0 are held at their estimates. Those with it are integrated out beside the
scores: exactly, but for a sample's own noise scale, which takes Laplace's approximation.
"""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from math import log, pi, sqrt

import numpy as np

from sktucker._scoring.loadings import sample_loadings
from sktucker._scoring.margins import Margins, latent_intervals
from sktucker._scoring.sample_blocks import SampleBlock, sample_blocks
from sktucker._scoring.scorers import Samples
from sktucker._scoring.series_posterior import Posterior, interval_posterior, normal_posterior
from sktucker._scoring.smoother import smooth
from sktucker._scoring.terms import FittedTerms
from sktucker._tensor.products import Array
from sktucker._tensor.sparse.cells import picked

# Newton's search for a sample's log scale: its most steps, its difference, and when it stops.
_MAX_STEPS, _NUDGE, _SETTLED = 60, 1e-2, 1e-7
_LEAST_SPREAD = 0.05


@dataclass(frozen=True)
class _Fit:
    """Samples' posterior, and the map from its standardised cells back to the model's scale."""

    posterior: Posterior
    offset: Array
    size: Array


@dataclass(frozen=True)
class TermScorer:
    """With margins, the samples are ordinal, and ``variable_mode`` holds their variables."""

    components: Array
    noise_variance: float
    terms: FittedTerms
    margins: Margins | None = None
    variable_mode: int | None = None

    def scores(self, samples: Samples) -> Array:
        rank = len(self.components)
        return np.vstack([fit.posterior.unknowns[:, :rank] for fit in self._fits(samples, False)])

    def score_sds(self, samples: Samples) -> Array:
        rank = len(self.components)
        return np.vstack([fit.posterior.sds[:, :rank] for fit in self._fits(samples, False)])

    def log_densities(self, samples: Samples) -> Array:
        return np.concatenate([fit.posterior.log_density for fit in self._fits(samples, True)])

    def predictions(self, samples: Samples) -> Array:
        parts = [
            (fit.offset, fit.size, *map(self._from_series, fit.posterior[3:]))
            for fit in self._fits(samples, False)
        ]
        offset, size, signal, noise, seen, variances = map(np.concatenate, zip(*parts, strict=True))
        if samples.gaps is not None:
            series, own = (array.reshape(len(array), -1).T for array in (seen - signal, variances))
            links = np.concatenate([[0.0], self.terms.correlation**samples.gaps])
            noise = smooth(series[None, None], own[None], links).noise[0, 0].T.reshape(signal.shape)
        return np.asarray(offset + size * (signal + noise))

    def _fits(self, samples: Samples, scoring: bool) -> Iterator[_Fit]:
        terms = self.terms
        additive_terms = [term for term in terms.additive_terms.values() if 0 in term.modes]
        n_unknowns = len(self.components) + sum(term.mean[0].size for term in additive_terms)
        for block in sample_blocks(samples.values, n_unknowns, 2**19):
            if terms.units_mode and len(terms.constant):
                aside = np.zeros(terms.scale(terms.units_mode).shape, bool)
                aside.flat[terms.constant] = True
                block = block._replace(
                    values=np.where(picked(aside, block.cells), np.nan, block.values)
                )
            covariates = {
                k: x[block.rows] if len(x) > 1 else x for k, x in samples.covariates.items()
            }
            if 0 in terms.log_scales:
                yield self._fit_with_own_scale(block, covariates)
            else:
                yield self._fit(block, covariates, np.ones(1), scoring)

    def _fit(
        self, block: SampleBlock, covariates: Mapping[Hashable, Array], own: Array, scoring: bool
    ) -> _Fit:
        """Fit samples whose own noise scales are given."""
        terms, sd, (_, values, cells) = self.terms, sqrt(self.noise_variance), block
        own = own.reshape(-1, *[1] * (values.ndim - 1))
        units = own if terms.units_mode == 0 else picked(terms.scale(terms.units_mode), cells)
        size = sd * own * terms.sizes(1, cells)
        offset = np.broadcast_to(units * terms.for_new_samples(covariates, cells), values.shape)
        # Listed cells have no neighbours, so each is a series of its own.
        to_series = self._to_series if cells is None else partial(np.expand_dims, axis=-1)
        loadings = to_series(
            sample_loadings(terms, self._standard, covariates, size / units, cells)
        )
        links = terms.links() if terms.serial_mode else np.zeros(loadings.shape[-1])
        size = np.broadcast_to(size, values.shape)
        if self.margins is not None:
            mode = self.variable_mode
            ends = latent_intervals(
                self.margins, values, mode, scoring=scoring, variables=block.variables(mode)
            )
            low, high = (to_series(end - offset) for end in ends)
            return _Fit(interval_posterior(low, high, loadings, links), offset, size)
        posterior = normal_posterior(to_series((values - offset) / size), loadings, links)
        jacobian = np.log(size).sum(axis=tuple(range(1, values.ndim)), where=~np.isnan(values))
        return _Fit(posterior._replace(log_density=posterior.log_density - jacobian), offset, size)

    @cached_property
    def _standard(self) -> Array:
        return self.components / sqrt(self.noise_variance)

    def _fit_with_own_scale(self, block: SampleBlock, covariates: Mapping[Hashable, Array]) -> _Fit:
        """Climb to each sample's most probable log scale, which is normal as the old ones were."""
        terms = self.terms
        aside = terms.constant if terms.units_mode == 0 else terms.constant[:0]
        old = terms.log_scales[0][0][np.setdiff1d(terms.empty_slices.kept[0], aside)]
        centre, spread = old.mean(), max(float(old.std()), _LEAST_SPREAD)

        def height(logs: Array) -> Array:
            density = self._fit(block, covariates, np.exp(logs), False).posterior.log_density
            return np.asarray(
                density - ((logs - centre) / spread) ** 2 / 2 - log(2 * pi * spread**2) / 2
            )

        logs = np.full(len(block.values), centre)
        for _ in range(_MAX_STEPS):
            below, middle, above = (height(logs + k * _NUDGE) for k in (-1, 0, 1))
            curvature = np.maximum((2 * middle - below - above) / _NUDGE**2, 0.1 / spread**2)
            steps = np.clip((above - below) / (2 * _NUDGE) / curvature, -1, 1)
            logs += steps
            if np.abs(steps).max() < _SETTLED:
                break
        fit, density = (
            self._fit(block, covariates, np.exp(logs), False),
            middle + np.log(2 * pi / curvature) / 2,
        )
        return _Fit(fit.posterior._replace(log_density=density), fit.offset, fit.size)

    @property
    def _time_axis(self) -> int:
        """The axis, counted from the end, whose fibres are series."""
        return (self.terms.serial_mode or len(self.terms.shape) - 1) - len(self.terms.shape)

    def _to_series(self, array: Array) -> Array:
        moved = np.moveaxis(array, self._time_axis, -1)
        return moved.reshape(*moved.shape[: 1 - len(self.terms.shape)], -1, moved.shape[-1])

    def _from_series(self, series: Array) -> Array:
        fibres = np.delete(self.terms.shape, self._time_axis)[1:]
        return np.moveaxis(series.reshape(len(series), *fibres, -1), -1, self._time_axis)
