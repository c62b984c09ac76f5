"""The arguments that ask for effects, noise scales and serial noise."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from sktucker._data.arguments import Names, describe_mode, is_integer, resolve_mode
from sktucker._tensor.products import Shape


def resolve_effects(effects: Any, shape: Shape, names: Names) -> dict[Hashable, Shape] | None:
    """Return each term, as it was given, with its modes in the order given."""
    if effects is None:
        return None
    terms: dict[Hashable, Shape] = {}
    for term in _spelt_out(_sparse(effects, "effects"), len(shape), names):
        key = tuple(term) if isinstance(term, list | tuple | np.ndarray) else term
        given = key if isinstance(key, tuple) else [key]
        modes = _distinct(given, len(shape), names, f"the effect {term!r}")
        if not 0 < len(modes) < len(shape):
            raise ValueError(
                f"The effect {term!r} needs some of the {len(shape)} modes, but not all: one for "
                "every cell could not be told from the noise."
            )
        if any(set(modes) == set(other) for other in terms.values()):
            raise ValueError(f"The effect {term!r} is repeated in effects. List each term once.")
        terms[key] = modes
    return terms


def _spelt_out(terms: list[Any], n_modes: int, names: Names) -> list[Any]:
    """Replace "main" by every single mode, unless a dimension has that name."""
    main = list(names or range(n_modes))
    stands_for_all = [isinstance(t, str) and t == "main" and "main" not in main for t in terms]
    return [
        own
        for t, all_ in zip(terms, stands_for_all, strict=True)
        for own in (main if all_ else [t])
    ]


def resolve_noise_modes(noise_modes: Any, n_modes: int, names: Names) -> dict[Hashable, int]:
    """Return each mode, as it was given, with its position."""
    given = [] if noise_modes is None else _sparse(noise_modes, "noise_modes")
    return dict(zip(given, _distinct(given, n_modes, names, "noise_modes"), strict=True))


def resolve_optional_mode(mode: Any, n_modes: int, names: Names, argument: str) -> int | None:
    """Return the position of a mode that may be left out."""
    return None if mode is None else resolve_mode(mode, n_modes, names, argument)


def _sparse(value: Any, argument: str) -> list[Any]:
    if isinstance(value, str) or is_integer(value):
        return [value]
    if isinstance(value, np.ndarray) and value.ndim > 0:
        return list(value.tolist())
    if not isinstance(value, list | tuple | range):
        raise ValueError(f"{argument} must be a list of modes, by number or name; got {value!r}.")
    return list(value)


def _distinct(given: Any, n_modes: int, names: Names, where: str) -> Shape:
    modes = tuple(resolve_mode(mode, n_modes, names, f"A mode in {where}") for mode in given)
    for mode in modes:
        if modes.count(mode) > 1:
            raise ValueError(f"There is a repeated mode in {where}: {describe_mode(mode, names)}.")
    return modes
