"""Variables whose order a scale-free fit reproduces exactly, which leaves its scale unbounded."""

from collections.abc import Callable

import numpy as np

from sktucker._data.label_text import label_texts
from sktucker._data.labels import Labels
from sktucker._data.packed_indexes import items_of
from sktucker._data.storage.base import Storage
from sktucker._scoring.margins import Margins
from sktucker._tensor.products import Array
from sktucker._tensor.sparse.cells import Cells

# Cut-points this many noise sd apart mean that the signal's sd is about 30.
_WIDEST_CUTS = 100.0
# A variable of few categories has no noise if under this fraction of its rarer values is missed.
_FEW_MISSES, _LEAST_RARER, _SAMPLED_CELLS = 0.02, 20, 2**17
_MOST_NAMED = 5


def noiseless_variables(
    data: Storage, margins: Margins, mode: int | None, predict: Callable[[Cells], Array]
) -> list[int]:
    """Return the variables whose cut-points lie far apart, or whose values are all predicted."""
    cells, values = data.stored_sample(_SAMPLED_CELLS)
    missed, variables, found = predict(cells) != values, cells.along(mode), []
    lists_commonest = not data.n_implicit_zeros
    for variable in range(len(margins.offsets) - 1):
        bins, own = margins.bins_of(variable), variables == variable
        cuts = margins.cuts[bins][margins.scored[bins]][:-1]
        counts = np.unique(values[own], return_counts=True)[1]
        n_rarer = counts.sum() - counts.max(initial=0) * lists_commonest
        exact = n_rarer >= _LEAST_RARER and missed[own].sum() < _FEW_MISSES * n_rarer
        if exact or (len(cuts) and np.ptp(cuts) > _WIDEST_CUTS):
            found.append(variable)
    return found


def noiseless_advice(variables: list[int], labels: Labels, mode: int | None) -> str:
    """Name the variables, and say what helps."""
    cause = "almost exactly, so the latent scale keeps growing, and more draws will not help"
    if mode is None:
        return f"It reproduces the order of X {cause}. Use BayesianTucker."
    index = labels.indexes[mode]
    texts = None if index is None else label_texts(items_of(index))
    names = [f'"{texts[v]}"' if texts else f"variable {v}" for v in variables[:_MOST_NAMED]]
    if len(variables) > _MOST_NAMED:
        names.append(f"{len(variables) - _MOST_NAMED} more")
    listed = " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
    return (
        f"It reproduces the order of {listed} {cause}. Take what has no noise out of X, and pass "
        "it in covariates if it explains the rest. If nothing has noise, use BayesianTucker."
    )
