"""Draws from a normal law whose precision is block tridiagonal, in time linear in its size."""

import numpy as np
from numpy.random import Generator
from scipy.linalg.lapack import dpbtrf, dtbtrs

from sktucker._tensor.products import Array


def draw_block_tridiagonal(
    natural: Array, within: Array, between: Array, sd: float, reflect: bool, rng: Generator
) -> Array:
    """Draw from N(Q^-1 natural, sd^2 Q^-1), or with ``reflect`` mirror zero about that mean.

    Q has ``within`` on its diagonal, of which the lower triangles are read, and ``between[j]``
    to the left of ``within[j]``.
    """
    n_blocks, size = natural.shape
    columns = np.zeros((n_blocks, 3 * size, size))
    columns[:, :size], columns[:-1, size : 2 * size] = within, between[1:]
    across = np.arange(size)
    bands = columns[:, np.arange(2 * size)[:, np.newaxis] + across, across]
    root, status = dpbtrf(bands.transpose(1, 0, 2).reshape(2 * size, -1), lower=1)
    if status == 0:
        half, status = dtbtrs(root, natural.reshape(-1, 1), uplo="L")
    if status == 0:
        half += half if reflect else sd * rng.standard_normal(half.shape)
        draw, status = dtbtrs(root, half, uplo="L", trans="T")
    if status != 0:
        raise np.linalg.LinAlgError(
            f"LAPACK failed with status {status} while coefficients were drawn: the covariates are "
            "too nearly collinear. Drop one, or centre them."
        )
    return np.asarray(draw).reshape(natural.shape)
