"""Variables that have no noise, whose signal therefore grows without bound in the noise's units."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from sktucker._data.arguments import describe_mode
from sktucker._data.label_text import label_texts
from sktucker._data.labels import Labels
from sktucker._data.packed_indexes import items_of
from sktucker._data.storage.base import Storage
from sktucker._data.warn import MisfitWarning
from sktucker._scoring.margins import Margins
from sktucker._tensor.products import Array
from sktucker._tensor.sparse.cells import Cells

# Cut-points this many noise sd apart mean that the signal's sd is about 30.
_WIDEST_CUTS = 100.0
# A variable of few categories has no noise if under this fraction of its rarer values is missed.
_FEW_MISSES, _LEAST_RARER, _SAMPLED_CELLS = 0.02, 20, 2**17
_MOST_NAMED = 5
_TAKE_OUT = "Take what has no noise out of X, and pass it in covariates if it explains the rest."


def repeated_variable_warnings(data: Storage, mode: int | None) -> list[Warning]:
    """Warn of variables that only repeat along another mode, as a country's area does in time."""
    if mode is None:
        return []
    findings = [
        f"along {describe_mode(other, data.labels.names)} in {_listed(found, data.labels, mode)}"
        for other, found in _repeated(data, mode)
        if found
    ]
    message = (
        f"The values of X only repeat {', and '.join(findings)}. The model takes every cell to "
        f"have noise, so the other variables' predictions and intervals may suffer. {_TAKE_OUT}"
    )
    return [MisfitWarning(message)] if findings else []


def _repeated(data: Storage, mode: int) -> Iterator[tuple[int, list[int]]]:
    """Yield each other mode, and the variables that equal their next and a far slice along it."""
    cells, values = data.observed_sample(data.n_inspected)
    total = partial(cells.sums, modes=(mode,))
    sides = np.sign(values - cells.pick(total(values) / np.maximum(total(1.0), 1)))
    for other, size in enumerate(data.shape):
        if other == mode or size == 1:
            continue
        shifted = (cells.shifted(other, step, wraps=True) for step in {1, size // 2})
        partners = np.array(list(map(data.values_at, shifted)))
        n_changes = total(np.sum(partners != values, axis=0, where=~np.isnan(partners)))
        # A variable that is nearly always zero repeats by chance, so its rarer values must too.
        repeated = sides * (partners == values).any(axis=0)
        n_rarer = np.minimum(total(repeated > 0), total(repeated < 0))
        yield other, list(np.flatnonzero((n_changes == 0) & (n_rarer >= _LEAST_RARER)))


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
    return (
        f"It reproduces the order of {_listed(variables, labels, mode)} {cause}. {_TAKE_OUT} If "
        "nothing has noise, use BayesianTucker."
    )


def _listed(variables: list[int], labels: Labels, mode: int) -> str:
    index = labels.indexes[mode]
    texts = None if index is None else label_texts(items_of(index))
    names = [f'"{texts[v]}"' if texts else f"variable {v}" for v in variables[:_MOST_NAMED]]
    if len(variables) > _MOST_NAMED:
        names.append(f"{len(variables) - _MOST_NAMED} more")
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
