"""How each earlier format of saved state becomes the next. A step changes a dict in place."""

import re
from contextlib import suppress
from typing import Any

import numpy as np

from sktucker._data.labels import Labels
from sktucker._data.packed_indexes import Packed, pack_index
from sktucker._data.times import time_steps

State = dict[str, Any]


def _from_format_1(state: State) -> None:
    if "_input_labels" in state:
        _layout_from_format_1(state)
    if "_run" in state:
        _run_from_format_1(state)
    _terms_from_format_1(state)
    state["rotation"] = None


def _terms_from_format_1(state: State) -> None:
    """Turn every term off."""
    arguments: State = {"effects": None}
    fitted: State = {"intercept_": 0.0, "effects_": {}, "_term_keys": ({}, {})}
    if "n_draws" in state:
        arguments |= {"serial_mode": None, "coef_mode": None}
        fitted |= {"coef_": {}, "coef_std_": {}, "serial_correlation_": 0.0}
        fitted["_bridged"] = np.empty(0, np.int64)
        if "variable_mode" not in state:
            arguments["noise_modes"], fitted["noise_scales_"] = None, {}
    state |= arguments
    if "_layout" in state:
        state |= fitted
        state["_terms"] = {
            "shape": state["_layout"]["shape"],
            "pieces": {},
            "covariates": ({}, {}),
            "log_scales": {},
            "serial": (None, 0.0, np.empty(0), None),
            "constant": np.empty(0, np.int64),
        }


def _run_from_format_1(state: State) -> None:
    """Gather what format 1 split between the run and the public attributes."""
    run, mean, sd = state["_run"], state.pop("mean_array_"), state.pop("mean_array_std_")
    old, count = run["summary"], run["summary"]["n_draws"]
    kept = {"energies": (count, old["energies"])}
    if scale_free := "_margins" in state:
        kept |= {"levels": (count, old["levels"]), "cuts": (old["n_cuts"], old["cuts"])}
        along = [-1 if axis == state["_variable_mode"] else 1 for axis in range(mean.ndim)]
        mean = mean - old["levels"].reshape(along)
    summary = {name: (n, values, np.zeros_like(values)) for name, (n, values) in kept.items()}
    state["_run"] = {
        "identity": run["identity"] | {"fills_in": True},
        "chains": [
            own | {"state": _chain_from_format_1(own["state"], scale_free)} for own in run["chains"]
        ],
        "summary": summary | {"mean": (count, mean, count * sd**2)},
        "traces": state.pop("trace_"),
        "agreement": None,
    }


def _chain_from_format_1(old: State, scale_free: bool) -> State:
    tucker = {
        key: old[key] for key in ("core", "factors", "shares", "tau_squared", "noise_variance")
    }
    tucker["concentrations"] = np.ones(len(old["factors"]))
    if scale_free:
        return {"tucker": tucker, "latent": old["latent"], "total": old["sum_of_squares"]}
    return {"tucker": tucker, "missing": np.empty(0) if old["latent"] is None else old["latent"]}


def _layout_from_format_1(state: State) -> None:
    names, *axes = state.pop("_input_labels")
    indexes = [_index_from_format_1(*axis) for axis in zip(*axes, strict=True)]
    state["_layout"] = {
        "input_shape": state.pop("_input_shape"),
        "shape": tuple(len(factor) for factor in state["factors_"]),
        "labels": {"keys": names, "indexes": indexes, "others": []},
        "columns": None,
        "levels": None,
    }


def _index_from_format_1(coords: Any, ordered: bool, recipe: State) -> Packed | None:
    if coords is None:
        return None
    if "freq" in recipe:
        return {"kind": "periods", "values": recipe["ordinals"], "freq": recipe["freq"]}
    if "closed" in recipe:
        ends = {side: pack_index(recipe[side]) for side in ("left", "right")}
        return {"kind": "intervals", "closed": recipe["closed"], **ends}
    if "zone" in recipe:
        return {"kind": "instants", "values": coords, "zone": _zone(recipe["zone"]), "freq": None}
    # Format 1 took all whole numbers for a sequence.
    return pack_index(coords) | (
        {} if ordered and coords.dtype.kind in "iuf" else {"ordered": ordered}
    )


def _zone(text: str) -> str | float:
    """Read a zone that format 1 kept as its text, such as "UTC+05:30"."""
    if offset := re.fullmatch(r"UTC([+-])(\d\d):(\d\d)", text):
        return float(offset[1] + "60") * (60 * int(offset[2]) + int(offset[3]))
    return text


def _from_format_2(state: State) -> None:
    state["whiten"] = True
    if "n_draws" in state:
        state |= {"sampler": "auto", "target_ess": 400}
    if "_layout" in state:
        state["_layout"]["categories"], state["_terms"]["empty_slices"] = {}, {}
        _step_from_format_2(state)
    if "_run" in state:
        _posterior_from_format_2(state)


def _step_from_format_2(state: State) -> None:
    mode, correlation, gaps, step = state["_terms"]["serial"]
    if mode == 0 and step is not None:
        # New samples' gaps are measured in this step, and format 2 took 20190131 for a number.
        with suppress(ValueError):
            steps = time_steps(Labels(**state["_layout"]["labels"]), 0, len(gaps) + 1)
            step = step if steps is None else float(np.median(steps))
        state["_terms"]["serial"] = mode, correlation, gaps, step


def _posterior_from_format_2(state: State) -> None:
    """Gather what format 2 kept on the estimator, and work out the plan that its release took."""
    run, variable_mode = state.pop("_run"), state.pop("_variable_mode", None)
    identity, summary, chains = dict(run["identity"]), dict(run["summary"]), run["chains"]
    del identity["fills_in"]
    # The data's fingerprint starts with a sparse array's fill value, or with "chunks".
    prefix = identity["X"].partition(" ")[0]
    storage = {"nan": "observed", "0.0": "nonzero", "-0.0": "nonzero", "chunks": "chunks"}.get(
        prefix, "dense"
    )
    sampler = "rowwise" if storage == "observed" else "gibbs"
    state["sampler_"] = "hamiltonian" if "tuning" in chains[0]["state"] else sampler
    likelihood: tuple[str, State] = "normal", {"noise_variance": state["noise_variance_"]}
    if "_margins" in state:
        means = summary["variable_means"] = summary.pop("levels")
        margins = state.pop("_margins")
        likelihood = (
            "ordinal",
            {"variable_mode": variable_mode, "margins": margins, "variable_means": means[1]},
        )
    if keeps_draws := isinstance(summary["mean"], dict):
        # Format 2 kept no draw's noise or cut-points, so their posterior means stand in.
        kept = summary.pop("mean")
        in_order = sorted(kept["draws"], key=lambda draw: draw[0])
        draws = [(*own, state["noise_variance_"], 0.0, None) for own in in_order]
        summary["draws"] = {"covariates": kept["covariates"], "draws": draws}
    chains = [own | {"state": _chain_from_format_2(own["state"])} for own in chains]
    state["_posterior"] = {
        "likelihood": likelihood,
        "terms": state.pop("_terms"),
        "plan": {
            "sampler": state["sampler_"],
            "storage": storage,
            "reason": "A warm start from a fit in memory",
            "keeps_draws": keeps_draws,
        },
        "run": run | {"identity": identity, "summary": summary, "chains": chains},
        "serial_gaps": state.pop("_bridged"),
        "factor_sds": state.pop("_factor_sds", None),
        "rotation": state.pop("_turned", None),
    }


def _chain_from_format_2(old: State) -> State:
    """Each of format 2's models had its own keys."""
    unseen = next((old[key] for key in ("unseen", "missing", "latent") if key in old), np.empty(0))
    kept: State = {key: old[key] for key in ("tucker", "values", "total", "tuning") if key in old}
    if "tuning" in old:
        # Its run has no trace of the moves, so this is never reported.
        kept["last_move"] = 1.0, False
    return {"values": {}, "total": None, "unseen": unseen, "projection": old.get("relay")} | kept


MIGRATIONS = {1: _from_format_1, 2: _from_format_2}
