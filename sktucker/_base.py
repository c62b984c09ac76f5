"""The flow that the three estimators share. Subclasses fill in the fit and the scores."""

import warnings
from abc import abstractmethod
from math import sqrt
from typing import Any, Self

import numpy as np
from numpy.random import Generator
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from sktucker._export import fit_dataset, labelled_like
from sktucker._labels import Alignment, Labels, align, read_labels
from sktucker._parameters import Seed, check_flag, describe_mode, make_generator, resolve_rank
from sktucker._public_class import PublicClass
from sktucker._scoring.gaussian import log_densities
from sktucker._tensor.hosvd import canonical_form, slice_energies
from sktucker._tensor.products import Array, Shape, Tucker, expand
from sktucker._validation import (
    Data,
    as_float_array,
    check_modes,
    check_observed,
    find_missing,
    fold,
)

# The layout of pickled state. Raise it when that changes, and migrate in __setstate__.
FORMAT_VERSION = 1


class BaseTucker(
    ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator, metaclass=PublicClass
):
    """A Tucker decomposition whose mode 0 holds the samples."""

    rank: Any
    sample_shape: Any
    random_state: Seed
    verbose: bool
    noise_variance_: float
    mean_array_: Array
    # The fields of Labels. A pickle must not name that class.
    _input_labels: tuple[Any, ...]

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit the decomposition.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_1, ...)
            An array, masked array, sparse array, DataFrame or DataArray of two or more modes.
            NaN, or a masked cell, is missing. Every slice needs an observed cell.
        y : ignored

        Returns
        -------
        self
            The fitted estimator. If the fit fails or is interrupted, it is left as it was.
        """
        self._check_parameters()
        draft = object.__new__(type(self))
        draft.__dict__.update(self.__dict__)
        complaint = draft._fit(draft._read_training_data(X), make_generator(self.random_state))
        self.__dict__ = draft.__dict__
        if complaint:
            warnings.warn(complaint, ConvergenceWarning, stacklevel=2)
        return self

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
            modes (ScaleFreeTucker).
        """
        return self._scores(self._read_samples(X)[0])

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
        self._check_takes_samples()
        scores = as_float_array(X)
        if scores.ndim != 2 or scores.shape[1] != self.rank_[0]:
            raise ValueError(
                f"Scores must have shape (n_samples, {self.rank_[0]}); got {scores.shape}."
            )
        if find_missing(scores) is not None:
            raise ValueError("Scores must not contain NaN.")
        return self._from_scores(scores)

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
        return self._log_densities(self._read_samples(X)[0])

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
            A DataArray or DataFrame if X is one, else an ndarray.
        """
        data, alignment = self._read_samples(X)
        values = data.values.reshape(len(data.values), *self._input_shape[1:]).copy()
        if data.missing is not None:
            np.copyto(values, self._from_scores(self._scores(data)), where=np.isnan(values))
        return labelled_like(X, alignment.undo(values))

    def reconstruct(self) -> Array:
        """Return the training array's fitted values on the data's scale, missing cells too.

        Returns
        -------
        ndarray of shape (n_samples, n_1, ...)
            In the layout that `fit` got. ScaleFreeTucker gives the predictive median, always a
            value seen in that variable.
        """
        check_is_fitted(self)
        return self._to_data_scale(self.mean_array_.copy()).reshape(self._input_shape)

    def to_xarray(self) -> Any:
        """Return the fit with the training array's labels.

        Returns
        -------
        xarray.Dataset
            ``mean_array``, ``reconstruction``, ``core``, a sampler's ``mean_array_std``, and for
            each dimension ``{dim}_factors`` and ``{dim}_eigenvalues`` along ``{dim}_component``.
            Unnamed dimensions are called ``mode_0``, ``mode_1`` and so on.
        """
        check_is_fitted(self)
        arrays = self._fitted_arrays()
        return fit_dataset(self._labels, arrays, self.core_, self.factors_, self.eigenvalues_)

    @abstractmethod
    def _fit(self, data: Data, rng: Generator) -> str | None:
        """Set the fitted attributes, and return any doubt about convergence.

        Attributes of an earlier fit may be read and replaced, but not changed in place.
        """

    @abstractmethod
    def _scores(self, data: Data) -> Array:
        """Return the factor scores of checked samples."""

    @abstractmethod
    def _cell_log_densities(self, values: Array, cells: Array) -> Array:
        """Return the log predictive density of a training-shaped array at the marked cells."""

    def _check_parameters(self) -> None:
        check_flag(self.verbose, "verbose")

    def _check_takes_samples(self) -> None:
        check_is_fitted(self)

    def _log_densities(self, data: Data) -> Array:
        rows = data.values.reshape(len(data.values), -1)
        return log_densities(rows, data.missing is None, self.components_, self.noise_variance_)

    def _to_data_scale(self, mean: Array) -> Array:
        return mean

    def _fitted_arrays(self) -> dict[str, Array]:
        mean = self.mean_array_
        return {"mean_array": mean, "reconstruction": self._to_data_scale(mean)}

    def _from_scores(self, scores: Array) -> Array:
        mean = (scores @ self.components_).reshape(len(scores), *self._shape[1:])
        return self._to_data_scale(mean).reshape(len(scores), *self._input_shape[1:])

    def _given_rank(self, data: Data) -> Shape | None:
        """Return the rank asked for, or None if the data are to choose it."""
        if isinstance(self.rank, str) and self.rank == "auto":
            return None
        return resolve_rank(self.rank, data.values.shape, data.labels.names)

    def _set_decomposition(self, tucker: Tucker) -> None:
        self.core_, self.factors_ = canonical_form(tucker)
        self.rank_: Shape = self.core_.shape
        self.eigenvalues_ = [energies / energies.sum() for energies in slice_energies(self.core_)]
        loadings = expand(self.core_, self.factors_, range(1, self.core_.ndim))
        self.components_ = loadings.reshape(self.rank_[0], -1) / sqrt(len(self.factors_[0]))

    def _read_training_data(self, X: Any) -> Data:
        values = as_float_array(X)
        labels = read_labels(X, values.ndim)
        check_modes(values.shape, labels)
        validate_data(self, X if _is_table(X) else values, skip_check_array=True)
        self._input_shape, self._input_labels = values.shape, tuple(labels)
        values = fold(values, self.sample_shape)
        data = Data(values, find_missing(values), labels.folded(values.ndim))
        check_observed(data)
        return data

    def _read_samples(self, X: Any) -> tuple[Data, Alignment]:
        self._check_takes_samples()
        values = as_float_array(X)
        labels, fitted = read_labels(X, values.ndim), Labels(*self._input_labels)
        check_modes(values.shape, labels)
        if _is_table(X) and len(self._input_shape) == 2:
            validate_data(self, X, skip_check_array=True, reset=False)
        alignment = align(fitted, labels)
        values = alignment.apply(values)
        self._check_sample_shape(values.shape, fitted)
        if not _is_table(X):
            validate_data(self, values, skip_check_array=True, reset=False)
        values = values.reshape(len(values), *self._shape[1:])
        return Data(values, find_missing(values), self._labels), alignment

    def _as_training_array(self, X: Any, labels: Labels | None = None) -> Array:
        """Return an array in the order and the shape of ``mean_array_``."""
        values = as_float_array(X)
        fitted = self._labels if values.ndim == len(self.rank_) else Labels(*self._input_labels)
        values = align(fitted, labels or read_labels(X, values.ndim), first_axis=0).apply(values)
        if values.shape not in (self._shape, self._input_shape):
            raise ValueError(f"Expected the training shape {self._shape}; got {values.shape}.")
        return values.reshape(self._shape)

    def _check_sample_shape(self, shape: Shape, labels: Labels) -> None:
        fitted = self._input_shape
        # scikit-learn checks matrices in its own words, but never looks past axis 1.
        if shape[1:] == fitted[1:] or len(shape) == len(fitted) == 2:
            return
        if len(shape) == len(fitted):
            mode = next(k for k in range(1, len(shape)) if shape[k] != fitted[k])
            fault = f"{describe_mode(mode, labels.names)} differs"
        else:
            fault = f"X needs {len(fitted)} modes, the samples first"
        raise ValueError(
            f"X has samples of shape {shape[1:]}, but {type(self).__name__} was fitted on "
            f"samples of shape {fitted[1:]}: {fault}."
        )

    @property
    def _shape(self) -> Shape:
        return tuple(len(factor) for factor in self.factors_)

    @property
    def _labels(self) -> Labels:
        return Labels(*self._input_labels).folded(len(self.factors_))

    @property
    def _n_features_out(self) -> int:
        return self.rank_[0]

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.sparse = tags.input_tags.three_d_array = True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_format_version": FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        version = state.pop("_format_version")
        if version > FORMAT_VERSION:
            raise ValueError(
                f"This {type(self).__name__} was saved in format {version}, but this sktucker "
                f"reads formats up to {FORMAT_VERSION}. Upgrade sktucker to open it."
            )
        super().__setstate__(state)


def _is_table(X: Any) -> bool:
    """Tell whether X is a data frame, whose column names scikit-learn checks."""
    return hasattr(X, "columns") and not hasattr(X, "dims")
