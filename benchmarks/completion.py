"""Predict hidden cells of TensorLy's arrays, against its masked tucker at its best rank.

Usage: python benchmarks/completion.py
"""

import warnings
from collections.abc import Iterator

import numpy as np
import tensorly as tl
from report import print_table
from tensorly.decomposition import tucker

from sktucker import BayesianTucker, HOOITucker
from sktucker.metrics import relative_squared_error

PEER_RANKS = (1, 2, 3, 4, 5, 6, 8, 11)


def arrays() -> Iterator[tuple[str, np.ndarray]]:
    yield "serology", tl.datasets.load_covid19_serology().tensor
    yield "IL-2", tl.datasets.load_IL2data().tensor
    kinetic = tl.datasets.load_kinetic()
    yield "kinetic", np.where(kinetic.missing_values_position, np.nan, kinetic.tensor)


def compare(name: str, X: np.ndarray) -> list[object]:
    hidden = (np.random.default_rng(0).random(X.shape) < 0.2) & ~np.isnan(X)
    training, truth = np.where(hidden, np.nan, X), np.where(hidden, X, np.nan)
    peer = {}
    for rank in PEER_RANKS:
        ranks, mask = [min(rank, size) for size in X.shape], 1.0 * ~np.isnan(training)
        fit = tucker(np.nan_to_num(training), ranks, mask=mask, random_state=0)
        peer[rank] = relative_squared_error(truth, tl.tucker_to_tensor(fit))
    best = min(peer, key=peer.__getitem__)
    least_squares = HOOITucker(random_state=0).fit(training)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = BayesianTucker(n_jobs=2, random_state=0).fit(training)
    ratios = [
        relative_squared_error(truth, m.reconstruct()) / peer[best] for m in (least_squares, model)
    ]
    low, high = model.predictive_interval(0.9)
    cover = ((low <= X) & (high >= X))[hidden].mean()
    return [
        name,
        f"{peer[best]:.3g} ({best})",
        *ratios,
        cover,
        model.rank_,
        "yes" if caught else "no",
    ]


if __name__ == "__main__":
    header = ["array", "TensorLy's error (rank)", "HOOITucker() / that", "BayesianTucker() / that"]
    header += ["90 % cover", "rank_", "warns"]
    print_table("20 % of cells hidden", header, (compare(*case) for case in arrays()))
