"""How `target_ess` shortens a run."""

from math import ceil
from typing import Any

# The run lengths and the convergence checks are stated for this effective sample size.
DEFAULT_ESS = 400
# Fewer draws than this, over all chains, are too few to judge.
LEAST_DRAWS = 100
# However low the target, the chains must first leave their starts. From a mode, half will do.
_SHORTEST_WARM_UP = 100


def shortened(length: int, target_ess: int) -> int:
    """Return a number of sweeps in proportion to a target below the default."""
    return ceil(length * min(target_ess / DEFAULT_ESS, 1))


def warm_up_of(arguments: dict[str, Any], starts_at_mode: bool) -> int:
    """Return the sweeps of a sampler's warm-up, or the most of them if its run is automatic.

    Least squares finds the mode of the paper's normal model of a complete array.
    """
    n_warmup = int(arguments["n_warmup"])
    if not isinstance(arguments["n_draws"], str):
        return n_warmup
    shortest = min(n_warmup, _SHORTEST_WARM_UP // (2 if starts_at_mode else 1))
    return max(shortened(n_warmup, arguments["target_ess"]), shortest)
