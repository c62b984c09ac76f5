"""Pick a rank in a pipeline, classify patients by their factor scores, and fill hidden cells.

The data are TensorLy's copy of the COVID-19 serology array (Zohar and others, 2020; Tan and
others, 2021): 438 serum samples, 6 antigens and 11 receptors.

Usage: python docs/examples/serology.py [figure.png]
"""

import sys
import warnings
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from sklearn.decomposition import PCA
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer, KNNImputer
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, StratifiedKFold, cross_val_score
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler
from tensorly.datasets import load_covid19_serology

from sktucker import BayesianTucker, HOOITucker, ScaleFreeTucker, plot
from sktucker.model_selection import suggest_model

serology = load_covid19_serology()
status, antigens, receptors = map(np.array, serology.ticks)
X = xr.DataArray(
    serology.tensor, {"antigen": antigens, "receptor": receptors}, ["sample", "antigen", "receptor"]
)
rows = X.to_numpy().reshape(len(X), -1)


def classifier(reducer: Any) -> Pipeline:
    """Predict the five outcomes, from Negative to Deceased, from a reducer's scores."""
    return make_pipeline(reducer, StandardScaler(), LogisticRegression(max_iter=1000))


def judged(seed: int) -> dict[str, Any]:
    """Score by ROC AUC, each outcome against the rest, on three folds."""
    return {"scoring": "roc_auc_ovr", "cv": StratifiedKFold(3, shuffle=True, random_state=seed)}


ranks = [1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48]
search = GridSearchCV(classifier(HOOITucker()), {"hooitucker__rank": ranks}, **judged(0))
rank = search.fit(X, status).best_params_["hooitucker__rank"]
print(f"Best of {len(ranks)} ranks from 1 to 48, by the classifier's score: {rank}\n")

print("ROC AUC at that rank, on other folds of the same samples")
for reducer in (
    PCA(rank),
    HOOITucker(rank),
    BayesianTucker(rank, n_draws="auto", random_state=0),
    ScaleFreeTucker(rank, random_state=0),
):
    data = rows if isinstance(reducer, PCA) else X
    auc = cross_val_score(classifier(reducer), data, status, **judged(1)).mean()
    print(f"{type(reducer).__name__:<18}{auc:.3f}")

hidden = np.random.default_rng(0).random(X.shape) < 0.2
gappy, truth = X.where(~hidden), X.to_numpy()[hidden]
model = suggest_model(gappy, random_state=0).fit(gappy)
print(f"\nRMSE with a fifth of the cells hidden. Suggested: {model}")
warnings.filterwarnings("ignore", r"\[IterativeImputer\] Early stopping")
for method in KNNImputer(), IterativeImputer(), model:
    flat = gappy.to_numpy().reshape(rows.shape)
    filled = model.reconstruct() if method is model else method.fit_transform(flat)
    errors = filled.reshape(X.shape)[hidden] - truth
    print(f"{type(method).__name__:<18}{np.sqrt(np.mean(errors**2)):.3f}")
low, high = model.predictive_interval(0.9, cells=np.nonzero(hidden))
print(f"Its 90 % intervals cover {np.mean((low <= truth) & (truth <= high)):.1%} of them.")

figure, (left, middle, right) = plt.subplots(1, 3, figsize=(13, 4), layout="constrained")
means, sds = (search.cv_results_[f"{name}_test_score"] for name in ("mean", "std"))
left.errorbar(ranks, means, sds, marker="o", capsize=2)
left.set(title="rank search", xscale="log", xlabel="rank", ylabel="ROC AUC, with its sd over folds")
left.set_xticks(ranks, map(str, ranks))
left.minorticks_off()
plot.plot_factors(search.best_estimator_[0], "receptor", components=(1, 2), ax=middle)
some = slice(None, None, 100)
centres, reaches = (high + low)[some] / 2, (high - low)[some] / 2
right.errorbar(truth[some], centres, reaches, fmt="o", markersize=3, elinewidth=0.6)
right.axline((0, 0), slope=1, color="grey", linewidth=0.8)
right.set(title="every 100th hidden cell", xlabel="value", ylabel="prediction and 90 % interval")
path = sys.argv[1] if len(sys.argv) > 1 else "serology.png"
figure.savefig(path, dpi=100)
print(f"\nSaved {path}")
