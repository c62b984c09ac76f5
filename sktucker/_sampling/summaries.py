"""Running summaries of the kept draws. Only the traces grow with their number."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sktucker._sampling.compiled import (
    summing_kernel,
)
from sktucker._sampling.latent import cut_points
from sktucker._sampling.state import State
from sktucker._sampling.sweeps import Model, RankModel
from sktucker._tensor.products import Array, blocks, matrix_pair, project

N_TRACED_CELLS = 8
_LARGEST_BATCH = 32
# A tile of the two running moments and of one draw fits in the fastest caches.
_TILE_CELLS = 2**10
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
            n_observed = ordering.n_observed()[variables]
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


class _Batch(NamedTuple):
    """Room for draws that wait to be summarised. A draw's mean is left @ right - offsets."""

    lefts: Array
    rights: Array
    offsets: Array
    cores: Array
    tau_squared: Array
    noise_variance: Array

    @classmethod
    def for_draws_like(cls, left: Array, right: Array, core: Array) -> "_Batch":
        """Make room for a few draws, in a fraction of the memory that a large array takes."""
        room = max(len(left) * right.shape[1] // 4, 2**20) // (left.size + right.size + core.size)
        size = min(max(room, 1), _LARGEST_BATCH)
        shapes = left.shape, right.shape, (len(left),), core.shape, (), ()
        return cls(*(np.zeros((size, *shape)) for shape in shapes))


class Recorder:
    """Summarises one chain. Draws wait as thin matrices, so a batch reads the moments once."""

    def __init__(self, model: Model, watchlist: Watchlist, n_draws: int, n_earlier: int) -> None:
        n_variables = len(model.ordering.cells) if isinstance(model, RankModel) else 0
        moments = np.zeros(model.shape), np.zeros(model.shape)
        cuts = np.zeros(len(watchlist.cut_levels))
        self.summary = Summary(0, *moments, np.zeros(n_variables), np.zeros(1), 0, cuts)
        self.traces: dict[str, Array] = {}
        self._watchlist, self._n_draws, self._n_seen = watchlist, n_draws, 0
        self._n_earlier = n_earlier
        self._batch: _Batch | None = None

    def record(self, model: Model, state: State) -> None:
        """Keep the current draw."""
        left, right = matrix_pair(state.core, state.factors)
        batch = self._batch = self._batch or _Batch.for_draws_like(left, right, state.core)
        slot = self._n_seen - self.summary.n_draws
        batch.lefts[slot], batch.rights[slot], batch.cores[slot] = left, right, state.core
        # The homoscedastic prior's tau^2 is the variance of one core entry.
        n_sharing = 1 if model.prior.heteroscedastic else state.core.size
        batch.tau_squared[slot] = state.tau_squared / n_sharing
        batch.noise_variance[slot] = state.noise_variance
        if isinstance(model, RankModel):
            levels = self._record_levels(model, state)
            batch.offsets[slot].reshape(len(levels), -1)[:] = levels[:, None]
        self._n_seen += 1
        if slot + 1 == len(batch.lefts) or self._n_seen == self._n_draws:
            self._flush(_Batch(*(part[: slot + 1] for part in batch)), isinstance(model, RankModel))
        if self._n_seen == self._n_draws:
            self._batch = None

    def _record_levels(self, model: RankModel, state: State) -> Array:
        """Return each variable's mean in this draw, and record it and the cuts about it."""
        summary, ordering = self.summary, model.ordering
        averages = [factor.mean(axis=0)[:, None] for factor in state.factors]
        by_slice = state.factors[0] @ project(state.core, averages, range(1, len(averages))).ravel()
        levels = by_slice.reshape(len(ordering.cells), -1).mean(axis=1)
        summary.levels += (levels - summary.levels) / (self._n_seen + 1)
        if (self._n_earlier + self._n_seen) % _CUT_EVERY == 0:
            assert state.latent is not None
            _, variables, cut_levels = self._watchlist
            latent = state.latent.reshape(len(levels), -1)
            cuts = cut_points(latent, *ordering[:3], variables, cut_levels) - levels[variables]
            summary.n_cuts += 1
            summary.cuts += (cuts - summary.cuts) / summary.n_cuts
        return levels

    def _flush(self, batch: _Batch, latent_scale: bool) -> None:
        lefts, rights, offsets, cores = batch[:4]
        summary, n_rows, before = self.summary, lefts.shape[1], self.summary.n_draws
        mean, spread = summary.mean.reshape(n_rows, -1), summary.spread.reshape(n_rows, -1)
        # Short calls hand control back to Python, where Ctrl-C is heard.
        for part in blocks(*mean.shape, cells=2**21):
            rows = part.start, part.stop
            _accumulate(lefts, rights, offsets, latent_scale, *rows, before, mean, spread)
        energies = [_eigenvalues(cores, mode) for mode in range(cores.ndim - 1)]
        summary.n_draws += len(cores)
        excess = (np.hstack(energies) - summary.energies).sum(axis=0)
        summary.energies = summary.energies + excess / summary.n_draws

        traces = {} if latent_scale else {"noise_variance": batch.noise_variance}
        traces["tau_squared"] = batch.tau_squared
        for mode, values in enumerate(energies):
            traces[f"eigenvalues_{mode}"] = values / values.sum(axis=1, keepdims=True)
        traces["mean_square"] = energies[0].sum(axis=1) / mean.size
        if latent_scale:
            traces["mean_square"] -= np.einsum("dr,dr->d", offsets, offsets) / n_rows
        at_row, at_column = np.divmod(self._watchlist.cells, mean.shape[1])
        cells = np.einsum("dck,dkc->dc", lefts[:, at_row], rights[:, :, at_column])
        traces["mean_cells"] = cells - offsets[:, at_row]
        for name, values in traces.items():
            if name not in self.traces:
                self.traces[name] = np.zeros((self._n_draws, *values.shape[1:]))
            self.traces[name][before : summary.n_draws] = values


def _eigenvalues(cores: Array, mode: int) -> Array:
    """Return each draw's eigenvalues in a mode, in falling order."""
    slices = np.moveaxis(cores, mode + 1, 1).reshape(len(cores), cores.shape[mode + 1], -1)
    return np.maximum(np.linalg.eigvalsh(slices @ slices.transpose(0, 2, 1))[:, ::-1], 0.0)


@summing_kernel
def _accumulate(
    lefts: Array,
    rights: Array,
    offsets: Array,
    use_offsets: bool,
    start: int,
    stop: int,
    count: int,
    mean: Array,
    spread: Array,
) -> None:
    """Fold each draw into a run of the moments' rows, by Welford's update."""
    n_columns = mean.shape[1]
    step = max(_TILE_CELLS // n_columns, 4)
    buffer = np.empty((step, n_columns))
    for first in range(start, stop, step):
        last = min(first + step, stop)
        tile = buffer[: last - first]
        values, means, spreads = tile.ravel(), mean[first:last].ravel(), spread[first:last].ravel()
        for draw in range(len(lefts)):
            np.dot(lefts[draw][first:last], rights[draw], tile)
            for row in range(last - first if use_offsets else 0):
                offset = offsets[draw, first + row]
                for column in range(n_columns):
                    tile[row, column] -= offset
            weight = 1 / (count + draw + 1)
            for cell in range(len(values)):
                gap = values[cell] - means[cell]
                means[cell] += weight * gap
                spreads[cell] += (1 - weight) * gap * gap
