"""How large an array may be. Each check looks at a shape or a count alone."""

from collections.abc import Sequence
from math import prod

from sktucker._data.memory import require_memory

# A dense array takes 8 bytes a cell, and is indexed by 32-bit integers.
MAX_CELLS = 10**9
# A stored cell takes about 200 bytes during a fit, and a factor has a row for each slice.
MAX_STORED_CELLS = MAX_SLICES = 10**8
# Flat indices have 64 bits.
MAX_SPARSE_CELLS = 10**18
# A pass over this many zeros takes about ten seconds, and a fit takes thousands.
MAX_VISITED_CELLS = 10**10

_COARSER = "Keep fewer labels, or merge them into coarser ones."


def _describe(shape: Sequence[int]) -> str:
    return f"An array of shape {' x '.join(map(str, shape))} has {prod(map(int, shape)):,} cells"


def check_cell_count(shape: Sequence[int], cure: str = _COARSER) -> None:
    """Refuse a dense array past the limit."""
    if (n_cells := prod(map(int, shape))) > MAX_CELLS:
        raise ValueError(
            f"{_describe(shape)} ({8 * n_cells / 1e9:,.0f} GB when dense), and the limit is "
            f"{MAX_CELLS:,}. {cure}"
        )
    require_memory({f"a dense array of {n_cells:,} cells. {cure}": 8 * n_cells})


def check_dense_result(shape: Sequence[int]) -> None:
    """Refuse to build a result for every cell of an array past the limit."""
    check_cell_count(
        shape,
        "Ask for the cells that you need, with cells= on reconstruct, credible_interval or "
        "predictive_interval.",
    )


def check_draws_result(n_draws: int, shape: Sequence[int]) -> None:
    """Refuse to build so many draws of so many cells."""
    check_cell_count((n_draws, *shape), "Ask for fewer draws, or for fewer cells with cells=.")


def check_stored(shape: Sequence[int], n_stored: int) -> None:
    """Refuse a sparse array past the limits."""
    if n_stored > MAX_STORED_CELLS:
        raise ValueError(
            f"{_describe(shape)}, of which {n_stored:,} are stored, and the limit for stored cells "
            f"is {MAX_STORED_CELLS:,}. {_COARSER}"
        )
    if prod(map(int, shape)) > MAX_SPARSE_CELLS or max(shape, default=0) > MAX_SLICES:
        raise ValueError(
            f"{_describe(shape)}, and the limit for a sparse one is {MAX_SPARSE_CELLS:.0e}, with "
            f"{MAX_SLICES:,} slices a mode. {_COARSER}"
        )


def check_visited(shape: Sequence[int], visitor: str) -> None:
    """Refuse an array whose zeros would take too long to visit."""
    if prod(map(int, shape)) > MAX_VISITED_CELLS:
        raise ValueError(
            f"{_describe(shape)}. {visitor} visits every zero, and the limit for that is "
            f"{MAX_VISITED_CELLS:,}. {_COARSER} If absent cells are unknown rather than zero, give "
            "the array the fill value NaN."
        )
