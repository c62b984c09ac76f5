"""The Bayesian estimator for data with normal noise."""

from typing import Any

from sktucker._data.arguments import Seed
from sktucker._data.layout import Layout
from sktucker._estimators.hooi import HOOITucker
from sktucker._estimators.likelihoods.normal import NormalLikelihood
from sktucker._estimators.public_class import document_like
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
        As for `HOOITucker`. Unless the prior is homoscedastic, "auto" leaves room to spare. With
        ``noise_modes``, each variable is standardised before an explained fraction is computed.
    prior : {"heteroscedastic", "homoscedastic", "adaptive"}, default="heteroscedastic"
        Whether each component has its own prior variance, which shrinks spare ones away, or
        all core entries share one. "adaptive" is the first, but learns how alike each mode's
        components are, and traces that as "concentration_0" and so on.
    sample_shape : sequence of int, optional
        Fold each row of a 2-D X into an array of this shape, in C order.
    n_draws : int or "auto", default=1000
        Draws kept from each chain. "auto" warms up until the traces have settled, for ``n_warmup``
        sweeps at most. It then draws until the cells, the noise and any coefficients have an
        effective sample size of ``target_ess``, or each chain has 5,000 draws. Past 200,000 cells
        that cap falls in proportion, to 1,000.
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
        As for `HOOITucker`. Each term is shrunk by a learned variance.
    noise_modes : list of int or str, optional
        Modes whose slices each have their own noise scale. The first gives the units, and any
        others the scales. The fit follows a change of units in any slice of the first and, if
        that mode is in ``effects``, a change of origin too.
    serial_mode : int or str, optional
        Make the noise AR(1) along this mode, with one learned correlation in [0, 1). Labels that
        are numbers or times must increase, and set the gaps: ``correlation ** gap``, in median
        steps. A slice of this mode may be wholly missing, as a gap or a forecast. The factor of
        this mode gets a correlation of its own, at least as high, so patterns can outlast noise.
    coef_mode : int or str, optional
        The mode along which the covariates' coefficients differ. By default each has one.
    rotation : "varimax", optional
        As for `HOOITucker`. Components past ``effective_rank_`` are left as they are.
    sampler : {"auto", "gibbs", "rowwise", "hamiltonian"}, default="auto"
        All draw from the same posterior, at different speeds. "gibbs" fills in every cell, and
        serves any data. "rowwise" integrates missing cells out. "hamiltonian" integrates out each
        variable's most common value, and is for ScaleFreeTucker alone. Neither of those two takes
        ``serial_mode``. "auto" takes "rowwise" if at most a fifth of the cells are observed, and
        "hamiltonian" if at most a tenth differ from their variable's most common value, unless the
        array is small or the rank is large.
    target_ess : int, default=400
        The effective sample size at which ``n_draws="auto"`` stops. Below 400, its warm-up and its
        cap on draws shrink in proportion, and the convergence warning allows more Monte Carlo
        error. A run that is stuck still warns. Predictions gain little past 50, but the ends of
        intervals for coefficients need the default.
    whiten : bool, default=True
        As for `HOOITucker`.

    Attributes
    ----------
    mean_array_, mean_array_std_ : ndarray of shape (n_samples, n_1, ...)
        The posterior mean and standard deviation of each cell's mean.
    rank_, core_, factors_, eigenvalues_, components_
        The Tucker form of ``mean_array_``, less any additive terms and before units and scales: its
        rank, its core, its orthonormal factors, each component's fraction of its sum of squares,
        and the loadings of a sample's cells on its scores.
    factors_std_ : list of ndarray of shape (n_k, rank_[k])
        The posterior standard deviation of each entry of ``factors_``, from some hundreds of draws
        with their columns matched to it. Components with close eigenvalues trade with each other,
        and so are uncertain, unless ``rotation`` settles them.
    explained_variance_ratio_ : ndarray of shape (rank_[0],)
        Each score's fraction of the observed cells' sum of squares that effects and covariates
        leave, before units and scales. The scores are shrunk, so these are below least squares'
        ratios.
    effective_rank_ : tuple of int
        The number of components in each mode that the data support.
    noise_variance_ : float
        Its posterior mean. A cell's marginal noise variance is this times its scales squared.
    intercept_ : float
        As for `HOOITucker`. It is also 0 if an effect has the first of ``noise_modes``, as that
        effect then holds each slice's own intercept.
    effects_ : dict of ndarray
        As for `HOOITucker`. An effect or coefficient that varies along the first of ``noise_modes``
        is in each slice's own units, and any other is in the common unit.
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
        Terms add "intercept", "coef_{name}", "serial_correlation", the time factor's
        "factor_correlation" and, by mode number, "effects_0", "effect_variance_0",
        "noise_scales_0" and so on. At most 32 entries of an effect are traced, and 256 of another
        vector, evenly spread.
    ess_, r_hat_ : dict of float or ndarray
        The bulk effective sample size and rank-normalised split R-hat of each trace.
    sampler_ : str
        The sampler that ran. A warm start continues with it.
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


document_like(BayesianTucker, HOOITucker)
