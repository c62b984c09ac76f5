"""Telling someone who is waiting that the wait is for the compiler."""

import multiprocessing
import sys
from contextlib import suppress
from functools import cache

_WAIT = "sktucker is compiling the code that this needs, which can take a minute."
_KEPT = 'Later runs will reuse it. To compile it all beforehand, run "python -m sktucker compile".'
_NOT_KEPT = "Every run will wait, unless NUMBA_CACHE_DIR names a folder to keep it in."


@cache
def announce_compiling(is_kept: bool) -> None:
    """Say so once, in a terminal or a notebook. Logs and worker processes are spared."""
    # A program may have no standard error, or a closed one.
    with suppress(AttributeError, OSError, ValueError):
        is_watched = sys.stderr.isatty() or type(sys.stderr).__module__.startswith("ipykernel")
        if is_watched and multiprocessing.parent_process() is None:
            print(_WAIT, _KEPT if is_kept else _NOT_KEPT, file=sys.stderr, flush=True)
