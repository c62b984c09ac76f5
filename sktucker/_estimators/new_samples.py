"""New samples and their covariates, brought to what a fitted model expects."""

from collections.abc import Iterator
from math import prod
from typing import Any, NamedTuple

import numpy as np

from sktucker._data.alignment import Alignment
from sktucker._data.covariates import Covariates, complete_for_samples, without_gaps
from sktucker._data.held import Data, Held
from sktucker._data.labels import Labels
from sktucker._data.layout import Layout
from sktucker._data.limits import check_visited
from sktucker._data.reading import Reading
from sktucker._data.times import time_steps
from sktucker._scoring.scorers import Samples
from sktucker._scoring.terms import FittedTerms
from sktucker._tensor.products import Array, blocks

_PART_CELLS = 2**21


class NewSamples(NamedTuple):
    """Samples as the model sees them, and how they came."""

    data: Held
    covariates: Covariates
    given: Reading
    aligned: Reading
    alignment: Alignment

    @classmethod
    def read(
        cls,
        given: Reading,
        aligned: Reading,
        alignment: Alignment,
        covariates: Any,
        layout: Layout,
        terms: FittedTerms,
    ) -> "NewSamples":
        """Check aligned samples and their covariates."""
        data = layout.samples(aligned)
        known = _covariates(covariates, given, alignment, data, layout, terms)
        return cls(data, known, given, aligned, alignment)

    def parts(self, terms: FittedTerms) -> Iterator[Samples]:
        """Yield the samples as scorers take them. Zeros and series are built a few at a time."""
        data = self.data
        if isinstance(data, Data):
            yield Samples(data.values, data.missing is None, self.covariates)
        elif data.array.lists_observed and not terms.serial_mode:
            yield Samples(data.array, False, self.covariates)
        else:
            check_visited(data.shape, "Scoring samples")
            for rows in blocks(data.shape[0], prod(data.shape[1:]), _PART_CELLS):
                values = data.array.samples(rows).toarray()
                own = {k: x[rows] if len(x) > 1 else x for k, x in self.covariates.items()}
                yield Samples(values, not np.isnan(values).any(), own)

    def gaps(self, terms: FittedTerms) -> Array | None:
        """Return the gaps between the samples, if they are the serial mode."""
        if terms.serial_mode != 0:
            return None
        size = self.data.shape[0]
        steps = time_steps(self.given.labels, self.alignment.axes[0], size)
        return np.ones(size - 1) if steps is None or terms.step is None else steps / terms.step


def read_score_covariates(
    covariates: Any, scores: Reading, mean: Array, layout: Layout, terms: FittedTerms
) -> Covariates:
    """Return the covariates of the samples that some scores stand for."""
    values = mean.reshape(len(mean), *layout.input_shape[1:])
    labels = Labels(None, [scores.labels.indexes[0], *[None] * (values.ndim - 1)], [])
    given, in_place = Reading(values, labels, "X", {}), Alignment(range(values.ndim), {})
    # No cell is observed, so a covariate may have gaps anywhere.
    return _covariates(covariates, given, in_place, None, layout, terms)


def _covariates(
    covariates: Any,
    given: Reading,
    alignment: Alignment,
    data: Held | None,
    layout: Layout,
    terms: FittedTerms,
) -> Covariates:
    known = complete_for_samples(
        layout.sample_covariates(covariates, given, alignment), terms.covariates
    )
    return without_gaps(known, data, terms.averages)
