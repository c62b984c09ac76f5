"""One BLAS thread a chain.

Chains then never oversubscribe the cores, and round alike wherever they run, so that a seed
fixes the result whatever ``n_jobs`` is.

A library's limit belongs either to the process or to the calling thread, and threadpoolctl
lets only the thread that set a process's limit lift it. Fits in several threads end in any
order, so a thread of our own holds the process's limit from the first in to the last out.
"""

import threading
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


class _Keeper(threading.Thread):
    """Holds the limit until it is dismissed."""

    def __init__(self) -> None:
        super().__init__(name="sktucker-blas-limit", daemon=True)
        self.holding: Future[None] = Future()
        self.dismissed = threading.Event()

    def run(self) -> None:
        try:
            with _blas().limit(limits=1):
                self.holding.set_result(None)
                self.dismissed.wait()
        except Exception as error:
            self.holding.set_exception(error)


_lock = threading.Lock()
_holders: set[object] = set()
_keepers: list[_Keeper] = []


@contextmanager
def _process_limit() -> Iterator[None]:
    holder = object()
    try:
        with _lock:
            _holders.add(holder)
            if not _keepers:
                _keepers.append(keeper := _Keeper())
                keeper.start()
                keeper.holding.result()
        yield
    finally:
        with _lock:
            _holders.discard(holder)
            if _keepers and not _holders:
                keeper = _keepers.pop()
                keeper.dismissed.set()
                if keeper.is_alive():
                    keeper.join()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread. Uses may nest, and overlap across threads."""
    with _process_limit():
        # What the keeper could not reach is this thread's own to limit and to restore.
        unreached = [pool["filepath"] for pool in _blas().info() if pool["num_threads"] != 1]
        with _blas().select(filepath=unreached).limit(limits=1):
            yield
