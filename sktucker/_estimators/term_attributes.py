"""The fitted terms as users see them: by the names that they gave, and with labels."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from sktucker._sampling.term_names import INTERCEPT, coef_name, effect_name
from sktucker._scoring.terms import FittedTerm, FittedTerms
from sktucker._tensor.products import Array, Shape


class Estimate(NamedTuple):
    """An array along some modes, with its posterior sd, or with ``logs`` that of its log."""

    modes: Shape
    mean: Array
    sd: Array
    logs: bool = False
    # The mode, if any, whose slices are each in their own units.
    own_units: int | None = None


class TermEstimates(NamedTuple):
    """Each kind of term, by the keys that the user gave."""

    effects: dict[Hashable, Estimate]
    coefficients: dict[Hashable, Estimate]
    scales: dict[Hashable, Estimate]


def term_estimates(
    terms: FittedTerms, effects: dict[Hashable, Shape], noise_modes: dict[Hashable, int]
) -> TermEstimates:
    """Arrange the terms. Intercepts in each slice's own units join the smallest such effect."""
    intercept = terms.additive_terms.get(INTERCEPT)
    holders = [
        modes
        for modes in effects.values()
        if intercept and intercept.modes and intercept.modes[0] in modes
    ]
    shown = {}
    for key, modes in effects.items():
        nothing = np.zeros([size if mode in modes else 1 for mode, size in enumerate(terms.shape)])
        term = terms.additive_terms.get(effect_name(modes), FittedTerm(modes, nothing, nothing))
        if intercept and modes == min(holders, key=len, default=None):
            term = FittedTerm(modes, term.mean + intercept.mean, np.hypot(term.sd, intercept.sd))
        shown[key] = _estimate(term, modes, terms)
    coefficients = {name: terms.additive_terms[coef_name(name)] for name in terms.covariates}
    logs = {key: (mode, *terms.log_scales[mode]) for key, mode in noise_modes.items()}
    return TermEstimates(
        shown,
        {name: _estimate(term, term.modes, terms) for name, term in coefficients.items()},
        {key: Estimate((mode,), np.exp(mean), sd, True) for key, (mode, mean, sd) in logs.items()},
    )


def _estimate(term: FittedTerm, modes: Shape, terms: FittedTerms) -> Estimate:
    order = [*modes, *(mode for mode in range(term.mean.ndim) if mode not in modes)]
    shape = [term.mean.shape[mode] for mode in modes]
    mean, sd = (np.array(own.transpose(order)).reshape(shape) for own in (term.mean, term.sd))
    return Estimate(modes, mean, sd, own_units=terms.units_mode)


def intercept(terms: FittedTerms) -> float:
    """Return the overall intercept, which is 0 if each slice of the units has its own."""
    intercept = terms.additive_terms.get(INTERCEPT)
    return 0.0 if intercept is None or intercept.modes else float(intercept.mean.item())


def dataset_variables(
    terms: FittedTerms, estimates: TermEstimates, dims: list[Hashable], with_sd: bool
) -> dict[str, Any]:
    """Return the terms as the variables of an xarray Dataset."""
    variables: dict[str, Any] = (
        {INTERCEPT: ((), intercept(terms))} if INTERCEPT in terms.additive_terms else {}
    )
    named = {f"coef_{name}": own for name, own in estimates.coefficients.items()}
    for kind, group in ("effects", estimates.effects), ("noise_scales", estimates.scales):
        named |= {
            "_".join([*(str(dims[k]) for k in own.modes), kind]): own for own in group.values()
        }
    for name, own in named.items():
        along = [dims[mode] for mode in own.modes]
        variables[name] = along, own.mean
        if with_sd:
            variables[f"{name}_std"] = along, own.sd * own.mean if own.logs else own.sd
    if terms.serial_mode is not None:
        variables["serial_correlation"] = (), terms.correlation
    return variables
