"""Whether a run's Monte Carlo error reaches what users read: cells, noise and coefficients."""

from math import isnan, sqrt
from typing import NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from sktucker._data.storage.base import Storage
from sktucker._estimators.posterior import Posterior
from sktucker._estimators.problem import Problem
from sktucker._estimators.run_length import DEFAULT_ESS, LEAST_DRAWS
from sktucker._estimators.specification import Specification
from sktucker._sampling.runner.agreement import Agreement
from sktucker._sampling.runner.diagnostics import MAX_R_HAT, r_hat
from sktucker._sampling.term_names import COEF, CORRELATION, SCALES, coef_name, scales_name
from sktucker._tensor.products import Array

# Monte Carlo errors, in posterior standard deviations. The first adds 9 % to the expected squared
# error of the fitted values. Missing cells may be far less well determined, and some always lag: so
# their median may be that of normal errors which add 16 %, unless all together double it.
MAX_OBSERVED_ERROR, MAX_MEDIAN_ERROR, MAX_MISSING_ERROR = 0.3, 0.4 * 0.6745, 1.0
MIN_ESS = 25
# A lower target allows errors that are larger as its root. The cells' errors and the diagnostics
# get at most this multiple, so that chains that are stuck apart still fail.
_MOST_SLACK = 2.5
# Unsettled traces matter if half-chains differ by these fractions of a scale, or this much in a
# correlation. The noise variance is the first to show a slow drift, so it is held closest.
_NOISE_FRACTION, _SCALE_FRACTION, _CORRELATION_GAP = 0.02, 0.05, 0.02
# Cells that disagree after this many draws a chain are not merely slow.
_LONG_RUN = 1000
_MOST_NAMED = 2

_MOVED = {"observed": "the fitted values", "missing": "the missing cells' predictions"}
_MORE_DRAWS = (
    'Raise n_draws, or with n_draws="auto" raise target_ess. Raise n_warmup too if the traces '
    "still drift. warm_start=True continues these chains."
)
_APART = (
    "The chains have settled on different fits, which more draws seldom mend, though their pooled "
    "prediction may be good. A much lower rank brings them together, at some cost in prediction."
)
_UNDETERMINED = (
    "Missing cells with few observed ones about them, such as whole fibres or long runs, move so "
    "slowly that more draws help little. Lower the rank, but first add any term that a "
    "MisfitWarning names."
)


class Failure(NamedTuple):
    """A failed check, and what helps."""

    text: str
    advice: str = _MORE_DRAWS


def watched_traces(problem: Problem, spec: Specification) -> list[str]:
    """Name the traces that must settle. Effects trade with the Tucker part, so only cells count."""
    return [
        "mean_cells",
        *problem.likelihood.watched_traces(problem.data, problem.data_rank),
        *map(coef_name, spec.covariates),
        *map(scales_name, spec.noise_modes.values()),
        *([] if spec.serial_mode is None else [CORRELATION]),
    ]


class Checks(NamedTuple):
    """A run's traces and agreement, and the effective sample sizes of those that must settle."""

    traces: dict[str, Array]
    agreement: Agreement
    watched: dict[str, Array]
    target_ess: int

    @property
    def slack(self) -> float:
        """The multiple of the usual Monte Carlo error that the target allows."""
        return max(sqrt(DEFAULT_ESS / self.target_ess), 1.0)

    def warnings(self, estimator: type, posterior: Posterior, data: Storage) -> list[Warning]:
        """Name the first few failed checks, with the first's advice unless better is known."""
        if not (failures := self.failures()):
            return []
        found = "; and ".join(failure.text for failure in failures[:_MOST_NAMED])
        advice = posterior.likelihood.advice(posterior, data) or failures[0].advice
        return [ConvergenceWarning(f"{estimator.__name__} has not converged: {found}. {advice}")]

    def failures(self) -> list[Failure]:
        """Return the failed checks, with the cells first."""
        n_chains, n_draws = self.traces["mean_cells"].shape[:2]
        size = float(np.median(self.watched["mean_cells"]))
        if n_chains * n_draws < LEAST_DRAWS or isnan(size):
            count = n_chains * n_draws
            return [Failure(f"{count} draws are too few to trust the cells' means and intervals")]
        others = (self._of_trace(name) for name in self.watched if name != "mean_cells")
        return [failure for failure in (self._of_cells(size), *others) if failure]

    def _of_cells(self, traced_ess: float) -> Failure | None:
        errors = self.agreement.errors()
        sizes = {kind: float(np.sqrt(np.mean(own**2))) for kind, own in errors.items()}
        # The traced cells show a drift that the chains share.
        sizes["observed"] = max(sizes["observed"], traced_ess**-0.5)
        figures = [("observed", "root mean square", sizes["observed"], MAX_OBSERVED_ERROR)]
        if "missing" in errors:
            figures += [
                ("missing", "median", float(np.median(errors["missing"])), MAX_MEDIAN_ERROR),
                ("missing", "root mean square", sizes["missing"], MAX_MISSING_ERROR),
            ]
        slack = min(self.slack, _MOST_SLACK)
        for kind, statistic, error, limit in figures:
            if error > slack * limit:
                lags = sizes.get("missing", 0) > 2 * sizes["observed"]
                cure = _UNDETERMINED if lags else _APART
                return Failure(
                    f"the {statistic} Monte Carlo error of the means at {kind} cells is "
                    f"{error:.2f} posterior standard deviations, over the limit of "
                    f"{slack * limit:.2f}, so another seed would move {_MOVED[kind]} and their "
                    "intervals",
                    cure if self.traces["mean_cells"].shape[1] >= _LONG_RUN else _MORE_DRAWS,
                )
        return None

    def _of_trace(self, name: str) -> Failure | None:
        trace = self.traces[name]
        sizes, ratios = np.ravel(self.watched[name]), np.ravel(r_hat(trace))
        severities = (
            np.maximum(MIN_ESS / sizes, (ratios - 1) / (MAX_R_HAT - 1))
            / min(self.slack, _MOST_SLACK) ** 2
        )
        worst = int(severities.argmax())
        if name.startswith(SCALES):
            # Of many scales, some fail by chance.
            worst = int(severities.argsort()[len(severities) * 3 // 4])
        effect = self._effect(name, worst) if severities[worst] > 1 else None
        if effect is None:
            return None
        label = f"{name}[{worst}]" if trace.ndim > 2 else name
        return Failure(
            f"{label} has R-hat {ratios[worst]:.2f} and an effective sample size of "
            f"{sizes[worst]:.0f}, and {effect}"
        )

    def _effect(self, name: str, entry: int) -> str | None:
        """Say what an unsettled trace does to the results, unless that is too little to matter."""
        trace = self.traces[name]
        trace = trace.reshape(*trace.shape[:2], -1)[..., entry]
        half = trace.shape[1] // 2
        means = trace[:, : 2 * half].reshape(-1, half).mean(axis=1)
        if name.startswith(COEF):
            return f"its estimate ranges from {means.min():.3g} to {means.max():.3g} by half-chain"
        if name == CORRELATION:
            text = f"it ranges from {means.min():.2f} to {means.max():.2f} by half-chain"
            return text if np.ptp(means) > self.slack * _CORRELATION_GAP else None
        ratio = means.max() / means.min()
        fraction = (ratio if name.startswith(SCALES) else np.sqrt(ratio)) - 1
        moved = "the latent scale" if name == "mean_square" else "the predictive intervals' width"
        least = _NOISE_FRACTION if name == "noise_variance" else _SCALE_FRACTION
        return (
            f"half-chains differ by {fraction:.0%} in {moved}"
            if fraction > self.slack * least
            else None
        )
