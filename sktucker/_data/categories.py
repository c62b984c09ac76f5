"""Covariates that are categories. Each level but the first becomes an indicator."""

from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np

from sktucker._data.label_text import label_texts
from sktucker._data.levels import Levels, as_number
from sktucker._data.packed_indexes import items_of
from sktucker._tensor.products import Array

Categories = dict[Hashable, Levels]


class Coded(NamedTuple):
    """A covariate's numbers, or its codes and what they stand for."""

    values: Array
    levels: Levels | None


def find_categories(covariates: Mapping[Hashable, Coded]) -> Categories:
    """Return the levels that occur in each covariate that is a category."""
    categories = {}
    for name, (codes, levels) in covariates.items():
        if levels is None:
            continue
        items = items_of(levels.packed)
        used = [items[code] for code in np.unique(codes[~np.isnan(codes)]).astype(int)]
        if _is_category(levels, np.array(list(map(as_number, used))), codes.size):
            categories[name] = Levels.of(sorted(used, key=str) if levels.is_text else used, False)
    return categories


def _is_category(levels: Levels, numbers: Array, n_entries: int) -> bool:
    """Ordered numbers have a slope, and so have measurements that came as text."""
    numeric = np.isfinite(numbers)
    if not levels.is_text:
        return not (levels.ordered and numeric.all())
    if (numbers[numeric] % 1).any() or 2 * numeric.sum() > n_entries:
        return False
    # Text that never repeats names the entries, and would explain them all.
    return len(numbers) < n_entries


def as_numbers(
    covariates: Mapping[Hashable, Coded], categories: Categories
) -> dict[Hashable, Array]:
    """Return the covariates with indicators in place of the categories, matched by value."""
    numbers: list[tuple[Hashable, Array]] = []
    for name, own in covariates.items():
        where = f"The covariate {name!r}"
        if (known := categories.get(name)) is None:
            numbers.append((name, _measurements(own, where)))
            continue
        codes, levels = own if own.levels is not None else _coded(own.values)
        assert levels is not None
        codes = known.recode(codes, levels, where)
        for code, text in list(enumerate(label_texts(items_of(known.packed))))[1:]:
            numbers.append((f"{name}_{text}", np.where(np.isnan(codes), np.nan, codes == code)))
    check_distinct([name for name, _ in numbers])
    return dict(numbers)


def check_distinct(names: list[Hashable]) -> None:
    """Require each covariate to have a name of its own."""
    if len(set(names)) < len(names):
        raise ValueError(f"The covariates' names repeat: {names}. Give each its own.")


def _coded(values: Array) -> Coded:
    distinct = np.unique(values[~np.isnan(values)])
    codes = np.where(np.isnan(values), np.nan, np.searchsorted(distinct, values))
    return Coded(codes, Levels.of(distinct, False))


def _measurements(own: Coded, where: str) -> Array:
    if own.levels is None:
        return own.values
    return own.levels.measurements(
        own.values,
        where,
        "a covariate is a category only if it was one in the fit, with levels that repeat. If "
        "these are X's labels, make them the index",
    )
