"""Which components a plot draws, what it calls them, and the bars of their intervals."""

from typing import Any

import numpy as np
from scipy.special import ndtri

from sktucker._data.arguments import is_integer
from sktucker._estimators.base import BaseTucker
from sktucker._estimators.inspection import explained_fraction
from sktucker._tensor.products import Array
from sktucker.plot._axes import whole_name

# Half the width of a 90 % interval, in standard deviations.
REACH = ndtri(0.95)


def percent(estimator: BaseTucker, fraction: float, remove_additive: bool = False) -> str:
    """Write a component's fraction, and what it is a fraction of."""
    if remove_additive:
        return f"{fraction:.1%} of the remaining fit"
    if (explained := explained_fraction(estimator)) is None:
        return f"{fraction:.1%} of the fit"
    return f"{fraction * max(explained, 0.0):.1%} of {whole_name(estimator)}"


def choose(components: Any, available: int, most: int) -> list[int]:
    """Return the components that were asked for, or else so many of the first."""
    if components is None:
        return list(range(min(available, most)))
    chosen = list(np.atleast_1d(components))
    if not chosen or not all(is_integer(c) and 0 <= c < available for c in chosen):
        raise ValueError(
            f"components must be integers from 0 to {available - 1} in this mode; "
            f"got {components!r}."
        )
    return chosen


def draw_bars(ax: Any, x: Array, y: Array, reaches: Array | None, colours: Any = "C0") -> None:
    """Draw bars across, and also upright if there are two reaches. Many are drawn fainter."""
    if reaches is None:
        return
    style = {"colors": colours, "linewidth": 0.9, "alpha": np.clip(3 / len(x) ** 0.5, 0.12, 0.6)}
    ax.hlines(y, x - reaches[:, 0], x + reaches[:, 0], **style)
    if reaches.shape[1] == 2:
        ax.vlines(x, y - reaches[:, 1], y + reaches[:, 1], **style)
