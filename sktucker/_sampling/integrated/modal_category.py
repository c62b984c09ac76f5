"""Passes over the cells of the modal categories, which read no data and build no large array.

A modal category cell's latent value lies between its variable's two bounds, so its likelihood is
Phi(high - mean) - Phi(low - mean). The mean is built a tile of rows at a time.
"""

from functools import cache
from math import erfc, log, sqrt
from typing import Any, NamedTuple

import numpy as np
from scipy.special import log_ndtr

from sktucker._compiled.kernels import summing_kernel, summing_routine
from sktucker._tensor.products import Array

# A tile stays in the fastest cache. A call ends after so many cells, so that Ctrl-C is heard.
_TILE_CELLS, _CALL_CELLS = 2**13, 2**26
# Beyond this many sd, a tail holds under 1e-16.
_REACH, _NODES_A_UNIT = 8.5, 64
_F: Any = np.float32
# Formula 26.2.19 of Abramowitz and Stegun: the normal tail is this polynomial to the -16, halved.
_TAIL = tuple(map(_F, (0.049867347, 0.0211410061, 0.0032776263, 3.80036e-5, 4.88906e-5, 5.383e-6)))
_TAIL_SLOPE = tuple(_F(16 * (power + 1) * value) for power, value in enumerate(_TAIL))


class ModalMean(NamedTuple):
    """The mean, ``left.T @ right`` plus additive terms, with each variable's modal bounds.

    Row r gains ``values[value_rows[p, r]] * covariates[covariate_rows[p, r]]`` for each p.
    """

    left: Array
    right: Array
    values: Array
    value_rows: Array
    covariates: Array
    covariate_rows: Array
    # The bounds of each variable, which is a run of rows, and the flat indices of other cells.
    low: Array
    high: Array
    exceptions: Array


class ModalGradients(NamedTuple):
    """The log likelihood's gradient in those arrays, and minus that in the lower bounds."""

    left: Array
    right: Array
    values: Array
    lowering: Array


def modal_gradients(mean: ModalMean, others: Array) -> ModalGradients:
    """Return the gradient at a mean in single precision. It guides moves, and never tests them.

    ``others`` has the gradient in the mean of each exception.
    """
    sums = (np.zeros(own.shape) for own in (mean.right, mean.values, mean.low))
    gradients = ModalGradients(np.empty_like(mean.left), *sums)
    for rows in _calls(mean):
        _add_gradients(mean, *rows, others, gradients)
    return gradients


def modal_log_likelihood(mean: ModalMean) -> float:
    """Return the log likelihood, to double precision."""
    return float(sum(_log_likelihood(mean, *rows, _log_phi_table()) for rows in _calls(mean)))


def informative_cells(mean: ModalMean, most: int) -> tuple[Array, Array, Array]:
    """Sample up to so many cells by their information, and weight them to stand for all.

    Returns flat indices, weights, and whether each cell is nearer its lower bound.
    """
    found = np.empty(most, np.int64), np.empty(most), np.empty(most, bool)
    total = sum(_sample(mean, *rows, np.inf, 0, *found)[1] for rows in _calls(mean))
    least, count = max(total / most, 0.02), 0
    for rows in _calls(mean):
        count = _sample(mean, *rows, least, count, *found)[0]
    return found[0][:count], found[1][:count], found[2][:count]


def _calls(mean: ModalMean) -> list[tuple[int, int, int]]:
    """Return the first row, the end and the rows a tile of each call."""
    n_rows, width = mean.left.shape[1], mean.right.shape[1]
    height, step = max(_TILE_CELLS // width, 1), max(_CALL_CELLS // width, 1)
    return [(first, min(first + step, n_rows), height) for first in range(0, n_rows, step)]


@summing_routine
def _build(mean: ModalMean, first: int, stop: int, next_exception: int) -> tuple[Array, Array, int]:
    """Return some rows' left, their mean with NaN at exceptions, and the next of those."""
    left = np.empty((len(mean.left), stop - first), mean.left.dtype)
    for j in range(len(left)):
        own, copy = mean.left[j, first:], left[j]
        for row in range(len(copy)):
            copy[row] = own[row]
    tile = np.dot(left.T, mean.right)
    for p in range(len(mean.value_rows)):
        for row in range(len(tile)):
            value, x = mean.value_rows[p, first + row], mean.covariate_rows[p, first + row]
            for t in range(tile.shape[1]):
                tile[row, t] += mean.values[value, t] * mean.covariates[x, t]
    flat, origin = tile.ravel(), first * tile.shape[1]
    while next_exception < len(mean.exceptions):
        cell = mean.exceptions[next_exception] - origin
        if cell >= len(flat):
            break
        flat[np.uint64(cell)], next_exception = np.nan, next_exception + 1
    return left, tile, next_exception


@summing_routine
def _first_exception(mean: ModalMean, row: int) -> int:
    low, high = 0, len(mean.exceptions)
    while low < high:
        middle = (low + high) // 2
        before = mean.exceptions[middle] < row * mean.right.shape[1]
        low, high = (middle + 1, high) if before else (low, middle)
    return low


@summing_routine
def _variables(mean: ModalMean, first: int, stop: int) -> range:
    height = mean.left.shape[1] // len(mean.low)
    return range(first // height, (stop - 1) // height + 1)


@summing_routine
def _part(mean: ModalMean, tile: Array, first: int, variable: int) -> Array:
    """Return a variable's cells of a tile, as a vector."""
    height = mean.left.shape[1] // len(mean.low)
    return tile[max(variable * height - first, 0) : (variable + 1) * height - first].ravel()


@summing_routine
def _tail_parts(x: float) -> tuple[float, float, float]:
    """Return the polynomial at |x|, 16 times its gradient, and one over the normal tail there."""
    size = abs(x) if abs(x) < _F(_REACH) else _F(_REACH)
    a, b = _TAIL, _TAIL_SLOPE
    base = _F(1) + size * (
        a[0] + size * (a[1] + size * (a[2] + size * (a[3] + size * (a[4] + size * a[5]))))
    )
    gradient = b[0] + size * (b[1] + size * (b[2] + size * (b[3] + size * (b[4] + size * b[5]))))
    square = base * base
    fourth = square * square
    eighth = fourth * fourth
    return base, gradient, (eighth + eighth) * eighth


@summing_routine
def _hazard(x: float) -> float:
    """Return phi(x) / (1 - Phi(x)), and next to nothing for NaN."""
    base, gradient, odds = _tail_parts(x)
    return gradient / (base * (_F(1) if x > 0 else odds - _F(1)))


@summing_routine
def _tail(x: float) -> tuple[float, float]:
    """Return the normal tail beyond |x|, and the density there."""
    base, gradient, odds = _tail_parts(x)
    inverse = _F(1) / (base * odds)
    return base * inverse, gradient * inverse


@summing_routine
def _two_sided_gradients(means: Array, low: float, high: float) -> float:
    """Replace means by their gradients, and return the sum of the lower bound's parts in those."""
    total = _F(0)
    for i in range(len(means)):
        over, under = means[i] - high, low - means[i]
        (upper, upper_density), (lower, lower_density) = _tail(over), _tail(under)
        inside = (
            upper - lower if over > 0 else lower - upper if under > 0 else _F(1) - upper - lower
        )
        weight = _F(1) / max(inside, _F(1e-20)) if means[i] == means[i] else _F(0)
        lift = weight * lower_density
        means[i], total = lift - weight * upper_density, total + lift
    return total


@summing_kernel
def _add_gradients(
    mean: ModalMean, start: int, end: int, height: int, others: Array, gradients: ModalGradients
) -> None:
    next_exception = _first_exception(mean, start)
    for first in range(start, end, height):
        stop, first_exception = min(first + height, end), next_exception
        left, tile, next_exception = _build(mean, first, stop, next_exception)
        for v in _variables(mean, first, stop):
            own, high = _part(mean, tile, first, v), _F(mean.high[v])
            if mean.low[v] > -np.inf:
                gradients.lowering[v] += _two_sided_gradients(own, _F(mean.low[v]), high)
            else:
                for i in range(len(own)):
                    own[i] = -_hazard(own[i] - high)
        flat, origin, given = tile.ravel(), first * tile.shape[1], others[first_exception:]
        for k, cell in enumerate(mean.exceptions[first_exception:next_exception]):
            flat[np.uint64(cell - origin)] = given[k]
        _add_tile_gradients(mean, first, left, tile, gradients)


@summing_routine
def _add_tile_gradients(
    mean: ModalMean, first: int, left: Array, tile: Array, gradients: ModalGradients
) -> None:
    """Turn a tile of the cells' gradients into those of what built it."""
    by_row, by_column = np.dot(mean.right, tile.T), np.dot(left, tile)
    for j in range(len(by_row)):
        own = gradients.left[j, first:]
        for row in range(len(tile)):
            own[row] = by_row[j, row]
        for t in range(tile.shape[1]):
            gradients.right[j, t] += by_column[j, t]
    for p in range(len(mean.value_rows)):
        for row in range(len(tile)):
            value, x = mean.value_rows[p, first + row], mean.covariate_rows[p, first + row]
            for t in range(tile.shape[1]):
                gradients.values[value, t] += tile[row, t] * mean.covariates[x, t]


@cache
def _log_phi_table() -> Array:
    """Tabulate the Taylor series of log Phi to the fourth power, which is good to 1e-13."""
    x = -_REACH + (np.arange(2 * _REACH * _NODES_A_UNIT + 1) + 0.5) / _NODES_A_UNIT
    first = np.exp(-(x**2) / 2 - log_ndtr(x)) / sqrt(2 * np.pi)
    second = -first * (x + first)
    third = -second * (x + 2 * first) - first
    fourth = -third * (x + 2 * first) - 2 * second * (1 + second)
    series = np.column_stack([log_ndtr(x), first, second / 2, third / 6, fourth / 24])
    return np.asarray(series / float(_NODES_A_UNIT) ** np.arange(5))


@summing_routine
def _log_interval(low: float, high: float) -> float:
    """Return log(Phi(high) - Phi(low)), from the tail that keeps its digits."""
    near, far = (low, high) if low + high > 0 else (-high, -low)
    probability = (erfc(near / sqrt(2)) - erfc(far / sqrt(2))) / 2
    return log(probability) if probability > 0 else -np.inf


@summing_kernel
def _log_likelihood(mean: ModalMean, start: int, end: int, height: int, table: Array) -> float:
    next_exception, total = _first_exception(mean, start), 0.0
    for first in range(start, end, height):
        stop = min(first + height, end)
        _, tile, next_exception = _build(mean, first, stop, next_exception)
        for v in _variables(mean, first, stop):
            low, high, own = mean.low[v], mean.high[v], 0.0
            for value in _part(mean, tile, first, v):
                place = (high - value + _REACH) * _NODES_A_UNIT
                if low == -np.inf and 0 <= place < 2 * _REACH * _NODES_A_UNIT:
                    node = np.uint32(place)
                    t = place - node - 0.5
                    rest = table[node, 2] + t * (table[node, 3] + t * table[node, 4])
                    own += table[node, 0] + t * (table[node, 1] + t * rest)
                elif place < 0 or (low > -np.inf and value == value):
                    own += _log_interval(low - value, high - value)
            total += own
    return total


@summing_kernel
def _sample(
    mean: ModalMean,
    start: int,
    end: int,
    height: int,
    least: float,
    count: int,
    flat: Array,
    weights: Array,
    lower: Array,
) -> tuple[int, float]:
    """Take every cell of at least some information, and of the rest one each time it adds up.

    Returns the new count, and the total information.
    """
    next_exception, total, owed = _first_exception(mean, start), 0.0, 0.5
    for first in range(start, end, height):
        stop = min(first + height, end)
        _, tile, next_exception = _build(mean, first, stop, next_exception)
        cell = first * tile.shape[1]
        for v in _variables(mean, first, stop):
            for value in _part(mean, tile, first, v):
                over, under = value - mean.high[v], mean.low[v] - value
                x = over if over > under else under
                if x > -5:
                    hazard = _hazard(x)
                    weight = min(max(hazard * (hazard - x), 0.0), 1.0) if x < 3 else 1.0
                    total, owed = total + weight, owed + min(weight / least, 1.0)
                    if owed >= 1 and count < len(flat):
                        flat[count], weights[count] = cell, max(weight, least)
                        lower[count], owed, count = under > over, owed - 1, count + 1
                cell += 1
    return count, total
