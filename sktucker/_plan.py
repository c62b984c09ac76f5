"""How a fit runs: the storage, the sampler and the summary, with every threshold that decides them.

At a given rank, all samplers draw from the same posterior. They differ in speed and in memory. A
plan is saved with its fit, and a warm start follows it whatever the thresholds have become.
"""

from collections.abc import Callable
from math import prod
from typing import NamedTuple

SAMPLERS = "auto", "gibbs", "rowwise", "hamiltonian"

# Up to this many cells, a dense copy in double precision costs less than doing without one. So
# smaller sparse, Dask and float32 arrays are copied.
SMALL_CELLS = 2**20
# From this fraction of its cells stored, a sparse array takes as much memory as a dense one.
CROWDED_FRACTION = 0.25
# Filled-in cells hold the Gibbs sampler back when they are most of the array. So the row-wise
# sampler runs if at most the first fraction of the cells is observed, and the Hamiltonian one if at
# most the second fraction of those lies outside its variable's modal category.
FEW_OBSERVED, FEW_OUTSIDE_MODAL = 0.2, 0.1
# Below these sizes, Gibbs sweeps are so cheap that running more of them is faster still.
LEAST_ROWWISE_CELLS, LEAST_HAMILTONIAN_CELLS = 2_000, 20_000
# Past this size, an array is too large to fill in for the sake of speed.
FILLABLE_CELLS = 5 * 10**7
# A row's regression has a feature for each core entry in its slice, and each observed cell pays for
# them all. Past so many features for each cell of the whole array, filling in is cheaper.
MOST_FEATURES = 10
# The Hamiltonian sampler is too costly past a core of this size, or so many components in a mode.
LARGEST_HAMILTONIAN_CORE, LARGEST_HAMILTONIAN_RANK = 4_000, 10
# Its move costs as much as some ten Gibbs sweeps, and goes much further. So it moves in only
# one sweep of so many, and in fewer from this sweep to the end of warm-up.
HAMILTONIAN_PERIOD, LATE_WARM_UP_PERIOD, EARLY_SWEEPS = 2, 18, 80
# A chain keeps at most so many factored draws, and fewer if they would hold more than so many
# numbers. Where the moments of every cell take less memory than that, those are kept instead.
MOST_KEPT_DRAWS, MOST_KEPT_ENTRIES = 256, 2**24
# Beside moments it keeps fewer, which serve only the loadings' sds and `sample_posterior`.
MOST_SPARE_DRAWS, MOST_SPARE_ENTRIES = 128, 2**20
# However large they are, it has room for so many. An array with moments can afford more.
LEAST_KEPT_DRAWS, LEAST_SPARE_DRAWS = 16, 32
# A fit copies its training array to draw the missing cells. With none, it does so up to this size.
LARGEST_COMPLETE_COPY = 250_000


class Plan(NamedTuple):
    """The route of a sampler's fit. Its fields are part of the saved format."""

    sampler: str
    # "dense", "observed" cells, "nonzero" cells or "chunks".
    storage: str
    # Why, as the subject of a sentence such as "... needs every cell in memory".
    reason: str
    # Whether the mean is summarised by factored draws, and not by the moments of every cell.
    keeps_draws: bool = False

    @property
    def tunes(self) -> bool:
        """Whether the sampler is tuned throughout a warm-up whose length is fixed beforehand."""
        return self.sampler == "hamiltonian"

    @property
    def stays_in_process(self) -> bool:
        """Whether the chains must run here, from where they send work to a Dask array's chunks."""
        return self.storage == "chunks"


class Facts(NamedTuple):
    """What a plan depends on, apart from the rank."""

    shape: tuple[int, ...]
    storage: str
    n_observed: int
    is_serial: bool
    # Whether the model sees the data only through their projections and their sum of squares.
    projection_suffices: bool
    # Tells whether at most so many observed cells lie outside their variable's modal category. It
    # is None if the likelihood has no categories.
    has_few_outside_modal: Callable[[float], bool] | None


def stays_sparse(n_cells: int, n_stored: int) -> bool:
    """Tell whether a sparse array is best left as it is."""
    return n_cells > SMALL_CELLS and n_stored < CROWDED_FRACTION * n_cells


def stays_uncopied(n_cells: int) -> bool:
    """Tell whether a Dask or float32 array is best left as it is."""
    return n_cells > SMALL_CELLS


def is_mostly_missing(shape: tuple[int, ...], n_observed: int) -> bool:
    """Tell whether an array's missing cells are best integrated out."""
    return prod(shape) >= max(LEAST_ROWWISE_CELLS, n_observed / FEW_OBSERVED)


def expanding_pays(shape: tuple[int, ...], n_listed: int, rank: tuple[int, ...]) -> bool:
    """Tell whether a core's products with some cells are quicker by way of the whole array.

    A listed cell costs about as much for each of its features as a cell of the whole array does.
    """
    return prod(shape) <= min(SMALL_CELLS, prod(rank) // max(rank) * n_listed)


def candidate_plans(facts: Facts, sampler: str) -> list[Plan]:
    """Return the plans to try in turn, once the rank is known."""
    if sampler != "auto":
        _check_serves(facts, sampler)
        return [_plan(facts, sampler, f'sampler="{sampler}"')]
    if facts.is_serial:
        return [_plan(facts, "gibbs", "serial_mode")]
    fallback = Plan("gibbs", "dense", "So large a rank")
    if is_mostly_missing(facts.shape, facts.n_observed):
        return [_plan(facts, "rowwise", "A mostly missing array"), fallback]
    if _is_mostly_modal(facts):
        return [_plan(facts, "hamiltonian", "An array that is mostly one value"), fallback]
    is_zeros = facts.storage == "nonzero" and facts.has_few_outside_modal is None
    cause = "A fit with terms, on zeros," if is_zeros else "An array with so many observed cells"
    return [_plan(facts, "gibbs", cause)]


def first_that_pays(plans: list[Plan], facts: Facts, rank: tuple[int, ...]) -> Plan:
    """Return the first plan that pays at a rank, or else the last."""
    return next((plan for plan in plans[:-1] if _pays(plan, facts, rank)), plans[-1])


def _pays(plan: Plan, facts: Facts, rank: tuple[int, ...]) -> bool:
    """Tell whether a sampler that integrates cells out still beats filling them in at a rank."""
    n_cells = prod(facts.shape)
    if n_cells > FILLABLE_CELLS:
        return True
    if plan.sampler == "rowwise":
        return prod(rank) // max(rank) * facts.n_observed <= MOST_FEATURES * n_cells
    return prod(rank) <= LARGEST_HAMILTONIAN_CORE and max(rank) <= LARGEST_HAMILTONIAN_RANK


def with_summary(plan: Plan, n_cells: int, draw_size: int) -> Plan:
    """Settle the summary, given how many numbers one factored draw holds."""
    has_every_cell = plan.sampler == "gibbs" and plan.storage == "dense"
    is_large = n_cells > min(MOST_KEPT_DRAWS * draw_size, MOST_KEPT_ENTRIES)
    return plan._replace(keeps_draws=is_large and not has_every_cell)


def most_kept_draws(plan: Plan, draw_size: int) -> int:
    """Return the number of factored draws that a chain has room for."""
    if plan.keeps_draws:
        return min(max(MOST_KEPT_ENTRIES // draw_size, LEAST_KEPT_DRAWS), MOST_KEPT_DRAWS)
    return min(max(MOST_SPARE_ENTRIES // draw_size, LEAST_SPARE_DRAWS), MOST_SPARE_DRAWS)


def _plan(facts: Facts, sampler: str, reason: str) -> Plan:
    """Leave the array as it came if the sampler can work on that, and else make it dense."""
    if sampler == "rowwise":
        return Plan(sampler, "observed", reason)
    if sampler == "hamiltonian":
        stays = facts.storage == "nonzero"
    else:
        stays = facts.storage in ("nonzero", "chunks") and facts.projection_suffices
    return Plan(sampler, facts.storage if stays else "dense", reason)


def _is_mostly_modal(facts: Facts) -> bool:
    n_cells = prod(facts.shape)
    if facts.has_few_outside_modal is None or n_cells < LEAST_HAMILTONIAN_CELLS:
        return False
    if facts.storage == "nonzero" and n_cells > FILLABLE_CELLS:
        return True
    return facts.has_few_outside_modal(FEW_OUTSIDE_MODAL * facts.n_observed)


def _check_serves(facts: Facts, sampler: str) -> None:
    if sampler == "gibbs":
        return
    if facts.is_serial:
        fault = "treats the cells as independent, and serial_mode links each to its neighbours"
    elif sampler == "rowwise":
        return
    elif facts.has_few_outside_modal is None:
        fault = "integrates out a variable's modal category, which only ScaleFreeTucker has"
    elif not facts.has_few_outside_modal(facts.n_observed - 1):
        fault = "needs a variable with one value in most of its observed cells, and X has none"
    else:
        return
    raise ValueError(f'sampler="{sampler}" {fault}. Use "gibbs" or "auto".')


def has_hamiltonian_move(number: int, n_warmup: int) -> bool:
    """Tell whether the Hamiltonian sampler moves in a sweep."""
    is_late = EARLY_SWEEPS <= number < n_warmup
    return number % (LATE_WARM_UP_PERIOD if is_late else HAMILTONIAN_PERIOD) == 0
