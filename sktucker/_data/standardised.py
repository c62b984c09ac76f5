"""An array with its variables on one scale."""

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata

from sktucker._data.held import Data, Held, Source, for_any_model
from sktucker._tensor.spreads import as_units, slice_spreads


def in_common_units(data: Source, mode: int, centred: bool) -> Held:
    """Divide each slice of a mode by its spread."""
    held = for_any_model(data, need := "A rank given as a share, with noise_modes,")
    return held.divided(as_units(slice_spreads(held.dense(need).values, mode, centred)))


def as_normal_scores(data: Source, mode: int | None) -> Data:
    """Replace each value by the normal quantile of its mid-rank within its slice of a mode."""
    values = data.dense("A rank given as a share").values
    first = values[np.newaxis] if mode is None else np.moveaxis(values, mode, 0)
    ranks = rankdata(first.reshape(len(first), -1), axis=1, nan_policy="omit")
    scores = ndtri((ranks - 0.5) / (ranks > 0).sum(axis=1, keepdims=True)).reshape(first.shape)
    scores = scores[0] if mode is None else np.moveaxis(scores, 0, mode)
    return Data.of(np.ascontiguousarray(scores), data.labels)
