"""Draws from the extended model's prior, and their standardised parts, by dense algebra.

Nothing here uses the sampler's own whitening or means, so that it can check them.
"""

from dataclasses import dataclass, field

import numpy as np

from sktucker._sampling.latent.ordering import order_cells
from sktucker._sampling.models.model import TuckerModel
from sktucker._sampling.models.normal import NormalAugmentation
from sktucker._sampling.models.ordinal import OrdinalOnEveryCell
from sktucker._sampling.models.sampler import NO_VALUES
from sktucker._sampling.models.term_samplers import TermGibbs
from sktucker._sampling.terms.correlation import MAX_CORRELATION
from sktucker._sampling.terms.design import Design, TermPriors, build_terms
from sktucker._sampling.tucker.state import Prior
from tests.sampling.prior_draws import (
    draw_from_prior,
    eigenvalues_by_mode,
    mean_of,
    prior_variances,
    slices_of,
    times_modes,
)

RHO = "serial_correlation"


@dataclass
class Case:
    """An array and its terms. The last mode is the serial one."""

    shape: tuple = (4, 3, 5)
    rank: tuple = (2, 2, 2)
    level: tuple | None = None
    effects: tuple = ()
    # The modes along which each covariate varies.
    covariates: tuple = ()
    coef_modes: tuple = ()
    noise_modes: tuple = ()
    serial: bool = False
    # Whether the time factor has a correlation of its own.
    persists: bool = True
    # Indices of missing cells.
    gaps: tuple = ()
    # Under the rank likelihood: the sizes of each variable's levels, and the variables' mode.
    levels: tuple = ()
    variable_mode: int | None = 0
    design: Design = field(init=False)

    def __post_init__(self):
        rng, missing = np.random.default_rng(5), np.zeros(self.shape, bool)
        for index in self.gaps:
            missing[index] = True
        self.design = Design(
            missing,
            self.level,
            {f"effects_{k}": modes for k, modes in enumerate(self.effects)},
            {
                f"coef_{k}": 1 + rng.normal(size=self.along(m))
                for k, m in enumerate(self.covariates)
            },
            self.coef_modes,
            {f"noise_scales_{mode}": mode for mode in self.noise_modes},
            np.resize([1.0, 2.0, 0.5], self.shape[-1] - 1) if self.serial else None,
        )
        spreads = 1.0 + np.arange(self.shape[self.noise_modes[0]] if self.noise_modes else 0)
        # These add up to far more than 1, so that a move of the units which ignored them shows.
        shares = [np.linspace(0.2, 1.8, self.shape[k]) for k in self.noise_modes[1:]]
        self.priors = TermPriors(
            intercept_precision=0.0 if self.levels else 0.5,
            coef_precision=1.0,
            variance_shape=3.0,
            variance_scale=30.0,
            scale_penalty=1.0,
            unit_shape=2.0,
            unit_spreads=spreads,
            floors=(2.0 * spreads**2, *shares)[: len(self.noise_modes)],
        )
        noise_prior = (0.0, 0.0) if self.levels or self.noise_modes else (3.0, 5.0)
        self.prior = Prior(True, 3.0, 2.0 * missing.size, *noise_prior)
        self.terms = build_terms(self.design, self.priors)

    def along(self, modes):
        return tuple(size if mode in modes else 1 for mode, size in enumerate(self.shape))

    def blocks(self):
        """Yield each block's name, modes, covariate, and variance or the name of that."""
        if self.level is not None:
            yield "intercept", self.level, 1.0, 0.0 if self.levels else 2.0
        for name, modes in self.design.effects.items():
            yield name, modes, 1.0, name.replace("effects", "effect_variance")
        for name, x in self.design.covariates.items():
            yield name, self.coef_modes, x, 1 / x.var()

    def vector(self, values, mode):
        own = values[f"noise_scales_{mode}"] if mode in self.noise_modes else 1.0
        return np.broadcast_to(own, self.shape[mode])

    def units(self, values):
        mode = self.noise_modes[0] if self.noise_modes else 0
        return self.vector(values, mode).reshape(self.along([mode]))

    def roots(self, values):
        """Return the square root of each mode's covariance, but for the units."""
        roots = [
            np.diag(self.vector(values, mode)) if mode in self.noise_modes[1:] else np.eye(size)
            for mode, size in enumerate(self.shape)
        ]
        if self.serial:
            roots[-1] = roots[-1] @ self.serial_root(values[RHO])
        return roots

    def serial_root(self, rho):
        times = np.cumsum([0, *self.design.gaps])
        return np.linalg.cholesky(rho ** abs(times[:, None] - times) / (1 - rho**2))

    def factor_root(self, values):
        """Return the root of the covariance of the series that the whitened time factor spans."""
        own = values[RHO] + values["persistence"] * (MAX_CORRELATION - values[RHO])
        return np.linalg.solve(self.serial_root(values[RHO]), self.serial_root(own))

    def is_smooth(self, name, modes):
        return self.serial and len(self.shape) - 1 in modes and not name.startswith("coef")

    def additive(self, values):
        return sum(values[name] * x for name, _, x, _ in self.blocks())

    def draw(self, rng):
        """Return a model of the data drawn, and a state that is a draw from its posterior."""
        tucker, white = draw_from_prior(self.shape, self.rank, self.prior, rng)
        values = {RHO: np.array(MAX_CORRELATION * rng.random())} if self.serial else {}
        if self.serial and self.persists:
            values["persistence"], noise = np.array(rng.random()), white - mean_of(tucker)
            series = self.factor_root(values) @ rng.standard_normal(tucker.factors[-1].shape)
            left, _, right = np.linalg.svd(series, full_matrices=False)
            tucker.factors[-1] = left @ right
            white = mean_of(tucker) + noise
        multiple = 1.0
        for mode, shares in zip(self.noise_modes[1:], self.priors.floors[1:], strict=True):
            scales = _draw_scales(shares, 2.0 * len(self.priors.unit_spreads), rng)
            values[f"noise_scales_{mode}"], multiple = scales, multiple * shares @ scales**-2
        for mode in self.noise_modes[:1]:
            sds = np.sqrt(multiple * self.priors.floors[0] / rng.gamma(2.0, size=self.shape[mode]))
            sd = np.exp(np.log(sds).mean())
            values[f"noise_scales_{mode}"] = sds / sd
            tucker.core, tucker.noise_variance, white = sd * tucker.core, sd**2, sd * white
        roots = self.roots(values)
        for name, modes, _, variance in self.blocks():
            own = rng.standard_normal(self.along(modes))
            if isinstance(variance, str):
                values[variance] = np.array(30.0 * own.size / white.size / rng.gamma(3.0))
            own *= np.sqrt(tucker.noise_variance * values.get(variance, variance))
            values[name] = own @ roots[-1].T if self.is_smooth(name, modes) else own
        array = self.units(values) * (self.additive(values) + times_modes(white, roots))
        model = self._rank_model(array) if self.levels else self._gaussian_model(array)
        return model, model.state(tucker, values, np.ascontiguousarray(array))

    def _gaussian_model(self, array):
        sampler = TermGibbs.of(np.where(self.design.missing, np.nan, array), self.design)
        return TuckerModel(sampler, NormalAugmentation(), self.terms, self.prior, 2)

    def ranked(self, array):
        """Return the data that a latent array gives, with the variables first."""
        hidden = np.where(self.design.missing, np.nan, array.reshape(self.shape))
        rows = (
            hidden[None]
            if self.variable_mode is None
            else np.moveaxis(hidden, self.variable_mode, 0)
        )
        rows = rows.reshape(len(rows), -1)
        levels = np.searchsorted(np.cumsum(self.levels), rows.argsort().argsort(), side="right")
        return np.where(np.isnan(rows), np.nan, levels)

    def _rank_model(self, array):
        latent = OrdinalOnEveryCell(self.variable_mode, None, order_cells(self.ranked(array)), None)
        return TuckerModel(TermGibbs.of(NO_VALUES, self.design), latent, self.terms, self.prior, 2)

    def statistics(self, state):
        """Return functions of the unknowns and the array. None sees a latent shift or scale."""
        tucker, values, missing = state.tucker, state.values, self.design.missing
        sd, roots = np.sqrt(tucker.noise_variance), self.roots(values)
        inverses = list(map(np.linalg.inv, roots))
        rest = state.filled.reshape(self.shape) / self.units(values) - self.additive(values)
        signal = mean_of(tucker) / sd
        noise = times_modes(rest, inverses) / sd - signal
        standard = tucker.core**2 / prior_variances(tucker) / sd**2
        found = {
            "tau_squared": np.log(tucker.tau_squared),
            "core": np.log((signal**2).sum()),
            "standardised core": standard.mean(),
            "residual": (noise**2).mean(),
            "first residual": noise.flat[0] ** 2,
            "first mean": np.tanh(signal.flat[0]) ** 2,
            "residual by mean": (noise * signal).sum() / np.linalg.norm(signal),
            "lagged residual": (noise[..., 1:] * noise[..., :-1]).mean(),
            "missing residual": (noise[missing] ** 2).sum(),
            "noise_variance": 0.0 if self.levels else np.log(sd),
        }
        for mode, factor in enumerate(tucker.factors):
            slices = slices_of(noise, mode)
            shares = eigenvalues_by_mode(tucker)[mode]
            found[f"leading core {mode}"] = np.log(
                slices_of(standard, mode)[shares.argmax()].mean()
            )
            found[f"trailing core {mode}"] = np.log(
                slices_of(standard, mode)[shares.argmin()].mean()
            )
            found[f"factor mean {mode}"] = (factor.sum(axis=0) ** 2).sum()
            found[f"lagged factor {mode}"] = (factor[1:] * factor[:-1]).sum()
            found[f"slice means {mode}"] = (slices.mean(axis=1) ** 2).mean()
            found[f"slice spreads {mode}"] = np.log((slices**2).mean(axis=1)).var()
            found |= {
                f"leverage {mode} {row}": (factor[row] ** 2).sum() for row in range(len(factor))
            }
        for name, modes, x, variance in self.blocks():
            if variance:
                own = values[name] @ inverses[-1].T if self.is_smooth(name, modes) else values[name]
                own = own / sd / np.sqrt(values.get(variance, variance))
                found |= {name: (own**2).mean(), f"{name} mean": own.mean() ** 2}
                found[f"{name} last"] = own.flat[-1] ** 2
                pattern = times_modes(values[name] * x + np.zeros(self.shape), inverses)
                found[f"{name} by residual"] = (pattern * noise).sum() / np.linalg.norm(pattern)
                found[f"{name} by mean"] = np.tanh((pattern * signal).mean() / sd)
        for name, own in values.items():
            if name.startswith(("noise_scales", "effect_variance")):
                found |= {name: np.log(own.flat[0]), f"{name} spread": (np.log(own) ** 2).mean()}
        if self.serial:
            found |= {RHO: float(values[RHO]), "near 1": np.log(1 - values[RHO])}
        if "persistence" in values:
            white, root = np.linalg.qr(
                np.linalg.solve(self.factor_root(values), tucker.factors[-1])
            )
            found["factor roughness"] = np.linalg.slogdet(root)[1]
            found |= {f"whitened leverage {t}": (row**2).sum() for t, row in enumerate(white)}
            found["lagged whitened factor"] = (white[1:] * white[:-1]).sum()
            found["whitened factor mean"] = (white.sum(axis=0) ** 2).sum()
            found["persistence"] = float(values["persistence"])
            found["middling persistence"] = abs(values["persistence"] - 0.5)
        if self.levels:
            ordered = np.sort(
                state.filled.reshape(self.shape)[0][~missing[0]]
                if self.variable_mode == 0
                else state.filled[:, 0]
                if self.variable_mode
                else state.filled.ravel()
            )
            gaps = np.diff(ordered) / sd
            found |= {"log gaps": np.log(gaps).mean(), "range": np.log(gaps.sum())}
            found["middle gap"] = np.log(gaps[len(gaps) // 2])
        return found


def _draw_scales(shares, units_shape, rng):
    """Draw by rejection from exp(-sum(1 / scale^2)), flat in logs that sum to zero.

    Integrating the units out leaves a power of the sum that multiplies their floors.
    """
    size = len(shares)
    least = size * np.exp(np.log(shares).mean())
    while True:
        logs = rng.uniform(-2.5, 2.5, (400, size - 1))
        logs = np.column_stack([logs, -logs.sum(axis=1)])
        precisions = np.exp(-2 * logs)
        chances = (
            np.exp(size - precisions.sum(axis=1)) * (least / (precisions @ shares)) ** units_shape
        )
        kept = rng.random(400) < chances
        if kept.any():
            return np.exp(logs[kept.argmax()])
