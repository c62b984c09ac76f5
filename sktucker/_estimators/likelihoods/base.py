"""All that an estimator may ask of its likelihood."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, Self

from sktucker._data.layout import Layout
from sktucker._data.storage.base import Storage
from sktucker._estimators.likelihoods.misfit import Residuals
from sktucker._plan import Plan
from sktucker._scoring.predictive import Predictive
from sktucker._scoring.scorers import PosteriorScorer
from sktucker._scoring.terms import FittedTerms
from sktucker._tensor.empty_slices import EmptySlices
from sktucker._tensor.products import Array, Shape, Tucker
from sktucker._tensor.sparse.cells import Cells

# These load the compiler, which HOOITucker does without.
if TYPE_CHECKING:
    from sktucker._estimators.fit import Fit
    from sktucker._estimators.posterior import Posterior
    from sktucker._estimators.problem import Problem, Request
    from sktucker._estimators.run import Run
    from sktucker._estimators.specification import Specification
    from sktucker._sampling.runner.factored_draws import FactoredDraw


class Likelihood(ABC):
    """How the data follow from a normal array. It never changes: `fitted` returns a new one.

    The *model's scale* is that of the normal array. A method given ``cells`` answers for those
    alone, and given None for the whole training array.
    """

    # What a pickle calls this likelihood.
    name: ClassVar[str]
    # What plots call the normal array, and what is left of it by additive terms.
    array_name: ClassVar[str]
    remainder_name: ClassVar[str]
    # Whether, with no terms, the data's projections and sum of squares are sufficient statistics.
    projection_suffices: ClassVar[bool]
    # The noise variance on the model's scale, once it is fitted.
    noise_variance: float
    # The mode whose slices are different variables, if any.
    variable_mode: int | None = None

    # Setting up the chains.

    @abstractmethod
    def check(self, data: Storage, layout: Layout) -> None:
        """Refuse or warn of data that it cannot use."""

    def settings(self) -> dict[str, Any]:
        """Return its arguments, which must stay the same for chains to continue."""
        return {}

    def modal_test(self, data: Storage) -> Callable[[float], bool] | None:
        """Return a test of whether at most so many observed cells are not modal, if it has one."""
        return None

    @abstractmethod
    def intercept(self, spec: Specification) -> tuple[Shape | None, str]:
        """Return the modes of the unshrunk intercept, if there is one, and what to call it."""

    @abstractmethod
    def standardised(self, data: Storage, spec: Specification) -> Storage:
        """Return the array on a scale on which least squares makes sense."""

    def as_seen(self, data: Storage) -> Storage:
        """Return an array that is the same for all data that it cannot tell apart."""
        return data

    @abstractmethod
    def problem(self, data: Storage, plan: Plan, request: Request, rank: Shape) -> Problem:
        """Set up the model under a plan."""

    @abstractmethod
    def watched_traces(self, data: Storage, rank: Shape) -> list[str]:
        """Name the trace that sets the size of the noise, if the data identify it."""

    @abstractmethod
    def fitted(self, run: Run) -> Self:
        """Return it with its own unknowns at their posterior means."""

    def with_empty_slices(self, empty: EmptySlices, data: Storage, run: Run) -> Self:
        """Return one that was fitted to an inner array as that of the whole."""
        return self

    @abstractmethod
    def save(self) -> dict[str, Any]:
        """Return a fitted one in arrays and built-in types, as the saved format has them."""

    @classmethod
    @abstractmethod
    def restore(cls, saved: dict[str, Any]) -> Self:
        """Undo `save`."""

    # Reading a fit.

    def offsets(self, cells: Cells | None, n_modes: int) -> Array | float:
        """Return what was taken off the draws of the mean to align them."""
        return 0.0

    def unidentified(self, tucker: Tucker, cells: Cells | None) -> Array | float:
        """Return the part of a Tucker array that the data leave free."""
        return 0.0

    def to_data_scale(self, values: Array, cells: Cells | None) -> Array:
        """Map values on the model's scale to the data's."""
        return values

    def predictive_uncertainty(
        self, mean: Array, variance: Array, cells: Cells | None, correlation: float
    ) -> Array:
        """Return as much of a mean's posterior variance as bears on the data. It may overwrite."""
        return variance

    def bounds(self, values: Array) -> tuple[Array, Array]:
        """Return the ends of the interval on the model's scale that each value stands for."""
        return values, values

    def at_draw(self, draw: FactoredDraw, terms: FittedTerms) -> Self:
        """Return it with the map to the data's scale that a draw had."""
        return self

    @abstractmethod
    def predictive(self, mean: Array, sd: Array, cells: Cells | None) -> Predictive:
        """Return the distribution of cells that are normal on the model's scale."""

    @abstractmethod
    def log_densities(
        self, values: Array, mean: Array, variance: Array | float, cells: Cells
    ) -> Array:
        """Return the log density of values under that distribution."""

    @abstractmethod
    def noise(self, fit: Fit, values: Array, cells: Cells | None) -> tuple[Array, Array]:
        """Return the expected noise behind values, in the core's units, and its expected square."""

    @abstractmethod
    def residuals(self, posterior: Posterior, values: Array, cells: Cells) -> Residuals:
        """Return the standardised residuals of values at some cells."""

    @abstractmethod
    def misfits(self, posterior: Posterior, data: Storage, rank: Shape) -> list[Warning]:
        """Return warnings of gross departures from the model."""

    def advice(self, posterior: Posterior, data: Storage) -> str | None:
        """Return advice on a cause of slow chains that is peculiar to it."""
        return None

    # New samples.

    def check_takes_samples(self) -> None:
        """Refuse if the fit says nothing of new samples."""
        return None

    @abstractmethod
    def scorer(self, components: Array, terms: FittedTerms) -> PosteriorScorer:
        """Return the fit's view of new samples, whose cells have these loadings."""
