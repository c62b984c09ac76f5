"""The terms that a sampler was asked for: on their way to the chains, and back from them."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from sktucker._data.collinearity import check_independent
from sktucker._data.covariates import without_gaps
from sktucker._data.layout import Layout
from sktucker._data.storage.base import Covariates, Storage, fingerprint
from sktucker._data.storage.dense import DenseStorage
from sktucker._data.terms import resolve_effects, resolve_noise_modes, resolve_optional_mode
from sktucker._data.times import time_steps
from sktucker._estimators.run import Run
from sktucker._sampling.term_names import (
    CORRELATION,
    INTERCEPT,
    coef_name,
    effect_name,
    scales_name,
    variance_name,
)
from sktucker._sampling.terms.design import Design
from sktucker._scoring.terms import FittedTerm, FittedTerms
from sktucker._tensor.additive import n_additive
from sktucker._tensor.empty_slices import EmptySlices
from sktucker._tensor.products import Array, Shape
from sktucker._tensor.sparse.cells import Cells


class Specification(NamedTuple):
    """The arguments, resolved. Modes and arrays are in the data's order."""

    shape: Shape
    effects: dict[Hashable, Shape] | None
    noise_modes: dict[Hashable, int]
    serial_mode: int | None
    # The distances between time labels, if they have a spacing.
    steps: Any
    coef_modes: Shape
    covariates: Covariates
    averages: dict[Hashable, float]
    # The constant slices of the first noise mode, which the chains treat as missing.
    constant: Array = np.empty(0, np.int64)

    @classmethod
    def read(
        cls, arguments: dict[str, Any], layout: Layout, covariates: Covariates
    ) -> "Specification":
        """Check an estimator's arguments against the array."""
        shape, names = layout.shape, layout.labels.names
        serial_mode, coef_mode = (
            resolve_optional_mode(arguments[name], len(shape), names, name)
            for name in ("serial_mode", "coef_mode")
        )
        if serial_mode is not None and shape[serial_mode] < 2:
            raise ValueError(f"serial_mode needs 2 or more times, but X has shape {shape}.")
        return cls(
            shape,
            resolve_effects(arguments["effects"], shape, names),
            resolve_noise_modes(arguments.get("noise_modes"), len(shape), names),
            serial_mode,
            None
            if serial_mode is None
            else time_steps(layout.labels, serial_mode, shape[serial_mode]),
            (coef_mode,) if coef_mode is not None and covariates else (),
            covariates,
            {name: float(np.ma.masked_invalid(x).mean() or 0.0) for name, x in covariates.items()},
        )

    @property
    def is_empty(self) -> bool:
        """Whether this is the paper's model."""
        return not self.identity(hashed=False)

    def identity(self, hashed: bool = True) -> dict[str, Any]:
        """Return what must stay the same for chains to continue."""
        parts = {
            "effects": None if self.effects is None else [sorted(m) for m in self.effects.values()],
            "noise_modes": list(self.noise_modes.values()) or None,
            "serial_mode": self.serial_mode,
            "times": None if self.serial_mode is None else fingerprint(self.gaps()),
            "coef_mode": next(iter(self.coef_modes), None),
            "covariates": [
                (str(k), x.shape, hashed and fingerprint(x)) for k, x in self.covariates.items()
            ]
            or None,
        }
        return {name: value for name, value in parts.items() if value is not None}

    def gaps(self) -> Any:
        """Return the distances between times, in median steps."""
        return self._distances() if self.steps is None else self.steps / np.median(self.steps)

    def _distances(self) -> Any:
        if self.steps is None:
            return np.ones(0 if self.serial_mode is None else self.shape[self.serial_mode] - 1)
        return self.steps

    def part(self, kept: list[Array]) -> "Specification":
        """Return it for some slices of each mode."""
        steps = None
        if self.serial_mode is not None:
            steps = np.diff(np.r_[0, np.cumsum(self._distances())][kept[self.serial_mode]])
        covariates = {
            name: x[np.ix_(*(own if n > 1 else [0] for own, n in zip(kept, x.shape, strict=True)))]
            for name, x in self.covariates.items()
        }
        return self._replace(shape=tuple(map(len, kept)), steps=steps, covariates=covariates)

    def bridged_mode(self, variable_mode: int | None) -> int | None:
        """Return the serial mode, unless its slices have unknowns that no neighbour supplies."""
        has_own = self.serial_mode in (variable_mode, *self.noise_modes.values(), *self.coef_modes)
        return None if has_own else self.serial_mode

    def inner(self, data: Storage, empty: EmptySlices) -> "Specification":
        """Return it for the array without its empty slices."""
        if not empty:
            return self
        if self.serial_mode is not None and empty.n_kept(self.serial_mode) < 2:
            raise ValueError("serial_mode needs 2 or more times, but X is observed at only one.")
        return self._without_gaps(data).part(empty.kept)

    def whole_terms(self, inner: FittedTerms, empty: EmptySlices) -> FittedTerms:
        """Return the terms that were fitted to that inner array as those of the whole."""
        return inner.with_empty_slices(empty)._replace(
            covariates=self._without_gaps(None).covariates,
            gaps=self._distances() / (inner.step or 1.0),
            step=None if self.steps is None else inner.step,
        )

    def _without_gaps(self, data: Storage | None) -> "Specification":
        return self._replace(covariates=without_gaps(self.covariates, data, self.averages))

    @property
    def units_mode(self) -> int | None:
        return next(iter(self.noise_modes.values()), None)

    def n_unshrunk(self, intercept: Shape | None) -> int:
        """Count the additive unknowns that no prior holds back."""
        n_intercept = 0 if intercept is None else n_additive(self.shape, [intercept])
        return n_intercept + len(self.covariates) * int(
            np.prod([self.shape[k] for k in self.coef_modes])
        )

    def checked(
        self, data: Storage, intercept: Shape | None, intercept_name: str
    ) -> "Specification":
        """Return it with covariates that have no gaps, and that determine their coefficients."""
        spec = self._without_gaps(data)
        if spec.covariates:
            check_independent(spec.covariates, data, self.coef_modes, intercept, intercept_name)
        return spec._replace(constant=self._constant_slices(data, intercept))

    def _constant_slices(self, data: Storage, intercept: Shape | None) -> Array:
        """Find the slices that their own intercept explains wholly, unless all are such.

        Their noise has no size, so they would drag every shared term toward zero.
        """
        if not intercept or not self.noise_modes:
            return self.constant
        constant = np.equal(*data.ranges(intercept[0]))
        return self.constant if constant.all() else np.flatnonzero(constant)

    def unseen(self, data: DenseStorage) -> Array:
        """Mark the cells that the chains do not see."""
        unseen = np.zeros(self.shape, bool) if data.missing is None else data.missing.copy()
        np.moveaxis(unseen, self.units_mode or 0, 0)[self.constant] = True
        return unseen

    def axes(self, first: int | None) -> Shape:
        """Order the modes for the chains. Rows run along the serial mode, or else a long one."""
        modes = sorted(range(len(self.shape)), key=lambda mode: mode != first)
        last = self.serial_mode
        if last is None:
            others = [mode for mode in modes if mode != first]
            last = max(
                others, key=lambda mode: (mode not in self.coef_modes, self.shape[mode], mode)
            )
        return *(mode for mode in modes if mode != last), last

    def design(self, data: DenseStorage, axes: Shape, intercept: Shape | None) -> Design:
        """Return the terms with their modes in the order ``axes``."""
        return self._design(
            np.ascontiguousarray(self.unseen(data).transpose(axes)), axes, intercept
        )

    def sparse_design(self, cells: Cells, axes: Shape, intercept: Shape | None) -> Design:
        """Do the same for chains that hold some cells alone, with their modes in that order."""
        units = axes.index(self.units_mode or 0)
        aside = np.isin(cells.coords[units], self.constant)[:, np.newaxis]
        return self._design(aside, axes, intercept)._replace(cells=cells)

    def _design(self, missing: Array, axes: Shape, intercept: Shape | None) -> Design:
        def moved(modes: Shape) -> Shape:
            return tuple(sorted(axes.index(mode) for mode in modes))

        return Design(
            missing,
            None if intercept is None else moved(intercept),
            {effect_name(m): moved(m) for m in (self.effects or {}).values() if m != intercept},
            {coef_name(name): x.transpose(axes) for name, x in self.covariates.items()},
            moved(self.coef_modes),
            {scales_name(mode): axes.index(mode) for mode in self.noise_modes.values()},
            None if self.serial_mode is None else self.gaps(),
            self.constant,
        )

    def fitted(self, run: Run, axes: Shape, intercept: Shape | None) -> FittedTerms:
        """Read the terms' estimates off a run."""
        back, summary, traces = np.argsort(axes), run.summary, run.traces
        correlations = traces.get(CORRELATION, np.zeros(1))

        def term(name: str, modes: Shape, **more: Any) -> FittedTerm:
            mean, variance = summary[name].mean, summary[name].variance()
            return FittedTerm(
                modes, mean.transpose(back).copy(), np.sqrt(variance).transpose(back), **more
            )

        additive_terms = (
            {INTERCEPT: term(INTERCEPT, intercept or ())} if INTERCEPT in summary else {}
        )
        for modes in (modes for modes in (self.effects or {}).values() if modes != intercept):
            name = effect_name(modes)
            variance = traces[variance_name(name)].mean()
            additive_terms[name] = term(name, modes, variance=float(variance))
        for key in self.covariates:
            additive_terms[coef_name(key)] = term(coef_name(key), self.coef_modes, covariate=key)
        logs = {mode: summary[scales_name(mode)] for mode in self.noise_modes.values()}
        return FittedTerms(
            self.shape,
            additive_terms,
            self.covariates,
            self.averages,
            {mode: (own.mean.copy(), np.sqrt(own.variance())) for mode, own in logs.items()},
            self.serial_mode,
            float(correlations.mean()),
            self.gaps(),
            None if self.steps is None else float(np.median(self.steps)),
            self.constant,
            EmptySlices(self.shape, {}),
        )
