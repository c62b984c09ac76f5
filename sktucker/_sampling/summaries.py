"""Running summaries of the kept draws. Only the traces grow with their number."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sktucker._sampling.compiled import summing_kernel
from sktucker._sampling.latent import cut_points
from sktucker._sampling.state import State
from sktucker._sampling.sweeps import Model, RankModel
from sktucker._tensor.products import Array, blocks, matrix_pair, project

N_TRACED_CELLS = 8
_LARGEST_BATCH = 32
# A tile of the two running moments and of one draw fits in the fastest caches.
_TILE_CELLS = 2**12
# Cut-points move slowly and cost a pass over the data, so only one draw in this many gives them.
_CUT_EVERY = 5


class Watchlist(NamedTuple):
    """The flat indices of the cells to trace, and the levels whose upper cut-point to average."""

    cells: Array
    cut_variables: Array
    cut_levels: Array

    @classmethod
    def of(cls, model: Model) -> "Watchlist":
        """Pick a few scattered cells that the data speak of, and no cut-points."""
        # Multiples of the golden ratio spread evenly, and never fall in step with a mode.
        spots = (np.arange(1, N_TRACED_CELLS + 1) * (1 + 5**0.5) / 2) % 1
        if isinstance(model, RankModel):
            ordering = model.ordering
            varying = np.flatnonzero(np.diff(ordering.offsets) > 2)
            variables = varying[np.linspace(0, len(varying) - 1, len(spots)).round().astype(int)]
            n_observed = ordering.edges[ordering.offsets[variables + 1] - 1]
            within = ordering.cells[variables, (spots * n_observed).astype(int)]
            cells = variables * ordering.cells.shape[1] + within
        else:
            # The k-th observed cell lies past as many missing ones as have at most k before them.
            ranks = (spots * (model.data.size - len(model.missing))).astype(int)
            observed_before = model.missing - np.arange(len(model.missing))
            cells = ranks + np.searchsorted(observed_before, ranks, side="right")
        return cls(np.unique(cells), np.empty(0, np.int64), np.empty(0, np.int64))


@dataclass
class Summary:
    """What is kept of some draws.

    Under the rank likelihood, ``mean`` and ``cuts`` are relative to each variable's own mean in
    the draw, whose average is ``levels``.
    """

    n_draws: int
    mean: Array
    # Sums of squared deviations from the mean.
    spread: Array
    levels: Array
    # The mean of each draw's eigenvalues, not normalised: all modes', end to end.
    energies: Array
    n_cuts: int
    cuts: Array

    def absorb(self, other: "Summary") -> None:
        """Pool another summary into this one, in place."""
        weight = other.n_draws / (self.n_draws + other.n_draws)
        mean, spread = self.mean.reshape(-1), self.spread.reshape(-1)
        other_mean, other_spread = other.mean.reshape(-1), other.spread.reshape(-1)
        for part in blocks(mean.size, 1):
            gap = other_mean[part] - mean[part]
            mean[part] += weight * gap
            spread[part] += other_spread[part] + self.n_draws * weight * gap**2
        self.levels = self.levels + weight * (other.levels - self.levels)
        self.energies = self.energies + weight * (other.energies - self.energies)
        cut_weight = other.n_cuts / max(self.n_cuts + other.n_cuts, 1)
        self.cuts = self.cuts + cut_weight * (other.cuts - self.cuts)
        self.n_draws += other.n_draws
        self.n_cuts += other.n_cuts


class Recorder:
    """Summarises one chain. Draws wait as thin matrices, so a batch reads the moments once."""

    def __init__(self, model: Model, watchlist: Watchlist, n_draws: int) -> None:
        n_variables = len(model.ordering.cells) if isinstance(model, RankModel) else 0
        moments = np.zeros(model.shape), np.zeros(model.shape)
        cuts = np.zeros(len(watchlist.cut_levels))
        self.summary = Summary(0, *moments, np.zeros(n_variables), np.zeros(1), 0, cuts)
        self.traces: dict[str, Array] = {}
        self._watchlist, self._n_draws = watchlist, n_draws
        self._batch: list[tuple[Array, Array, Array, float, float]] = []

    def record(self, model: Model, state: State) -> None:
        """Keep the current draw."""
        left, right = matrix_pair(state.core, state.factors)
        index = self.summary.n_draws + len(self._batch)
        if isinstance(model, RankModel):
            left, right = self._align(model, state, left, right, index)
        # The homoscedastic prior's tau^2 is the variance of one core entry.
        tau_squared = state.tau_squared / (1 if model.prior.heteroscedastic else state.core.size)
        self._batch.append((left, right, state.core, tau_squared, state.noise_variance))
        held = len(self._batch) * (left.size + right.size + state.core.size)
        full = len(self._batch) == _LARGEST_BATCH or held > max(self.summary.mean.size / 4, 2**16)
        if full or index + 1 == self._n_draws:
            self._flush(isinstance(model, RankModel))

    def _align(
        self, model: RankModel, state: State, left: Array, right: Array, index: int
    ) -> tuple[Array, Array]:
        """Take out each variable's mean, as one more component, and record it and the cuts."""
        summary, ordering = self.summary, model.ordering
        averages = [factor.mean(axis=0)[:, None] for factor in state.factors]
        by_slice = state.factors[0] @ project(state.core, averages, range(1, len(averages))).ravel()
        levels = by_slice.reshape(len(ordering.cells), -1).mean(axis=1)
        summary.levels += (levels - summary.levels) / (index + 1)
        if index % _CUT_EVERY == 0:
            assert state.latent is not None
            _, variables, cut_levels = self._watchlist
            cuts = cut_points(
                state.latent.reshape(len(levels), -1), *ordering, variables, cut_levels
            )
            summary.n_cuts += 1
            summary.cuts += (cuts - levels[variables] - summary.cuts) / summary.n_cuts
        offsets = np.repeat(levels, len(left) // len(levels))
        return np.column_stack([left, offsets]), np.vstack([right, np.full(right.shape[1], -1.0)])

    def _flush(self, latent_scale: bool) -> None:
        lefts, rights, cores, tau_squared, noise_variance = map(
            np.array, zip(*self._batch, strict=True)
        )
        self._batch = []
        summary, n_rows = self.summary, lefts.shape[1]
        mean, spread = summary.mean.reshape(n_rows, -1), summary.spread.reshape(n_rows, -1)
        # Short calls hand control back to Python, where Ctrl-C is heard.
        for part in blocks(*mean.shape, cells=2**21):
            _accumulate(lefts, rights, part.start, part.stop, summary.n_draws, mean, spread)
        rows, columns = np.divmod(self._watchlist.cells, mean.shape[1])
        squares = (cores**2).reshape(len(cores), -1).sum(axis=1)
        traces = {"noise_variance": noise_variance, "tau_squared": tau_squared}
        energies = [_eigenvalues(cores, mode) for mode in range(cores.ndim - 1)]
        for mode, values in enumerate(energies):
            traces[f"eigenvalues_{mode}"] = values / values.sum(axis=1, keepdims=True)
        traces["mean_square"] = squares / mean.size
        traces["mean_cells"] = np.einsum("dck,dkc->dc", lefts[:, rows], rights[:, :, columns])
        if latent_scale:
            del traces["noise_variance"]
            traces["mean_square"] -= (lefts[:, :, -1] ** 2).mean(axis=1)
        for name, values in traces.items():
            if name not in self.traces:
                self.traces[name] = np.empty((self._n_draws, *values.shape[1:]))
            self.traces[name][summary.n_draws : summary.n_draws + len(values)] = values
        summary.n_draws += len(cores)
        excess = (np.hstack(energies) - summary.energies).sum(axis=0)
        summary.energies = summary.energies + excess / summary.n_draws


def _eigenvalues(cores: Array, mode: int) -> Array:
    """Return each draw's eigenvalues in a mode, in falling order."""
    slices = np.moveaxis(cores, mode + 1, 1).reshape(len(cores), cores.shape[mode + 1], -1)
    return np.maximum(np.linalg.eigvalsh(slices @ slices.transpose(0, 2, 1))[:, ::-1], 0.0)


@summing_kernel
def _accumulate(
    lefts: Array, rights: Array, start: int, stop: int, count: int, mean: Array, spread: Array
) -> None:
    """Fold each draw, left @ right, into a run of the moments' rows by Welford's update."""
    n_columns = mean.shape[1]
    step = max(_TILE_CELLS // n_columns, 4)
    buffer = np.empty((step, n_columns))
    for first in range(start, stop, step):
        last = min(first + step, stop)
        tile = buffer[: last - first]
        values, means, spreads = tile.ravel(), mean[first:last].ravel(), spread[first:last].ravel()
        for draw in range(len(lefts)):
            np.dot(lefts[draw][first:last], rights[draw], tile)
            weight = 1 / (count + draw + 1)
            for cell in range(len(values)):
                gap = values[cell] - means[cell]
                means[cell] += weight * gap
                spreads[cell] += (1 - weight) * gap * gap
