"""The update of the missing cells of Gaussian data."""

from numpy.random import Generator

from sktucker._compiled.kernels import Handle, handle, summing_kernel
from sktucker._tensor.products import Array


def update_missing(
    filled: Array,
    cells: Array,
    mean: tuple[Array, Array],
    noise_sd: float,
    reflect: bool,
    rng: Generator,
) -> None:
    """Draw each missing cell from N(mean, noise_sd^2), or mirror it about its mean.

    The mean is the product of two skinny matrices.
    """
    left, right = mean
    matrix = filled.reshape(len(left), -1)
    _update_cells(matrix, cells, left, right.T.copy(), noise_sd, reflect, handle(rng))


@summing_kernel
def _update_cells(
    latent: Array,
    cells: Array,
    left: Array,
    right: Array,
    noise_sd: float,
    reflect: bool,
    source: Handle,
) -> None:
    """Update the cells at the given flat indices, computing the mean at those alone."""
    rng = source.rng
    for cell in cells:
        row, column = divmod(cell, len(right))
        mean = 0.0
        for k in range(left.shape[1]):
            mean += left[row, k] * right[column, k]
        if reflect:
            latent[row, column] = 2 * mean - latent[row, column]
        else:
            latent[row, column] = mean + noise_sd * rng.standard_normal()
