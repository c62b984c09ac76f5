"""A posterior's traces, labelled, as the tree of xarray Datasets that ArviZ reads."""

from collections.abc import Hashable
from math import prod
from typing import Any

import numpy as np

from sktucker._data.export import plain_labels, unused
from sktucker._data.labels import Labels
from sktucker._data.optional import require
from sktucker._estimators.posterior import Posterior
from sktucker._sampling.term_names import SAMPLE_STATS, scales_name, traced_stride
from sktucker._tensor.products import Shape


def trace_tree(posterior: Posterior, labels: Labels) -> Any:
    """Return copies of the traces, in the groups "posterior" and perhaps "sample_stats"."""
    xarray, traces = require("xarray", "labels"), posterior.run.traces
    leading = dict(zip(("chain", "draw"), map(np.arange, traces["mean_square"].shape), strict=True))
    groups: dict[str, dict[str, Any]] = {}
    for name, trace in traces.items():
        coords: dict[Hashable, Any] = dict(leading.items())
        if trace.ndim > 2:
            dim, values = _entries(name, trace.shape[2], posterior, labels)
            coords[unused(dim, {*leading, *traces})] = values
        group = groups.setdefault("sample_stats" if name in SAMPLE_STATS else "posterior", {})
        group[name] = xarray.DataArray(trace.copy(), coords, list(coords))
    attrs = {"inference_library": "sktucker", "sample_dims": list(leading)}
    return xarray.DataTree.from_dict(
        {k: xarray.Dataset(own, attrs=attrs) for k, own in groups.items()}
    )


def _entries(name: str, size: int, posterior: Posterior, labels: Labels) -> tuple[str, Any]:
    """Return the name and the labels of a trace's last dimension."""
    terms, dims = posterior.terms, labels.dims()
    if name.startswith("eigenvalues_"):
        return f"{dims[int(name.rpartition('_')[2])]}_component", np.arange(size)
    modes = _modes_of(name, posterior)
    if not modes or (len(modes) > 1 and posterior.axes is None):
        return f"{name}_entry", np.arange(size)
    # A chain traces evenly spread entries, with the modes in its own order.
    held = sorted(modes, key=(posterior.axes or modes).index)
    kept = [terms.empty_slices.kept[mode] for mode in held]
    n_entries = prod(map(len, kept))
    places = np.unravel_index(
        np.arange(0, n_entries, traced_stride(name, n_entries)), tuple(map(len, kept))
    )
    slices = {mode: own[at] for mode, own, at in zip(held, kept, places, strict=True)}
    if len(modes) > 1:
        texts = (np.array(labels.texts(k, terms.shape[k]))[slices[k]] for k in sorted(modes))
        return f"{name}_entry", list(map(", ".join, zip(*texts, strict=True)))
    (mode,) = modes
    # Traces share a dimension only if they have all of its slices.
    dim = str(dims[mode]) if size == terms.shape[mode] else f"{name}_{dims[mode]}"
    return dim, plain_labels(labels, mode, terms.shape[mode])[slices[mode]]


def _modes_of(name: str, posterior: Posterior) -> Shape:
    terms = posterior.terms
    if name in terms.additive_terms:
        return terms.additive_terms[name].modes
    return tuple(mode for mode in terms.log_scales if name == scales_name(mode))
