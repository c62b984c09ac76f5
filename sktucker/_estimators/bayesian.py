"""The Bayesian estimator for data with normal noise."""

from typing import Any

from sktucker._data.arguments import Seed
from sktucker._data.layout import Layout
from sktucker._estimators.likelihoods.normal import NormalLikelihood
from sktucker._estimators.sampled import SampledTucker


class BayesianTucker(SampledTucker):
    """Regularised Tucker decomposition with uncertainty, by Markov chain Monte Carlo.

    By default the data are a low-rank mean plus normal noise of one variance. Factors have a
    uniform prior and the core a normal one, so the fit follows any rescaling of the data and any
    rotation of a mode. With every term, the data are
    ``units * (intercept + effects + covariates * coefficients + scales * (Tucker array + noise))``.

    Parameters
    ----------
    rank : "auto", int, float or sequence, default="auto"
        The number of components in each mode. Give one entry for each mode, where None leaves that
        mode uncompressed, or one integer for all modes, which is capped at their sizes. An entry
        above the product of the others is lowered to that product. A float between 0 and 1 asks for
        a small rank whose least-squares fit explains that fraction of the sum of squares, after any
        effects. With ``noise_modes``, each variable is standardised before that fraction is
        computed. "auto" estimates the rank, and adds a few spare components unless the prior is
        homoscedastic.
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
        most ``n_warmup`` sweeps. It then draws until the cells, the noise and any coefficients have
        an effective sample size of ``target_ess``, or until each chain has 5,000 draws. Past
        200,000 cells that cap falls in proportion, to 1,000.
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
        is PCA's centring. Each effect is shrunk by a learned variance.
    noise_modes : list of int or str, optional
        Modes whose slices each have their own noise scale. Put first the mode whose slices are in
        different units: its scales multiply the whole model, so the fit follows a change of units
        in any of those slices. If that mode is in ``effects``, the fit follows a change of origin
        too.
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
    sampler : {"auto", "gibbs", "rowwise"}, default="auto"
        The algorithm. All draw from the same posterior, at different speeds. "gibbs" fills in every
        cell, and serves any data. "rowwise" integrates the missing cells out. It does not take
        ``serial_mode``. "auto" takes "rowwise" if at most a fifth of the cells are observed, unless
        the array is small or the rank is large.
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
    mean_array_, mean_array_std_ : ndarray of shape (n_samples, n_1, ...)
        The posterior mean and standard deviation of each cell's mean.
    rank_ : tuple of int
        The rank that was fitted.
    effective_rank_ : tuple of int
        The number of components in each mode that the data support.
    core_ : ndarray of shape ``rank_``
        With ``factors_``, the Tucker form of ``mean_array_``, less any additive terms and before
        units and scales.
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
        Each score's fraction of the observed cells' sum of squares, after effects and covariates,
        and with each variable standardised under ``noise_modes``. The scores are shrunk, so these
        are below the ratios of least squares.
    noise_variance_ : float
        The posterior mean of the noise variance. A cell's marginal noise variance is this times its
        scales squared.
    intercept_ : float
        The overall intercept, which is 0 without ``effects``. It is also 0 if an effect has the
        first of ``noise_modes``, as that effect then holds each slice's own intercept.
    effects_ : dict of ndarray
        The array of each effect, under the key by which it was asked for. The keys of "main" are
        the dimension names, or else the mode numbers. An effect or coefficient that varies along
        the first of ``noise_modes`` is in each slice's own units, and any other is in the common
        unit.
    coef_, coef_std_ : dict
        The posterior mean and standard deviation of each covariate's coefficient, by its name, or
        else as "x0", "x1" and so on. Each is a float, or a vector along ``coef_mode``.
    noise_scales_ : dict of ndarray
        The scales of each of ``noise_modes``, under the key by which it was asked for. Each vector
        has a geometric mean of 1.
    serial_correlation_ : float
        The posterior mean of the noise's correlation, or 0 without ``serial_mode``.
    trace_ : dict of ndarray of shape (n_chains, draws, ...)
        The draws of "noise_variance", "tau_squared", each mode's "eigenvalues_0", "eigenvalues_1"
        and so on, the mean array's "mean_square", and "mean_cells", which are up to eight of its
        cells. Terms add "intercept", "coef_{name}", "serial_correlation", the time factor's
        "factor_correlation" and, by mode number, "effects_0", "effect_variance_0", "noise_scales_0"
        and so on. At most 32 entries of an effect are traced, and 256 of another vector, evenly
        spread.
    ess_, r_hat_ : dict of float or ndarray
        The bulk effective sample size and the rank-normalised split R-hat of each trace.
    sampler_ : str
        The sampler that ran. A warm start continues with it.
    n_iter_ : int
        The sweeps that each chain has run, warm-up included.
    n_features_in_ : int
        The length of axis 1 of X.
    feature_names_in_ : ndarray of str
        The column names, if X was a table with names.

    See Also
    --------
    HOOITucker : The least-squares fit, which is faster and has no uncertainty.
    ScaleFreeTucker : A fit for binary, ordinal, count or skewed data.
    sktucker.model_selection.suggest_model : Choose the estimator, its terms and its rank.

    References
    ----------
    Peter Hoff (2016). "Equivariant and scale-free Tucker decomposition models". Bayesian Analysis.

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
        sampler: str = "auto",
        target_ess: int = 400,
        whiten: bool = True,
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
        self.sampler = sampler
        self.target_ess = target_ess
        self.whiten = whiten

    def _likelihood(self, layout: Layout) -> NormalLikelihood:
        return NormalLikelihood()
