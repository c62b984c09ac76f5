"""What a fitted sampler says of the training array's cells: means, intervals and probabilities."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtri
from sklearn.utils.validation import check_is_fitted

from sktucker._data.arguments import (
    check_level,
)
from sktucker._data.wanted_cells import read_cells, read_thresholds
from sktucker._estimators.level_statistics import exceedances, expected_values
from sktucker._estimators.run import Run
from sktucker._estimators.with_covariates import TuckerWithCovariates
from sktucker._sampling.runner.moments import Moments
from sktucker._scoring.predictive import Predictive
from sktucker._tensor.products import Array
from sktucker._tensor.sparse.cells import Cells


class PosteriorTucker(TuckerWithCovariates):
    """A Tucker decomposition that has a run of draws."""

    _run: Run
    # The missing cells that follow their neighbours, in the order that the chains hold them.
    _bridged: Array
    # None if the model was saved without them.
    _factor_sds: list[Array] | None = None
    _has_uncertainty = True

    @property
    def factors_std_(self) -> list[Array]:
        """The posterior standard deviation of each entry of ``factors_``."""
        check_is_fitted(self)
        if self._factor_sds is None:
            raise self._never_stored("factors_std_")
        return self._factor_sds

    @cached_property
    def mean_array_(self) -> Array:  # type: ignore[override]
        """The posterior mean of each cell's mean."""
        return self._mean(self._wanted(None))

    @cached_property
    def mean_array_std_(self) -> Array:
        """The posterior standard deviation of each cell's mean."""
        return np.sqrt(self._moments(self._wanted(None)).variance())

    @cached_property
    def trace_(self) -> dict[str, Array]:
        """The draws of a few quantities, by chain."""
        check_is_fitted(self)
        return {name: trace.copy() for name, trace in self._run.traces.items()}

    def credible_interval(self, level: float = 0.9, *, cells: Any = None) -> tuple[Array, Array]:
        """Return a central posterior interval for each cell of ``mean_array_``.

        It is the posterior mean plus and minus a normal quantile times ``mean_array_std_``. For
        ScaleFreeTucker it is on the latent scale, and holds each variable's level fixed.

        Parameters
        ----------
        level : float, default=0.9
            The interval's probability, between 0 and 1.
        cells : tuple of index arrays, or table, optional
            As for `reconstruct`.

        Returns
        -------
        low, high : ndarray of the shape of ``mean_array_``, or (n_cells,)
        """
        wanted = self._wanted(cells)
        check_level(level)
        moments = self._moments(wanted)
        return _normal_interval(level, self._with_levels(moments.mean, wanted), moments.variance())

    def predictive_interval(self, level: float = 0.9, *, cells: Any = None) -> tuple[Array, Array]:
        """Return a central interval for a fresh observation of each training cell, missing or not.

        It is the normal interval with variance ``mean_array_std_ ** 2`` plus the cell's noise
        variance. Under ``serial_mode``, that of a missing cell is given its observed neighbours.
        ScaleFreeTucker maps both ends to values seen in the variable, and both are included.

        Parameters
        ----------
        level : float, default=0.9
            The interval's probability, between 0 and 1.
        cells : tuple of index arrays, or table, optional
            As for `reconstruct`.

        Returns
        -------
        low, high : ndarray of shape (n_samples, n_1, ...) or (n_cells,)
            On the data's scale, in the layout that `fit` got.
        """
        wanted = self._wanted(cells)
        check_level(level)
        ends = _normal_interval(level, *self._predictive_moments(wanted))
        low, high = (self._restored(end, wanted) for end in ends)
        # Levels may be listed in falling order.
        return np.minimum(low, high), np.maximum(low, high)

    def exceedance(self, threshold: Any, *, cells: Any = None) -> Array:
        """Return each training cell's predictive probability of a value above a threshold.

        The distribution is that of `predictive_interval`. ``exceedance(0)`` ranks links and events.

        Parameters
        ----------
        threshold : float or array-like
            On the data's scale. An array must broadcast against the result, by name and label
            if it has them.
        cells : tuple of index arrays, or table, optional
            As for `reconstruct`.

        Returns
        -------
        ndarray of shape (n_samples, n_1, ...) or (n_cells,)
            In the layout that `fit` got.
        """
        wanted = self._wanted(cells)
        thresholds = read_thresholds(threshold, self._layout, wanted, cells)
        return exceedances(self._predictive(wanted), self._layout, wanted, thresholds)

    def _wanted(self, cells: Any) -> Cells | None:
        check_is_fitted(self)
        return read_cells(cells, self._layout)

    def _moments(self, cells: Cells | None) -> Moments:
        """Return those of the mean, as its draws were aligned. They must not be changed."""
        moments: Moments = self._run.summary["mean"].at(cells)
        return moments

    def _with_levels(self, mean: Array, cells: Cells | None) -> Array:
        """Return a copy, with whatever the draws were aligned on added."""
        return mean.copy()

    def _mean(self, cells: Cells | None) -> Array:
        return self._with_levels(self._moments(cells).mean, cells)

    def _predictive_mean(self, cells: Cells | None) -> Array:
        return self._predictive_moments(cells)[0] if len(self._bridged) else self._mean(cells)

    def _predictive_moments(self, cells: Cells | None) -> tuple[Array, Array]:
        """Return the mean and the variance of a fresh observation of each cell."""
        moments = self._moments(cells)
        mean, variance = moments.mean, moments.variance()
        variance += self.noise_variance_ * self._terms.sizes(cells=cells) ** 2
        if len(self._bridged):
            predictions, mean = self._run.summary["predictions"], mean.copy()
            places, own = _find(self._bridged, cells)
            mean.put(places, predictions.mean[0, own])
            variance.put(places, (predictions.variance()[0] + predictions.mean[1])[own])
        return self._with_levels(mean, cells), variance

    def _predictive(self, cells: Cells | None) -> Predictive:
        mean, variance = self._predictive_moments(cells)
        shape, mode = self._layout.shape, self._variable_mode
        variables = np.indices(shape, np.uint32, sparse=True)[mode] if mode is not None else 0
        variables = np.broadcast_to(variables, shape) if cells is None else cells.along(mode)
        return Predictive(mean.ravel(), np.sqrt(variance).ravel(), variables.ravel(), None)

    def _expected(self, cells: Cells | None) -> Array:
        return expected_values(self._predictive(cells), self._layout, cells)

    def _fitted_arrays(self) -> dict[str, Array]:
        sd = np.sqrt(self._moments(None).variance())
        return {**super()._fitted_arrays(), "mean_array_std": sd}


def _find(flat: Array, cells: Cells | None) -> tuple[Array, Array]:
    """Return where some flat indices lie among the cells, and which lies at each such place."""
    if cells is None:
        return flat, np.arange(len(flat))
    order, wanted = flat.argsort(), cells.flat()
    nearest = order[np.searchsorted(flat, wanted, sorter=order).clip(max=len(flat) - 1)]
    places = np.flatnonzero(flat[nearest] == wanted)
    return places, nearest[places]


def _normal_interval(level: float, mean: Array, variance: Array) -> tuple[Array, Array]:
    reach = ndtri((1 + level) / 2) * np.sqrt(variance)
    return mean - reach, mean + reach
