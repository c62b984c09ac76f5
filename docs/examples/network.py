"""The paper's analysis of a network of events (its section 5.3), scale-free and by least squares.

Give a CSV with the columns source, target, action, week and days, where a cell with no row is 0.
Without one, the events are simulated.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from sktucker import HOOITucker, ScaleFreeTucker, from_long, plot
from sktucker.metrics import kendall_tau_by_variable

AXES = ["source", "target", "action", "week"]


def simulate_events() -> pd.DataFrame:
    """Simulate 24 actors in three regions, who differ in activity and favour their neighbours."""
    rng = np.random.default_rng(0)
    names = np.array([f"{region} {i}" for region in ("north", "east", "west") for i in range(1, 9)])
    actions = np.array(
        ["consult", "appeal", "aid", "praise", "demand", "reject", "threat", "fight"]
    )
    angles = np.repeat([0, 2.1, 4.2], 8) + rng.normal(0, 0.3, 24)
    closeness, activity = np.cos(angles[:, None] - angles), rng.normal(0, 0.4, 24)
    latent = (activity[:, None] + activity)[..., None] + closeness[..., None] * np.linspace(
        0.4, 1, 8
    )
    latent = latent[..., None] + 0.2 * np.sin(np.arange(26) / 3) + rng.normal(size=(24, 24, 8, 26))
    days = np.clip(np.ceil(1.5 * (latent - np.linspace(1.4, 2.4, 8)[:, None])), 0, 7).astype(int)
    source, target, action, week = cells = np.nonzero(days)
    columns = names[source], names[target], actions[action], week + 1, days[cells]
    return pd.DataFrame(dict(zip([*AXES, "days"], columns, strict=True)))


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("csv", nargs="?", help="the events; simulated if left out")
parser.add_argument("--out", type=Path, default=Path(), help="the folder for the figures")
parser.add_argument("--thin", type=int, default=20, help="sweeps for each of 1,000 kept draws")
options = parser.parse_args()
origin = Path(options.csv).name if options.csv else "Simulated events"

events = pd.read_csv(options.csv) if options.csv else simulate_events()
X = from_long(events, AXES, "days", absent=0, network=("source", "target"))
# Rank 2 goes to the additive effects, and two more dimensions to the patterns beyond them.
scale_free = ScaleFreeTucker(4, variable_mode="action", thin=options.thin, n_jobs=2, random_state=0)
scale_free.fit(X)
least_squares = HOOITucker(4, random_state=0).fit(X)

maps, axes = plt.subplots(2, 3, figsize=(13, 8.5), layout="constrained")
maps.suptitle(f"{origin}: scale-free (top) and least squares (bottom)", parse_math=False)
for row, model in zip(axes, (scale_free, least_squares), strict=True):
    for ax, mode in zip(row, AXES[:3], strict=True):
        plot.plot_factors(model, mode, remove_additive=True, kind="map", ax=ax)

checks, axes = plt.subplots(2, 3, figsize=(13, 8), layout="constrained")
checks.suptitle(origin, parse_math=False)
plot.plot_fit(scale_free, least_squares, X, ax=axes[0, 0])
plot.plot_eigenvalues(scale_free, ax=axes[0, 1])
plot.plot_factors(scale_free, "week", components=[0, 1], kind="line", ax=axes[0, 2])
for ax, quantity in zip(axes[1], ["mean_square", "eigenvalues_0", "eigenvalues_2"], strict=True):
    plot.plot_trace(scale_free, quantity, ax=ax)

options.out.mkdir(parents=True, exist_ok=True)
maps.savefig(options.out / "network_maps.png", dpi=90)
checks.savefig(options.out / "network_checks.png", dpi=90)

taus = [
    kendall_tau_by_variable(X, model.mean_array_, variable_mode="action")
    for model in (scale_free, least_squares)
]
gains = taus[0] - taus[1]
print(f"{origin}: {dict(X.sizes)}, {float((X > 0).sum() / X.count()):.1%} of cells not zero")
print(f"Scale-free has the higher Kendall's tau for {np.sum(gains > 0)} of {len(gains)} actions")
for name, ess in scale_free.ess_.items():
    print(f"{name:<14} R-hat {np.max(scale_free.r_hat_[name]):.2f}  ESS {np.min(ess):.0f}")
print(f"Saved network_maps.png and network_checks.png in {options.out}")
