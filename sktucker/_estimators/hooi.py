"""The least-squares estimator."""

from typing import Any

import numpy as np
from numpy.random import Generator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted
from tqdm import tqdm

from sktucker._data.arguments import Seed, check_integer, check_real, read_fraction
from sktucker._data.checks import check_magnitude, warn_of_offset
from sktucker._data.empty_slices import (
    empty_slice_warnings,
    find_empty_slices,
    without_empty_slices,
)
from sktucker._data.limits import check_dense_result
from sktucker._data.memory import require_fit_memory
from sktucker._data.storage.base import Covariates, EffectModes, Storage
from sktucker._data.terms import resolve_effects
from sktucker._estimators.base import BaseTucker
from sktucker._estimators.fit import PointFit
from sktucker._estimators.likelihoods.normal import NormalLikelihood
from sktucker._sampling.term_names import INTERCEPT, effect_name
from sktucker._scoring.terms import FittedTerm, FittedTerms
from sktucker._selection.automatic_rank import Estimate, cap_warnings, given_rank, rank_for_fraction
from sktucker._selection.least_squares_rank import least_squares_rank
from sktucker._tensor.additive import n_additive
from sktucker._tensor.dimensions import within
from sktucker._tensor.hooi import LeastSquaresFit, residual_variance
from sktucker._tensor.hosvd import canonical_form
from sktucker._tensor.products import Array, Tucker


class HOOITucker(BaseTucker):
    """Least-squares Tucker decomposition, by higher-order orthogonal iteration.

    Missing cells are refilled with their fitted values between sweeps, unless X is a large sparse
    array, which is fitted from its stored cells by alternating least squares. Nothing is centred
    unless ``effects`` says so. A fit that converges slowly may be at a local optimum, so a second
    start is then tried.

    Parameters
    ----------
    rank : "auto", int, float or sequence, default="auto"
        The number of components in each mode. Give one entry for each mode, where None leaves that
        mode uncompressed, or one integer for all modes, which is capped at their sizes. An entry
        above the product of the others is lowered to that product. A float between 0 and 1 asks for
        a small rank whose least-squares fit explains that fraction of the sum of squares, after any
        effects. "auto" keeps the components that stand out from the noise, or those that predict
        held-out cells best.
    sample_shape : sequence of int, optional
        Fold each row of a 2-D X into an array of this shape, in C order. This lets the estimator
        follow a step that works on tables, such as a scaler.
    max_iter : int, default=500
        The most sweeps to run. Reaching it raises a ConvergenceWarning.
    tol : float, default=1e-4
        Stop when the residual norm is on course to fall by less than this fraction of it.
    random_state : int, RandomState or Generator, optional
        Seeds the start, which is randomised only for a large array.
    verbose : bool, default=False
        Show a progress bar.
    effects : "main" or list, optional
        Additive terms to fit beside the Tucker part, with an overall intercept. Each is a mode, by
        number or name, which gives each of its slices an effect, or a tuple of modes, which gives
        one to each combination. "main" stands for every single mode. On three modes, ``[(1, 2)]``
        is PCA's centring.
    rotation : "varimax", optional
        Rotate each factor so that each component has a few large loadings, and rotate the core
        back. Predictions do not change, but the scores, loadings and variance ratios do.
    whiten : bool, default=True
        As in PCA, whether each score is scaled to a mean square of about 1. False leaves it at the
        size of its component, and gives ``components_`` rows of length 1. That usually suits a
        classifier or a distance better, since whitening magnifies the weakest scores.

    Attributes
    ----------
    rank_ : tuple of int
        The rank fitted.
    mean_array_ : ndarray of shape (n_samples, n_1, ...)
        The least-squares fit, with any effects, built on each access.
    core_ : ndarray of shape ``rank_``
        With ``factors_``, the Tucker part alone.
    factors_ : list of ndarray of shape (n_k, rank_[k])
        Orthonormal columns, ordered by eigenvalue, each with its largest entry positive.
    eigenvalues_ : list of ndarray of shape (rank_[k],)
        Each component's fraction of the Tucker part's sum of squares.
    explained_variance_ratio_ : ndarray of shape (rank_[0],)
        Each score's fraction of the observed cells' sum of squares, about any effects.
    components_ : ndarray of shape (rank_[0], cells in a sample)
        The loadings: a sample is ``scores @ components_`` plus noise.
    noise_variance_ : float
        The residual sum of squares over the residual degrees of freedom.
    intercept_ : float
        The overall intercept, which is 0 without ``effects``.
    effects_ : dict of ndarray
        The array of each effect, under the key by which it was asked for. The keys of "main" are
        the dimension names, or else the mode numbers.
    n_iter_ : int
        The sweeps run from the start that was kept.
    n_features_in_ : int
        The length of axis 1 of X.
    feature_names_in_ : ndarray of str
        The column names, if X was a DataFrame with names.

    See Also
    --------
    BayesianTucker : A regularised fit with uncertainty, for normal noise.
    ScaleFreeTucker : A fit for binary, ordinal, count or skewed data.
    sklearn.decomposition.PCA : The same idea for a table, with one set of components.

    References
    ----------
    Tamara Kolda and Brett Bader (2009). "Tensor decompositions and applications". SIAM Review 51.

    Examples
    --------
    >>> from sktucker import HOOITucker
    >>> from sktucker.datasets import make_tucker
    >>> X, _ = make_tucker((40, 12, 10), (3, 2, 2), psi=5000, random_state=0)
    >>> model = HOOITucker().fit(X)
    >>> model.rank_, model.transform(X).shape
    ((3, 2, 2), (40, 3))
    """

    def __init__(
        self,
        rank: Any = "auto",
        *,
        sample_shape: Any = None,
        max_iter: int = 500,
        tol: float = 1e-4,
        random_state: Seed = None,
        verbose: bool = False,
        effects: Any = None,
        rotation: str | None = None,
        whiten: bool = True,
    ) -> None:
        self.rank = rank
        self.sample_shape = sample_shape
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.verbose = verbose
        self.effects = effects
        self.rotation = rotation
        self.whiten = whiten

    @property
    def mean_array_(self) -> Array:  # type: ignore[override]
        """The least-squares fit, in the tensor's shape."""
        check_is_fitted(self)
        check_dense_result(self._layout.shape)
        return self._fitted.mean(None)

    @property
    def _fitted(self) -> PointFit:
        tucker = Tucker(self.core_, self.factors_)
        return PointFit(NormalLikelihood(self.noise_variance_), self._terms, tucker)

    def _check_parameters(self) -> None:
        super()._check_parameters()
        check_integer(self.max_iter, "max_iter", minimum=1)
        check_real(self.tol, "tol")

    def _fit(self, data: Storage, covariates: Covariates, rng: Generator) -> list[Warning]:
        given = given_rank(self.rank, self._layout)
        effects = resolve_effects(self.effects, data.shape, data.labels.names)
        terms = None if effects is None else list(effects.values())
        data = data.for_projections() if terms is None else data.in_memory("A fit with effects")
        n_copied, by_rows = 0 if terms is None else 3 * data.n_stored, data.solves_by_row
        require_fit_memory(
            data.shape, given, terms or [], n_working_cells=n_copied, by_rows=by_rows
        )
        empty = find_empty_slices(data)
        cautions, data = empty_slice_warnings(data, empty), without_empty_slices(data, empty)
        given = given and within(given, data.shape)
        check_magnitude(data)
        if fraction := read_fraction(self.rank):
            given = rank_for_fraction(data, terms, fraction)
        estimate = Estimate(given) if given else least_squares_rank(data, terms)
        with tqdm(unit="sweep", disable=not self.verbose) as bar:
            fit, parts = data.least_squares(
                terms, estimate.rank, rng, max_iter=self.max_iter, tol=self.tol, on_sweep=bar.update
            )
        self._set_noise(data, fit, terms)
        additive_terms = {
            effect_name(modes) if modes else INTERCEPT: FittedTerm(
                modes, part, np.zeros(part.shape), variance=float(np.mean(part**2))
            )
            for modes, part in parts.items()
        }
        inner = FittedTerms.none(data.shape)._replace(additive_terms=additive_terms)
        self._terms: FittedTerms = inner.with_empty_slices(empty) if empty else inner
        self._set_decomposition(canonical_form(fit.tucker), fit.tucker.core.shape, empty)
        self._set_terms(effects or {}, {})
        self._explained = 1 - fit.residual / (
            data.sum_about(parts) if parts else data.sum_of_squares
        )
        self.n_iter_ = fit.n_iter
        cautions += cap_warnings(estimate, self.rank_)
        if not fit.converged:
            message = (
                f"HOOITucker did not converge in max_iter={self.max_iter} sweeps. Raise max_iter "
                "or tol, or lower the rank."
            )
            cautions.append(ConvergenceWarning(message))
        return cautions

    def _set_noise(self, data: Storage, fit: LeastSquaresFit, terms: EffectModes) -> None:
        if terms is None:
            self.noise_variance_ = residual_variance(fit, data.n_observed)
            warn_of_offset(data, self.noise_variance_)
        elif fit.tucker.core.any():
            self.noise_variance_ = residual_variance(
                fit, data.n_observed, n_additive(data.shape, terms)
            )
        else:
            raise ValueError("The effects explain X exactly, so there is nothing to decompose.")
