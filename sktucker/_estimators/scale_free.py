"""The rank-likelihood estimator for ordinal, count and skewed data."""

from typing import Any

from sktucker._data.arguments import Seed
from sktucker._data.layout import Layout
from sktucker._data.terms import resolve_optional_mode
from sktucker._estimators.bayesian import BayesianTucker
from sktucker._estimators.hooi import HOOITucker
from sktucker._estimators.likelihoods.ordinal import OrdinalLikelihood
from sktucker._estimators.public_class import document_like
from sktucker._estimators.sampled import SampledTucker


class ScaleFreeTucker(SampledTucker):
    """Tucker decomposition of binary, ordinal, count or skewed data, by the rank likelihood.

    Each variable is an unknown increasing function of a latent array that follows the model of
    `BayesianTucker` with unit noise. Only the order of each variable's values matters, so a
    strictly increasing change of any variable leaves the fit exactly the same.

    Parameters
    ----------
    rank : "auto", int, float or sequence, default="auto"
        As for `HOOITucker`. Here "auto" looks at the order of the data alone, and leaves room to
        spare unless the prior is homoscedastic. A fraction is that of the data's normal scores.
    variable_mode : int, str or None, default=-1
        The mode, by number or dimension name, whose slices each get their own transformation.
        None shares one among all cells. With mode 0, new samples cannot be scored.
    prior, sample_shape, n_draws, n_warmup, thin, n_chains, warm_start, n_jobs, random_state, \
verbose
        As for `BayesianTucker`.
    effects, serial_mode, coef_mode
        As for `BayesianTucker`. The term describes the latent array.
    rotation, sampler, target_ess, whiten
        As for `BayesianTucker`.

    Attributes
    ----------
    mean_array_ : ndarray of shape (n_samples, n_1, ...)
        The posterior mean, on the latent scale. The data do not identify a variable's mean,
        so compare cells within a variable.
    mean_array_std_ : ndarray of shape (n_samples, n_1, ...)
        Its posterior standard deviation, after aligning the draws on each variable's mean.
    noise_variance_ : float
        Always 1. Under ``serial_mode``, that is the marginal variance.
    intercept_ : float
        Always 0, as no order shows a variable's mean.
    effects_
        As for `HOOITucker`. They are on the latent scale, and one of the variable mode alone is 0.
    coef_, coef_std_, serial_correlation_, ess_, r_hat_
        As for `BayesianTucker`.
    trace_
        As for `BayesianTucker`. Here there is no "noise_variance", and "mean_square" and
        "mean_cells" are taken about each variable's mean: the first is the squared latent scale.
    explained_variance_ratio_ : ndarray of shape (rank_[0],)
        Each score's fraction of the latent array's expected sum of squares, less any additive
        terms. Without ``effects``, that includes the variables' means, which the data do not
        identify.
    rank_, effective_rank_, core_, factors_, factors_std_, eigenvalues_, components_, sampler_, \
n_iter_, n_features_in_, feature_names_in_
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
        sampler: str = "auto",
        target_ess: int = 400,
        whiten: bool = True,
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
        self.sampler = sampler
        self.target_ess = target_ess
        self.whiten = whiten

    def _likelihood(self, layout: Layout) -> OrdinalLikelihood:
        n_modes, names = len(layout.shape), layout.labels.names
        return OrdinalLikelihood(
            resolve_optional_mode(self.variable_mode, n_modes, names, "variable_mode")
        )


document_like(ScaleFreeTucker, HOOITucker, BayesianTucker)
