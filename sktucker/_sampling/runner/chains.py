"""Running chains: in turn, on threads, or in whatever workers joblib is configured with."""

from copy import deepcopy
from dataclasses import dataclass
from math import inf, prod
from time import monotonic
from typing import Any, NamedTuple

import numpy as np
from joblib import delayed
from numpy.random import SFC64, Generator

from sktucker._sampling.runner.loadings import Loadings
from sktucker._sampling.runner.model import Model
from sktucker._sampling.runner.moments import Moments, Summary, pool
from sktucker._sampling.runner.recorder import Recorder
from sktucker._sampling.runner.threads import one_blas_thread
from sktucker._sampling.runner.workers import chain_workers
from sktucker._tensor.products import Array
from sktucker._tensor.sparse.cells import Cells


@dataclass
class Chain:
    """A chain's position: enough to continue it exactly."""

    state: Any
    rng: Generator
    n_sweeps: int = 0

    def save(self, model: Model) -> dict[str, Any]:
        """Return the position as arrays and built-in types, without the observed data."""
        return {
            "state": model.save(self.state),
            "rng": self.rng.bit_generator.state,
            "n_sweeps": self.n_sweeps,
        }

    @classmethod
    def restore(cls, saved: dict[str, Any], model: Model) -> "Chain":
        """Return a chain at a saved position, sharing no memory with it."""
        rng = Generator(SFC64())
        rng.bit_generator.state = saved["rng"]
        return cls(model.restore(saved["state"]), rng, saved["n_sweeps"])


class Schedule(NamedTuple):
    """Keep one draw each ``thin`` sweeps, counting from sweep number ``start``."""

    start: int
    n_draws: int
    thin: int
    # The draws that each chain kept in earlier runs.
    n_earlier: int = 0

    @property
    def end(self) -> int:
        return self.start + self.n_draws * self.thin


class Drawn(NamedTuple):
    """The chains where they stopped, their pooled summary, and their traces."""

    chains: list[Chain]
    summary: Summary
    traces: dict[str, Array]
    # Each chain's own moments of the mean, at some cells.
    by_chain: list[Moments]
    loadings: list[Loadings]


class _Leash:
    """Lets the caller follow and stop its chains.

    A worker that shares memory sees this very object. Any other gets a copy, which cannot be
    reached, and so hands its chain back after a time.
    """

    def __init__(self, bar: Any, seconds: float, seconds_if_copied: float) -> None:
        self.bar, self.seconds, self.seconds_if_copied = bar, seconds, seconds_if_copied

    def __reduce__(self) -> tuple[Any, ...]:
        return _Leash, (None, self.seconds_if_copied, self.seconds_if_copied)


def run_chains(
    model: Model,
    chains: list[Chain],
    schedule: Schedule,
    n_jobs: int | None,
    bar: Any,
    cells: Cells | None = None,
) -> Drawn:
    """Run chains to the schedule's end, and count their sweeps on a progress bar."""
    n_cells, done = prod(model.shape), sum(chain.n_sweeps for chain in chains) - bar.n
    runs = [(chain, Recorder(model.mean_recorder(), schedule.n_draws)) for chain in chains]
    bar.total = len(chains) * schedule.end - done
    with chain_workers(n_jobs, len(chains), n_cells) as parallel:
        # Stretches are long enough that sending a chain to and fro costs little.
        leash = _Leash(bar, inf, 3 + n_cells / 200_000)
        try:
            while any(chain.n_sweeps < schedule.end for chain, _ in runs):
                runs = parallel(delayed(_advance)(model, *run, schedule, leash) for run in runs)
                bar.update(sum(chain.n_sweeps for chain, _ in runs) - done - bar.n)
        finally:
            leash.seconds = -inf
    summaries, chain_traces = zip(*(recorder.finish() for _, recorder in runs), strict=True)
    by_chain = [] if cells is None else [summary["mean"].at(cells) for summary in summaries]
    for summary in summaries[1:]:
        pool(summaries[0], summary)
    traces = {name: np.stack([own[name] for own in chain_traces]) for name in chain_traces[0]}
    if not all(np.isfinite(trace).all() for trace in traces.values()):
        raise FloatingPointError("A chain's draws overflowed. Rescale the data, or lower the rank.")
    loadings = [own for _, recorder in runs for own in recorder.loadings]
    return Drawn([chain for chain, _ in runs], summaries[0], traces, by_chain, loadings)


def _advance(
    model: Model, chain: Chain, recorder: Recorder, schedule: Schedule, leash: _Leash
) -> tuple[Chain, Recorder]:
    if leash.bar is None:
        # joblib may have sent the arrays as read-only maps of a file.
        chain, recorder = deepcopy((chain, recorder))
    with one_blas_thread():
        began = monotonic()
        while chain.n_sweeps < schedule.end and monotonic() - began < leash.seconds:
            model.sweep(chain.state, chain.n_sweeps, chain.rng)
            chain.n_sweeps += 1
            since_start = chain.n_sweeps - schedule.start
            if since_start > 0 and since_start % schedule.thin == 0:
                recorder.record(model.draw(chain.state, schedule.n_earlier + recorder.n_draws))
            if leash.bar is not None:
                leash.bar.update()
    return chain, recorder
