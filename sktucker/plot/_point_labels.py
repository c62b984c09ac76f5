"""Labels for points that do not overlap, at whatever size the figure is drawn."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.text import Text

from sktucker._tensor.products import Array

# With more points than this, only some are named, as far apart as can be.
_MAX_LABELS = 40
# Where a label may go: rings about its point, in typographic points, and directions on each.
_RADII = np.array([3, 8, 14, 21, 29, 38, 48, 60, 74, 90, 110, 135, 165, 200])
_ANGLES = np.deg2rad([0, 180, 90, 270, *range(15, 360, 30), 30, 60, 120, 150, 210, 240, 300, 330])


def _spread_out(points: Array) -> list[int]:
    """Choose the points to name, in the order to place their labels."""
    scaled = (points - np.median(points, axis=0)) / (np.ptp(points, axis=0) + 1e-300)
    distances, chosen = np.hypot(*scaled.T), []
    for _ in range(min(len(points), _MAX_LABELS)):
        chosen.append(int(np.argmax(distances)))
        distances = np.minimum(distances, np.hypot(*(scaled - scaled[chosen[-1]]).T))
        distances[chosen] = -1.0
    # The crowded points go first, while there is still room near them.
    return chosen[::-1]


class PointLabels(Artist):
    """Owns no ink. Just before the labels are drawn, it moves each to the nearest free spot."""

    zorder = 0

    def __init__(
        self, ax: Any, x: Array, y: Array, texts: Sequence[str], crossed: bool, **style: Any
    ) -> None:
        super().__init__()
        self.set_in_layout(False)
        self._ax, self._points = ax, np.column_stack([x, y])
        self._crossed = crossed
        self._named = _spread_out(self._points)
        leader = {"arrowstyle": "-", "color": "0.6", "linewidth": 0.5, "shrinkA": 0, "shrinkB": 2}
        style.update(fontsize=8, ha="center", va="center", in_layout=False)
        self._labels = [
            ax.annotate(
                texts[i],
                self._points[i],
                (0, 8),
                textcoords="offset points",
                arrowprops=leader,
                **style,
            )
            for i in self._named
        ]

    def draw(self, renderer: Any) -> None:
        unit, frame = renderer.points_to_pixels(1.0), self._ax.bbox
        points = self._ax.transData.transform(self._points)
        # Boxes as a centre and a half size, starting with the points' own markers.
        centres, halves = points[:2000], np.full(points[:2000].shape, 2 * unit)
        n_markers = len(centres)
        directions = np.tile(np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)]), (len(_RADII), 1))
        radii = np.repeat(_RADII, len(_ANGLES))
        for label, point in zip(self._labels, points[self._named], strict=True):
            label.set_visible(True)
            half = np.array(Text.get_window_extent(label, renderer).size) / 2 + unit / 2
            spots = (
                point + directions * radii[:, None] * unit + np.clip(2 * directions, -1, 1) * half
            )
            clashes = (np.abs(spots[:, None] - centres) < half + halves).all(axis=2)
            hidden, taken = clashes[:, :n_markers].sum(axis=1), clashes[:, n_markers:].any(axis=1)
            outside = ((spots - half < frame.min) | (spots + half > frame.max)).any(axis=1)
            taken |= outside
            struck = self._crossed & (np.abs(spots - point) < half).any(axis=1)
            best = int(np.argmin(np.where(taken, np.inf, radii + 100 * hidden + 12 * struck)))
            if taken[best]:
                # No name is better than one on top of another, or of the axis.
                label.set_visible(False)
                continue
            label.xyann = tuple((spots[best] - point) / unit)
            label.arrow_patch.set_visible(radii[best] > _RADII[0])
            centres, halves = np.vstack([centres, spots[best]]), np.vstack([halves, half])
