"""What the two samplers share: start or continue chains, and then hold the posterior."""

from abc import abstractmethod
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.random import Generator
from sklearn.utils.validation import check_is_fitted

from sktucker._data.arguments import (
    Seed,
    check_choice,
    check_coverage,
    check_flag,
    check_integer,
    check_n_jobs,
    make_generator,
)
from sktucker._data.layout import Layout
from sktucker._data.limits import check_draws_result
from sktucker._data.storage.base import Covariates, Storage
from sktucker._data.wanted_cells import read_cells, read_thresholds
from sktucker._data.zero_copy import read_zero_copy
from sktucker._estimators.base import BaseTucker
from sktucker._estimators.category_statistics import exceedances
from sktucker._estimators.draws import data_draws, mean_draws
from sktucker._estimators.likelihoods.base import Likelihood
from sktucker._estimators.posterior import Posterior
from sktucker._estimators.sampling import Earlier, sample_model
from sktucker._estimators.specification import Specification
from sktucker._estimators.trace_tree import trace_tree
from sktucker._plan import SAMPLERS
from sktucker._sampling.runner.diagnostics import ess, r_hat
from sktucker._sampling.runner.loadings import loading_sds
from sktucker._sampling.runner.threads import one_blas_thread
from sktucker._tensor.products import Array, Tucker
from sktucker._tensor.sparse.cells import Cells


class SampledTucker(BaseTucker):
    """A Tucker decomposition fitted by Markov chain Monte Carlo. A subclass names its likelihood.

    Metadata routing reads the keyword ``covariates`` off the signatures here.
    """

    prior: str
    n_draws: int | str
    n_warmup: int
    thin: int
    n_chains: int
    warm_start: bool
    n_jobs: int | None
    sampler: str
    target_ess: int
    _posterior: Posterior

    def fit(self, X: Any, y: Any = None, *, covariates: Any = None) -> Self:
        """Fit the decomposition, with a coefficient for each covariate.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_1, ...)
            An array, masked array, sparse or Dask array, table or DataArray of two or more modes.
            NaN, or a masked cell, is missing. A sparse array holds its fill value where nothing is
            stored: 0, or in a ``sparse.COO`` perhaps NaN. A slice with no observed cell draws a
            warning, and gets loadings and effects of zero. Along ``serial_mode``, it is predicted
            from its neighbours in time instead.
        y : None
            Ignored. It is there for scikit-learn's pipelines.
        covariates : mapping, Dataset, table or array, optional
            Known explanatory variables. Give a mapping or Dataset of arrays that broadcast against
            X, by name and label if both have them; a table with a row for each sample; or an array
            that broadcasts against X and has the covariates on one further, last axis. scikit-learn
            can split the last two forms with X. A category or text gets a coefficient for each
            level but the first. A covariate may be NaN where X is missing, and is then taken at its
            average, with a warning.

        Returns
        -------
        self
            The fitted estimator. If the fit fails or is interrupted, it is left as it was.

        See Also
        --------
        transform : Score samples under the fitted model.
        reconstruct : Predict every cell of the training array.
        """
        return self._fit_or_leave(X, covariates)

    def fit_transform(self, X: Any, y: Any = None, *, covariates: Any = None) -> Array:
        """Fit the decomposition, and return the samples' factor scores.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_1, ...)
            The training array, with NaN for missing cells.
        y : None
            Ignored. It is there for scikit-learn's pipelines.
        covariates : mapping, Dataset, table or array, optional
            Known explanatory variables, in any form that `fit` takes.

        Returns
        -------
        ndarray of shape (n_samples, rank_[0])
            The training samples' scores.

        See Also
        --------
        transform : Score samples under the fitted model.
        """
        return self.fit(X, y, covariates=covariates).transform(X, covariates=covariates)

    def transform(self, X: Any, *, covariates: Any = None) -> Array:
        """Return each sample's factor scores, from its observed cells.

        Parameters
        ----------
        X : array-like of shape (n_new, n_1, ...)
            Samples in the layout that `fit` got, with NaN for missing cells. Labelled samples are
            aligned by their labels.
        covariates : mapping, Dataset, table or array, optional
            The covariates of these samples, in the form that `fit` got. Only those that vary by
            sample are needed.

        Returns
        -------
        ndarray of shape (n_new, rank_[0])
            The posterior means of the scores. ScaleFreeTucker gives their posterior modes, unless
            it has terms.

        See Also
        --------
        transform_std : The uncertainty of these scores.
        inverse_transform : Go back from scores to samples.
        """
        return self._transform(X, covariates)

    def transform_std(self, X: Any, *, covariates: Any = None) -> Array:
        """Return the posterior standard deviation of each score of `transform`.

        It takes the loadings as known, and rises as a sample has fewer observed cells. With none,
        it is the spread of that score among samples.

        Parameters
        ----------
        X : array-like of shape (n_new, n_1, ...)
            Samples in the layout that `fit` got, with NaN for missing cells. Labelled samples are
            aligned by their labels.
        covariates : mapping, Dataset, table or array, optional
            The covariates of these samples, in the form that `fit` got. Only those that vary by
            sample are needed.

        Returns
        -------
        ndarray of shape (n_new, rank_[0])
            The standard deviations, on the scale of the scores.

        See Also
        --------
        transform : Score samples under the fitted model.

        Examples
        --------
        >>> from sktucker import BayesianTucker, datasets
        >>> X, _ = datasets.make_tucker((20, 8, 6), 2, signal_sd=2, random_state=0)
        >>> X[0, 1:] = float("nan")
        >>> model = BayesianTucker(2, random_state=0).fit(X)
        >>> sds = model.transform_std(X)
        >>> bool((sds[0] > sds[1]).all())
        True
        """
        new = self._read_samples(read_zero_copy, X, covariates)
        scorer = self._posterior.scorer(self._white_components)
        return new.mapped(scorer.score_sds) * self._score_sizes

    def inverse_transform(self, X: Any, *, covariates: Any = None) -> Array:
        """Return the samples that factor scores stand for.

        Parameters
        ----------
        X : array-like of shape (n_new, rank_[0])
            Factor scores, as `transform` returns them.
        covariates : mapping, Dataset, table or array, optional
            The covariates of these samples, in the form that `fit` got. Only those that vary by
            sample are needed.

        Returns
        -------
        ndarray of shape (n_new, n_1, ...)
            Samples on the data's scale, in the layout that `fit` got.

        See Also
        --------
        transform : Score samples under the fitted model.
        """
        return self._inverse_transform(X, covariates)

    def score_samples(self, X: Any, *, covariates: Any = None) -> Array:
        """Return each sample's log predictive density, with its scores integrated out.

        ScaleFreeTucker gives the log probability of the sample's levels. A variable with more
        than 20 distinct values is scored in 20 quantile bins of the training data.

        Parameters
        ----------
        X : array-like of shape (n_new, n_1, ...)
            Samples in the layout that `fit` got, with NaN for missing cells. Labelled samples are
            aligned by their labels.
        covariates : mapping, Dataset, table or array, optional
            The covariates of these samples, in the form that `fit` got. Only those that vary by
            sample are needed.

        Returns
        -------
        ndarray of shape (n_new,)
            The log density of each sample's observed cells.

        See Also
        --------
        score : The mean log density.
        """
        return self._score_samples(X, covariates)

    def score(self, X: Any, y: Any = None, *, covariates: Any = None) -> float:
        """Return the mean of `score_samples`. On held-out samples it falls with overfitting.

        Parameters
        ----------
        X : array-like of shape (n_new, n_1, ...)
            Samples in the layout that `fit` got, with NaN for missing cells. Labelled samples are
            aligned by their labels.
        y : None
            Ignored. It is there for scikit-learn's pipelines.
        covariates : mapping, Dataset, table or array, optional
            The covariates of these samples, in the form that `fit` got. Only those that vary by
            sample are needed.

        Returns
        -------
        float
            The mean log density. Higher is better.

        See Also
        --------
        score_samples : The log density of each sample.
        """
        return float(self._score_samples(X, covariates).mean())

    def impute(self, X: Any, *, covariates: Any = None) -> Any:
        """Return a copy of X with each missing cell predicted from its sample's observed cells.

        Parameters
        ----------
        X : array-like of shape (n_new, n_1, ...)
            Samples in the layout that `fit` got, with NaN for missing cells. Labelled samples are
            aligned by their labels.
        covariates : mapping, Dataset, table or array, optional
            The covariates of these samples, in the form that `fit` got. Only those that vary by
            sample are needed.

        Returns
        -------
        array of the shape of X
            It is dense, and is a DataArray or a table if X is one. An ordered categorical column is
            filled with the nearest of its training levels.

        See Also
        --------
        reconstruct : Predict every cell of the training array.
        sample_posterior : Joint draws, for anything that spans several cells.

        Examples
        --------
        >>> from sktucker import BayesianTucker, datasets
        >>> X, _ = datasets.make_tucker((20, 8, 6), 2, signal_sd=2, random_state=0)
        >>> X[0, 1:] = float("nan")
        >>> model = BayesianTucker(2, random_state=0).fit(X)
        >>> import numpy as np
        >>> int(np.isnan(X).sum()), int(np.isnan(model.impute(X)).sum())
        (42, 0)
        """
        return self._impute(X, covariates)

    @cached_property
    def factors_std_(self) -> list[Array]:
        """The posterior standard deviation of each entry of ``factors_``."""
        check_is_fitted(self)
        posterior = self._posterior
        if posterior.factor_sds is not None:
            return posterior.factor_sds
        if "draws" not in posterior.run.summary:
            raise self._never_stored("factors_std_")
        turned = self.effective_rank_ if posterior.rotation else None
        empty = posterior.terms.empty_slices
        with one_blas_thread():
            inner = [factor[own] for factor, own in zip(self.factors_, empty.kept, strict=True)]
            sds = loading_sds(posterior.run.summary["draws"].tuckers, inner, turned)
        # An empty slice's loadings are as uncertain as a unit column's entries are spread.
        return [empty.padded_rows(own, mode, len(own) ** -0.5) for mode, own in enumerate(sds)]

    @cached_property
    def ess_(self) -> dict[str, Array]:
        """The bulk effective sample size of each trace."""
        check_is_fitted(self)
        return {name: ess(trace) for name, trace in self._posterior.run.posterior_traces.items()}

    @cached_property
    def r_hat_(self) -> dict[str, Array]:
        """The rank-normalised split R-hat of each trace."""
        check_is_fitted(self)
        return {name: r_hat(trace) for name, trace in self._posterior.run.posterior_traces.items()}

    @cached_property
    def mean_array_(self) -> Array:  # type: ignore[override]
        """The posterior mean of each cell's mean."""
        wanted = self._wanted(None)
        return self._posterior.mean(wanted)

    @cached_property
    def mean_array_std_(self) -> Array:
        """The posterior standard deviation of each cell's mean."""
        wanted = self._wanted(None)
        return np.sqrt(self._posterior.moments(wanted).variance())

    @cached_property
    def trace_(self) -> dict[str, Array]:
        """The draws of a few quantities, by chain."""
        check_is_fitted(self)
        return {name: trace.copy() for name, trace in self._posterior.run.posterior_traces.items()}

    def credible_interval(self, level: float = 0.9, *, cells: Any = None) -> tuple[Array, Array]:
        """Return a central posterior interval for each cell of ``mean_array_``.

        It is the posterior mean plus and minus a normal quantile times ``mean_array_std_``. For
        ScaleFreeTucker it is on the latent scale, and holds each variable's level fixed.

        Parameters
        ----------
        level : float, default=0.9
            The interval's probability, between 0 and 1.
        cells : tuple of index arrays, or table, optional
            Answer for these cells alone, and build no dense array. Give positions, as
            ``numpy.nonzero`` does, or a table with a column of labels for each dimension.

        Returns
        -------
        low, high : ndarray of shape (n_samples, n_1, ...) or (n_cells,)
            The two ends of each interval.

        See Also
        --------
        predictive_interval : An interval for a fresh observation of each cell.
        sample_posterior : Joint draws, for anything that spans several cells.

        Examples
        --------
        >>> from sktucker import BayesianTucker, datasets
        >>> X, _ = datasets.make_tucker((20, 8, 6), 2, signal_sd=2, random_state=0)
        >>> model = BayesianTucker(2, random_state=0).fit(X)
        >>> low, high = model.credible_interval(0.9)
        >>> bool((low < model.mean_array_).all() and (model.mean_array_ < high).all())
        True
        """
        wanted = self._wanted(cells)
        check_coverage(level)
        return self._posterior.credible_interval(level, wanted)

    def predictive_interval(self, level: float = 0.9, *, cells: Any = None) -> tuple[Array, Array]:
        """Return a central interval for a fresh observation of each training cell, missing or not.

        It is the normal interval with variance ``mean_array_std_ ** 2`` plus the cell's noise
        variance. Under ``serial_mode``, a missing cell's interval is conditional on its observed
        neighbours in time. An observed cell's is not, and so may be far wider.
        ScaleFreeTucker leaves out the variance that a mean shares with its variable's cut-points.
        It maps both ends to values seen in the variable, and both are included.

        Parameters
        ----------
        level : float, default=0.9
            The interval's probability, between 0 and 1.
        cells : tuple of index arrays, or table, optional
            Answer for these cells alone, and build no dense array. Give positions, as
            ``numpy.nonzero`` does, or a table with a column of labels for each dimension.

        Returns
        -------
        low, high : ndarray of shape (n_samples, n_1, ...) or (n_cells,)
            On the data's scale, in the layout that `fit` got.

        See Also
        --------
        credible_interval : An interval for each cell's mean.
        exceedance : The probability of a value above a threshold.

        Examples
        --------
        >>> from sktucker import BayesianTucker, datasets
        >>> X, _ = datasets.make_tucker((20, 8, 6), 2, signal_sd=2, random_state=0)
        >>> model = BayesianTucker(2, random_state=0).fit(X)
        >>> low, high = model.predictive_interval(0.9)
        >>> round(float(((low < X) & (X < high)).mean()), 1)
        0.9
        """
        wanted = self._wanted(cells)
        check_coverage(level)
        return self._posterior.predictive_interval(level, self._layout, wanted)

    def exceedance(self, threshold: Any, *, cells: Any = None) -> Array:
        """Return each training cell's predictive probability of a value above a threshold.

        The distribution is that of `predictive_interval`. ``exceedance(0)`` ranks links and events.

        Parameters
        ----------
        threshold : float or array-like
            On the data's scale. An array must broadcast against the result, by name and label if it
            has them.
        cells : tuple of index arrays, or table, optional
            Answer for these cells alone, and build no dense array. Give positions, as
            ``numpy.nonzero`` does, or a table with a column of labels for each dimension.

        Returns
        -------
        ndarray of shape (n_samples, n_1, ...) or (n_cells,)
            In the layout that `fit` got.

        See Also
        --------
        predictive_interval : An interval for a fresh observation of each cell.

        Examples
        --------
        >>> from sktucker import BayesianTucker, datasets
        >>> X, _ = datasets.make_tucker((20, 8, 6), 2, signal_sd=2, random_state=0)
        >>> model = BayesianTucker(2, random_state=0).fit(X)
        >>> bool(abs(model.exceedance(2).mean() - (X > 2).mean()) < 0.02)
        True
        """
        wanted = self._wanted(cells)
        thresholds = read_thresholds(threshold, self._layout, wanted, cells)
        return exceedances(self._posterior.predictive(wanted), self._layout, wanted, thresholds)

    def sample_posterior(
        self, n_draws: int = 100, *, of: str = "mean", cells: Any = None, random_state: Seed = None
    ) -> Array:
        """Return joint posterior draws of the training array's mean, or of the array completed.

        They give intervals for anything that spans several cells, such as a total or a difference,
        and the completed arrays serve for multiple imputation. They are built from the draws that
        the fit kept: up to 128 a chain, or 256 for a large sparse array, and fewer at a very large
        rank. Asking for more reuses those, each time with fresh noise.

        Parameters
        ----------
        n_draws : int, default=100
            The number of draws.
        of : {"mean", "data"}, default="mean"
            "mean" is what ``mean_array_`` averages, which for ScaleFreeTucker is on the latent
            scale. "data" has the observed cells as they were, and the missing ones drawn together,
            with their noise. ScaleFreeTucker draws only values that were seen in each variable.
        cells : tuple of index arrays, or table, optional
            Answer for these cells alone, and build no dense array. Give positions, as
            ``numpy.nonzero`` does, or a table with a column of labels for each dimension.
        random_state : int, RandomState or Generator, optional
            Fixes the draws.

        Returns
        -------
        ndarray of shape (n_draws, n_samples, n_1, ...) or (n_draws, n_cells)
            Draws of the data are on their scale, and in the layout that `fit` got.

        See Also
        --------
        predictive_interval : An interval for a fresh observation of each cell.
        to_arviz : The traces of the chains.

        Examples
        --------
        >>> from sktucker import BayesianTucker, datasets
        >>> X, _ = datasets.make_tucker((20, 8, 6), 2, signal_sd=2, random_state=0)
        >>> X[0, 1:] = float("nan")
        >>> model = BayesianTucker(2, random_state=0).fit(X)
        >>> model.sample_posterior(5, of="data", random_state=0).shape
        (5, 20, 8, 6)
        """
        wanted = self._wanted(cells)
        check_integer(n_draws, "n_draws", minimum=1)
        check_choice(of, "of", ("mean", "data"))
        check_draws_result(n_draws, self._layout.shape if wanted is None else (len(wanted),))
        posterior, rng = self._posterior, make_generator(random_state)
        if "draws" not in posterior.run.summary:
            raise self._never_stored("sample_posterior", ValueError)
        if of == "data" and posterior.training is None:
            raise self._never_stored('of="data"', ValueError)
        with one_blas_thread():
            if of == "mean":
                return mean_draws(posterior, wanted, n_draws, rng)
            return data_draws(posterior, self._layout, wanted, n_draws, rng)

    def to_arviz(self) -> Any:
        """Return the traces as ArviZ reads them.

        Returns
        -------
        xarray.DataTree
            Its ``posterior`` has each entry of ``trace_``, along "chain" and "draw", and with the
            labels of any slices. ArviZ's bulk effective sample sizes and R-hats of it are ``ess_``
            and ``r_hat_``. For the Hamiltonian sampler, ``sample_stats`` has the
            ``acceptance_rate`` of the move that led to each draw, and whether it was ``diverging``.

        See Also
        --------
        sktucker.plot.plot_trace : Draw one trace.

        Examples
        --------
        >>> from sktucker import BayesianTucker, datasets
        >>> X, _ = datasets.make_tucker((20, 8, 6), 2, signal_sd=2, random_state=0)
        >>> model = BayesianTucker(2, random_state=0).fit(X)
        >>> dict(model.to_arviz().posterior["noise_variance"].sizes)
        {'chain': 2, 'draw': 1000}
        """
        check_is_fitted(self)
        return trace_tree(self._posterior, self._layout.labels)

    @abstractmethod
    def _likelihood(self, layout: Layout) -> Likelihood:
        """Return the likelihood that the arguments ask for."""

    @property
    def _fitted(self) -> Posterior:
        return self._posterior

    def _wanted(self, cells: Any) -> Cells | None:
        check_is_fitted(self)
        return read_cells(cells, self._layout)

    def _check_parameters(self) -> None:
        super()._check_parameters()
        check_choice(self.prior, "prior", ("heteroscedastic", "homoscedastic", "adaptive"))
        if not (isinstance(self.n_draws, str) and self.n_draws == "auto"):
            check_integer(self.n_draws, "n_draws", minimum=1, other='"auto"')
        check_integer(self.n_warmup, "n_warmup", minimum=0)
        check_integer(self.target_ess, "target_ess", minimum=1)
        check_integer(self.thin, "thin", minimum=1)
        check_integer(self.n_chains, "n_chains", minimum=1)
        check_flag(self.warm_start, "warm_start")
        check_n_jobs(self.n_jobs)
        check_choice(self.sampler, "sampler", SAMPLERS)

    def _fit(self, data: Storage, covariates: Covariates, rng: Generator) -> list[Warning]:
        arguments, likelihood = self.get_params(deep=False), self._likelihood(self._layout)
        spec = Specification.read(arguments, self._layout, covariates)
        continues = self.warm_start and hasattr(self, "_posterior")
        earlier = Earlier(self._posterior, self.rank_) if continues else None
        sampled = sample_model(arguments, likelihood, spec, data, self._layout, earlier, rng)
        self._posterior, self.effective_rank_ = sampled.posterior, sampled.effective_rank
        empty = sampled.posterior.terms.empty_slices
        self._set_decomposition(sampled.tucker, self.effective_rank_, empty)
        self._set_estimates(sampled.data, spec)
        return sampled.warnings(type(self))

    def _set_estimates(self, data: Storage, spec: Specification) -> None:
        """Set the attributes that are read off the posterior."""
        posterior = self._posterior
        estimates = self._set_terms(spec.effects or {}, spec.noise_modes)
        coefficients = estimates.coefficients.items()
        self.coef_ = {k: own.mean if own.modes else float(own.mean) for k, own in coefficients}
        self.coef_std_ = {k: own.sd if own.modes else float(own.sd) for k, own in coefficients}
        if hasattr(self, "noise_modes"):
            self.noise_scales_ = {key: own.mean for key, own in estimates.scales.items()}
        self.serial_correlation_ = posterior.terms.correlation
        self.noise_variance_ = posterior.likelihood.noise_variance
        self.n_iter_, self.sampler_ = posterior.run.n_moves, posterior.plan.sampler
        self._explained = posterior.explained(Tucker(self.core_, self.factors_), data)
