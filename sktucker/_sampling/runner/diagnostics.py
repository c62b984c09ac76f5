"""What the draws say of their own convergence, and of the rank."""

import numpy as np

from sktucker._tensor.dimensions import attainable
from sktucker._tensor.hosvd import slice_energies
from sktucker._tensor.products import Array, Shape

MAX_R_HAT = 1.1
# Shorter chains have no diagnostics.
_LEAST_DRAWS = 8
# A component is supported if the posterior mean keeps this fraction of its size in the draws.
_SUPPORT = 1 / 3


def ess(trace: Array) -> Array:
    """Return the bulk effective sample size of each entry of a trace, whose chains come first."""
    return _diagnostic("ess", trace, if_constant=trace.shape[0] * trace.shape[1])


def r_hat(trace: Array) -> Array:
    """Return the rank-normalised split R-hat of each entry."""
    n_chains, n_draws = trace.shape[:2]
    if n_chains == 1 and n_draws >= _LEAST_DRAWS:
        # R-hat needs two chains: a lone one is compared with its own second half.
        halves = trace[0, n_draws % 2 :].reshape(2, n_draws // 2, *trace.shape[2:])
        return _diagnostic("rhat", halves, if_constant=1.0, least=_LEAST_DRAWS // 2)
    return _diagnostic("rhat", trace, if_constant=1.0)


def _diagnostic(name: str, trace: Array, if_constant: float, least: int = _LEAST_DRAWS) -> Array:
    from arviz_stats.base import array_stats

    columns = trace.reshape(*trace.shape[:2], -1)
    values = np.full(columns.shape[2], np.nan)
    if trace.shape[1] >= least:
        # The only eigenvalue of a mode of rank 1 is constant, and exactly known.
        moving, values[:] = np.ptp(columns, axis=(0, 1)) > 0, if_constant
        if moving.any():
            with np.errstate(divide="ignore", invalid="ignore"):
                compute = getattr(array_stats, name)
                values[moving] = compute(columns[..., moving], chain_axis=0, draw_axis=1)
    return values.reshape(trace.shape[2:])[()]


def effective_rank(core: Array, energies: list[Array]) -> Shape:
    """Count the components whose direction the draws agree on, and at least one a mode.

    A spare component points anywhere from draw to draw, so it vanishes from the posterior mean,
    whose canonical ``core`` is given. ``energies`` are the draws' mean eigenvalues, by mode.
    """
    counts = []
    for kept, drawn in zip(slice_energies(core), energies, strict=True):
        supported = kept > _SUPPORT * drawn
        # Eigenvalues below rounding error compare at random.
        supported &= kept > 1e-14 * kept[0]
        counts.append(max(1, int(np.cumprod(supported).sum())))
    return attainable(counts)
