"""The Bayesian estimator for data with normal noise."""

from typing import Any

from sktucker._data.arguments import Seed
from sktucker._data.checks import Data, check_magnitude, warn_of_offset
from sktucker._estimators.sampled import Problem, SampledTucker
from sktucker._sampling.models.gaussian import gaussian_model
from sktucker._sampling.models.traced_cells import N_TRACED_CELLS
from sktucker._scoring.gaussian import cell_log_densities, posterior_scores
from sktucker._tensor.dimensions import is_saturated
from sktucker._tensor.products import Array, Shape


class BayesianTucker(SampledTucker):
    """Regularised Tucker decomposition with uncertainty, by Markov chain Monte Carlo.

    The data are a low-rank mean plus normal noise of one variance. Factors have a uniform prior
    and the core a normal one, so the fit follows any rescaling of the data and any rotation of
    a mode. Nothing is centred.

    Parameters
    ----------
    rank : "auto", int or sequence, default="auto"
        As for `HOOITucker`. Under the heteroscedastic prior, "auto" leaves room to spare.
    prior : {"heteroscedastic", "homoscedastic"}, default="heteroscedastic"
        Whether each component has its own prior variance, which shrinks spare ones away, or
        all core entries share one.
    sample_shape : sequence of int, optional
        Fold each row of a 2-D X into an array of this shape, in C order.
    n_draws : int, default=1000
        Draws kept from each chain.
    n_warmup : int, default=1000
        Sweeps discarded at the start of each chain.
    thin : int, default=1
        Sweeps for each kept draw.
    n_chains : int, default=2
        Chains, which start apart and are pooled.
    warm_start : bool, default=False
        Make `fit` continue the chains of the last fit, with no warm-up, and pool the draws. The
        data, rank, prior and number of chains must be the same.
    n_jobs : int, optional
        Chains to run at once, through joblib. It never changes the result.
    random_state : int, RandomState or Generator, optional
        Fixes the result.
    verbose : bool, default=False
        Show a progress bar.

    Attributes
    ----------
    mean_array_, mean_array_std_ : ndarray of shape (n_samples, n_1, ...)
        The posterior mean and standard deviation of each cell's mean.
    rank_, core_, factors_, eigenvalues_, components_
        The Tucker form of ``mean_array_``, as for `HOOITucker`.
    effective_rank_ : tuple of int
        The components, a mode, that the data support.
    noise_variance_ : float
        Its posterior mean.
    trace_ : dict of ndarray of shape (n_chains, draws, ...)
        Draws of "noise_variance", "tau_squared", each mode's "eigenvalues_0", "eigenvalues_1"
        and so on, the mean array's "mean_square", and "mean_cells", up to eight of its cells.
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
        n_draws: int = 1000,
        n_warmup: int = 1000,
        thin: int = 1,
        n_chains: int = 2,
        warm_start: bool = False,
        n_jobs: int | None = None,
        random_state: Seed = None,
        verbose: bool = False,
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

    def _problem(self, data: Data, rank: Shape | None) -> Problem:
        check_magnitude(data)
        rank = rank or self._choose_rank(data.values, data.missing)
        model = gaussian_model(data.values, data.missing, rank, self.prior == "heteroscedastic")
        return Problem(model, rank, tuple(range(len(rank))))

    def _finish(self, data: Data) -> dict[str, int]:
        self.noise_variance_ = float(self._run.traces["noise_variance"].mean())
        saturated = is_saturated(data.values.shape, self.rank_, data.n_observed)
        total = data.sum_of_squares
        warn_of_offset(data, total / data.n_observed, self.noise_variance_, saturated)
        self._explained = 1 - data.squared_error(self._tucker_part()) / total
        watched = {f"eigenvalues_{mode}": r for mode, r in enumerate(self.effective_rank_)}
        # With no residual left, only the sum of the signal and noise variances is identified.
        if not saturated:
            watched |= {"noise_variance": 1, "tau_squared": 1, "mean_square": 1}
        return watched | {"mean_cells": N_TRACED_CELLS}

    def _scores(self, data: Data) -> Array:
        rows = data.values.reshape(len(data.values), -1)
        return posterior_scores(rows, data.missing is None, self.components_, self.noise_variance_)

    def _cell_log_densities(self, values: Array, cells: Array) -> Array:
        mean, variance = self._predictive_moments()
        return cell_log_densities(values[cells], mean[cells], variance[cells])
