"""The limit that few samples set on the automatic rank of mode 0.

Components past half their number may describe single training samples. New samples' scores on them
are then far too small or too large, which misleads whatever was trained on the scores.
"""

import numpy as np

from sktucker._tensor.dimensions import attainable
from sktucker._tensor.products import Array, Shape

# Mode 0 may always have so many components.
_FEW_SCORES = 8
# Left-out samples' principal components must have this fraction of the others' spread. A Tucker
# fit has more, since its loadings have fewer parameters.
_LEAST_SPREAD = 1 / 3
_N_FOLDS = 8


def fit_for_new_samples(rank: Shape, n_samples: int, filled: Array | None) -> Shape:
    """Halve mode 0's rank if need be, judging by a trial's complete array, if it had one."""
    most = max(n_samples // 2, _FEW_SCORES)
    if rank[0] <= most or filled is None or new_spread(filled, rank[0]) >= _LEAST_SPREAD:
        return rank
    return attainable((most, *rank[1:]))


def new_spread(array: Array, n_scores: int) -> float:
    """Return the spread of left-out samples' scores over the others', for a typical component."""
    rows = array.reshape(len(array), -1) / np.abs(array).max()
    gram, folds = rows @ rows.T, np.arange(len(rows)) % _N_FOLDS
    n_scores, squares = min(n_scores, int(np.count_nonzero(folds))), []
    for is_new in (folds == fold for fold in np.unique(folds)):
        values, vectors = np.linalg.eigh(gram[~is_new][:, ~is_new])
        values = np.maximum(values, np.finfo(float).eps * np.trace(gram))
        scores = gram[is_new][:, ~is_new] @ (vectors / values)[:, -n_scores:]
        squares.append(scores**2 * len(vectors))
    return float(np.sqrt(np.median(np.vstack(squares).mean(axis=0))))
