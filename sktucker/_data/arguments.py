"""Checks of arguments other than the data."""

from collections.abc import Sequence
from math import isfinite
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.random import SFC64, Generator, RandomState

from sktucker._tensor.dimensions import attainable
from sktucker._tensor.products import Shape

Seed = int | RandomState | Generator | None
Names = Sequence[str] | None


def is_integer(value: object) -> bool:
    """Tell a Python or NumPy integer from anything else, booleans included."""
    return isinstance(value, Integral) and not isinstance(value, bool)


def check_integer(value: Any, name: str, minimum: int, other: str = "") -> None:
    """Require an integer of at least a minimum. ``other`` names what else the caller takes."""
    if not is_integer(value) or value < minimum:
        allowed = f"an integer of at least {minimum}{other and f', or {other}'}"
        raise ValueError(f"{name} must be {allowed}; got {value!r}.")


def check_real(value: Any, name: str) -> None:
    """Require a finite number that is not negative."""
    if not isinstance(value, Real) or not isfinite(value) or value < 0:
        raise ValueError(f"{name} must be a finite number of at least 0; got {value!r}.")


def check_coverage(level: Any) -> None:
    """Require a probability strictly between 0 and 1."""
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise ValueError(f"level must lie strictly between 0 and 1, such as 0.9; got {level!r}.")


def check_n_jobs(n_jobs: object) -> None:
    """Require what joblib takes as a number of jobs."""
    if n_jobs is not None and (not is_integer(n_jobs) or n_jobs == 0):
        raise ValueError(f"n_jobs must be None or an integer other than 0; got {n_jobs!r}.")


def check_flag(value: object, name: str) -> None:
    """Require a boolean, or an integer that stands for one."""
    if not isinstance(value, Integral | np.bool_):
        raise ValueError(f"{name} must be True or False; got {value!r}.")


def check_choice(value: object, name: str, choices: Sequence[str]) -> None:
    """Require one of a few strings."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")


def _entries(value: Any) -> list[Any] | None:
    """Return the entries of a sequence or a vector, and None for anything else."""
    if isinstance(value, np.ndarray):
        value = value.tolist()
    return list(value) if isinstance(value, Sequence) and not isinstance(value, str) else None


def check_shape(value: Any, name: str, min_modes: int) -> Shape:
    """Require a sequence of positive integers."""
    entries = _entries(value) or []
    if len(entries) < min_modes or not all(is_integer(n) and n > 0 for n in entries):
        raise ValueError(
            f"{name} must be a sequence of {min_modes} or more positive integers; got {value!r}."
        )
    return tuple(map(int, entries))


def describe_mode(mode: int, names: Names) -> str:
    """Name a mode for a message."""
    return f'mode {mode} ("{names[mode]}")' if names else f"mode {mode}"


def resolve_mode(mode: Any, n_modes: int, names: Names, argument: str) -> int:
    """Turn a mode's number, negative or not, or its name into its position."""
    if isinstance(mode, str):
        if names and mode in names:
            return names.index(mode)
        known = f"the dimensions are {list(names)}" if names else "the array has no dimension names"
        raise ValueError(f"{argument} is {mode!r}, but {known}.")
    if not is_integer(mode) or not -n_modes <= mode < n_modes:
        raise ValueError(
            f"{argument} must be a dimension's name or an integer from {-n_modes} to "
            f"{n_modes - 1}; got {mode!r}."
        )
    return int(mode) % n_modes


def read_fraction(rank: Any) -> float | None:
    """Return the fraction of the sum of squares that a rank stands for, if it is one."""
    if not isinstance(rank, Real) or isinstance(rank, Integral):
        return None
    if not 0 < float(rank) < 1:
        raise ValueError(
            f"rank must be an integer, or else lie strictly between 0 and 1; got {rank!r}."
        )
    return float(rank)


def resolve_rank(rank: Any, shape: Shape, names: Names = None, argument: str = "rank") -> Shape:
    """Turn an integer, or a sequence with an entry a mode, into an attainable rank."""
    return attainable(rank_limits(rank, shape, names, argument))


def rank_limits(rank: Any, shape: Shape, names: Names, argument: str) -> Shape:
    """Read a rank as one positive integer a mode, none above its mode's size."""
    if isinstance(rank, np.ndarray) and rank.ndim == 0:
        rank = rank.item()
    if is_integer(rank):
        check_integer(rank, argument, minimum=1)
        return tuple(min(int(rank), size) for size in shape)
    entries = _entries(rank)
    if entries is None:
        raise ValueError(
            f"{argument} must be an integer or a sequence with one integer a mode (an estimator "
            f'also takes "auto" or a fraction); got {rank!r}.'
        )
    if len(entries) != len(shape):
        first = min(len(entries), len(shape))
        fault = (
            f"{describe_mode(first, names)} has no entry"
            if len(entries) < len(shape)
            else f"there is no mode {first}"
        )
        raise ValueError(
            f"{argument} has {len(entries)} entries, but the array has {len(shape)} modes, with "
            f"shape {shape}: {fault}. Give one entry a mode, the samples' mode first."
        )
    for mode, (entry, size) in enumerate(zip(entries, shape, strict=True)):
        where = describe_mode(mode, names)
        if entry is not None and (not is_integer(entry) or entry < 1):
            raise ValueError(
                f"{argument}[{mode}] is {entry!r}, but {where} needs an integer of at least 1, "
                "or None."
            )
        if entry is not None and entry > size:
            raise ValueError(f"{argument}[{mode}] is {entry}, but {where} has only {size} entries.")
    return tuple(n if r is None else int(r) for r, n in zip(entries, shape, strict=True))


def make_generator(random_state: Seed) -> Generator:
    """Return a private generator. A user's generator advances once, so that refits differ."""
    if isinstance(random_state, RandomState | Generator):
        return Generator(SFC64(int.from_bytes(random_state.bytes(16), "little")))
    if random_state is None or (is_integer(random_state) and random_state >= 0):
        return Generator(SFC64(random_state))
    raise ValueError(
        "random_state must be None, an integer of at least 0, a RandomState or a Generator; "
        f"got {random_state!r}."
    )
