"""The flow that the three estimators share. Subclasses fill in the fit and the scores."""

from abc import abstractmethod
from math import sqrt
from typing import Any, Self

import numpy as np
from numpy.random import Generator
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from sktucker._data.alignment import Alignment
from sktucker._data.arguments import Seed, check_flag, make_generator, resolve_rank
from sktucker._data.checks import Data, check_modes, find_missing
from sktucker._data.export import fit_dataset
from sktucker._data.layout import Layout, Training
from sktucker._data.reading import Reading, read_array, read_stored
from sktucker._data.warn import warn
from sktucker._estimators.public_class import PublicClass
from sktucker._estimators.saved import open_state, save_state, without_copies
from sktucker._scoring.gaussian import log_densities
from sktucker._tensor.hosvd import canonical_form, slice_energies
from sktucker._tensor.products import Array, Shape, Tucker, expand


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
    _layout: Layout
    # The share of the observed cells' sum of squares that the fit explains, where that is known.
    _explained: float | None = None
    # The mode whose slices were taken for variables, if any.
    _variable_mode: int | None = None

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit the decomposition.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_1, ...)
            An array, masked array, sparse array, table or DataArray of two or more modes.
            NaN, or a masked cell, is missing. Every slice needs an observed cell.
        y : ignored

        Returns
        -------
        self
            The fitted estimator. If the fit fails or is interrupted, it is left as it was.
        """
        self._check_parameters()
        draft = object.__new__(type(self))
        draft.__dict__.update(without_copies(self.__dict__))
        complaint = draft._fit(draft._read_training(X), make_generator(self.random_state))
        self.__dict__ = draft.__dict__
        if complaint:
            warn(complaint, ConvergenceWarning)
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
            modes (ScaleFreeTucker). HOOITucker shrinks those of a sample whose observed cells
            say little about them, as BayesianTucker does.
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
        scores = read_array(X).coded({})
        if scores.ndim != 2 or scores.shape[1] != self.rank_[0]:
            raise ValueError(
                f"Scores must have shape (n_samples, {self.rank_[0]}); got {scores.shape}."
            )
        if find_missing(scores) is not None:
            raise ValueError("Scores must not contain NaN.")
        return self._layout.restore(self._from_scores(scores))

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
            A DataArray or a table if X is one, else an ndarray. An ordered categorical column
            is filled with the nearest of its training levels.
        """
        data, aligned, alignment = self._read_samples(X)
        values = data.values.copy()
        if data.missing is not None:
            np.copyto(values, self._from_scores(self._scores(data)), where=data.missing)
        return self._layout.restore_like(X, values, aligned, alignment)

    def reconstruct(self) -> Array:
        """Return the training array's fitted values on the data's scale, missing cells too.

        Returns
        -------
        ndarray of shape (n_samples, n_1, ...)
            In the layout that `fit` got. ScaleFreeTucker gives the predictive median, always a
            value seen in that variable.
        """
        check_is_fitted(self)
        return self._layout.restore(self._to_data_scale(self._mean()))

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
        return fit_dataset(
            self._layout.labels, arrays, self.core_, self.factors_, self.eigenvalues_
        )

    @abstractmethod
    def _fit(self, training: Training, rng: Generator) -> str | None:
        """Set the fitted attributes, and return any doubt about convergence.

        Attributes of an earlier fit may be read and replaced, but not changed in place.
        """

    @abstractmethod
    def _mean(self) -> Array:
        """Build the training array's mean, as a new array."""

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
        mean = self._mean()
        return {"mean_array": mean, "reconstruction": self.reconstruct().reshape(mean.shape)}

    def _from_scores(self, scores: Array) -> Array:
        mean = (scores @ self.components_).reshape(len(scores), *self._layout.shape[1:])
        return self._to_data_scale(mean)

    def _given_rank(self) -> Shape | None:
        """Return the rank asked for, or None if the data are to choose it."""
        if isinstance(self.rank, str) and self.rank == "auto":
            return None
        return resolve_rank(self.rank, self._layout.shape, self._layout.labels.names)

    def _set_decomposition(self, tucker: Tucker) -> None:
        self.core_, self.factors_ = canonical_form(tucker)
        self.rank_: Shape = self.core_.shape
        self.eigenvalues_ = [energies / energies.sum() for energies in slice_energies(self.core_)]
        loadings = expand(self.core_, self.factors_, range(1, self.core_.ndim))
        self.components_ = loadings.reshape(self.rank_[0], -1) / sqrt(len(self.factors_[0]))

    def _read_training(self, X: Any) -> Training:
        training = Training.of(read_stored(X), self.sample_shape)
        given, self._layout = training
        validate_data(
            self, given.values if given.table is None else given.table, skip_check_array=True
        )
        return training

    def _read_samples(self, X: Any) -> tuple[Data, Reading, Alignment]:
        self._check_takes_samples()
        given, layout = read_array(X), self._layout
        check_modes(given.values.shape, given.labels)
        if given.table is not None and len(layout.input_shape) == 2:
            validate_data(self, given.table, skip_check_array=True, reset=False)
        aligned, alignment = layout.align(given, type(self).__name__)
        if given.table is None:
            validate_data(self, aligned.values, skip_check_array=True, reset=False)
        return layout.samples(aligned), aligned, alignment

    @property
    def _n_features_out(self) -> int:
        return self.rank_[0]

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.sparse = tags.input_tags.three_d_array = True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        return save_state(super().__getstate__())

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(open_state(state, type(self).__name__))
