"""Spare threads, among which a chain shares out the loops that draw no random numbers."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar

from sktucker._compiled.tiles import COLUMNS

# A part has about so many cells: enough to be worth a thread, and few enough that Python soon has
# control again, and hears Ctrl-C.
PART_CELLS = 2**20

_pool: ContextVar[ThreadPoolExecutor | None] = ContextVar("pool", default=None)


@contextmanager
def thread_pool_of(n_threads: int) -> Iterator[None]:
    """Let this thread's calls of `in_parts` use so many."""
    with ThreadPoolExecutor(n_threads, "sktucker-pool") as executor:
        token = _pool.set(executor if n_threads > 1 else None)
        try:
            yield
        finally:
            _pool.reset(token)


def in_parts(work: Callable[[int, int], None], n_items: int, cells_per_item: int) -> None:
    """Call ``work(start, stop)`` on runs of the items, in any order, and wait for them all."""
    step = max(PART_CELLS // cells_per_item, 1)
    step -= step % COLUMNS if step > COLUMNS else 0
    starts, pool = range(0, n_items, step), _pool.get()
    stops = [min(start + step, n_items) for start in starts]
    list((map if pool is None or len(starts) == 1 else pool.map)(work, starts, stops))
