"""What a fitted estimator does with new samples."""

from abc import abstractmethod
from collections.abc import Callable
from math import sqrt
from typing import Any

import numpy as np
from sklearn import get_config
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from sktucker._data.checks import check_modes
from sktucker._data.held import ChunkedData, find_missing
from sktucker._data.labels import Labels
from sktucker._data.lean_input import read_lean
from sktucker._data.limits import check_dense_result
from sktucker._data.optional import require
from sktucker._data.packed_indexes import pack_index, unpack_index
from sktucker._data.reading import Reading, known_shape, read_array
from sktucker._estimators.base import BaseTucker
from sktucker._estimators.new_samples import NewSamples, read_score_covariates
from sktucker._scoring.scorers import Samples, Scorer
from sktucker._tensor.products import Array


class TuckerTransformer(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseTucker):
    """Scores, completes and rebuilds samples. Subclasses fill in the scorer."""

    def transform(self, X: Any) -> Array:
        """Return each sample's factor scores, from its observed cells.

        Parameters
        ----------
        X : array-like of shape (n_new, n_1, ...)
            Samples in the layout that `fit` got. Labelled ones are aligned by their labels.

        Returns
        -------
        ndarray of shape (n_new, rank_[0])
            Least-squares scores (HOOITucker), posterior means (BayesianTucker) or posterior
            modes (ScaleFreeTucker, which gives means if it has terms). HOOITucker shrinks those
            of a sample whose observed cells say little about them, as BayesianTucker does.
        """
        return self._transform(X, None)

    def inverse_transform(self, X: Any) -> Array:
        """Return the samples that factor scores stand for.

        Parameters
        ----------
        X : array-like of shape (n_new, rank_[0])
            Factor scores.

        Returns
        -------
        ndarray of shape (n_new, n_1, ...)
            Samples on the data's scale, in the layout that `fit` got.
        """
        return self._inverse_transform(X, None)

    def score_samples(self, X: Any) -> Array:
        """Return each sample's log predictive density, with its scores integrated out.

        ScaleFreeTucker gives the log probability of the sample's levels. A variable with more
        than 20 distinct values is scored in 20 quantile bins of the training data.

        Parameters
        ----------
        X : array-like of shape (n_new, n_1, ...)
            Samples. Only observed cells count.

        Returns
        -------
        ndarray of shape (n_new,)
        """
        return self._score_samples(X, None)

    def score(self, X: Any, y: Any = None) -> float:
        """Return the mean of `score_samples`. On held-out samples it falls with overfitting.

        Parameters
        ----------
        X : array-like of shape (n_new, n_1, ...)
        y : ignored

        Returns
        -------
        float
        """
        return float(self.score_samples(X).mean())

    def impute(self, X: Any) -> Any:
        """Return a copy of X with each missing cell predicted from its sample's observed cells.

        Parameters
        ----------
        X : array-like of shape (n_new, n_1, ...)

        Returns
        -------
        array of the shape of X
            Dense: a DataArray or a table if X is one, else an ndarray. An ordered categorical
            column is filled with the nearest of its training levels.
        """
        return self._impute(X, None)

    @abstractmethod
    def _scorer(self, components: Array) -> Scorer:
        """Return the fit's view of new samples, whose cells have these loadings."""

    def _transform(self, X: Any, covariates: Any) -> Any:
        new = self._read_samples(X, covariates, read_lean)
        scores, index = self._scores(new), new.given.labels.indexes[new.alignment.axes[0]]
        chosen = getattr(self, "_sklearn_output_config", {}).get("transform")
        if index is None or (chosen or get_config()["transform_output"]) != "pandas":
            return scores
        # scikit-learn keeps the index of a table that it is handed.
        names = new.given.labels.axis_names()[new.alignment.axes[0]]
        rows = unpack_index(index)
        return require("pandas", "labels").DataFrame(
            scores, rows if rows.nlevels > 1 else rows.rename(names)
        )

    def _scores(self, new: NewSamples) -> Array:
        if isinstance(new.data, ChunkedData) and self._terms.is_empty and not self._is_latent:
            # A complete sample's scores depend only on its projection, however its chunks lie.
            projected = new.data.array.projected(self.factors_, (0,))
            if np.isfinite(projected).all():
                components = self.core_.reshape(self.rank_[0], -1) / sqrt(len(self.factors_[0]))
                return self._scorer(components).scores(Samples(projected, True, {}))
        return new.mapped(self._scorer(self.components_).scores, self._terms)

    def _score_samples(self, X: Any, covariates: Any) -> Array:
        new = self._read_samples(X, covariates, read_lean)
        return new.mapped(self._scorer(self.components_).log_densities, self._terms)

    def _inverse_transform(self, X: Any, covariates: Any) -> Array:
        self._check_takes_samples()
        given, layout, terms = read_array(X), self._layout, self._terms
        names = self.get_feature_names_out().tolist()
        if given.values.ndim == 2 and set(given.labels.texts(1, 0)) & set(names):
            given = given.aligned(Labels(None, [None, pack_index(names)], []), first_axis=1)[
                0
            ]._replace(labels=given.labels)
        scores = given.coded({})
        if scores.ndim != 2 or scores.shape[1] != self.rank_[0]:
            raise ValueError(
                f"Scores must have shape (n_samples, {self.rank_[0]}); got {scores.shape}."
            )
        if find_missing(scores) is not None:
            raise ValueError("Scores must not contain NaN.")
        check_dense_result((len(scores), *layout.shape[1:]))
        mean = (scores @ self.components_).reshape(len(scores), *layout.shape[1:])
        known = read_score_covariates(covariates, given, mean, layout, terms)
        return self._restored(terms.around(mean, known), None)

    def _impute(self, X: Any, covariates: Any) -> Any:
        check_dense_result(known_shape(X))
        new = self._read_samples(X, covariates, read_array, predicts=True)
        data = new.data.dense()
        values = data.values.copy()
        if data.missing is not None:
            samples = Samples(data.values, False, new.covariates, new.gaps(self._terms))
            predictions = self._scorer(self.components_).predictions(samples)
            np.copyto(values, self._to_data_scale(predictions, None), where=np.isnan(values))
        return self._layout.restore_like(X, values, new.aligned, new.alignment)

    def _check_takes_samples(self) -> None:
        check_is_fitted(self)

    def _read_samples(
        self, X: Any, covariates: Any, read: Callable[[Any], Reading], predicts: bool = False
    ) -> NewSamples:
        self._check_takes_samples()
        given, layout = read(X), self._layout
        check_modes(given.values.shape, given.labels)
        if given.table is not None and len(layout.input_shape) == 2:
            validate_data(self, given.table, skip_check_array=True, reset=False)
        aligned, alignment = layout.align(given, type(self).__name__)
        if given.table is None:
            validate_data(self, aligned.values, skip_check_array=True, reset=False)
        return NewSamples.read(given, aligned, alignment, covariates, layout, self._terms, predicts)

    @property
    def _n_features_out(self) -> int:
        return self.rank_[0]
