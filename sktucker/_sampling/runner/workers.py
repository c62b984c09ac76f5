"""The joblib workers that chains run on, and whether they are worth starting."""

from dataclasses import dataclass
from math import ceil, inf
from numbers import Real
from os import PathLike
from time import monotonic
from typing import Any, NamedTuple

from joblib import Parallel, cpu_count, effective_n_jobs, parallel_config

# From this size a sweep spends its time outside the GIL, so threads scale, and share the data.
# Smaller arrays are cheap to send to processes.
_THREADED_CELLS = 500_000
# A setting that was never given holds a placeholder of another type.
_SETTING = (str, Real, PathLike, type(None))
# In seconds: to start processes, to use those that run already, and until joblib stops idle ones.
_START_UP, _HAND_OVER, _IDLE = 4.0, 0.1, 300.0


@dataclass
class _Processes:
    """When joblib's processes last ran chains, and the seconds that they would since have saved."""

    last_used: float = -inf
    forgone: float = 0.0


_processes = _Processes()


class Workers(NamedTuple):
    """Where chains run."""

    parallel: Parallel
    # The threads that each chain may use, if it stays in this process.
    pool_size: int
    # If they are processes that nobody asked for, the fraction of the time that they would save.
    saving: float | None

    def are_worth(self, seconds: float) -> bool:
        """Tell whether work that would take so long in turn is better handed over."""
        saved = seconds * (self.saving or 0.0)
        if monotonic() - _processes.last_used < _IDLE:
            return saved > _HAND_OVER
        # Many short runs add up to a reason to start them.
        return saved > _HAND_OVER and saved + _processes.forgone > _START_UP

    def note_spared(self, seconds: float) -> None:
        """Record work that was done in turn instead."""
        _processes.forgone += seconds * (self.saving or 0.0)

    def note_used(self) -> None:
        """Record that they have run chains."""
        if self.saving is not None:
            _processes.last_used, _processes.forgone = monotonic(), 0.0


def chain_workers(n_jobs: int | None, n_chains: int, n_cells: int, local: bool = False) -> Workers:
    """Return workers with our preferences wherever `joblib.parallel_config` states none.

    ``local`` chains stay in this process, whatever it states.
    """
    with parallel_config() as config:
        # An argument to Parallel would override the configuration, so none is passed idly.
        configured: dict[str, Any] = {
            name: value for name, value in config.items() if isinstance(value, _SETTING)
        }
        has_backend = hasattr(config["backend"], "effective_n_jobs")
    options: dict[str, Any] = {"max_nbytes": None}
    if local:
        options |= {"prefer": "threads", "require": "sharedmem"}
    elif configured.get("prefer") is None and configured.get("require") is None:
        options["prefer"] = "threads" if n_cells >= _THREADED_CELLS else "processes"
    if configured.keys() & {"max_nbytes", "mmap_mode", "temp_folder"}:
        del options["max_nbytes"]
    if n_jobs is None:
        # joblib forgets a configured number once threads are preferred.
        n_jobs = configured.get("n_jobs")
    n_cores = min(effective_n_jobs(n_jobs or 1), cpu_count())
    unasked = options.get("prefer") == "processes" and not has_backend
    return Workers(
        Parallel(n_jobs if n_chains > 1 else 1, **options),
        max(n_cores // n_chains, 1),
        1 - ceil(n_chains / n_cores) / n_chains if unasked and min(n_cores, n_chains) > 1 else None,
    )
