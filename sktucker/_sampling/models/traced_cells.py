"""The few scattered cells, among those that the data speak of, whose means are traced."""

import numpy as np

from sktucker._sampling.latent.ordering import Ordering
from sktucker._tensor.products import Array
from sktucker._tensor.sparse.cells import Cells

_N_CELLS = 8
# Multiples of the golden ratio spread evenly, and never fall in step with a mode.
_SPOTS = (np.arange(1, _N_CELLS + 1) * (1 + 5**0.5) / 2) % 1


def observed_cells(n_cells: int, missing: Array) -> Array:
    """Pick flat indices that are not among the sorted missing ones."""
    # The k-th observed cell lies past as many missing ones as have at most k before them.
    ranks = (_SPOTS * (n_cells - len(missing))).astype(int)
    observed_before = missing - np.arange(len(missing))
    return np.unique(ranks + np.searchsorted(observed_before, ranks, side="right"))


def cells_among(cells: Cells) -> Cells:
    """Pick some of a list."""
    return cells.subset(observed_cells(len(cells), np.empty(0, int)))


def ordered_cells(ordering: Ordering) -> Array:
    """Pick flat indices of observed cells in variables that are not constant."""
    varying = np.flatnonzero(np.diff(ordering.offsets) > 2)
    variables = varying[np.linspace(0, len(varying) - 1, len(_SPOTS)).round().astype(int)]
    within = ordering.cells[variables, (_SPOTS * ordering.n_observed()[variables]).astype(int)]
    return np.unique(variables * ordering.cells.shape[1] + within)
