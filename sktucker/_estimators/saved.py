"""What a pickle holds.

Saved state is made of NumPy arrays and built-in types alone, so that no private class is named.
The field names of a `Posterior`, a `Run` and a `Plan` are its keys, and so part of the format.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from sktucker._data.labels import Labels
from sktucker._data.layout import Layout
from sktucker._data.levels import Levels
from sktucker._estimators.likelihoods.normal import NormalLikelihood
from sktucker._estimators.migrations import MIGRATIONS
from sktucker._estimators.run import Run
from sktucker._plan import Plan
from sktucker._sampling.runner.agreement import Agreement
from sktucker._sampling.runner.moments import Moments
from sktucker._scoring.terms import FittedTerm, FittedTerms
from sktucker._tensor.empty_slices import EmptySlices

if TYPE_CHECKING:
    from sktucker._estimators.posterior import Posterior

State = dict[str, Any]

# Raise this when saved state changes, and add a step to MIGRATIONS.
FORMAT_VERSION = 3
# Public attributes that are built from the run when they are first read.
_COPIES = "mean_array_", "mean_array_std_", "trace_", "factors_std_", "ess_", "r_hat_"
BUILT_WHEN_READ = *_COPIES, "components_"


def without_copies(attributes: State) -> State:
    """Return an estimator's attributes, less those that it can build again."""
    return {name: value for name, value in attributes.items() if name not in _COPIES}


def save_state(attributes: State) -> State:
    """Return an estimator's attributes as they are pickled."""
    state = {**without_copies(attributes), "_format_version": FORMAT_VERSION}
    return state | {name: save(state[name]) for name, (save, _) in _CODECS.items() if name in state}


def open_state(state: State, owner: str) -> State:
    """Undo `save_state`, for a pickle of this format or an earlier one."""
    state = dict(state)
    version = state.pop("_format_version")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"This {owner} was saved in format {version}, but this sktucker reads formats up to "
            f"{FORMAT_VERSION}. Upgrade sktucker to open it."
        )
    for earlier in range(version, FORMAT_VERSION):
        MIGRATIONS[earlier](state)
    return state | {name: read(state[name]) for name, (_, read) in _CODECS.items() if name in state}


def _save_layout(layout: Layout) -> State:
    labels, columns = layout.input_labels, layout.columns
    return {
        "input_shape": layout.input_shape,
        "shape": layout.shape,
        "labels": {"keys": labels.keys, "indexes": labels.indexes, "others": labels.others},
        "columns": columns and {position: own.packed for position, own in columns.items()},
        "levels": layout.levels and layout.levels.packed,
        "categories": {name: own.packed for name, own in layout.categories.items()},
    }


def _open_layout(saved: State) -> Layout:
    labels, columns = saved["labels"], saved["columns"]
    return Layout(
        saved["input_shape"],
        saved["shape"],
        Labels(labels["keys"], labels["indexes"], labels["others"]),
        columns and {position: Levels(packed, True) for position, packed in columns.items()},
        saved["levels"] and Levels(saved["levels"], True),
        {name: Levels(packed, False) for name, packed in saved["categories"].items()},
    )


def _save_posterior(posterior: "Posterior") -> State:
    run, likelihood = posterior.run, posterior.likelihood
    return vars(posterior) | {
        "likelihood": (likelihood.name, likelihood.save()),
        "terms": _save_terms(posterior.terms),
        "plan": posterior.plan._asdict(),
        "run": vars(run)
        | {
            "summary": {name: own.save() for name, own in run.summary.items()},
            "agreement": run.agreement and run.agreement.save(),
        },
    }


def _open_posterior(saved: State) -> "Posterior":
    # These load the compiler, which a HOOITucker does without.
    from sktucker._estimators.likelihoods.ordinal import OrdinalLikelihood
    from sktucker._estimators.posterior import Posterior
    from sktucker._sampling.runner.factored_draws import FactoredDraws

    likelihoods = {own.name: own.restore for own in (NormalLikelihood, OrdinalLikelihood)}
    run, (name, likelihood) = saved["run"], saved["likelihood"]
    summary = {
        name: FactoredDraws.restore(own) if isinstance(own, dict) else Moments(*own)
        for name, own in run["summary"].items()
    }
    agreement = run["agreement"] and Agreement.restore(run["agreement"])
    opened: State = {
        "likelihood": likelihoods[name](likelihood),
        "terms": _open_terms(saved["terms"]),
        "plan": Plan(**saved["plan"]),
        "run": Run(**run | {"summary": summary, "agreement": agreement}),
    }
    return Posterior(**saved | opened)


def _save_terms(terms: FittedTerms) -> State:
    additive_terms = {
        name: (p.modes, p.mean, p.sd, p.covariate, p.variance)
        for name, p in terms.additive_terms.items()
    }
    return {
        "shape": terms.shape,
        "pieces": additive_terms,
        "covariates": (terms.covariates, terms.averages),
        "log_scales": terms.log_scales,
        "serial": (terms.serial_mode, terms.correlation, terms.gaps, terms.step),
        "constant": terms.constant,
        "empty_slices": terms.empty_slices.by_mode,
    }


def _open_terms(saved: State) -> FittedTerms:
    additive_terms = {name: FittedTerm(*own) for name, own in saved["pieces"].items()}
    covariates, averages = saved["covariates"]
    mode, correlation, gaps, step = saved["serial"]
    noise = saved["log_scales"], mode, correlation, gaps, step
    aside = saved["constant"], EmptySlices(saved["shape"], saved["empty_slices"])
    return FittedTerms(saved["shape"], additive_terms, covariates, averages, *noise, *aside)


# The attributes that hold a private class: how each is saved, and how it is opened.
_CODECS: dict[str, tuple[Callable[[Any], Any], Callable[[Any], Any]]] = {
    "_layout": (_save_layout, _open_layout),
    "_posterior": (_save_posterior, _open_posterior),
    "_terms": (_save_terms, _open_terms),
}
