"""One chain's summary of its kept draws. Only the traces grow with their number."""

from collections import defaultdict

import numpy as np

from sktucker._sampling.runner.factored_draws import FactoredDraws
from sktucker._sampling.runner.model import Draw, MeanRecorder
from sktucker._sampling.runner.moments import Moments, Summary
from sktucker._tensor.products import Array

# Draws wait to be summarised together, until they are so many or hold so many numbers.
_LARGEST_BATCH, _BATCH_ENTRIES = 32, 2**20


class Recorder:
    """Keeps the traces and moments of whatever a model reports, and the core's eigenvalues."""

    def __init__(self, mean: MeanRecorder, covariates: dict[str, Array]) -> None:
        self.n_draws, self.kept = 0, FactoredDraws(covariates, [])
        self._mean = mean
        self._waiting: list[Draw] = []
        self._summary: dict[str, Moments] = {}
        self._traces: dict[str, list[Array]] = defaultdict(list)

    def record(self, draw: Draw) -> None:
        """Keep a draw. Its mean may change afterwards, but nothing else."""
        self._mean.add(draw.mean)
        self._waiting.append(draw._replace(mean=None))
        self.n_draws += 1
        entries = draw.core.size + sum(array.size for array in draw.averaged.values())
        if len(self._waiting) >= min(_LARGEST_BATCH, _BATCH_ENTRIES / entries):
            self._flush()

    def finish(self) -> tuple[Summary, dict[str, Array]]:
        """Return the moments and the traces.

        The moments of "energies" are of the eigenvalues, not normalised: all modes', end to end.
        """
        if self._waiting:
            self._flush()
        summary, traces = self._mean.finish()
        own = {name: np.concatenate(parts) for name, parts in self._traces.items()}
        return self._summary | summary | {"draws": self.kept}, own | traces

    def _flush(self) -> None:
        draws, self._waiting = self._waiting, []
        for name in draws[0].traced:
            self._traces[name].append(np.array([draw.traced[name] for draw in draws]))
        cores = np.array([draw.core for draw in draws])
        energies = [_eigenvalues(cores, mode) for mode in range(cores.ndim - 1)]
        for mode, values in enumerate(energies):
            self._traces[f"eigenvalues_{mode}"].append(values / values.sum(axis=1, keepdims=True))
        self._average("energies", np.hstack(energies))
        for name in dict.fromkeys(name for draw in draws for name in draw.averaged):
            self._average(name, np.array([d.averaged[name] for d in draws if name in d.averaged]))

    def _average(self, name: str, draws: Array) -> None:
        if name not in self._summary:
            self._summary[name] = Moments.empty(draws.shape[1:])
        self._summary[name].add(draws)


def _eigenvalues(cores: Array, mode: int) -> Array:
    """Return each draw's eigenvalues in a mode, in falling order."""
    slices = np.moveaxis(cores, mode + 1, 1).reshape(len(cores), cores.shape[mode + 1], -1)
    return np.maximum(np.linalg.eigvalsh(slices @ slices.transpose(0, 2, 1))[:, ::-1], 0.0)
