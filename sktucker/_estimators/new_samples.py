"""New samples, their scores and their covariates, brought to what a fitted model expects."""

from collections.abc import Callable, Hashable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from sklearn import get_config

from sktucker._compiled.interrupts import kept_interrupt
from sktucker._data.alignment import Alignment
from sktucker._data.covariates import complete_for_samples, gap_warnings, without_gaps
from sktucker._data.labels import Labels
from sktucker._data.layout import Layout
from sktucker._data.limits import check_dense_result
from sktucker._data.optional import require
from sktucker._data.packed_indexes import pack_index, unpack_index
from sktucker._data.reading import Reading, read_array
from sktucker._data.storage.base import Covariates, Storage
from sktucker._data.storage.dense import find_missing
from sktucker._data.times import time_steps
from sktucker._data.warn import warn
from sktucker._scoring.scorers import Samples
from sktucker._scoring.terms import FittedTerms
from sktucker._tensor.empty_slices import EmptySlices
from sktucker._tensor.products import Array


class NewSamples(NamedTuple):
    """Samples as the model sees them, and how they came."""

    data: Storage
    # Their gaps are checked, and filled, with the samples that they belong to.
    covariates: Covariates
    terms: FittedTerms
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
        data, known = (
            layout.samples(aligned),
            _covariates(covariates, given, alignment, layout, terms),
        )
        return cls(data, known, terms, given, aligned, alignment)

    @kept_interrupt()
    def mapped(self, method: Callable[[Samples], Array]) -> Array:
        """Run a scorer's method on the samples."""
        function = partial(_apply, method, self.terms.averages, self.terms.empty_slices)
        return self.data.map_samples(function, self.covariates, bool(self.terms.serial_mode))

    def to_complete(self) -> Samples:
        """Return them whole, to have their missing cells predicted."""
        terms, gaps = self.terms, None
        data = _in_view(self.data.dense(), terms.empty_slices)
        if terms.serial_mode == 0:
            size = data.shape[0]
            steps = time_steps(self.given.labels, self.alignment.axes[0], size)
            gaps = np.ones(size - 1) if steps is None or terms.step is None else steps / terms.step
        return Samples(data.array, False, _to_predict_with(self.covariates, data, terms), gaps)

    def labelled(self, scores: Array, estimator: Any) -> Any:
        """Index the scores by the samples' labels, if `set_output` asks for pandas."""
        labels, axis = self.given.labels, self.alignment.axes[0]
        chosen = getattr(estimator, "_sklearn_output_config", {}).get("transform")
        index = labels.indexes[axis]
        if index is None or (chosen or get_config()["transform_output"]) != "pandas":
            return scores
        rows = unpack_index(index)
        rows = rows if rows.nlevels > 1 else rows.rename(labels.axis_names()[axis])
        # scikit-learn keeps the index of a table that it is handed.
        return require("pandas", "labels").DataFrame(scores, rows)


def _apply(
    method: Callable[[Samples], Array],
    averages: Mapping[Hashable, float],
    empty: EmptySlices,
    data: Storage,
    covariates: Covariates,
) -> Array:
    data = _in_view(data, empty)
    return method(Samples(data.array, data.is_complete, without_gaps(covariates, data, averages)))


def _in_view(data: Storage, empty: EmptySlices) -> Storage:
    """Hide the cells of which the fit knows nothing. An empty training sample hides none."""
    return data.hiding(empty) if empty.by_mode.keys() - {0} else data


def read_scores(
    X: Any, names: list[str], covariates: Any, layout: Layout, terms: FittedTerms
) -> tuple[Array, Covariates]:
    """Return factor scores, in the order of their names, and the covariates of their samples."""
    given = read_array(X)
    rows = given.labels.indexes[:1]
    if given.values.ndim == 2 and set(given.labels.texts(1, 0)) & set(names):
        given = given.aligned(Labels(None, [None, pack_index(names)], []), first_axis=1)[0]
    scores = given.coded({})
    if scores.ndim != 2 or scores.shape[1] != len(names):
        raise ValueError(f"Scores must have shape (n_samples, {len(names)}); got {scores.shape}.")
    if find_missing(scores) is not None:
        raise ValueError("Scores must not contain NaN.")
    check_dense_result(shape := (len(scores), *layout.input_shape[1:]))
    labels = Labels(None, [*rows, *[None] * (len(shape) - 1)], [])
    samples = Reading(np.broadcast_to(np.nan, shape), labels, "X", {})
    known = _covariates(covariates, samples, Alignment(range(len(shape)), {}), layout, terms)
    # No cell is observed, so a covariate may have gaps anywhere.
    return scores, _to_predict_with(known, None, terms)


def _covariates(
    covariates: Any, given: Reading, alignment: Alignment, layout: Layout, terms: FittedTerms
) -> Covariates:
    known = layout.sample_covariates(covariates, given, alignment)
    if (dim := str(layout.labels.dims()[0])) not in terms.covariates:
        # The training table's column of IDs may come again, with samples that have no labels.
        known.pop(dim, None)
    return complete_for_samples(known, terms.covariates, _routing_advice())


def _to_predict_with(
    covariates: Covariates, data: Storage | None, terms: FittedTerms
) -> Covariates:
    filled = without_gaps(covariates, data, terms.averages)
    for caution in gap_warnings(covariates):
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
