"""
Can I classify samples when most of their cells are missing?
============================================================

The data are the COVID-19 serology array of Zohar and others (2020): 438 serum samples, 6 antigens
and 11 receptors. Here each sample loses a random share of its cells, 60 % on average. A search
picks the rank whose scores best predict the patient's outcome, and does the same for PCA after each
of scikit-learn's imputers.

The picture's left panel is the search. The printed figures come from other folds, so they differ a
little. The middle panel maps the samples. Score 0 follows a sample's overall level of antibodies,
with the severe cases at one end and the negative ones at the other. The right panel maps the
receptors. It skips their first two components, which are the overall level and IgG1 alone.

The picture is saved as serology.png, or under the name given on the command line.
"""

import sys
import warnings
from tempfile import TemporaryDirectory
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.decomposition import PCA
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer, KNNImputer, SimpleImputer
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, StratifiedKFold, cross_val_score
from sklearn.pipeline import Pipeline, make_pipeline

from sktucker import BayesianTucker, plot
from sktucker.datasets import load_serology

complete, outcome = load_serology()
rng = np.random.default_rng(0)
X = complete.where(rng.random(complete.shape) > rng.uniform(0.3, 0.9, (len(complete), 1, 1)))
ranks = [1, 2, 4, 8, 16, 32]
warnings.filterwarnings("ignore", r"\[IterativeImputer\] Early stopping")


def judged(seed: int) -> dict[str, Any]:
    """Score by ROC AUC, each of the five outcomes against the rest, on three folds."""
    return {"scoring": "roc_auc_ovr", "cv": StratifiedKFold(3, shuffle=True, random_state=seed)}


def as_rows(array: Any) -> np.ndarray:
    return array.to_numpy().reshape(len(array), -1)


def search(steps: list[Any], parameter: str, data: Any) -> GridSearchCV:
    """Pick the number of scores that classifies best."""
    with TemporaryDirectory() as folder:
        # An imputer's result is the same at every rank, so it is cached.
        cache = folder if len(steps) > 1 else None
        pipeline = make_pipeline(*steps, LogisticRegression(max_iter=1000), memory=cache)
        result = GridSearchCV(pipeline, {parameter: ranks}, **judged(0)).fit(data, outcome)
    report(result.best_estimator_.set_params(memory=None), result.best_params_[parameter], data)
    return result


def report(pipeline: Pipeline, rank: int, data: Any) -> None:
    """Judge a pipeline on other folds than those that chose it."""
    auc = cross_val_score(pipeline, data, outcome, **judged(1)).mean()
    print(f"  {name_of(pipeline):<24}rank {rank:<4}{auc:.3f}")


def name_of(pipeline: Pipeline) -> str:
    return ", ".join(type(step).__name__ for step in pipeline[:-1])


print("ROC AUC of a classifier on the scores, with most cells missing")
tucker = BayesianTucker(whiten=False, n_draws="auto", target_ess=25, random_state=0)
searches = [search([tucker], "bayesiantucker__rank", X)]
for imputer in SimpleImputer(), KNNImputer(), IterativeImputer():
    searches.append(search([imputer, PCA()], "pca__n_components", as_rows(X)))

print("With none missing, the two methods are about level")
ours, rank = searches[0].best_estimator_, searches[0].best_params_["bayesiantucker__rank"]
report(ours, rank, complete)
report(make_pipeline(PCA(rank), ours[-1]), rank, as_rows(complete))

model, hidden = ours[0], np.isnan(X.to_numpy())
low, high = model.predictive_interval(0.9, cells=np.nonzero(hidden))
truth = complete.to_numpy()[hidden]
print(
    f"\n90 % intervals cover {np.mean((low <= truth) & (truth <= high)):.1%} of the hidden cells."
)

figure, (left, middle, right) = plt.subplots(1, 3, figsize=(15, 4.6), layout="constrained")
for own in searches:
    left.plot(ranks, own.cv_results_["mean_test_score"], marker="o", label=name_of(own.estimator))
left.set(title="rank search", xscale="log", xlabel="rank", ylabel="ROC AUC")
left.set_xticks(ranks, map(str, ranks))
left.minorticks_off()
left.legend(fontsize="small")
in_order = pd.Categorical(outcome, ["Negative", "Mild", "Moderate", "Severe", "Deceased"])
plot.plot_scores(model, X, in_order, ax=middle)
plot.plot_factors(model, "receptor", components=(2, 3), ax=right)
path = sys.argv[1] if len(sys.argv) > 1 else "serology.png"
figure.savefig(path, dpi=90)
print(f"Saved {path}")
