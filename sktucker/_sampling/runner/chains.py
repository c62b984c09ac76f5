"""Running chains: in turn, on threads, or in whatever workers joblib is configured with."""

from copy import deepcopy
from dataclasses import dataclass
from math import inf, prod
from time import monotonic
from typing import Any, NamedTuple

import numpy as np
from joblib import delayed
from numpy.random import SFC64, Generator

from sktucker._compiled.interrupts import raise_lost_interrupt
from sktucker._compiled.thread_pool import thread_pool_of
from sktucker._sampling.runner.model import Model
from sktucker._sampling.runner.moments import Moments, Summary, pool, summary_of_mean
from sktucker._sampling.runner.recorder import Recorder
from sktucker._sampling.runner.threads import one_blas_thread
from sktucker._sampling.runner.workers import Workers
from sktucker._tensor.products import Array
from sktucker._tensor.sparse.cells import Cells

# Chains that may yet be handed to processes take turns of so many seconds.
_TURN = 0.05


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
    # Whether only the traces will be read.
    is_warm_up: bool = False
    # Whether the mean is summarised by factored draws, and not by moments.
    keeps_draws: bool = False
    # The numbers of the draws to keep in factored form.
    factored: range = range(0)

    @property
    def end(self) -> int:
        return self.start + self.n_draws * self.thin


class Drawn(NamedTuple):
    """The chains where they stopped, their pooled summary, and their traces."""

    chains: list[Chain]
    summary: Summary
    traces: dict[str, Array]
    # The moments of the mean at some cells, in each chain or in each half of a lone one.
    by_chain: list[Moments]


class _Leash:
    """Lets the caller follow and stop its chains.

    A worker that shares memory sees this very object. Any other gets a copy, which cannot be
    reached, and so hands its chain back after a time.
    """

    def __init__(
        self, bar: Any, seconds: float, seconds_if_copied: float, pool_size: int = 1
    ) -> None:
        self.bar, self.seconds, self.seconds_if_copied = bar, seconds, seconds_if_copied
        self.pool_size = pool_size

    def __reduce__(self) -> tuple[Any, ...]:
        return _Leash, (None, self.seconds_if_copied, self.seconds_if_copied)


def run_chains(
    model: Model,
    chains: list[Chain],
    schedule: Schedule,
    workers: Workers,
    bar: Any,
    cells: Cells | None = None,
) -> Drawn:
    """Run chains to the schedule's end, and count their sweeps on a progress bar."""
    runs = [(chain, _recorder(model, schedule)) for chain in chains]
    bar.total, early = bar.n + _sweeps_left(runs, schedule), None
    if cells is not None and len(runs) == 1 and schedule.n_draws > 1:
        # A lone chain's halves stand in for two chains.
        runs = _run_to(model, runs, schedule._replace(n_draws=schedule.n_draws // 2), workers, bar)
        early = summary_of_mean(runs[0][1].finish()[0]).at(cells)
    runs = _run_to(model, runs, schedule, workers, bar)
    summaries, chain_traces = zip(*(recorder.finish() for _, recorder in runs), strict=True)
    by_chain = [] if cells is None else [summary_of_mean(own).at(cells) for own in summaries]
    if early is not None:
        by_chain = summary_of_mean(summaries[0]).halves(early, cells)
    for summary in summaries[1:]:
        pool(summaries[0], summary)
    traces = {name: np.stack([own[name] for own in chain_traces]) for name in chain_traces[0]}
    if not all(np.isfinite(trace).all() for trace in traces.values()):
        raise FloatingPointError("A chain's draws overflowed. Rescale the data, or lower the rank.")
    return Drawn([chain for chain, _ in runs], summaries[0], traces, by_chain)


def _recorder(model: Model, schedule: Schedule) -> Recorder:
    return Recorder(
        model.mean_recorder(schedule.keeps_draws, schedule.is_warm_up), model.covariates
    )


def _run_to(
    model: Model, runs: list[tuple[Chain, Recorder]], schedule: Schedule, workers: Workers, bar: Any
) -> list[tuple[Chain, Recorder]]:
    count_at_end = bar.n + _sweeps_left(runs, schedule)
    if workers.saving is not None:
        _take_turns(model, runs, schedule, workers, bar)
    with workers.parallel as parallel:
        # Stretches are long enough that sending a chain to and fro costs little.
        leash = _Leash(bar, inf, 3 + prod(model.shape) / 200_000, workers.pool_size)
        try:
            while _sweeps_left(runs, schedule):
                runs = parallel(delayed(_advance)(model, *run, schedule, leash) for run in runs)
                bar.update(count_at_end - _sweeps_left(runs, schedule) - bar.n)
                workers.note_used()
        finally:
            leash.seconds = -inf
    return runs


def _sweeps_left(runs: list[tuple[Chain, Recorder]], schedule: Schedule) -> int:
    return sum(max(schedule.end - chain.n_sweeps, 0) for chain, _ in runs)


def _take_turns(
    model: Model, runs: list[tuple[Chain, Recorder]], schedule: Schedule, workers: Workers, bar: Any
) -> None:
    """Advance the chains here, until they end or their pace shows that processes would pay."""
    paces: list[float] = []
    while left := _sweeps_left(runs, schedule):
        # The first round may have been spent compiling.
        if len(paces) > 1 and workers.are_worth(min(paces) * left):
            return
        began = monotonic()
        for run in runs:
            _advance(model, *run, schedule, _Leash(bar, _TURN, _TURN))
        n_sweeps = left - _sweeps_left(runs, schedule)
        paces.append((monotonic() - began) / n_sweeps)
        workers.note_spared(min(paces[-1] * n_sweeps, _TURN * len(runs)))


def _advance(
    model: Model, chain: Chain, recorder: Recorder, schedule: Schedule, leash: _Leash
) -> tuple[Chain, Recorder]:
    if leash.bar is None:
        # joblib may have sent the arrays as read-only maps of a file.
        chain, recorder = deepcopy((chain, recorder))
    with one_blas_thread(), thread_pool_of(leash.pool_size):
        began = monotonic()
        while chain.n_sweeps < schedule.end:
            model.sweep(chain.state, chain.n_sweeps, chain.rng)
            raise_lost_interrupt()
            chain.n_sweeps += 1
            since_start = chain.n_sweeps - schedule.start
            if since_start > 0 and since_start % schedule.thin == 0:
                number = schedule.n_earlier + recorder.n_draws
                recorder.record(model.draw(chain.state, number))
                if number in schedule.factored:
                    recorder.kept.draws.append(model.factored_draw(chain.state, number))
            if leash.bar is not None:
                leash.bar.update()
            if monotonic() - began > leash.seconds:
                break
    return chain, recorder
