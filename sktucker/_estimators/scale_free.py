"""The rank-likelihood estimator for ordinal, count and skewed data."""

from typing import Any

from sktucker._data.arguments import Seed
from sktucker._data.layout import Layout
from sktucker._data.terms import resolve_optional_mode
from sktucker._estimators.likelihoods.ordinal import OrdinalLikelihood
from sktucker._estimators.sampled import SampledTucker


class ScaleFreeTucker(SampledTucker):
    """Tucker decomposition of binary, ordinal, count or skewed data, by the rank likelihood.

    Each variable is an unknown increasing function of a latent array that follows the model of
    `BayesianTucker` with unit noise. Only the order of each variable's values matters, so a
    strictly increasing change of any variable leaves the fit exactly the same.

    Parameters
    ----------
    rank : "auto", int, float or sequence, default="auto"
        The number of components in each mode. Give one entry for each mode, where None leaves that
        mode uncompressed, or one integer for all modes, which is capped at their sizes. An entry
        above the product of the others is lowered to that product. A float between 0 and 1 asks for
        a small rank whose least-squares fit explains that fraction of the sum of squares, after any
        effects. That fit is to the data's normal scores. "auto" estimates the rank from the order
        of the data alone, and adds a few spare components unless the prior is homoscedastic.
    variable_mode : int, str or None, default=-1
        The mode, by number or dimension name, whose slices each get their own transformation. Point
        it at the mode whose slices are on different scales, or pass None if all cells share one.
        With mode 0, new samples cannot be scored.
    prior : {"heteroscedastic", "homoscedastic", "adaptive"}, default="heteroscedastic"
        The prior of the core. Under "heteroscedastic", each component has its own variance, so that
        spare components shrink away. Under "homoscedastic", all core entries share one. "adaptive"
        is like the first, but also learns how alike each mode's components are, which it traces as
        "concentration_0" and so on.
    sample_shape : sequence of int, optional
        Fold each row of a 2-D X into an array of this shape, in C order. This lets the estimator
        follow a step that works on tables, such as a scaler.
    n_draws : int or "auto", default=1000
        The draws to keep from each chain. "auto" warms up until the traces have settled, for at
        most ``n_warmup`` sweeps. It then draws until the cells, the latent scale and any
        coefficients have an effective sample size of ``target_ess``, or until each chain has 5,000
        draws. Past 200,000 cells that cap falls in proportion, to 1,000. The Hamiltonian sampler's
        cap is twice as high.
    n_warmup : int, default=1000
        The sweeps to discard at the start of each chain.
    thin : int, default=1
        The sweeps to run for each draw that is kept.
    n_chains : int, default=2
        The number of chains. They start apart, and their draws are pooled.
    warm_start : bool, default=False
        Make `fit` continue the chains of the last fit, with no warm-up, and pool the draws. The
        data, rank, prior, terms and number of chains must be the same.
    n_jobs : int, optional
        The cores to use. Chains run at once, through joblib, and those of a large array share their
        products among any cores to spare. It never changes the result.
    random_state : int, RandomState or Generator, optional
        Fixes the result.
    verbose : bool, default=False
        Show a progress bar.
    effects : "main" or list, optional
        Additive terms to fit beside the Tucker part, with an overall intercept. Each is a mode, by
        number or name, which gives each of its slices an effect, or a tuple of modes, which gives
        one to each combination. "main" stands for every single mode. On three modes, ``[(1, 2)]``
        is PCA's centring. Each effect is shrunk by a learned variance. Like all terms here, it
        describes the latent array.
    serial_mode : int or str, optional
        The mode of time. The noise is then AR(1) along it, with one learned correlation in [0, 1).
        Labels that are numbers or times must increase, and two times that are ``gap`` median steps
        apart have the correlation ``correlation ** gap``. A slice of this mode may be wholly
        missing, as a gap or a forecast. The factor of this mode gets a correlation of its own,
        which is at least as high, so that patterns can outlast the noise.
    coef_mode : int or str, optional
        The mode along which the covariates' coefficients differ. By default, each covariate has one
        coefficient.
    rotation : "varimax", optional
        Rotate each factor so that each component has a few large loadings, and rotate the core
        back. Predictions do not change, but the scores, loadings and variance ratios do. Components
        past ``effective_rank_`` are left as they are.
    sampler : {"auto", "gibbs", "rowwise", "hamiltonian"}, default="auto"
        The algorithm. All draw from the same posterior, at different speeds. "gibbs" fills in every
        cell, and serves any data. "rowwise" integrates the missing cells out. "hamiltonian"
        integrates out each variable's most common value. Neither of those two takes
        ``serial_mode``. "auto" takes "rowwise" if at most a fifth of the cells are observed, and
        "hamiltonian" if at most a tenth differ from their variable's most common value, unless the
        array is small or the rank is large.
    target_ess : int, default=400
        The effective sample size at which ``n_draws="auto"`` stops. Below 400, its warm-up and its
        cap on draws shrink in proportion, and the convergence warning allows more Monte Carlo
        error. A short run that would warn counts as warm-up and is drawn anew, within
        ``n_warmup`` sweeps. A run that is stuck still warns. Predictions gain little past 50, but
        the ends of intervals for coefficients need the default.
    whiten : bool, default=True
        As in PCA, whether each score is scaled to a mean square of about 1. False leaves it at the
        size of its component, and gives ``components_`` rows of length 1. That usually suits a
        classifier or a distance better, since whitening magnifies the weakest scores.

    Attributes
    ----------
    mean_array_ : ndarray of shape (n_samples, n_1, ...)
        The posterior mean, on the latent scale. The data do not identify a variable's mean, so
        compare cells only within a variable.
    mean_array_std_ : ndarray of shape (n_samples, n_1, ...)
        Its posterior standard deviation, after the draws are aligned on each variable's mean.
    rank_ : tuple of int
        The rank that was fitted.
    effective_rank_ : tuple of int
        The number of components in each mode that the data support.
    core_ : ndarray of shape ``rank_``
        With ``factors_``, the Tucker form of ``mean_array_``, less any additive terms.
    factors_ : list of ndarray of shape (n_k, rank_[k])
        Each mode's loadings. The columns are orthonormal and ordered by eigenvalue, and each has
        its largest entry positive.
    factors_std_ : list of ndarray of shape (n_k, rank_[k])
        The posterior standard deviation of each entry of ``factors_``. Components with close
        eigenvalues are hard to tell apart, and so are uncertain, unless ``rotation`` settles them.
    eigenvalues_ : list of ndarray of shape (rank_[k],)
        Each component's fraction of the Tucker part's sum of squares.
    components_ : ndarray of shape (rank_[0], cells in a sample)
        The loadings of a sample's cells on its scores.
    explained_variance_ratio_ : ndarray of shape (rank_[0],)
        Each score's fraction of the latent array's expected sum of squares, after any additive
        terms. Without ``effects``, that includes the variables' means, which the data do not
        identify.
    noise_variance_ : float
        Always 1. Under ``serial_mode``, that is the marginal variance.
    intercept_ : float
        Always 0, as no order shows a variable's mean.
    effects_ : dict of ndarray
        The array of each effect, under the key by which it was asked for. The keys of "main" are
        the dimension names, or else the mode numbers. They are on the latent scale, and an effect
        of the variable mode alone is 0.
    coef_, coef_std_ : dict
        The posterior mean and standard deviation of each covariate's coefficient, by its name, or
        else as "x0", "x1" and so on. Each is a float, or a vector along ``coef_mode``.
    serial_correlation_ : float
        The posterior mean of the noise's correlation, or 0 without ``serial_mode``.
    trace_ : dict of ndarray of shape (n_chains, draws, ...)
        The draws of "tau_squared", each mode's "eigenvalues_0", "eigenvalues_1" and so on,
        "mean_square", which is the squared latent scale, and "mean_cells", which are up to eight
        cells of the mean. The last two are taken about each variable's mean. Terms add
        "coef_{name}", "serial_correlation", the time factor's "factor_correlation" and, by mode
        number, "effects_0", "effect_variance_0" and so on. At most 32 entries of an effect are
        traced, and 256 of another vector, evenly spread.
    ess_, r_hat_ : dict of float or ndarray
        The bulk effective sample size and the rank-normalised split R-hat of each trace.
    sampler_ : str
        The sampler that ran. A warm start continues with it.
    n_iter_ : int
        The sweeps that each chain has run, warm-up included. For the Hamiltonian sampler it counts
        the moves that were made, since that sampler rests in every other sweep, and in most of a
        long warm-up.
    n_features_in_ : int
        The length of axis 1 of X.
    feature_names_in_ : ndarray of str
        The column names, if X was a table with names.

    See Also
    --------
    BayesianTucker : A regularised fit with uncertainty, for normal noise.
    HOOITucker : The least-squares fit, which is faster and has no uncertainty.
    sktucker.model_selection.suggest_model : Choose the estimator, its terms and its rank.

    References
    ----------
    Peter Hoff (2016). "Equivariant and scale-free Tucker decomposition models". Bayesian Analysis.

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
