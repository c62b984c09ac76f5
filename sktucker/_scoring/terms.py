"""The terms as they were estimated, in the data's order of modes."""

from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np

from sktucker._tensor.empty_slices import EmptySlices
from sktucker._tensor.products import Array, Shape
from sktucker._tensor.sparse.cells import Cells, picked


class FittedTerm(NamedTuple):
    """The intercept, an effect, or a covariate's coefficients."""

    modes: Shape
    # They broadcast against the data, and are in a slice's own units if they vary with those.
    mean: Array
    sd: Array
    covariate: Hashable | None = None
    # A shrunk effect's learned marginal variance, in the common units.
    variance: float | None = None


class FittedTerms(NamedTuple):
    """All that lies between the Tucker array and the data.

    A method given ``cells``, of the array or of a sample, answers for those alone.
    """

    shape: Shape
    additive_terms: dict[str, FittedTerm]
    # The training covariates, and their averages. After a fit, those by sample have no rows.
    covariates: dict[Hashable, Array]
    averages: dict[Hashable, float]
    # By mode, the units first: the posterior mean of their logs, and its sd.
    log_scales: dict[int, tuple[Array, Array]]
    serial_mode: int | None
    correlation: float
    gaps: Array
    # The median distance between time labels, if they have a spacing.
    step: float | None
    # The slices of the units that were constant, and say nothing about a sample.
    constant: Array
    empty_slices: EmptySlices

    @classmethod
    def none(cls, shape: Shape) -> "FittedTerms":
        """Return the paper's model."""
        noise = None, 0.0, np.empty(0), None, np.empty(0, np.int64)
        return cls(shape, {}, {}, {}, {}, *noise, EmptySlices(shape, {}))

    @property
    def is_empty(self) -> bool:
        return not self.additive_terms and not self.log_scales and self.serial_mode is None

    @property
    def units_mode(self) -> int | None:
        return next(iter(self.log_scales), None)

    def scale(self, mode: int | None) -> Array:
        """Return a mode's scales, or ones, to broadcast against the data."""
        if mode not in self.log_scales:
            return np.ones([1] * len(self.shape))
        along = [-1 if k == mode else 1 for k in range(len(self.shape))]
        return np.exp(self.log_scales[mode][0]).reshape(along)

    def sizes(self, first_mode: int = 0, cells: Cells | None = None) -> Array:
        """Return the product of the units and the scales, from some mode on."""
        sizes = picked(self.scale(None), cells)
        for mode in (mode for mode in sorted(self.log_scales) if mode >= first_mode):
            sizes = sizes * picked(self.scale(mode), cells)
        return sizes

    def common(self, term: FittedTerm) -> Array:
        """Return a term's coefficients in the common units."""
        return (
            term.mean / self.scale(self.units_mode) if self.units_mode in term.modes else term.mean
        )

    def additive(self, cells: Cells | None = None) -> Array:
        """Return the training array's intercept, effects and covariates, in the data's units."""
        additive_terms = self.additive_terms.values()
        total = sum(
            picked(self.common(p), cells) * times(p, self.covariates, cells) for p in additive_terms
        )
        return np.asarray(picked(self.scale(self.units_mode), cells) * total)

    def for_new_samples(
        self, covariates: Mapping[Hashable, Array], cells: Cells | None = None
    ) -> Array:
        """Return a new sample's expected additive part, in the common units."""
        total = picked(np.zeros([1] * len(self.shape)), cells)
        for term in self.additive_terms.values():
            if 0 not in term.modes or term.variance is None:
                average = picked(self.common(term).mean(axis=0, keepdims=True), cells)
                total = total + average * times(term, covariates, cells)
        return total

    def around(self, tucker: Array, covariates: Mapping[Hashable, Array]) -> Array:
        """Return the mean of new samples with the given Tucker part, and no more of their own."""
        if self.is_empty:
            return tucker
        units = self.scale(self.units_mode or None)
        return np.asarray(
            units * self.for_new_samples(covariates) + self.sizes(first_mode=1) * tucker
        )

    def with_empty_slices(self, empty: EmptySlices) -> "FittedTerms":
        """Return an inner array's terms as those of the whole, but for covariates and times.

        An empty slice has no effect, scales of 1, and the others' average of what is not shrunk.
        """
        additive_terms = {}
        for name, term in self.additive_terms.items():
            mean = empty.padded(term.mean, term.modes, averaged=term.variance is None)
            # It is as uncertain as the other slices are spread.
            squares = empty.padded(term.mean**2 + term.sd**2, term.modes, averaged=True)
            is_seen = empty.padded(np.ones(term.mean.shape), term.modes) > 0
            unseen_sd = np.sqrt(np.maximum(squares - mean**2, 0.0))
            sd = np.where(is_seen, empty.padded(term.sd, term.modes), unseen_sd)
            additive_terms[name] = term._replace(mean=mean, sd=sd)
        log_scales = {
            mode: (empty.padded_rows(mean, mode), empty.padded_rows(sd, mode, mean.std()))
            for mode, (mean, sd) in self.log_scales.items()
        }
        return self._replace(
            shape=empty.shape,
            additive_terms=additive_terms,
            log_scales=log_scales,
            constant=empty.kept[self.units_mode or 0][self.constant],
            empty_slices=empty,
        )

    def covariate_part(self, cells: Cells) -> Array:
        """Return the covariates' part of `additive`."""
        own = {k: term for k, term in self.additive_terms.items() if term.covariate is not None}
        return self._replace(additive_terms=own).additive(cells)

    def without_samples(self) -> "FittedTerms":
        """Return the terms with no rows left in the covariates that vary by sample."""
        if self.empty_slices:
            # Those slices are predicted from them.
            return self
        kept = {name: x if len(x) == 1 else x[:0].copy() for name, x in self.covariates.items()}
        return self._replace(covariates=kept)

    def links(self) -> Array:
        """Return each time's correlation with the one before."""
        return np.concatenate([[0.0], self.correlation**self.gaps])


def times(
    term: FittedTerm, covariates: Mapping[Hashable, Array], cells: Cells | None
) -> Array | float:
    """Return what a term's coefficients multiply."""
    return 1.0 if term.covariate is None else picked(covariates[term.covariate], cells)
