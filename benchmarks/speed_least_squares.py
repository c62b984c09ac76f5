"""HOOITucker against pyttb and TensorLy."""

from functools import partial

import numpy as np
import pyttb
import tensorly as tl
from report import Rows
from scipy.stats import gmean
from tensorly.decomposition import tucker
from timing import simulate, timed

from sktucker import HOOITucker
from sktucker.datasets import make_tucker


def least_squares() -> Rows:
    cases = [
        ("60x50x40", make_tucker(random_state=0)[0], (6, 5, 4)),
        ("Indian Pines", np.array(tl.datasets.load_indian_pines().tensor, float), (20, 20, 10)),
        ("200^3", simulate((200,) * 3, 10), (10,) * 3),
        ("30x30x20x52", simulate((30, 30, 20, 52), 4), (4,) * 4),
    ]
    ratios = []
    for name, X, rank in cases:
        ours, model = timed(partial(HOOITucker(rank).fit, X), 7)
        peer, fit = timed(partial(pyttb.tucker_als, pyttb.tensor(X), rank, printitn=0), 5)
        other, pair = timed(partial(tucker, X, rank))
        fits = model.mean_array_, fit[0].full().data, tl.tucker_to_tensor(pair)
        residuals = [np.linalg.norm(X - mean) for mean in fits]
        ratios.append((peer / ours, other / ours))
        excess = f"{100 * (residuals[0] / min(residuals[1:]) - 1):+.4f} %"
        yield [f"{name} at {rank}", 1e3 * ours, *ratios[-1], excess]
    yield ["geometric mean", "", *gmean(ratios), ""]
