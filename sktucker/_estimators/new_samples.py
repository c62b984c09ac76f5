"""New samples and their covariates, brought to what a fitted model expects."""

from collections.abc import Callable, Hashable, Mapping
from functools import partial
from itertools import accumulate, pairwise
from math import prod
from typing import Any, NamedTuple

import numpy as np
from sklearn import get_config

from sktucker._compiled.interrupts import kept_interrupt
from sktucker._data.alignment import Alignment
from sktucker._data.covariates import Covariates, complete_for_samples, gap_warnings, without_gaps
from sktucker._data.held import ChunkedData, Data, Held, Source, SparseData
from sktucker._data.labels import Labels
from sktucker._data.layout import Layout
from sktucker._data.limits import check_visited
from sktucker._data.reading import Reading
from sktucker._data.times import time_steps
from sktucker._data.warn import warn
from sktucker._scoring.scorers import Samples
from sktucker._scoring.terms import FittedTerms
from sktucker._tensor.products import Array, blocks
from sktucker._tensor.widened import is_single

_PART_CELLS = 2**21


class NewSamples(NamedTuple):
    """Samples as the model sees them, and how they came."""

    data: Source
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
        predicts: bool,
    ) -> "NewSamples":
        """Check aligned samples and their covariates. ``predicts`` if missing cells matter too."""
        data = layout.samples(aligned)
        known = _covariates(covariates, given, alignment, data, layout, terms, predicts)
        return cls(data, known, given, aligned, alignment)

    @kept_interrupt()
    def mapped(self, method: Callable[[Samples], Array], terms: FittedTerms) -> Array:
        """Run a scorer's method on the samples, which are built a few at a time if need be."""
        data = self.data
        if isinstance(data, ChunkedData):
            return _mapped_chunks(data, self.covariates, method, terms)
        if isinstance(data, Data) and not is_single(data.values):
            return method(Samples(data.values, data.missing is None, self.covariates))
        if isinstance(data, SparseData) and data.array.lists_observed and not terms.serial_mode:
            return method(Samples(data.array, False, self.covariates))
        check_visited(data.shape, "Scoring samples")
        runs = blocks(data.shape[0], prod(data.shape[1:]), _PART_CELLS)
        return np.concatenate([method(_built(data, self.covariates, rows)) for rows in runs])

    def gaps(self, terms: FittedTerms) -> Array | None:
        """Return the gaps between the samples, if they are the serial mode."""
        if terms.serial_mode != 0:
            return None
        size = self.data.shape[0]
        steps = time_steps(self.given.labels, self.alignment.axes[0], size)
        return np.ones(size - 1) if steps is None or terms.step is None else steps / terms.step


def _built(data: Held, covariates: Covariates, rows: slice) -> Samples:
    part = data.values[rows] if isinstance(data, Data) else data.array.samples(rows).toarray()
    return Samples(np.asarray(part, float), not np.isnan(part).any(), _rows_of(covariates, rows))


def _rows_of(covariates: Covariates, rows: slice) -> Covariates:
    return {name: x[rows] if len(x) > 1 else x for name, x in covariates.items()}


def _mapped_chunks(
    data: ChunkedData,
    covariates: Covariates,
    method: Callable[[Samples], Array],
    terms: FittedTerms,
) -> Array:
    """Run it where the chunks are, once they are cut so as to hold whole samples."""
    import dask

    lazy = data.array.lazy
    if max(lazy.numblocks[1:]) > 1:
        height = max(prod(lazy.chunksize) // prod(data.shape[1:]), 1)
        lazy = lazy.rechunk((height, *data.shape[1:]))
    shared, tasks = dask.delayed(partial(_on_chunk, method, terms.averages, data.labels)), []
    edges = pairwise(accumulate(lazy.chunks[0], initial=0))
    for chunk, (start, stop) in zip(lazy.to_delayed().ravel(), edges, strict=True):
        tasks.append(shared(chunk, _rows_of(covariates, slice(start, stop)), start))
    return np.concatenate(dask.compute(*tasks))


def _on_chunk(
    method: Callable[[Samples], Array],
    averages: Mapping[Hashable, float],
    labels: Labels,
    chunk: Array,
    covariates: Covariates,
    start: int,
) -> Array:
    try:
        data = Data.of(np.ascontiguousarray(chunk), labels)
        known = without_gaps(covariates, data, averages)
    except ValueError as error:
        raise ValueError(f"Counting from sample {start}: {error}") from None
    return method(Samples(data.values, data.missing is None, known))


def read_score_covariates(
    covariates: Any, scores: Reading, mean: Array, layout: Layout, terms: FittedTerms
) -> Covariates:
    """Return the covariates of the samples that some scores stand for."""
    values = mean.reshape(len(mean), *layout.input_shape[1:])
    labels = Labels(None, [scores.labels.indexes[0], *[None] * (values.ndim - 1)], [])
    given, in_place = Reading(values, labels, "X", {}), Alignment(range(values.ndim), {})
    # No cell is observed, so a covariate may have gaps anywhere.
    return _covariates(covariates, given, in_place, None, layout, terms, predicts=True)


def _covariates(
    covariates: Any,
    given: Reading,
    alignment: Alignment,
    data: Source | None,
    layout: Layout,
    terms: FittedTerms,
    predicts: bool,
) -> Covariates:
    known = layout.sample_covariates(covariates, given, alignment)
    known = complete_for_samples(known, terms.covariates, _routing_advice())
    # Each chunk is checked when it is read.
    filled = known if isinstance(data, ChunkedData) else without_gaps(known, data, terms.averages)
    for caution in gap_warnings(known) if predicts else []:
        warn(str(caution))
    return filled


def _routing_advice() -> str:
    if not get_config()["enable_metadata_routing"]:
        return (
            "In a Pipeline or a search, turn on scikit-learn's metadata routing and request them."
        )
    return (
        "In a Pipeline or a search, request them for each method that is called. A named scorer "
        "and cross_val_predict call predict without them: leave scoring=None, or split by hand."
    )
