"""Running chains: in turn, on threads, or in whatever workers joblib is configured with."""

from copy import deepcopy
from dataclasses import dataclass
from math import inf, prod
from time import monotonic
from typing import Any, NamedTuple

import numpy as np
from joblib import delayed
from numpy.random import SFC64, Generator
from tqdm import tqdm

from sktucker._sampling.state import State
from sktucker._sampling.summaries import Recorder, Summary, Watchlist
from sktucker._sampling.sweeps import GaussianModel, Model
from sktucker._sampling.threads import one_blas_thread
from sktucker._sampling.workers import chain_workers
from sktucker._tensor.products import Array


@dataclass
class Chain:
    """A chain's position: enough to continue it exactly."""

    state: State
    rng: Generator
    n_sweeps: int = 0

    def save(self, model: Model) -> dict[str, Any]:
        """Return the position as arrays and built-in types, without the observed data."""
        state = {
            k: np.asarray(v) if isinstance(v, np.ndarray) else v
            for k, v in vars(self.state).items()
        }
        if isinstance(model, GaussianModel) and self.state.latent is not None:
            state["latent"] = self.state.latent.take(model.missing)
        return {"state": state, "rng": self.rng.bit_generator.state, "n_sweeps": self.n_sweeps}

    @classmethod
    def restore(cls, saved: dict[str, Any], model: Model) -> "Chain":
        """Return a chain at a saved position, sharing no memory with it."""
        state = State(**saved["state"])
        state.core, state.shares = np.array(state.core), np.array(state.shares)
        state.factors = [np.array(factor) for factor in state.factors]
        if isinstance(model, GaussianModel) and state.latent is not None:
            values, state.latent = state.latent, np.array(model.data)
            state.latent.put(model.missing, values)
        elif state.latent is not None:
            state.latent = np.array(state.latent)
        rng = Generator(SFC64())
        rng.bit_generator.state = saved["rng"]
        return cls(state, rng, saved["n_sweeps"])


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
    watchlist: Watchlist,
    n_jobs: int | None,
    verbose: bool,
) -> tuple[list[Chain], Summary, dict[str, Array]]:
    """Run chains to the schedule's end. Return them, their pooled summary and their traces."""
    n_cells, done = prod(model.shape), sum(chain.n_sweeps for chain in chains)
    runs = [
        (chain, Recorder(model, watchlist, schedule.n_draws, schedule.n_earlier))
        for chain in chains
    ]
    with (
        tqdm(total=len(chains) * schedule.end - done, unit="sweep", disable=not verbose) as bar,
        chain_workers(n_jobs, len(chains), n_cells) as parallel,
    ):
        # Stretches are long enough that sending a chain to and fro costs little.
        leash = _Leash(bar, inf, 3 + n_cells / 200_000)
        try:
            while any(chain.n_sweeps < schedule.end for chain, _ in runs):
                runs = parallel(delayed(_advance)(model, *run, schedule, leash) for run in runs)
                bar.update(sum(chain.n_sweeps for chain, _ in runs) - done - bar.n)
        finally:
            leash.seconds = -inf
    chains, recorders = [run[0] for run in runs], [run[1] for run in runs]
    for recorder in recorders[1:]:
        recorders[0].summary.absorb(recorder.summary)
    traces = {name: np.stack([r.traces[name] for r in recorders]) for name in recorders[0].traces}
    if not all(np.isfinite(trace).all() for trace in traces.values()):
        raise FloatingPointError("A chain's draws overflowed. Rescale the data, or lower the rank.")
    return chains, recorders[0].summary, traces


def _advance(
    model: Model, chain: Chain, recorder: Recorder, schedule: Schedule, leash: _Leash
) -> tuple[Chain, Recorder]:
    if leash.bar is None:
        # joblib may have sent the arrays as read-only maps of a file.
        chain, recorder = deepcopy((chain, recorder))
    with one_blas_thread():
        began = monotonic()
        while chain.n_sweeps < schedule.end and monotonic() - began < leash.seconds:
            model.sweep(chain.state, chain.n_sweeps % model.period != 0, chain.rng)
            chain.n_sweeps += 1
            since_start = chain.n_sweeps - schedule.start
            if since_start > 0 and since_start % schedule.thin == 0:
                recorder.record(model, chain.state)
            if leash.bar is not None:
                leash.bar.update()
    return chain, recorder
