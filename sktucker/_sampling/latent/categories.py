"""The paper's update of one variable's latent values, a category at a time."""

from math import inf

from numpy.random import Generator

from sktucker._compiled.kernels import ordered_routine
from sktucker._sampling.laws.truncated_normal import draw_truncated_normal
from sktucker._tensor.products import Array


@ordered_routine
def draw_categories(latent: Array, mean: Array, cells: Array, edges: Array, rng: Generator) -> None:
    """Draw each cell from N(mean, 1) between the adjacent categories, and missing cells freely."""
    low = -inf
    for category in range(len(edges) - 1):
        high, top = ceiling(latent, cells, edges, category), low
        for position in range(edges[category], edges[category + 1]):
            cell = cells[position]
            centre, accepted = mean[cell], False
            if low < centre - 0.5 and centre + 0.5 < high:
                # One plain try settles nearly all the cells of a wide category.
                value = centre + rng.standard_normal()
                accepted = low <= value <= high
            if not accepted:
                value = centre + draw_truncated_normal(low - centre, high - centre, rng)
                value = min(max(value, low), high)
            latent[cell], top = value, max(top, value)
        low = top
    for position in range(edges[-1], len(cells)):
        latent[cells[position]] = mean[cells[position]] + rng.standard_normal()


@ordered_routine
def reflect_categories(latent: Array, mean: Array, cells: Array, edges: Array) -> None:
    """Mirror each cell about its mean, unless that would break the order.

    A mirror keeps the normal density and is its own inverse, so this is a Metropolis step.
    """
    low = -inf
    for category in range(len(edges) - 1):
        high = ceiling(latent, cells, edges, category)
        low = _reflect(latent, mean, cells[edges[category] : edges[category + 1]], low, high)
    _reflect(latent, mean, cells[edges[-1] :], -inf, inf)


@ordered_routine
def _reflect(latent: Array, mean: Array, cells: Array, low: float, high: float) -> float:
    """Mirror the cells whose image lies within bounds, and return the largest value."""
    top = -inf
    for position in range(len(cells)):
        cell = cells[position]
        value = latent[cell]
        image = 2 * mean[cell] - value
        value = image if (low < image) & (image < high) else value
        latent[cell], top = value, max(top, value)
    return top


@ordered_routine
def ceiling(latent: Array, cells: Array, edges: Array, category: int) -> float:
    """Return the smallest latent value of the next category up."""
    bottom = inf
    if category + 2 < len(edges):
        for position in range(edges[category + 1], edges[category + 2]):
            bottom = min(bottom, latent[cells[position]])
    return bottom


@ordered_routine
def category_top(latent: Array, cells: Array, edges: Array, category: int) -> float:
    """Return the largest latent value of a category."""
    top = -inf
    for position in range(edges[category], edges[category + 1]):
        top = max(top, latent[cells[position]])
    return top


@ordered_routine
def cut_point(latent: Array, cells: Array, edges: Array, category: int) -> float:
    """Return the middle of the gap above a category: infinity, above the highest."""
    return (
        category_top(latent, cells, edges, category) + ceiling(latent, cells, edges, category)
    ) / 2
