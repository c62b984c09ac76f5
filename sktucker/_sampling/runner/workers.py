"""The joblib workers that chains run on."""

from numbers import Real
from os import PathLike
from typing import Any

from joblib import Parallel, parallel_config

# From this size a sweep spends its time outside the GIL, so threads scale, and share the data.
# Smaller arrays are cheap to send to processes.
_THREADED_CELLS = 500_000
# A setting that was never given holds a placeholder of another type.
_SETTING = (str, Real, PathLike, type(None))


def chain_workers(n_jobs: int | None, n_chains: int, n_cells: int) -> Parallel:
    """Return workers with our preferences wherever `joblib.parallel_config` states none."""
    with parallel_config() as config:
        # An argument to Parallel would override the configuration, so none is passed idly.
        configured: dict[str, Any] = {
            name: value for name, value in config.items() if isinstance(value, _SETTING)
        }
    options: dict[str, Any] = {"max_nbytes": None}
    if configured.get("prefer") is None and configured.get("require") is None:
        options["prefer"] = "threads" if n_cells >= _THREADED_CELLS else "processes"
    if configured.keys() & {"max_nbytes", "mmap_mode", "temp_folder"}:
        del options["max_nbytes"]
    if n_jobs is None:
        # joblib forgets a configured number once threads are preferred.
        n_jobs = configured.get("n_jobs")
    return Parallel(n_jobs if n_chains > 1 else 1, **options)
