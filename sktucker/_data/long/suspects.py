"""Warnings about tables that make an array, but probably not the one that was meant."""

import re
import unicodedata
from collections.abc import Hashable
from typing import Any

import numpy as np

from sktucker._data.label_text import label_texts
from sktucker._data.warn import warn
from sktucker._tensor.products import Array

TOTAL = re.compile(
    r"\W*((grand|sub|overall)[- ]?)?"
    r"(totals?|totale|totaal|total général|sum|summe|gesamt|insgesamt|gesamtergebnis)\W*",
    re.IGNORECASE,
)
# Marks that never tell two names apart: those at the ends, and those inside but for a number's.
_IDLE_MARKS = re.compile(
    r"^[*\"'(\[]+|[.,;:*\"')\]]+$|[\s_]+(?!\d)|(?<!\d)[\s_]+|[.,'\u2019\u2013-](?=[^\W\d]|\s)"
)
# A slice must equal the others' sum in this many cells that are not zero, to rule out chance.
_CONVINCING_CELLS = 4
# With this many cells, the values can clear a slice that is merely called a total.
_CLEARING_CELLS = 20
# The number of two-way pairs that chance alone would give, from which their absence is telling.
_CONVINCING_PAIRS = 5


def warn_of_twins(labels: list[Any], where: str) -> None:
    """Warn of labels that differ only in punctuation, accents or inner spaces."""
    seen: dict[str, str] = {}
    for label in labels:
        if not isinstance(label, str):
            continue
        letters = unicodedata.normalize("NFKD", label.strip().casefold())
        # Latin accents, and characters of no width.
        letters = re.sub("[\u0300-\u036f\u200b-\u200d\ufeff\x00]", "", letters)
        if (key := _IDLE_MARKS.sub("", letters)) and seen.setdefault(key, label) != label:
            warn(
                f"The labels {seen[key]!r} and {label!r} in {where} differ only in punctuation, "
                "accents or spaces, and become two slices. If they are one, make them the same."
            )
            return


def warn_of_totals(array: Array | None, mode: int, labels: list[Any], name: Hashable) -> None:
    """Warn of a slice that is called a total, or if there is an array, is the others' sum."""
    named = [k for k, text in enumerate(labels) if isinstance(text, str) and TOTAL.fullmatch(text)]
    if len(labels) < 2:
        return
    found = named
    if array is not None:
        named = [k for k in named if not _is_ordinary(np.moveaxis(array, mode, 0), k)]
        found = named or _sums_of_the_rest(array, mode, labels)
    if found:
        warn(
            f"The label {label_texts(labels)[found[0]]!r} in column {name!r} looks like a total of "
            "the others, and becomes a slice like any other. If it is one, drop its rows."
        )


def _is_ordinary(slices: Array, position: int) -> bool:
    """Tell whether many cells show a slice to be neither the others' sum nor their mean."""
    own, others = slices[position], np.delete(slices, position, axis=0)
    counts = np.count_nonzero(~np.isnan(others), axis=0)
    both = ~np.isnan(own) & (counts > 0)
    if both.sum() < _CLEARING_CELLS:
        return False
    own, sums = own[both], np.nansum(others, axis=0)[both]
    near_mean = np.abs(own - sums / counts[both]).mean() < 0.2 * own.std()
    return bool(np.abs(own).sum() < 0.5 * np.abs(sums).sum() and not near_mean)


def _sums_of_the_rest(array: Array, mode: int, labels: list[Any]) -> list[int]:
    if len(labels) < 3 or not any(isinstance(label, str) for label in labels):
        return []
    slices, found = np.moveaxis(array, mode, 0), []
    observed = ~np.isnan(slices)
    sums = slices.sum(axis=tuple(range(1, array.ndim)), where=observed)
    for position in np.flatnonzero(
        np.isclose(2 * sums, sums.sum(), rtol=1e-3, atol=0) & (sums != 0)
    ):
        own = np.nan_to_num(slices[position])
        adds_up = np.allclose(2 * own, slices.sum(axis=0, where=observed), rtol=1e-3, atol=0)
        if adds_up and np.count_nonzero(own) >= _CONVINCING_CELLS:
            found.append(int(position))
    return found


def warn_if_one_way(senders: Array, receivers: Array, n_actors: int, absent: float) -> None:
    """Warn if no pair has rows in both directions, so that half the array was filled in."""
    pairs = np.unique(senders * n_actors + receivers)
    by_chance = len(pairs) ** 2 / max(2 * n_actors * (n_actors - 1), 1)
    complete = n_actors > 3 and 2 * len(pairs) == n_actors * (n_actors - 1)
    telling = complete or by_chance >= _CONVINCING_PAIRS
    if telling and not np.isin(pairs % n_actors * n_actors + pairs // n_actors, pairs).any():
        warn(
            f"No pair of the network has rows in both directions, so each reverse is {absent:g}. "
            "If the network is undirected, mirror the pairs: add a copy of the table with the "
            "two columns swapped."
        )
