"""How long the chains run: as long as they are told to, or until they have done enough.

Each stage's length follows from the draws before it, and so from the seed alone.
"""

from dataclasses import dataclass, field, replace
from math import ceil, prod
from typing import Any

import numpy as np
from numpy.random import Generator
from tqdm import tqdm

from sktucker._data.storage.base import Storage
from sktucker._estimators.convergence import Checks
from sktucker._estimators.problem import Problem
from sktucker._estimators.run import Run, to_data_order
from sktucker._estimators.run_length import DEFAULT_ESS, LEAST_DRAWS, shortened
from sktucker._plan import HAMILTONIAN_PERIOD, most_kept_draws
from sktucker._sampling.runner.agreement import Agreement
from sktucker._sampling.runner.chains import Chain, Drawn, Schedule, run_chains
from sktucker._sampling.runner.diagnostics import MAX_R_HAT, ess, r_hat
from sktucker._sampling.runner.moments import Summary, pool
from sktucker._sampling.runner.workers import chain_workers
from sktucker._tensor.products import Array

# An automatic run's cap on each chain's draws is a budget over the cells, within two bounds. That
# is for the default target, and it is in proportion for another.
MOST_DRAWS, _LOWEST_CAP, _CELL_DRAW_BUDGET = 5_000, 1_000, 10**9
# Draws that fail their checks join the warm-up while the sweeps times the cells are within this.
_CELL_WARM_UP_BUDGET = 10**8
_FIRST_WARM_UP, _SHORTEST_STAGE = 50, 100
# A stage aims a little past what seems needed, within these multiples of the draws so far.
_MARGIN, _LEAST_GROWTH, _MOST_GROWTH = 1.15, 1.25, 4.0
_COMPARED_CELLS = 1024


@dataclass
class Stages:
    """Chains, and what their draws have come to so far, in the data's order of modes."""

    problem: Problem
    chains: list[Chain]
    agreement: Agreement
    thin: int
    n_jobs: int | None
    bar: Any
    summary: Summary = field(default_factory=dict)
    traces: dict[str, Array] = field(default_factory=dict)
    # The effective sample sizes of those traces that have been asked for.
    _sizes: dict[str, Array] = field(default_factory=dict, init=False)
    # Whether factored draws are kept even if the mean's summary does not need them.
    keeps_spare_draws: bool = True

    @property
    def n_draws(self) -> int:
        """The draws that each chain has kept."""
        return self.traces["mean_square"].shape[1] if self.traces else 0

    def continuing(self, run: Run) -> "Stages":
        """Return it with the chains and the draws of an earlier run, which is left as it is."""
        chains = [Chain.restore(saved, self.problem.model) for saved in run.chains]
        agreement = run.agreement or self.agreement
        return replace(
            self, chains=chains, agreement=agreement, summary=run.summary, traces=run.traces
        )

    def draw(self, n_draws: int, start: int = 0) -> None:
        """Keep so many more draws a chain, after sweep number ``start`` if that is yet to come."""
        cells = self.agreement.cells.transposed(self.problem.axes)
        begins = max(start, self.chains[0].n_sweeps)
        factored = self._numbers_to_keep(self.n_draws + n_draws)
        schedule = Schedule(begins, n_draws, self.thin, self.n_draws, factored=factored)
        drawn = self._run(schedule, cells)
        to_data_order(drawn.summary, drawn.traces, self.problem.axes)
        pool(drawn.summary, self.summary)
        self.summary, self._sizes = drawn.summary, {}
        self.summary["draws"].thin(factored)
        self.agreement = self.agreement.extended(drawn.by_chain, len(self.chains))
        self.traces = {
            name: np.concatenate([self.traces[name], own], axis=1) if self.traces else own
            for name, own in drawn.traces.items()
            # A run that was saved without a trace goes on without it.
            if not self.traces or name in self.traces
        }

    def settle(self, most: int, watched: list[str]) -> None:
        """Double the warm-up, to at most so many sweeps, until its second half shows no drift."""
        self.bar.set_description("warm-up")
        start = _FIRST_WARM_UP
        while 2 * start < most and not self.problem.plan.tunes:
            traces = self._run(Schedule(start, start, 1, is_warm_up=True)).traces
            start = self.chains[0].n_sweeps
            ratios = [np.median(r_hat(traces[name])) for name in watched]
            if np.max(ratios) <= MAX_R_HAT:
                return
        if self.chains[0].n_sweeps < most:
            self._run(Schedule(most - 1, 1, 1, is_warm_up=True))

    def draw_enough(self, target: int, watched: list[str]) -> None:
        """Draw until every watched trace, and the cells, reach an effective sample size."""
        self.bar.set_description("drawing")
        n_cells, n_chains = prod(self.problem.model.shape), len(self.chains)
        cap = min(max(_CELL_DRAW_BUDGET // n_cells, _LOWEST_CAP), MOST_DRAWS)
        # The Hamiltonian sampler repeats each draw.
        cap *= HAMILTONIAN_PERIOD if self.problem.plan.tunes else 1
        most = self.n_draws + ceil(cap * target / DEFAULT_ESS)
        least = max(ceil(LEAST_DRAWS / n_chains), shortened(_SHORTEST_STAGE, target))
        more = max(ceil(_MARGIN * target / n_chains), least)
        while more > 0:
            self.draw(more)
            size = self._least_ess(watched)
            self.bar.set_postfix_str(f"ESS {size:.0f} of {target}")
            growth = min(max(_MARGIN * target / size, _LEAST_GROWTH), _MOST_GROWTH)
            more = min(ceil(growth * self.n_draws), most) - self.n_draws if size < target else 0

    def redraw_while_failing(self, most: int, target: int, watched: list[str]) -> None:
        """Count draws that fail their checks as warm-up, of at most so many sweeps, and draw anew.

        A drift may be too slow to show in a short warm-up, and still end soon.
        """
        most = min(most, _CELL_WARM_UP_BUDGET // prod(self.problem.model.shape))
        while self.chains[0].n_sweeps <= most and self.checks(watched, target).failures():
            self.summary, self.traces = {}, {}
            self.agreement = first_agreement(self.problem.data)
            self.draw_enough(target, watched)

    def checks(self, watched: list[str], target: int) -> Checks:
        """Return the convergence checks of the draws so far."""
        sizes = {name: self.ess(name) for name in watched}
        return Checks(self.traces, self.agreement, sizes, target)

    def ess(self, name: str) -> Array:
        """Return the effective sample size of each entry of a trace."""
        if name not in self._sizes:
            self._sizes[name] = ess(self.traces[name])
        return self._sizes[name]

    def run(self, identity: dict[str, Any]) -> Run:
        """Return all that is kept of the chains."""
        chains = [chain.save(self.problem.model) for chain in self.chains]
        return Run(identity, chains, self.summary, self.traces, self.agreement)

    def _numbers_to_keep(self, end: int) -> range:
        """Space the factored draws evenly, with a stride that doubles as a run grows."""
        model, plan = self.problem.model, self.problem.plan
        if not (plan.keeps_draws or self.keeps_spare_draws):
            return range(0)
        # A run that was saved without factored draws has them from here on.
        first = self.summary["draws"].draws[0].number if "draws" in self.summary else self.n_draws
        most = most_kept_draws(plan, model.draw_size(self.problem.rank))
        return range(first, end, 2 ** ((end - 1 - first) // most).bit_length())

    def _run(self, schedule: Schedule, cells: Any = None) -> Drawn:
        model, plan = self.problem.model, self.problem.plan
        workers = chain_workers(
            self.n_jobs, len(self.chains), prod(model.shape), plan.stays_in_process
        )
        schedule = schedule._replace(keeps_draws=plan.keeps_draws)
        drawn = run_chains(model, self.chains, schedule, workers, self.bar, cells)
        self.chains = drawn.chains
        return drawn

    def _least_ess(self, watched: list[str]) -> float:
        # No further draws mend the error that comes of keeping only some.
        thinning = 1 / self.agreement.n_draws - 1 / (len(self.chains) * self.n_draws)
        square = max(np.mean(own**2) for own in self.agreement.errors().values()) - thinning
        sizes = [float(np.min(self.ess(name))) for name in watched]
        return min(*sizes, float(1 / square) if square > 0 else np.inf)


def sample(
    problem: Problem,
    arguments: dict[str, Any],
    n_warmup: int,
    watched: list[str],
    earlier: Run | None,
    rng: Generator,
) -> Stages:
    """Run new chains as an estimator's arguments ask, or continue an earlier run's."""
    with tqdm(unit="sweep", disable=not arguments["verbose"]) as bar:
        options = first_agreement(problem.data), int(arguments["thin"]), arguments["n_jobs"], bar
        if earlier is None:
            stages = Stages(problem, new_chains(problem, int(arguments["n_chains"]), rng), *options)
        else:
            stages = Stages(problem, [], *options).continuing(earlier)
        n_warmup, longest = (n_warmup, int(arguments["n_warmup"])) if earlier is None else (0, 0)
        if isinstance(arguments["n_draws"], str):
            target = int(arguments["target_ess"])
            stages.settle(n_warmup, watched)
            stages.draw_enough(target, watched)
            stages.redraw_while_failing(longest, target, watched)
        else:
            stages.draw(int(arguments["n_draws"]), n_warmup)
    return stages


def new_chains(problem: Problem, n_chains: int, rng: Generator) -> list[Chain]:
    """Start chains, each with a generator of its own."""
    rngs = rng.spawn(n_chains)
    return list(map(Chain, problem.model.starts(problem.rank, rngs), rngs))


def first_agreement(data: Storage) -> Agreement:
    """Choose the cells at which the chains are to be compared."""
    observed = data.observed_sample(_COMPARED_CELLS)[0]
    cells = observed.joined(data.missing_sample(_COMPARED_CELLS))
    return Agreement(cells, np.arange(len(cells)) >= len(observed), [])
