"""The memory that a request needs, so that one which cannot be met is refused before it starts.

Each figure counts only the arrays that are sure to be held at once. So a request that would fit is
never refused, and one within a few times of the limit may still run out.
"""

import os
from collections.abc import Iterable, Mapping
from contextlib import suppress
from math import inf, prod
from pathlib import Path

from sktucker._tensor.products import Shape

_FLOAT = 8
# A chain's generator, recorder and moments at the cells where chains are compared.
_CHAIN_BYTES = 16_000
_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


def memory_limit() -> float:
    """Return the bytes that the machine, its container and this process's own limit allow."""
    limits = [inf]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limit for limit in limits if limit > 0)


def require_memory(needs: Mapping[str, float]) -> None:
    """Refuse bytes past the limit. Each need is keyed by its cause and cure."""
    # Asking the system takes longer than a small fit's checks.
    if (total := sum(needs.values())) > 2**26 and total > (limit := memory_limit()):
        raise ValueError(
            f"This needs at least {total / 1e9:,.1f} GB of memory, and the limit here is "
            f"{limit / 1e9:,.1f} GB. Most of it is for {max(needs, key=needs.__getitem__)}"
        )


def require_fit_memory(
    shape: Shape,
    rank: Shape | None,
    effects: Iterable[Shape],
    *,
    n_working_cells: int,
    by_rows: bool,
    n_covariates: int = 0,
    coef_modes: Shape = (),
    n_chains: int = 1,
) -> None:
    """Refuse a fit past the limit. An automatic rank is capped, and counts as 1.

    Each chain has a value for ``n_working_cells``. With ``by_rows``, each row of a factor has
    normal equations of its own.
    """
    rank, n_chains = rank or (1,) * len(shape), int(n_chains)
    factors = sum(size * own for size, own in zip(shape, rank, strict=True))
    equations = max((n * r**2 for n, r in zip(shape, rank, strict=True) if n > r), default=0)
    n_effects = sum(prod(shape[mode] for mode in modes) for modes in effects)
    n_slices = prod(shape[mode] for mode in coef_modes)
    one_chain = {
        f"the rank {rank}. Lower it.": 3 * prod(rank) + 2 * factors,
        f"the effects' {n_effects:,} entries. Ask for effects of fewer or shorter modes.": (
            3 * n_effects
        ),
        f"working copies of {n_working_cells:,} cells. Keep fewer labels.": n_working_cells,
    }
    shared = {
        f"the normal equations of the rank {rank}. Lower it.": equations * by_rows,
        f"{n_covariates} covariates in each of {n_slices:,} slices. Drop some, or coef_mode.": (
            3 * n_slices * n_covariates**2
        ),
    }
    needs = {cause: _FLOAT * size for cause, size in (one_chain | shared).items()}
    require_memory(needs)
    chain = _FLOAT * sum(one_chain.values()) + _CHAIN_BYTES
    require_memory(needs | {f"n_chains={n_chains}. Lower it.": (n_chains - 1) * chain})
