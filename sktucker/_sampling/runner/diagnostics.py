"""What the draws say of their own convergence, and of the rank."""

import numpy as np

from sktucker._tensor.dimensions import attainable
from sktucker._tensor.hosvd import slice_energies
from sktucker._tensor.products import Array, Shape

MAX_R_HAT = 1.1
# A component is supported if the posterior mean keeps this fraction of its size in the draws.
_SUPPORT = 1 / 3


def ess_and_r_hat(trace: Array) -> tuple[Array, Array]:
    """Return the bulk effective sample size and rank-normalised split R-hat of a trace."""
    from arviz_stats.base import array_stats

    n_chains, n_draws = trace.shape[:2]
    columns = trace.reshape(n_chains, n_draws, -1)
    ess, r_hat = np.full((2, columns.shape[2]), np.nan)
    if n_draws >= 8:
        # R-hat needs two chains: a lone one is compared with its own second half.
        split = columns if n_chains > 1 else columns[0, n_draws % 2 :].reshape(2, n_draws // 2, -1)
        # The only eigenvalue of a mode of rank 1 is constant, and exactly known.
        moving = np.ptp(columns, axis=(0, 1)) > 0
        ess[:], r_hat[:] = n_chains * n_draws, 1.0
        if moving.any():
            with np.errstate(divide="ignore", invalid="ignore"):
                ess[moving] = array_stats.ess(columns[..., moving], chain_axis=0, draw_axis=1)
                r_hat[moving] = array_stats.rhat(split[..., moving], chain_axis=0, draw_axis=1)
    return ess.reshape(trace.shape[2:])[()], r_hat.reshape(trace.shape[2:])[()]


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
