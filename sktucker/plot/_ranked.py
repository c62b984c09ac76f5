"""A row for each label, in order of size."""

from typing import Any

import numpy as np

from sktucker._tensor.products import Array
from sktucker.plot._axes import PLAIN, shortened

MOST_ROWS = 30


def draw_rows(ax: Any, texts: list[str], values: Array, ends: Array | None, order: Array) -> None:
    """Draw points from the bottom up, with any bars. Of too many, the middle is left out."""
    rows, left_out = np.arange(min(len(order), MOST_ROWS)), max(len(order) - MOST_ROWS, 0)
    if left_out:
        order = np.delete(order, np.s_[MOST_ROWS // 2 : -MOST_ROWS // 2])
        rows[MOST_ROWS // 2 :] += 1
    ax.plot(values[order], rows, "o", markersize=3.5)
    if ends is not None:
        ax.hlines(rows, *ends[:, order], linewidth=1.2)
    texts = shortened(texts)
    names = [texts[i] for i in order] + [f"({left_out} more)"] * (left_out > 0)
    ax.set_yticks([*rows, MOST_ROWS // 2][: len(names)], names, fontsize=8, **PLAIN)
    ax.set_ylim(-1, len(names))
