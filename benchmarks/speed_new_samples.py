"""Scoring new samples, against FactorAnalysis."""

from functools import partial

import numpy as np
from report import Rows
from sklearn.decomposition import FactorAnalysis
from timing import peak_bytes, simulate, timed

from sktucker import BayesianTucker, HOOITucker, ScaleFreeTucker


def new_samples() -> Rows:
    X = simulate((100_000, 6, 11), (6, 3, 5))
    gaps = np.where(np.random.default_rng(0).random(X.shape) < 0.2, np.nan, X)
    peer, rows = FactorAnalysis(6).fit(X[:500].reshape(500, -1)), X.reshape(len(X), -1)
    for estimator in (HOOITucker, BayesianTucker, ScaleFreeTucker):
        model = estimator((6, 3, 5), random_state=0).fit(X[:500])
        for method in ("transform", "score"):
            reference = timed(partial(getattr(peer, method), rows), 9)[0]
            for name, data in (("complete", X), ("20 % missing", gaps)):
                call = getattr(model, method)
                tenth, whole = (timed(partial(call, part))[0] for part in (data[:10_000], data))
                used = peak_bytes(partial(call, data)) / 1e6
                yield [
                    f"{estimator.__name__}.{method}, {name}",
                    whole / reference,
                    whole / tenth,
                    used,
                ]
