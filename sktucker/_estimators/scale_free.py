"""The rank-likelihood estimator for ordinal, count and skewed data."""

from typing import Any

import numpy as np

from sktucker._data.arguments import Seed, resolve_mode
from sktucker._data.folds import Fold
from sktucker._data.held import Held, Source, for_any_model
from sktucker._data.layout import warn_of_unlike_columns
from sktucker._data.standardised import as_normal_scores
from sktucker._estimators.extension import Extension
from sktucker._estimators.misfit import Inspection, Residuals
from sktucker._estimators.noiseless import noiseless_advice, noiseless_variables
from sktucker._estimators.problems import Problem, Request, rank_problem
from sktucker._estimators.sampled import SampledTucker
from sktucker._scoring.extended import ExtendedScorer
from sktucker._scoring.margins import cells_to_data_scale, latent_intervals, to_data_scale
from sktucker._scoring.ordinal import interval_terms
from sktucker._scoring.predictive import Predictive
from sktucker._scoring.scorers import OrdinalScorer, Scorer
from sktucker._tensor.dimensions import is_saturated
from sktucker._tensor.held_out import Losses
from sktucker._tensor.products import Array, Shape, expand
from sktucker._tensor.sparse.cells import Cells, picked


class ScaleFreeTucker(SampledTucker):
    """Tucker decomposition of binary, ordinal, count or skewed data, by the rank likelihood.

    Each variable is an unknown increasing function of a latent array that follows the model of
    `BayesianTucker` with unit noise. Only the order of each variable's values matters, so a
    strictly increasing change of any variable leaves the fit exactly the same.

    Parameters
    ----------
    rank : "auto", int, float or sequence, default="auto"
        As for `BayesianTucker`. "auto" looks at the data's ranks alone, and a share is that of
        their normal scores.
    variable_mode : int, str or None, default=-1
        The mode, by number or dimension name, whose slices each get their own transformation.
        None shares one among all cells. With mode 0, new samples cannot be scored.
    prior, sample_shape, n_draws, n_warmup, thin, n_chains, warm_start, n_jobs, random_state, \
verbose
        As for `BayesianTucker`.
    effects, serial_mode, coef_mode
        As for `BayesianTucker`, on the latent scale.
    rotation : "varimax", optional
        As for `BayesianTucker`.

    Attributes
    ----------
    mean_array_ : ndarray of shape (n_samples, n_1, ...)
        The posterior mean, on the latent scale. The data do not identify a variable's level,
        so compare cells within a variable.
    mean_array_std_ : ndarray of shape (n_samples, n_1, ...)
        Its posterior standard deviation, after aligning the draws on each variable's mean.
    noise_variance_ : float
        Always 1. Under ``serial_mode``, that is the marginal variance.
    intercept_, effects_, coef_, coef_std_, serial_correlation_
        As for `BayesianTucker`, on the latent scale. No order shows a level, so ``intercept_``
        and any effect of the variable mode alone are 0.
    trace_, ess_, r_hat_ : dict
        As for `BayesianTucker`, without "noise_variance". "mean_square" and "mean_cells" are
        taken about each variable's mean: the first is the square of the latent scale.
    explained_variance_ratio_ : ndarray of shape (rank_[0],)
        Each score's share of the latent array's expected sum of squares, less any additive terms.
        Without ``effects``, that includes the variables' levels, which the data do not identify.
    rank_, effective_rank_, core_, factors_, factors_std_, eigenvalues_, components_, n_iter_, \
n_features_in_, feature_names_in_
        As for `BayesianTucker`.

    Examples
    --------
    >>> import numpy as np
    >>> from sktucker import ScaleFreeTucker
    >>> from sktucker.datasets import make_tucker
    >>> X, _ = make_tucker((40, 12, 4), 2, signal_sd=1, levels=5, random_state=0)
    >>> model = ScaleFreeTucker(rank=2, random_state=0)
    >>> np.array_equal(model.fit_transform(X), model.fit_transform(np.exp(X)))
    True
    """

    __module__ = "sktucker"
    _is_latent = True

    def __init__(
        self,
        rank: Any = "auto",
        *,
        variable_mode: int | str | None = -1,
        prior: str = "heteroscedastic",
        sample_shape: Any = None,
        n_draws: int | str = 1000,
        n_warmup: int = 1000,
        thin: int = 1,
        n_chains: int = 2,
        warm_start: bool = False,
        n_jobs: int | None = None,
        random_state: Seed = None,
        verbose: bool = False,
        effects: Any = None,
        serial_mode: int | str | None = None,
        coef_mode: int | str | None = None,
        rotation: str | None = None,
    ) -> None:
        self.rank = rank
        self.variable_mode = variable_mode
        self.prior = prior
        self.sample_shape = sample_shape
        self.n_draws = n_draws
        self.n_warmup = n_warmup
        self.thin = thin
        self.n_chains = n_chains
        self.warm_start = warm_start
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose
        self.effects = effects
        self.serial_mode = serial_mode
        self.coef_mode = coef_mode
        self.rotation = rotation

    def _resolve_variable_mode(self) -> int | None:
        if self.variable_mode is None:
            return None
        shape, names = self._layout.shape, self._layout.labels.names
        return resolve_mode(self.variable_mode, len(shape), names, "variable_mode")

    def _settings(self) -> dict[str, Any]:
        return {**super()._settings(), "variable_mode": self._resolve_variable_mode()}

    def _level(self, extension: Extension) -> tuple[Shape | None, str]:
        additive = extension.effects is not None or extension.covariates
        level = () if self._variable_mode is None else (self._variable_mode,)
        return level if additive else None, "the variables' levels, which no order shows"

    def _check_data(self, data: Source) -> None:
        warn_of_unlike_columns(self._layout, self._variable_mode)

    def _problem(self, data: Source, request: Request) -> Problem:
        problem, self._margins = rank_problem(_in_memory(data), request, self._variable_mode)
        return problem

    def _standardised(self, data: Source, extension: Extension) -> Source:
        return as_normal_scores(data, self._variable_mode)

    def _watched_scale(self, data: Source, rank: Shape) -> list[str]:
        return ["mean_square"]

    def _with_levels(self, mean: Array, cells: Cells | None) -> Array:
        along = [-1 if k == self._variable_mode else 1 for k in range(len(self._layout.shape))]
        return np.asarray(mean + picked(self._run.summary["levels"].mean.reshape(along), cells))

    def _set_noise(self) -> None:
        self.noise_variance_, summary = 1.0, self._run.summary
        inner, variables = self._margins.inner_bins()
        self._margins.cuts[inner] = summary["cuts"].mean + summary["levels"].mean[variables]

    def _losses(self, fold: Fold) -> Losses:
        return Losses(-self._cell_log_densities(fold.values, fold.cells), fold.cells.along(None))

    def _residuals(self, values: Array, cells: Cells) -> Residuals:
        noise, squares = self._noise(values, cells)
        return Residuals(noise, squares - noise**2)

    def _noise(self, values: Array, cells: Cells | None) -> tuple[Array, Array]:
        """Return their expectations, given the interval that a value stands for."""
        mode, mean = self._variable_mode, self._mean(cells)
        variables = None if cells is None else cells.along(mode)
        ends = latent_intervals(self._margins, values, mode, scoring=False, variables=variables)
        _, slope, curvature = interval_terms(ends[0] - mean, ends[1] - mean)
        return slope, np.where(np.isnan(values), np.nan, slope**2 + 1 - curvature)

    def _unseen_levels(self, cells: Cells | None) -> Array:
        by_mode = enumerate(self.factors_)
        means = [f if k == self._variable_mode else f.mean(0, keepdims=True) for k, f in by_mode]
        return picked(expand(self.core_, means), cells)

    def _finish(self, data: Source) -> list[Warning]:
        if is_saturated(data.shape, self.rank_, data.n_observed):
            return []
        return self._serial_warnings(Inspection(data, self._residuals))

    def _advice(self, data: Source) -> str | None:
        mode = self._variable_mode
        noiseless = noiseless_variables(_in_memory(data), self._margins, mode, self._fitted_level)
        return noiseless_advice(noiseless, self._layout.labels, mode) if noiseless else None

    def _fitted_level(self, cells: Cells) -> Array:
        return self._to_data_scale(self._mean(cells), cells)

    def _predictive(self, cells: Cells | None) -> Predictive:
        return super()._predictive(cells)._replace(margins=self._margins)

    def _check_takes_samples(self) -> None:
        super()._check_takes_samples()
        if self._variable_mode == 0:
            raise ValueError(
                "With variable_mode=0 each sample has its own transformation, and that of a new "
                "sample is unknown. Use factors_[0] and reconstruct() for the training samples, "
                "or put the variables in another mode."
            )

    def _scorer(self, components: Array) -> Scorer:
        if self._terms.is_empty:
            return OrdinalScorer(components, self._margins, self._variable_mode)
        return ExtendedScorer(components, 1.0, self._terms, self._margins, self._variable_mode)

    def _to_data_scale(self, mean: Array, cells: Cells | None) -> Array:
        if cells is None:
            return to_data_scale(self._margins, mean, self._variable_mode)
        return cells_to_data_scale(self._margins, mean, cells.along(self._variable_mode))

    def _cell_log_densities(self, values: Array, cells: Cells) -> Array:
        variables = cells.along(self._variable_mode)
        low, high = latent_intervals(self._margins, values, None, scoring=True, variables=variables)
        mean, variance = self._predictive_moments(cells)
        sd = np.sqrt(variance)
        return interval_terms((low - mean) / sd, (high - mean) / sd)[0]


def _in_memory(data: Source) -> Held:
    return for_any_model(data, "ScaleFreeTucker")
