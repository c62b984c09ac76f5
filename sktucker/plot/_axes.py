"""What every plot needs: a fitted estimator, axes, and text that is never read as mathematics."""

import re
from collections.abc import Sequence
from typing import Any

from sklearn.utils.validation import check_is_fitted

from sktucker._data.optional import require
from sktucker._estimators.base import BaseTucker
from sktucker._estimators.inspection import check_type, estimates_of, fit_of
from sktucker._tensor.products import Array

PLAIN = {"parse_math": False, "usetex": False}
_LONGEST_LABEL, _LEGEND_ROWS = 28, 12


def check_estimator(estimator: object) -> None:
    """Require one of our estimators, fitted."""
    check_type(estimator)
    check_is_fitted(estimator)


def whole_name(estimator: BaseTucker) -> str:
    """Say what a fit's variance ratios are fractions of."""
    estimates, likelihood = estimates_of(estimator), fit_of(estimator).likelihood
    is_additive = estimates.effects or estimates.coefficients
    return likelihood.remainder_name if is_additive else likelihood.array_name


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
    # matplotlib would leave out any label that starts with an underscore, as its own do.
    named = [
        own for own in (*ax.lines, *ax.patches, *ax.collections, *ax.containers) if _is_named(own)
    ]
    if named:
        n_columns = -(-len(named) // _LEGEND_ROWS)
        legend = ax.legend(named, [""] * len(named), fontsize="small", ncols=n_columns)
        for text, own in zip(legend.get_texts(), named, strict=True):
            text.set(text=own.get_label(), **PLAIN)


def _is_named(artist: Any) -> bool:
    label = artist.get_label()
    return isinstance(label, str) and not re.fullmatch(r"|_nolegend_|_(child|container)\d+", label)


def shortened(texts: Sequence[str]) -> list[str]:
    """Cut long labels to one short line, and keep them apart."""
    texts = [" ".join(text.split()) for text in texts]
    groups: dict[str, list[str]] = {}
    for text in dict.fromkeys(texts):
        groups.setdefault(_ends(text), []).append(text)
    short: dict[str, str] = {}
    for cut, group in groups.items():
        cuts = [cut] if len(group) == 1 else list(map(_ends, _where_they_differ(group)))
        if len(set(cuts)) < len(group) or set(cuts) & set(short.values()):
            cuts = [f"{cut} ({number})" for number in range(1, len(group) + 1)]
        short |= dict(zip(group, cuts, strict=True))
    return [short[text] for text in texts]


def _ends(text: str) -> str:
    head = 3 * _LONGEST_LABEL // 5
    if len(text) <= _LONGEST_LABEL:
        return text
    return f"{text[:head]}…{text[head + 1 - _LONGEST_LABEL :]}"


def _where_they_differ(texts: list[str]) -> list[str]:
    """Drop the words that all start or end with, but for one ahead of the difference."""
    words = [re.findall(r"[^\s_/]+[\s_/]*|[\s_/]+", text) for text in texts]

    def n_shared(lists: list[list[str]]) -> int:
        return [*(len(set(own)) == 1 for own in zip(*lists, strict=False)), False].index(False)

    start = max(n_shared(words) - 1, 0)
    end = n_shared([own[:start:-1] for own in words])
    kept = ("".join(own[start : len(own) - end]).rstrip(" ,_/") for own in words)
    return ["…" * (start > 0) + text + "…" * (end > 0) for text in kept]


def labelled_scatter(
    ax: Any, x: Array, y: Array, texts: Sequence[str], crossed: bool = False
) -> None:
    """Draw points, with labels that keep out of each other's way, and of bars if ``crossed``."""
    from sktucker.plot._point_labels import PointLabels

    ax.scatter(x, y, s=14, zorder=2.5)
    ax.margins(0.15)
    ax.add_artist(PointLabels(ax, x, y, shortened(texts), crossed, **PLAIN))
