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
    if "_layout" not in state:
        return
    state["_layout"]["categories"] = {}
    mode, correlation, gaps, step = state["_terms"]["serial"]
    if mode == 0 and step is not None:
        # New samples' gaps are measured in this step, and format 2 took 20190131 for a number.
        with suppress(ValueError):
            steps = time_steps(Labels(**state["_layout"]["labels"]), 0, len(gaps) + 1)
            step = step if steps is None else float(np.median(steps))
        state["_terms"]["serial"] = mode, correlation, gaps, step


MIGRATIONS = {1: _from_format_1, 2: _from_format_2}
