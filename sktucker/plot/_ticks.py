"""Ticks that carry labels, as many as fit at whatever size the figure is drawn."""

from typing import Any

from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path
from matplotlib.ticker import FuncFormatter, Locator

from sktucker._tensor.products import Array
from sktucker.plot._axes import PLAIN

_FONT_SIZE = 8
_MOST_TICKS = 200
# Names of up to this many characters in all lie flat.
_FLAT_CHARACTERS = 40


class _Spaced(Locator):
    """Picks positions from the left, each at least some typographic points past the last."""

    def __init__(self, positions: Array, room: float) -> None:
        self._positions, self._room = positions, room

    def __call__(self) -> Any:
        ax: Any = self.axis.axes  # type: ignore[union-attr]
        low, high = sorted(ax.get_xlim())
        least = self._room * (high - low) / (72 * ax.bbox.width / ax.figure.dpi)
        ticks: list[float] = []
        for position in self._positions[(low <= self._positions) & (self._positions <= high)]:
            if not ticks or position - ticks[-1] >= least:
                ticks.append(position)
        return ticks[:_MOST_TICKS]


def set_label_ticks(ax: Any, positions: Array, texts: list[str], every_one: bool) -> None:
    """Label rising positions. With ``every_one``, turn the labels upright so that more fit."""
    upright = every_one and len(texts) * max(map(len, texts)) > _FLAT_CHARACTERS
    font, longest = FontProperties(size=_FONT_SIZE), max(texts, key=len)
    width = text_to_path.get_text_width_height_descent(longest, font, ismath=False)[0]
    names = dict(zip(positions, texts, strict=True))
    ax.xaxis.set_major_locator(
        _Spaced(positions, 1.25 * _FONT_SIZE if upright else 1.1 * width + _FONT_SIZE)
    )
    ax.xaxis.set_major_formatter(FuncFormatter(lambda x, _: names.get(x, "")))
    ax.tick_params(axis="x", labelsize=_FONT_SIZE, labelrotation=90 if upright else 0)
    # matplotlib does not pass this setting on to ticks that it makes later.
    for tick in ax.xaxis.get_major_ticks(min(len(texts), _MOST_TICKS)):
        tick.label1.set(**PLAIN)
