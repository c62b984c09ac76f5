"""The flow of a fit that the three estimators share, and what it says of the training array."""

from abc import abstractmethod
from collections.abc import Hashable
from functools import cached_property
from math import prod, sqrt
from typing import Any, Self

from numpy.random import Generator
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from sktucker._compiled.interrupts import kept_interrupt
from sktucker._data.arguments import (
    Seed,
    check_choice,
    check_flag,
    make_generator,
    read_share,
    resolve_rank,
)
from sktucker._data.covariates import Covariates, gap_warnings
from sktucker._data.export import fit_dataset
from sktucker._data.layout import Layout, Training
from sktucker._data.lean_input import read_lean
from sktucker._data.limits import MAX_CELLS, check_cell_count
from sktucker._data.wanted_cells import read_cells
from sktucker._data.warn import warn
from sktucker._estimators.public_class import PublicClass
from sktucker._estimators.saved import BUILT_WHEN_READ, open_state, save_state, without_copies
from sktucker._estimators.term_attributes import (
    TermEstimates,
    dataset_variables,
    intercept,
    term_estimates,
)
from sktucker._scoring.terms import FittedTerms
from sktucker._tensor.hosvd import slice_energies
from sktucker._tensor.products import Array, Shape, Tucker, expand
from sktucker._tensor.rotation import varimax_form
from sktucker._tensor.sparse.cells import Cells, tucker_at

# Components with more entries than this are built when they are first read.
_EAGER_ENTRIES = 2**24


class BaseTucker(BaseEstimator, metaclass=PublicClass):
    """A Tucker decomposition whose mode 0 holds the samples."""

    rank: Any
    effects: Any
    rotation: str | None
    sample_shape: Any
    random_state: Seed
    verbose: bool
    noise_variance_: float
    mean_array_: Array
    _layout: Layout
    # The Tucker part's share of the sum of squares. None if the model was saved without it.
    _explained: float | None = None
    # The mode whose slices were taken for variables, if any.
    _variable_mode: int | None = None
    _has_uncertainty = False
    _is_latent = False

    @cached_property
    def components_(self) -> Array:
        """The loadings of a sample's cells on its scores."""
        check_is_fitted(self)
        shape = self.rank_[0], *self._layout.shape[1:]
        check_cell_count(shape, "That is components_, which new samples need. Use factors_[0].")
        loadings = expand(self.core_, self.factors_, range(1, self.core_.ndim))
        return loadings.reshape(self.rank_[0], -1) / sqrt(len(self.factors_[0]))

    @property
    def explained_variance_ratio_(self) -> Array:
        """Each score's share of the sum of squares that effects and covariates leave."""
        check_is_fitted(self)
        if self._explained is None:
            raise self._never_stored("explained_variance_ratio_")
        return self.eigenvalues_[0] * max(self._explained, 0.0)

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit the decomposition.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_1, ...)
            An array, masked array, sparse or Dask array, table or DataArray of two or more modes.
            NaN, or a masked cell, is missing. Every slice needs an observed cell. A sparse array
            holds its fill value where nothing is stored: 0, or in a ``sparse.COO`` perhaps NaN.
        y : ignored

        Returns
        -------
        self
            The fitted estimator. If the fit fails or is interrupted, it is left as it was.
        """
        return self._fit_or_leave(X, None)

    def reconstruct(self, *, statistic: str | None = None, cells: Any = None) -> Array:
        """Return the training array's fitted values on the data's scale, missing cells too.

        Parameters
        ----------
        statistic : {"mean", "median"}, optional
            That of the predictive distribution. The two differ for ScaleFreeTucker, whose default
            is the median, always a value seen in that variable. Its mean is the expected count or
            rating, and has the lower squared error.
        cells : tuple of index arrays, or table, optional
            Return a vector for these cells alone, and build no dense array. Give positions, as
            ``numpy.nonzero`` does, or a table with a column of labels for each dimension.

        Returns
        -------
        ndarray of shape (n_samples, n_1, ...) or (n_cells,)
            In the layout that `fit` got. Under ``serial_mode``, a missing cell also follows its
            observed neighbours.
        """
        check_is_fitted(self)
        if statistic is not None:
            check_choice(statistic, "statistic", ("mean", "median"))
        wanted = read_cells(cells, self._layout)
        return self._expected(wanted) if statistic == "mean" else self._median(wanted)

    def to_xarray(self) -> Any:
        """Return the fit with the training array's labels.

        Returns
        -------
        xarray.Dataset
            ``mean_array``, ``reconstruction``, ``core``, ``explained_variance_ratio``, and for
            each dimension ``{dim}_factors`` and ``{dim}_eigenvalues`` along ``{dim}_component``. A
            sampler adds ``mean_array_std`` and ``{dim}_factors_std``.
            Unnamed dimensions are called ``mode_0``, ``mode_1`` and so on. Any terms are there as
            ``intercept``, ``{dims}_effects``, ``coef_{name}``, ``{dim}_noise_scales`` and
            ``serial_correlation``, and a sampler's arrays of them also with ``_std``. Arrays of
            the training shape are left out if that is past the limit for dense arrays.
        """
        check_is_fitted(self)
        labels = self._layout.labels
        arrays = self._fitted_arrays() if prod(self._layout.shape) <= MAX_CELLS else {}
        estimates = term_estimates(self._terms, *self._term_keys)
        terms = dataset_variables(self._terms, estimates, labels.dims(), self._has_uncertainty)
        names = "factors_", "factors_std_", "eigenvalues_"
        by_mode = {name[:-1]: getattr(self, name) for name in names if hasattr(self, name)}
        shares = getattr(self, "explained_variance_ratio_", None)
        return fit_dataset(labels, arrays, self.core_, by_mode, shares, terms)

    @abstractmethod
    def _fit(self, training: Training, covariates: Covariates, rng: Generator) -> list[Warning]:
        """Set the fitted attributes, and return what the user should be warned of.

        Attributes of an earlier fit may be read and replaced, but not changed in place.
        """

    @abstractmethod
    def _mean(self, cells: Cells | None) -> Array:
        """Build the training array's mean, at some cells or at all, as a new array."""

    @abstractmethod
    def _cell_log_densities(self, values: Array, cells: Cells) -> Array:
        """Return the log predictive density of values at some cells of the training array."""

    def _fit_or_leave(self, X: Any, covariates: Any) -> Self:
        self._check_parameters()
        draft = self._draft()
        training, rng = draft._read_training(X), make_generator(self.random_state)
        draft._layout, known = training.layout.with_covariates(covariates)
        with kept_interrupt():
            cautions = draft._fit(training, known, rng) + gap_warnings(known)
        self.__dict__ = draft.__dict__
        for caution in cautions:
            warn(str(caution), type(caution))
        return self

    def _draft(self) -> Self:
        """Return a copy to be fitted, which shares the attributes of any earlier fit."""
        draft = object.__new__(type(self))
        draft.__dict__.update(without_copies(self.__dict__))
        return draft

    def _check_parameters(self) -> None:
        check_flag(self.verbose, "verbose")
        if self.rotation is not None:
            check_choice(self.rotation, "rotation", ("varimax",))

    def _never_stored(self, name: str) -> AttributeError:
        return AttributeError(
            f"This {type(self).__name__} was saved by an earlier sktucker, which did not store "
            f"what {name} needs. Refit it."
        )

    def _predictive_mean(self, cells: Cells | None) -> Array:
        return self._mean(cells)

    def _median(self, cells: Cells | None) -> Array:
        return self._restored(self._predictive_mean(cells), cells)

    def _expected(self, cells: Cells | None) -> Array:
        return self._median(cells)

    def _tucker_values(self, cells: Cells | None) -> Array:
        tucker = Tucker(self.core_, self.factors_)
        return expand(*tucker) if cells is None else tucker_at(tucker, cells)

    def _noise(self, values: Array, cells: Cells | None) -> tuple[Array, Array]:
        """Return what the fit leaves of some values, in the units of core_, and its square."""
        noise = (values - self._mean(cells)) / self._terms.sizes(cells=cells)
        return noise, noise**2

    def _squares(self, values: Array, cells: Cells | None, signal: Array) -> tuple[Array, Array]:
        """Return the squares of the noise, and of the noise and a signal together."""
        noise, squares = self._noise(values, cells)
        return squares, squares + signal * (signal + 2 * noise)

    def _unseen_levels(self, cells: Cells | None) -> Array | float:
        """Return what the data leave free of the Tucker part."""
        return 0.0

    def _to_data_scale(self, mean: Array, cells: Cells | None) -> Array:
        return mean

    def _restored(self, mean: Array, cells: Cells | None) -> Array:
        """Return values on the model's scale as users get them."""
        return self._layout.restore(self._to_data_scale(mean, cells), cells)

    def _fitted_arrays(self) -> dict[str, Array]:
        mean = self._mean(None)
        return {"mean_array": mean, "reconstruction": self.reconstruct().reshape(mean.shape)}

    def _set_terms(
        self, terms: FittedTerms, effects: dict[Hashable, Shape], noise_modes: dict[Hashable, int]
    ) -> TermEstimates:
        """Keep the terms, and the keys under which the user asked for them."""
        self._terms, self._term_keys = terms, (effects, noise_modes)
        estimates = term_estimates(terms, effects, noise_modes)
        self.intercept_ = intercept(terms)
        self.effects_ = {key: own.mean for key, own in estimates.effects.items()}
        return estimates

    def _given_rank(self) -> Shape | None:
        """Return the rank asked for, or None if the data are to choose it."""
        if (isinstance(self.rank, str) and self.rank == "auto") or read_share(self.rank):
            return None
        return resolve_rank(self.rank, self._layout.shape, self._layout.labels.names)

    def _set_decomposition(self, canonical: Tucker, supported: Shape) -> None:
        """Keep a Tucker array. Any rotation leaves out spare components, which would blur it."""
        turned = canonical if self.rotation is None else varimax_form(canonical, supported)
        self.core_, self.factors_ = turned
        self.rank_: Shape = self.core_.shape
        self.eigenvalues_ = [energies / energies.sum() for energies in slice_energies(self.core_)]
        self.__dict__.pop("components_", None)
        if self.rank_[0] * prod(self._layout.shape[1:]) <= _EAGER_ENTRIES:
            _ = self.components_

    def _read_training(self, X: Any) -> Training:
        training = Training.of(read_lean(X), self.sample_shape)
        given, self._layout = training
        validate_data(
            self, given.values if given.table is None else given.table, skip_check_array=True
        )
        return training

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.sparse = tags.input_tags.three_d_array = True
        return tags

    def __dir__(self) -> list[str]:
        """Leave out the arrays that are not built yet, which a notebook's display would read."""
        names = set(object.__dir__(self)) - (set(BUILT_WHEN_READ) - vars(self).keys())
        return [name for name in names if hasattr(self, name)]

    def __getstate__(self) -> dict[str, Any]:
        return save_state(super().__getstate__())

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(open_state(state, type(self).__name__))
