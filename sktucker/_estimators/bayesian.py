"""The Bayesian estimator for data with normal noise."""

from typing import Any

import numpy as np

from sktucker._data.arguments import Seed
from sktucker._data.checks import check_magnitude, warn_of_offset
from sktucker._data.folds import Fold
from sktucker._data.held import Source
from sktucker._data.standardised import in_common_units
from sktucker._estimators.extension import Extension
from sktucker._estimators.misfit import Inspection, Residuals, noise_warnings, tie_warnings
from sktucker._estimators.problems import Problem, Request, gaussian_problem
from sktucker._estimators.sampled import SampledTucker
from sktucker._estimators.term_attributes import term_estimates
from sktucker._sampling.models.gaussian_priors import UNIT_FLOOR
from sktucker._sampling.term_names import LEVEL
from sktucker._scoring.extended import ExtendedScorer
from sktucker._scoring.gaussian import cell_log_densities
from sktucker._scoring.scorers import GaussianScorer, Scorer
from sktucker._tensor.dimensions import is_saturated
from sktucker._tensor.held_out import Losses
from sktucker._tensor.products import Array, Shape
from sktucker._tensor.sparse.cells import Cells
from sktucker._tensor.spreads import apparent_units_mode
from sktucker._tensor.stopping import RESOLUTION


class BayesianTucker(SampledTucker):
    """Regularised Tucker decomposition with uncertainty, by Markov chain Monte Carlo.

    By default the data are a low-rank mean plus normal noise of one variance. Factors have a
    uniform prior and the core a normal one, so the fit follows any rescaling of the data and any
    rotation of a mode. With every term, the data are
    ``units * (level + effects + covariates * coefficients + scales * (Tucker array + noise))``.

    Parameters
    ----------
    rank : "auto", int, float or sequence, default="auto"
        As for `HOOITucker`. Unless the prior is homoscedastic, "auto" leaves room to spare. A
        share is taken with the slices of the first of ``noise_modes`` scaled alike.
    prior : {"heteroscedastic", "homoscedastic", "adaptive"}, default="heteroscedastic"
        Whether each component has its own prior variance, which shrinks spare ones away, or
        all core entries share one. "adaptive" is the first, but learns how alike each mode's
        components are, and traces that as "concentration_0" and so on.
    sample_shape : sequence of int, optional
        Fold each row of a 2-D X into an array of this shape, in C order.
    n_draws : int or "auto", default=1000
        Draws kept from each chain. "auto" warms up until the traces have settled, for ``n_warmup``
        sweeps at most. It then draws until the cells, the noise and any coefficients have an
        effective sample size of 400, or each chain has 5,000 draws. Past 200,000 cells that cap
        falls in proportion, to 1,000.
    n_warmup : int, default=1000
        Sweeps discarded at the start of each chain.
    thin : int, default=1
        Sweeps for each kept draw.
    n_chains : int, default=2
        Chains, which start apart and are pooled.
    warm_start : bool, default=False
        Make `fit` continue the chains of the last fit, with no warm-up, and pool the draws. The
        data, rank, prior, terms and number of chains must be the same.
    n_jobs : int, optional
        Cores to use. Chains run at once, through joblib, and those of a large array share their
        products among any cores to spare. It never changes the result.
    random_state : int, RandomState or Generator, optional
        Fixes the result.
    verbose : bool, default=False
        Show a progress bar.
    effects : "main" or list, optional
        As for `HOOITucker`, but each term is shrunk by a learned variance.
    noise_modes : list of int or str, optional
        Modes whose slices each have their own noise scale. The first gives the units, and any
        others the scales. The fit follows a change of units in any slice of the first and, if
        that mode is in ``effects``, a change of origin too.
    serial_mode : int or str, optional
        Make the noise AR(1) along this mode, with one learned correlation in [0, 1). Labels that
        are numbers or times must increase, and set the gaps: ``correlation ** gap``, in median
        steps. A slice of this mode may be wholly missing, as a gap or a forecast.
    coef_mode : int or str, optional
        The mode along which the covariates' coefficients differ. By default each has one.
    rotation : "varimax", optional
        As for `HOOITucker`. Components past ``effective_rank_`` are left as they are.

    Attributes
    ----------
    mean_array_, mean_array_std_ : ndarray of shape (n_samples, n_1, ...)
        The posterior mean and standard deviation of each cell's mean.
    rank_, core_, factors_, eigenvalues_, components_
        The Tucker form of ``mean_array_``, as for `HOOITucker`: less any additive terms, and
        before units and scales.
    factors_std_ : list of ndarray of shape (n_k, rank_[k])
        The posterior standard deviation of each entry of ``factors_``, from some hundreds of draws
        with their columns matched to it. Components with close eigenvalues trade with each other,
        and so are uncertain, unless ``rotation`` settles them.
    explained_variance_ratio_ : ndarray of shape (rank_[0],)
        Each score's share of the observed cells' sum of squares that effects and covariates leave,
        before units and scales. The scores are shrunk, so these are below least squares' shares.
    effective_rank_ : tuple of int
        The components, a mode, that the data support.
    noise_variance_ : float
        Its posterior mean. A cell's marginal noise variance is this times its scales squared.
    intercept_, effects_
        As for `HOOITucker`. An effect or coefficient that varies along the mode of units is in
        each slice's own units, and any other in the common unit. If an effect has that mode, it
        holds each slice's level, and ``intercept_`` is 0.
    coef_, coef_std_ : dict
        Each covariate's name ("x0", "x1", ... if it has none) to the posterior mean and standard
        deviation of its coefficient: a float, or a vector along ``coef_mode``.
    noise_scales_ : dict of ndarray
        Each of ``noise_modes``, as it was given, to a vector of geometric mean 1.
    serial_correlation_ : float
        Its posterior mean, or 0 without ``serial_mode``.
    trace_ : dict of ndarray of shape (n_chains, draws, ...)
        Draws of "noise_variance", "tau_squared", each mode's "eigenvalues_0", "eigenvalues_1"
        and so on, the mean array's "mean_square", and "mean_cells", up to eight of its cells.
        Terms add "intercept", "coef_{name}", "serial_correlation" and, by mode number,
        "effects_0", "effect_variance_0", "noise_scales_0" and so on. At most 32 entries of an
        effect are traced, and 256 of another vector, evenly spread.
    ess_, r_hat_ : dict of float or ndarray
        The bulk effective sample size and rank-normalised split R-hat of each trace.
    n_iter_ : int
        The sweeps that each chain has run.
    n_features_in_, feature_names_in_
        As for `HOOITucker`.

    Examples
    --------
    >>> from sktucker import BayesianTucker
    >>> from sktucker.datasets import make_tucker
    >>> X, mean = make_tucker((40, 12, 10), (3, 2, 2), psi=5000, random_state=0)
    >>> model = BayesianTucker(random_state=0).fit(X)
    >>> model.effective_rank_
    (3, 2, 2)
    >>> low, high = model.credible_interval(0.9)
    >>> bool(((low < mean) & (mean < high)).mean() > 0.85)
    True
    """

    __module__ = "sktucker"

    def __init__(
        self,
        rank: Any = "auto",
        *,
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
        noise_modes: Any = None,
        serial_mode: int | str | None = None,
        coef_mode: int | str | None = None,
        rotation: str | None = None,
    ) -> None:
        self.rank = rank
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
        self.noise_modes = noise_modes
        self.serial_mode = serial_mode
        self.coef_mode = coef_mode
        self.rotation = rotation

    def _level(self, extension: Extension) -> tuple[Shape | None, str]:
        level = extension.normal_level()
        return level, "the unshrunk effect of the mode of units" if level else "the overall level"

    def _check_data(self, data: Source) -> None:
        check_magnitude(data)

    def _problem(self, data: Source, request: Request) -> Problem:
        return gaussian_problem(data, request)

    def _standardised(self, data: Source, extension: Extension) -> Source:
        mode = next(iter(extension.noise_modes.values()), None)
        return data if mode is None else in_common_units(data, mode, bool(extension.normal_level()))

    def _watched_scale(self, data: Source, rank: Shape) -> list[str]:
        # With no residual left, only the sum of the signal and noise variances is identified.
        return [] if is_saturated(data.shape, rank, data.n_observed) else ["noise_variance"]

    def _set_noise(self) -> None:
        self.noise_variance_ = float(self._run.traces["noise_variance"].mean())

    def _losses(self, fold: Fold) -> Losses:
        mode = self._terms.units_mode
        mode = apparent_units_mode(fold.training.values) if mode is None else mode
        return Losses(
            (fold.values - self._predictive_mean(fold.cells)) ** 2, fold.cells.along(mode)
        )

    def _residuals(self, values: Array, cells: Cells) -> Residuals:
        moments, sizes = self._moments(cells), self._terms.sizes(cells=cells)
        sizes = sizes * np.sqrt(self.noise_variance_)
        return Residuals((values - moments.mean) / sizes, moments.variance() / sizes**2)

    def _finish(self, data: Source) -> list[Warning]:
        scales = term_estimates(self._terms, *self._term_keys).scales
        self.noise_scales_ = {key: own.mean for key, own in scales.items()}
        saturated = is_saturated(data.shape, self.rank_, data.n_observed)
        self._check_offset(data, saturated)
        return self._misfits(data, saturated)

    def _misfits(self, data: Source, saturated: bool) -> list[Warning]:
        inspection, taken = Inspection(data, self._residuals), list(self._terms.log_scales)
        if inspection.is_exact():
            return []
        if (ties := tie_warnings(data)) or saturated:
            return ties
        found = max(inspection.unevenness(taken), inspection.swallowed_units(taken))
        return noise_warnings(found, taken, data.labels) + self._serial_warnings(inspection)

    def _check_offset(self, data: Source, saturated: bool) -> None:
        terms, variance = self._terms, self.noise_variance_
        level = terms.pieces.get(LEVEL)
        if level is not None and level.modes == tuple(terms.log_scales)[:1]:
            return
        if terms.log_scales:
            data = data.divided(terms.scale(terms.units_mode))
            variance *= RESOLUTION / UNIT_FLOOR
        warn_of_offset(data, data.sum_of_squares / data.n_observed, variance, saturated)

    def _scorer(self, components: Array) -> Scorer:
        if self._terms.is_empty:
            return GaussianScorer(components, self.noise_variance_, least_squares=False)
        return ExtendedScorer(components, self.noise_variance_, self._terms)

    def _cell_log_densities(self, values: Array, cells: Cells) -> Array:
        return cell_log_densities(values, *self._predictive_moments(cells))
