"""What every plot needs: a fitted estimator, axes, and text that is never read as mathematics."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from sktucker._base import BaseTucker
from sktucker._optional import require
from sktucker._tensor.products import Array

PLAIN = {"parse_math": False, "usetex": False}


def check_estimator(estimator: object) -> None:
    """Require one of our estimators, fitted."""
    if not isinstance(estimator, BaseTucker):
        raise TypeError(
            "Expected a fitted HOOITucker, BayesianTucker or ScaleFreeTucker; got "
            f"{type(estimator).__name__}. Take it out of a pipeline or a search first."
        )
    check_is_fitted(estimator)


def get_axes(ax: Any) -> Any:
    """Return the given axes, or those of a new figure."""
    return (
        require("matplotlib.pyplot", "plot").subplots(layout="constrained")[1] if ax is None else ax
    )


def set_texts(ax: Any, title: str, xlabel: str, ylabel: str) -> None:
    """Set the title and the axis labels, and a legend if there are labelled lines."""
    ax.set_title(title, **PLAIN)
    ax.set_xlabel(xlabel, **PLAIN)
    ax.set_ylabel(ylabel, **PLAIN)
    if ax.get_legend_handles_labels()[0]:
        for text in ax.legend(fontsize="small").get_texts():
            text.set(**PLAIN)


def label_texts(coords: Array | None, size: int) -> list[str]:
    """Return a mode's labels as text, or its positions if it has none."""
    if coords is None:
        return [str(index) for index in range(size)]
    if coords.dtype.kind == "M":
        return list(np.datetime_as_string(coords, unit="auto"))
    return [str(label) for label in coords]


def labelled_scatter(ax: Any, x: Array, y: Array, texts: Sequence[str]) -> None:
    """Draw points, with labels that keep out of each other's way."""
    from sktucker.plot._point_labels import PointLabels

    ax.scatter(x, y, s=14, zorder=2.5)
    ax.margins(0.15)
    ax.add_artist(PointLabels(ax, x, y, texts, **PLAIN))
