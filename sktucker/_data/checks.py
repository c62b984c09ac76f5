"""What an array must be like to be fitted."""

from math import prod, sqrt
from typing import Any

import numpy as np

from sktucker._data.arguments import check_shape, describe_mode
from sktucker._data.labels import Labels
from sktucker._data.storage.base import Storage
from sktucker._data.warn import warn
from sktucker._tensor.products import Shape
from sktucker._tensor.stopping import RESOLUTION

# Within this range of magnitudes, sums of squares and small variances all fit in a float.
_SMALLEST, _LARGEST = 1e-140, 1e140
# Within this multiple of its floor, the noise variance is too large by 5 % or more.
_NEAR_FLOOR = 20
# As fractions of the mean square: variances that an offset dwarfs, and one that is only rounding.
_DWARFED, _DWARFED_IF_SATURATED, _ROUNDING = 1e-4, 1e-2, 1e-30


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


def check_magnitude(data: Storage) -> None:
    """Require data that are not all zero, and whose variance a float can hold."""
    if _SMALLEST**2 * data.n_observed < data.sum_of_squares < _LARGEST**2:
        return
    values = np.array(data.ranges(0))
    largest = float(max(-np.nanmin(values, initial=0.0), np.nanmax(values, initial=0.0)))
    if largest == 0:
        raise ValueError("Every observed cell of X is zero, so there is nothing to decompose.")
    if not _SMALLEST <= largest <= _LARGEST:
        raise ValueError(
            f"The largest magnitude in X is {largest:.1e}, outside {_SMALLEST:.0e} to "
            f"{_LARGEST:.0e}, so its variance would not fit in a float. Rescale X."
        )


def warn_of_offset(
    data: Storage, noise_variance: float, floor: float = RESOLUTION, saturated: bool = False
) -> None:
    """Warn if the data's offset, and not their spread, has set the noise variance.

    That variance has a floor, which is a fraction of the mean square. With no residual left, the
    floor is its prior's, and is so high that a far smaller offset does harm.
    """
    mean_square = data.sum_of_squares / data.n_observed
    if noise_variance > _NEAR_FLOOR * floor * mean_square:
        return
    # The offset may be one for each slice or each fibre, so try each mode.
    spreads = {
        k: spread for k, spread in data.spreads().items() if spread > _ROUNDING * mean_square
    }
    mode = min(spreads, key=spreads.__getitem__, default=None)
    dwarfed = _DWARFED_IF_SATURATED if saturated else _DWARFED
    if mode is not None and spreads[mode] <= dwarfed * mean_square:
        lower = " Or lower the rank, which leaves the noise no degrees of freedom." * saturated
        warn(
            f"X has an offset {sqrt(mean_square / spreads[mode]):.0e} times its spread along "
            f"{describe_mode(mode, data.labels.names)}, so structure may be lost and "
            "noise_variance_ is too large. Centre X along that mode, or add effects for the "
            f"others.{lower}"
        )
