"""Score `suggest_model(X).fit(X)` on hidden cells, for each array in a folder.

An array is a file NAME.npz that holds X, with NaN for missing cells. It may also hold `dims` and
`labels_0`, `labels_1` and so on, and `units_mode` if the slices of one mode are in different
units. Losses are then geometric means over those slices. A fifth of the cells is hidden at random,
except in the three arrays of PUBLISHED, which follow the protocols of their published figures.

--by-hand names a JSON file of models to compare with, such as
{"hangzhou": [["ScaleFreeTucker", {"rank": [30, 12, 30], "variable_mode": null}]]}.
"""

import argparse
import json
import warnings
from collections.abc import Iterator
from pathlib import Path
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from report import Rows, print_table
from scipy.stats import gmean

import sktucker
from sktucker.model_selection import suggest_model

QUANTILES = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
# The best figures in xinychen/transdim's notebooks, of GRIN (Cini, Marisca and Alippi, 2022), and
# in susanathey/MCPanel.
PUBLISHED = {
    "hangzhou rm30": "RMSE 24.95",
    "hangzhou rm40": "RMSE 30.03",
    "hangzhou rm70": "RMSE 28.25",
    "hangzhou rm90": "RMSE 34.44",
    "hangzhou bm30": "RMSE 28.64",
    "hangzhou nm40": "RMSE 40.49",
    "hangzhou nm70": "RMSE 41.83",
    "aqi36": "MAE 10.51 in sample, 12.08 out",
    "prop99": "RMSE 11.83",
}
_PLACEBO_RUNS, _PLACEBO_STATES, _PLACEBO_YEARS = 10, 8, 16


class Task(NamedTuple):
    """An array, and for each run the cells to hide and those of them to score."""

    name: str
    X: xr.DataArray
    masks: list[tuple[np.ndarray, np.ndarray]]
    units_mode: int | None = None


def tasks_in(path: Path, seed: int) -> Iterator[Task]:
    file, rng = dict(np.load(path)), np.random.default_rng(seed)
    dims = [str(dim) for dim in file.get("dims", [])] or None
    labels = {dim: file[f"labels_{k}"] for k, dim in enumerate(dims or [])}
    X = xr.DataArray(file["X"].astype(float), labels, dims)
    if path.stem == "hangzhou":
        for name in (name for name in PUBLISHED if name.startswith("hangzhou")):
            yield Task(name, X.where(X > 0), [(file[f"mask_{name.split()[1]}"],) * 2])
    elif path.stem == "aqi36":
        yield Task(path.stem, X, [(file["mask"], file["mask_test"])])
    elif path.stem == "prop99":
        controls = X[~file["mask"].any(axis=1)]
        states = (rng.permutation(len(controls)) < _PLACEBO_STATES for _ in range(_PLACEBO_RUNS))
        late = np.arange(X.shape[1]) >= _PLACEBO_YEARS
        yield Task(path.stem, controls, [(np.outer(own, late),) * 2 for own in states])
    else:
        hidden = X.notnull() & (rng.random(X.shape) < 0.2)
        for dim in X.dims:
            hidden &= (X.notnull() & ~hidden).any([other for other in X.dims if other != dim])
        units_mode = int(file["units_mode"]) if "units_mode" in file else None
        yield Task(path.stem, X, [(hidden.to_numpy(),) * 2], units_mode)


def scores(model: Any, task: Task, scored: np.ndarray) -> dict[str, float]:
    cells = np.nonzero(scored & task.X.notnull().to_numpy())
    truth = task.X.to_numpy()[cells]
    variables = np.zeros(len(truth)) if task.units_mode is None else cells[task.units_mode]

    def average(losses: np.ndarray) -> float:
        return float(gmean([losses[variables == own].mean() for own in np.unique(variables)]))

    (low, high), inner = (model.predictive_interval(own, cells=cells) for own in (0.9, 0.5))
    mean, median = (model.reconstruct(statistic=own, cells=cells) for own in ("mean", "median"))
    errors = truth[:, np.newaxis] - np.column_stack([low, inner[0], median, inner[1], high])
    covered = (low <= truth) & (truth <= high)
    return {
        "pinball": average(np.maximum(QUANTILES * errors, (QUANTILES - 1) * errors).mean(axis=1)),
        "RMSE": average((truth - mean) ** 2) ** 0.5,
        "MAE": average(np.abs(truth - median)),
        "cover": covered.mean(),
        "top tenth": covered[truth >= np.quantile(truth, 0.9)].mean(),
    }


def measured(task: Task, seed: int, by_hand: Any = None) -> tuple[dict[str, float], Any]:
    """Return figures averaged over the task's runs, and the last model."""
    figures = []
    for hidden, scored in task.masks:
        training = task.X.where(~hidden) if task.X.coords else task.X.where(~hidden).to_numpy()
        began = perf_counter()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            if by_hand is None:
                model = suggest_model(training, random_state=seed)
            else:
                model = getattr(sktucker, by_hand[0])(**by_hand[1], random_state=seed)
            choosing = perf_counter() - began
            model.fit(training)
        costs = {"choosing": choosing, "seconds": perf_counter() - began, "warns": bool(caught)}
        figures.append(scores(model, task, scored) | costs)
    return {name: float(np.mean([own[name] for own in figures])) for name in figures[0]}, model


def rows(options: argparse.Namespace) -> Rows:
    by_hand = json.loads(options.by_hand.read_text()) if options.by_hand else {}
    for path in sorted(options.folder.glob("*.npz")):
        for seed in options.seeds:
            for task in tasks_in(path, seed):
                if options.only and not {task.name, path.stem} & set(options.only):
                    continue
                figures, model = measured(task, seed)
                rivals = [measured(task, seed, own)[0] for own in by_hand.get(path.stem, [])]
                best = min((own["pinball"] for own in rivals), default=None)
                ratio = "" if best is None else figures["pinball"] / best
                texts = (f"{figure:.4g}" for figure in figures.values())
                chosen = " ".join(repr(model).split())
                yield [task.name, seed, *texts, ratio, PUBLISHED.get(task.name, ""), chosen]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", nargs="+", help='such as aqi36 or "hangzhou rm40"')
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--by-hand", type=Path)
    header = ["array", "seed", "pinball", "RMSE", "MAE", "cover of 90 %", "of the top tenth"]
    header += ["seconds to choose", "in all", "warns", "pinball / best by hand", "published"]
    print_table("Hidden cells", [*header, "model"], rows(parser.parse_args()))
