"""The methods of an estimator whose data may come with covariates."""

from typing import Any, Self

from sktucker._estimators.transformer import TuckerTransformer
from sktucker._tensor.products import Array


class TuckerWithCovariates(TuckerTransformer):
    """Adds the keyword ``covariates``, which metadata routing reads off these signatures."""

    def fit(self, X: Any, y: Any = None, *, covariates: Any = None) -> Self:
        """Fit the decomposition, with a coefficient for each covariate.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_1, ...)
            As for HOOITucker. Under ``serial_mode``, a slice of that mode may be wholly missing.
        y : ignored
        covariates : mapping, Dataset, table or array, optional
            A mapping or Dataset of arrays that broadcast against X, by name and label if both
            have them; a table with a row a sample; or an array that broadcasts against X and has
            the covariates on one further, last axis. scikit-learn can split the last two with X.
            A category or text gets a coefficient for each level but the first. A covariate may be
            NaN where X is missing, and is taken at its average there, with a warning. The methods
            on new samples take the same keyword, and need the covariates that vary by sample.

        Returns
        -------
        self
            The fitted estimator. If the fit fails or is interrupted, it is left as it was.
        """
        return self._fit_or_leave(X, covariates)

    def fit_transform(self, X: Any, y: Any = None, *, covariates: Any = None) -> Array:
        """Fit the decomposition, and return the samples' factor scores."""
        return self.fit(X, y, covariates=covariates).transform(X, covariates=covariates)

    def transform(self, X: Any, *, covariates: Any = None) -> Array:
        return self._transform(X, covariates)

    def inverse_transform(self, X: Any, *, covariates: Any = None) -> Array:
        return self._inverse_transform(X, covariates)

    def score_samples(self, X: Any, *, covariates: Any = None) -> Array:
        return self._score_samples(X, covariates)

    def score(self, X: Any, y: Any = None, *, covariates: Any = None) -> float:
        return float(self._score_samples(X, covariates).mean())

    def impute(self, X: Any, *, covariates: Any = None) -> Any:
        return self._impute(X, covariates)

    for _method in transform, inverse_transform, score_samples, score, impute:
        _method.__doc__ = getattr(TuckerTransformer, _method.__name__).__doc__
    del _method
