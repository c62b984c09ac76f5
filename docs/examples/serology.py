"""Pick a rank, fit all three estimators, and classify patients from their factor scores.

The data are TensorLy's copy of the COVID-19 serology array (Zohar and others, 2020; Tan and
others, 2021): 438 serum samples, 6 antigens and 11 receptors.

Usage: python docs/examples/serology.py [figure.png]
"""

import sys
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from sklearn.decomposition import PCA
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, KFold, StratifiedKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from tensorly.datasets import load_covid19_serology

from sktucker import BayesianTucker, HOOITucker, ScaleFreeTucker, plot
from sktucker.model_selection import rank_grid

serology = load_covid19_serology()
status, antigens, receptors = map(np.array, serology.ticks)
X = xr.DataArray(
    serology.tensor, {"antigen": antigens, "receptor": receptors}, ["sample", "antigen", "receptor"]
)
rows, negative = X.to_numpy().reshape(len(X), -1), status == "Negative"

# The array is not of low rank, so its likelihood keeps rising: the grid's limit is the budget.
grid = {"rank": rank_grid(X.shape, (4, 2, 4))}
search = GridSearchCV(HOOITucker(), grid, cv=KFold(3, shuffle=True, random_state=0)).fit(X)
rank = search.best_params_["rank"]
print(f"Best of {len(grid['rank'])} ranks by held-out log likelihood: {rank}\n")


def auc(data: Any, *steps: Any) -> float:
    """Cross-validate a classifier of Negative against the rest, on the steps' output."""
    pipeline = make_pipeline(*steps, LogisticRegression(max_iter=1000))
    folds = StratifiedKFold(3, shuffle=True, random_state=0)
    return cross_val_score(pipeline, data, negative, cv=folds, scoring="roc_auc").mean()


print(f"{'ROC AUC':<16}{'raw':>7}{'scaled':>8}")
pca = PCA(rank[0])
print(f"{'PCA':<16}{auc(rows, pca):>7.3f}{auc(rows, StandardScaler(), pca):>8.3f}")
for estimator in (HOOITucker, BayesianTucker, ScaleFreeTucker):
    raw = auc(X, estimator(rank, random_state=0))
    scaled = auc(rows, StandardScaler(), estimator(rank, sample_shape=X.shape[1:], random_state=0))
    print(f"{estimator.__name__:<16}{raw:>7.3f}{scaled:>8.3f}")

model = BayesianTucker(rank, random_state=0)
scores = model.fit_transform(X)
figure, (left, middle, right) = plt.subplots(1, 3, figsize=(12, 4), layout="constrained")
for name in ("Negative", "Mild", "Moderate", "Severe", "Deceased"):
    left.scatter(*scores[status == name, :2].T, s=10, label=name)
left.set(title="samples", xlabel="score 0", ylabel="score 1")
left.legend(fontsize="small")
plot.plot_factors(model, "receptor", ax=middle)
plot.plot_eigenvalues(model, ax=right)
path = sys.argv[1] if len(sys.argv) > 1 else "serology.png"
figure.savefig(path, dpi=100)
print(f"\nSaved {path}")
