"""What an array must be like to be fitted."""

import hashlib
from math import isfinite, prod, sqrt
from typing import Any, NamedTuple

import numpy as np

from sktucker._data.arguments import check_shape, describe_mode
from sktucker._data.labels import Labels
from sktucker._data.packed_indexes import keys_of
from sktucker._data.warn import warn
from sktucker._tensor.products import Array, Shape, blocks, sum_of_squares
from sktucker._tensor.stopping import RESOLUTION

# Within this range of magnitudes, sums of squares and small variances all fit in a float.
_SMALLEST, _LARGEST = 1e-140, 1e140
# Within this multiple of its floor, the noise variance is too large by 5 % or more.
_NEAR_FLOOR = 20
# As shares of the mean square: a variance that an offset dwarfs, and one that is only rounding.
_DWARFED, _ROUNDING = 1e-4, 1e-30


class Data(NamedTuple):
    """A checked array. ``values`` may be the user's own memory, and is never written to."""

    values: Array
    # None if no cell is missing.
    missing: Array | None
    labels: Labels
    # That of the observed cells, which may be infinite.
    sum_of_squares: float

    @classmethod
    def of(cls, values: Array, labels: Labels) -> "Data":
        """Find the missing cells. A complete array is read once."""
        with np.errstate(over="ignore", invalid="ignore"):
            total = sum_of_squares(values)
            missing = None if isfinite(total) else find_missing(values)
            if missing is not None:
                flat = values.reshape(-1)
                total = sum(sum_of_squares(np.nan_to_num(flat[p])) for p in blocks(len(flat), 1))
        return cls(values, missing, labels, total)

    @property
    def n_observed(self) -> int:
        return self.values.size - (0 if self.missing is None else int(self.missing.sum()))

    def squared_error(self, estimate: Array) -> float:
        """Return the observed cells' sum of squares about an array."""
        values, fitted = self.values.reshape(-1), estimate.reshape(-1)
        return sum(float(np.nansum((values[p] - fitted[p]) ** 2)) for p in blocks(len(values), 1))


def check_modes(shape: Shape, labels: Labels) -> None:
    """Require two or more modes, none of them empty."""
    if len(shape) < 2:
        raise ValueError(
            f"X must have 2 or more modes, the samples first, but its shape is {shape}. "
            "Reshape your data: X[None] makes one sample of it."
        )
    if 0 in shape:
        mode = shape.index(0)
        raise ValueError(
            f"X is empty along {describe_mode(mode, labels.names)}: found 0 "
            f"{'feature' if mode else 'sample'}(s) (shape={shape}) while a minimum of 1 "
            "is required."
        )


def find_missing(values: Array, name: str = "X") -> Array | None:
    """Return where the NaN are, or None if there are none. Infinity is refused."""
    with np.errstate(over="ignore", invalid="ignore"):
        if isfinite(sum_of_squares(values)):
            return None
    if np.isinf(values).any():
        index = tuple(map(int, np.unravel_index(np.isinf(values).argmax(), values.shape)))
        raise ValueError(f"{name} contains infinity, at {index}. Use NaN for a missing cell.")
    missing = np.isnan(values)
    return missing if missing.any() else None


def folded_shape(shape: Shape, sample_shape: Any) -> Shape:
    """Return the shape of a matrix with each row folded into an array, if a shape is given."""
    if sample_shape is None:
        return shape
    folded = check_shape(sample_shape, "sample_shape", min_modes=1)
    if shape[1:] not in (folded, (prod(folded),)):
        raise ValueError(
            f"sample_shape {folded} needs rows of {prod(folded)} features, but X has shape {shape}."
        )
    return shape[0], *folded


def check_observed(data: Data, may_be_empty: int | None) -> None:
    """Require an observed cell in every slice: nothing else ties a slice to the fit."""
    if data.missing is None:
        return
    if data.missing.all():
        raise ValueError("Every cell of X is missing.")
    for mode in (mode for mode in range(data.missing.ndim) if mode != may_be_empty):
        empty = np.flatnonzero(~_seen_along(data.missing, mode))
        if len(empty):
            others = f", as are {len(empty) - 1} more in that mode" if len(empty) > 1 else ""
            raise ValueError(
                f"The slice at {data.labels.describe(mode, empty[0])} is wholly missing{others}, "
                f"so nothing can be learned about it. {_cure(data.missing, data.labels, mode)}"
            )


def _seen_along(missing: Array, *modes: int) -> Array:
    """Mark the slices of some modes that have an observed cell."""
    return np.asarray(~missing.all(axis=tuple(k for k in range(missing.ndim) if k not in modes)))


def _cure(missing: Array, labels: Labels, mode: int) -> str:
    """Advise on an empty slice. In a network, dropping an actor would only empty the next."""
    for other in range(missing.ndim):
        if other == mode or missing.shape[other] != missing.shape[mode]:
            continue
        pairs, indexes = (
            _seen_along(missing, mode, other),
            [labels.indexes[k] for k in (mode, other)],
        )
        keys = [None if index is None else keys_of(index) for index in indexes]
        if keys[0] != keys[1]:
            continue
        between = pairs & ~np.eye(len(pairs), dtype=bool)
        if between.sum() >= max(len(pairs) - 1, 2) and not (between & between.T).any():
            return (
                f"Each pair of {describe_mode(mode, labels.names)} and "
                f"{describe_mode(other, labels.names)} is seen in one direction only. If the "
                "network is undirected, mirror the pairs, so that X has both directions."
            )
        if keys[0] is not None and not pairs.diagonal().any():
            return (
                "If a pair with no row means no link, pass absent=0 to from_long. Otherwise drop "
                "this actor from both modes."
            )
    return "Drop it from X. Only a sampler's serial_mode can bridge an empty slice."


def check_magnitude(data: Data) -> None:
    """Require data that are not all zero, and whose variance a float can hold."""
    flat = data.values.reshape(-1)
    if _SMALLEST**2 * flat.size < data.sum_of_squares < _LARGEST**2:
        return
    largest = max(-np.nanmin(flat), np.nanmax(flat))
    if largest == 0:
        raise ValueError("Every observed cell of X is zero, so there is nothing to decompose.")
    if not _SMALLEST <= largest <= _LARGEST:
        raise ValueError(
            f"The largest magnitude in X is {largest:.1e}, outside {_SMALLEST:.0e} to "
            f"{_LARGEST:.0e}, so its variance would not fit in a float. Rescale X."
        )


def warn_of_offset(data: Data, mean_square: float, noise_variance: float, saturated: bool) -> None:
    """Warn if the data's level, and not their spread, has set the noise variance.

    That variance has a floor in proportion to the mean square, and with no residual left, a
    prior in proportion to it.
    """
    at_floor = noise_variance <= _NEAR_FLOOR * RESOLUTION * mean_square
    if not at_floor and not saturated:
        return
    values = np.ma.masked_invalid(data.values)
    # The level may be one for each slice or each fibre, so try each mode.
    spreads = {k: values.var(axis=k).mean() for k, n in enumerate(values.shape) if n > 1}
    spreads = {k: spread for k, spread in spreads.items() if spread > _ROUNDING * mean_square}
    mode = min(spreads, key=spreads.__getitem__, default=None)
    if mode is None or spreads[mode] > _DWARFED * mean_square:
        return
    if at_floor or noise_variance > spreads[mode]:
        warn(
            f"X has an offset {sqrt(mean_square / spreads[mode]):.0e} times its spread along "
            f"{describe_mode(mode, data.labels.names)}, so structure may be lost and "
            "noise_variance_ is too large. Centre X along that mode, or add effects for the others."
        )


def fingerprint(values: Array) -> str:
    """Return a hash of the values, whichever bits its NaN and zeros have."""
    digest, flat = hashlib.sha256(), values.reshape(-1)
    for part in blocks(len(flat), 1):
        block = flat[part] + 0.0
        block[np.isnan(block)] = np.nan
        digest.update(block.data)
    return digest.hexdigest()
