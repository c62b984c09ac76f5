"""Which sampler suits the data, and its model. All that sample one model share its posterior."""

from functools import partial
from math import prod
from typing import NamedTuple

import numpy as np

from sktucker._data.held import ChunkedData, Data, Held, Source, SparseData
from sktucker._data.limits import check_visited
from sktucker._estimators.extension import Extension
from sktucker._sampling.latent.ordering import normal_scores, order_cells
from sktucker._sampling.latent.sorted_cells import SortedCells, has_few_beside_bulk, variables_of
from sktucker._sampling.latent.variables import Cuts
from sktucker._sampling.models.bulk_rank import BulkRankModel
from sktucker._sampling.models.chunked_gaussian import chunked_gaussian_model
from sktucker._sampling.models.extended_gaussian import extended_gaussian_model
from sktucker._sampling.models.extended_rank import extended_rank_model
from sktucker._sampling.models.gaussian import gaussian_model
from sktucker._sampling.models.listed_gaussian import listed_gaussian_model
from sktucker._sampling.models.listed_rank import listed_rank_model
from sktucker._sampling.models.pilot import pilot_rank
from sktucker._sampling.models.rank import RankModel, rank_model
from sktucker._sampling.models.zero_filled import zero_filled_model
from sktucker._sampling.runner.model import Model
from sktucker._sampling.tucker.state import Prior
from sktucker._scoring.margins import Margins, tabulate, tabulate_levels
from sktucker._tensor.dimensions import is_saturated
from sktucker._tensor.predictive_rank import sampler_rank
from sktucker._tensor.products import Array, Shape
from sktucker._tensor.rank import Estimate
from sktucker._tensor.sparse.rank import sampler_room, sparse_rank

# Missing cells are integrated out if at most this share is observed, and a bulk if at most this
# share of the observed cells is outside it. A small array is quick to sweep more often instead.
_FEW_OBSERVED, _FEW_BESIDE_BULK = 0.2, 0.1
_LEAST_LISTED_CELLS, _LEAST_BULK_CELLS = 2_000, 20_000
# Those moves cost more with the rank than filling in does. So an array of up to so many cells is
# filled in after all, past so many features for each of its cells, or past a core of this size.
_FILLABLE_CELLS, _MOST_FEATURES, _LARGEST_BULK_CORE = 5 * 10**7, 10, 4_000
# Point fits with a bulk understate a large rank. Past this, filling in chooses its own.
_LARGEST_BULK_CHOICE = 10


class Problem(NamedTuple):
    """What the chains sample. Its modes are the data's, taken in the order ``axes``."""

    model: Model
    estimate: Estimate
    axes: Shape
    # Whether the chains hold every cell.
    fills_in: bool = False
    # Whether the moves are tuned throughout a warm-up whose length is fixed beforehand.
    tunes: bool = False
    # Whether the chains send their products to a Dask array's chunks, from this process.
    is_chunked: bool = False

    @property
    def rank(self) -> Shape:
        return self.estimate.rank

    @property
    def data_rank(self) -> Shape:
        """The rank in the data's order of modes."""
        return tuple(self.rank[k] for k in np.argsort(self.axes))


class Request(NamedTuple):
    """What an estimator asks for. Modes are in the data's order."""

    extension: Extension
    level: Shape | None
    # None if the data are to choose it.
    rank: Shape | None
    prior: str
    n_warmup: int
    # Whether the chains must hold every cell.
    fills_in: bool

    def rank_in(self, axes: Shape) -> Estimate | None:
        return None if self.rank is None else Estimate(tuple(self.rank[axis] for axis in axes))

    def at_rank_of(self, problem: Problem) -> "Request":
        return self._replace(rank=problem.data_rank)


def held_for_sampling(data: Held, fills_in: bool) -> Held:
    """List the observed cells if they are few, whichever way the array was stored."""
    if fills_in:
        return data.dense("serial_mode, or a warm start from an earlier release,")
    if _LEAST_LISTED_CELLS <= prod(data.shape) >= data.n_observed / _FEW_OBSERVED:
        return data.listed()
    return data.dense("An array with so many observed cells") if _is_listed(data) else data


def _is_listed(data: Held) -> bool:
    return isinstance(data, SparseData) and data.array.lists_observed


def _rows_pay(data: Held, rank: Shape) -> bool:
    size, n_features = prod(data.shape), prod(rank) // max(rank)
    return size > _FILLABLE_CELLS or n_features * data.n_observed <= _MOST_FEATURES * size


def gaussian_problem(data: Source, request: Request) -> Problem:
    """Set up the normal model."""
    if isinstance(data, ChunkedData):
        return _chunked_problem(data, request)
    if isinstance(data, SparseData) and data.array.lists_observed:
        problem = _listed_gaussian_problem(data, request)
        if _rows_pay(data, problem.rank):
            return problem
        request = request.at_rank_of(problem)
    elif isinstance(data, SparseData) and request.extension.is_empty:
        shrinks = request.prior != "homoscedastic"
        rank = request.rank or sampler_room(sparse_rank(data.array), data.shape, shrinks)
        model = zero_filled_model(data.array, rank, request.prior)
        return Problem(model, Estimate(rank), _in_order(data))
    return _dense_gaussian_problem(data.dense("BayesianTucker with terms, on zeros,"), request)


def _chunked_problem(data: ChunkedData, request: Request) -> Problem:
    axes, shrinks = _in_order(data), request.prior != "homoscedastic"
    estimate = request.rank_in(axes) or sampler_rank(data.array, None, shrinks)
    model = chunked_gaussian_model(data.array, estimate.rank, request.prior)
    return Problem(model, estimate, axes, is_chunked=True)


def _in_order(data: Source) -> Shape:
    return tuple(range(len(data.shape)))


def _is_saturated(data: Held, rank: Shape, axes: Shape, request: Request) -> bool:
    n_free = data.n_observed - request.extension.n_unshrunk(request.level)
    return is_saturated(tuple(data.shape[axis] for axis in axes), rank, n_free)


def _listed_gaussian_problem(data: SparseData, request: Request) -> Problem:
    axes = _in_order(data)
    design = request.extension.listed_design(data.array.cells, axes, request.level)
    build = partial(listed_gaussian_model, data.array, design, request.prior)
    estimate = request.rank_in(axes) or pilot_rank(build(False))
    return Problem(build(_is_saturated(data, estimate.rank, axes, request)), estimate, axes)


def _dense_gaussian_problem(data: Data, request: Request) -> Problem:
    extension, prior = request.extension, request.prior
    if extension.is_empty:
        axes, shrinks = _in_order(data), prior != "homoscedastic"
        estimate = request.rank_in(axes) or sampler_rank(data.values, data.missing, shrinks)
        model = gaussian_model(data.values, data.missing, estimate.rank, prior)
        return Problem(model, estimate, axes, fills_in=True)
    axes = extension.axes(first=None)
    values, design = data.values.transpose(axes), extension.design(data, axes, request.level)
    build = partial(extended_gaussian_model, np.ascontiguousarray(values), design, prior)
    estimate = request.rank_in(axes) or pilot_rank(build(False))
    saturated = _is_saturated(data, estimate.rank, axes, request)
    return Problem(build(saturated), estimate, axes, fills_in=True)


def rank_problem(data: Held, request: Request, mode: int | None) -> tuple[Problem, Margins]:
    """Set up the scale-free model, whose variables are the slices of a mode. Also bin those."""
    if _is_listed(data):
        problem, margins = _sorted_problem(data, request, mode, with_bulk=False)
        if _rows_pay(data, problem.rank):
            return problem, margins
        request = request.at_rank_of(problem)
    elif not request.fills_in and _has_bulk(data, mode):
        check_visited(data.shape, "ScaleFreeTucker")
        problem, margins = _sorted_problem(data, request, mode, with_bulk=True)
        if _bulk_pays(data, problem.rank, chosen=request.rank is None):
            return problem, margins
    return _dense_rank_problem(data.dense("An array with so many other values"), request, mode)


def _bulk_pays(data: Held, rank: Shape, chosen: bool) -> bool:
    understated = chosen and max(rank) > _LARGEST_BULK_CHOICE
    small = prod(rank) <= _LARGEST_BULK_CORE and not understated
    return small or prod(data.shape) > _FILLABLE_CELLS


def _has_bulk(data: Held, mode: int | None) -> bool:
    size, axes = prod(data.shape), tuple(sorted(_in_order(data), key=lambda axis: axis != mode))
    if size < _LEAST_BULK_CELLS:
        return False
    if isinstance(data, SparseData) and size > _FILLABLE_CELLS:
        return True
    variables = variables_of(data.array.transpose(axes), 1 if mode is None else data.shape[mode])
    return has_few_beside_bulk(variables, _FEW_BESIDE_BULK * data.n_observed)


def _sorted_problem(
    data: Held, request: Request, mode: int | None, with_bulk: bool
) -> tuple[Problem, Margins]:
    axes, level = request.extension.axes(first=mode), request.level
    array = data.array.transpose(axes)
    variables = variables_of(array, 1 if mode is None else len(array))
    order = SortedCells.of(array.shape, variables, with_bulk)
    margins, top_levels = tabulate_levels(own[:2] for own in order.levels)
    cuts, prior = _cuts(margins, top_levels, data), Prior.named(request.prior, array.size, 0.0, 0.0)
    if with_bulk:
        # The bulk's bounds move through a level, which no result shows.
        level = () if mode is None else (mode,)
    design = request.extension.listed_design(order.cells, axes, level)
    listed, rank = listed_rank_model(order, cuts, design, prior), request.rank_in(axes)
    if not with_bulk:
        return Problem(listed, rank or pilot_rank(listed), axes), margins
    model = BulkRankModel(listed, request.n_warmup)
    return Problem(model, rank or Estimate(model.automatic_rank()), axes, tunes=True), margins


def _cuts(margins: Margins, top_levels: Array, data: Held) -> Cuts:
    inner, variables = margins.inner_bins()
    if len(inner) == 0:
        raise ValueError(
            f"Every variable of X is constant (n_samples={data.shape[0]}), so there is no order to "
            "fit. Check variable_mode."
        )
    return Cuts(variables, top_levels[inner])


def _dense_rank_problem(data: Data, request: Request, mode: int | None) -> tuple[Problem, Margins]:
    extension = request.extension
    axes = _in_order(data) if extension.is_empty else extension.axes(first=mode)
    # The plain model holds the variables first, so that each is one stretch of memory.
    plain_axes = tuple(sorted(axes, key=lambda axis: axis != mode))
    plain, margins = _plain_rank_model(data, plain_axes, mode, request.prior)
    if extension.is_empty:
        rank = request.rank_in(plain_axes) or _scores_rank(plain)
        return Problem(plain, rank, plain_axes, fills_in=True), margins
    design = extension.design(data, axes, request.level)
    model = extended_rank_model(plain, design, None if mode is None else axes.index(mode))
    return Problem(model, request.rank_in(axes) or pilot_rank(model), axes, fills_in=True), margins


def _plain_rank_model(
    data: Data, axes: Shape, mode: int | None, prior: str
) -> tuple[RankModel, Margins]:
    shape = tuple(data.shape[axis] for axis in axes)
    values = data.values.transpose(axes).reshape(1 if mode is None else shape[0], -1)
    ordering = order_cells(values)
    margins, top_levels = tabulate(values, ordering)
    return rank_model(shape, ordering, _cuts(margins, top_levels, data), prior), margins


def _scores_rank(model: RankModel) -> Estimate:
    scores = normal_scores(model.ordering).reshape(model.shape)
    missing = np.isnan(scores)
    return sampler_rank(scores, missing if missing.any() else None, model.prior.heteroscedastic)
