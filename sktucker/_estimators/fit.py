"""What a fit says of the training array's cells, and least squares' version of that."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from sktucker._data.layout import Layout
from sktucker._estimators.likelihoods.base import Likelihood
from sktucker._scoring.scorers import CentredScorer, GaussianScorer, Scorer
from sktucker._scoring.terms import FittedTerms
from sktucker._tensor.products import Array, Tucker
from sktucker._tensor.sparse.cells import Cells, tucker_values


@dataclass(frozen=True)
class Fit(ABC):
    """A method given ``cells`` answers for those alone, and given None for the whole array."""

    likelihood: Likelihood
    terms: FittedTerms

    @abstractmethod
    def mean(self, cells: Cells | None) -> Array:
        """Return the mean, on the model's scale, as a new array."""

    @abstractmethod
    def log_densities(self, values: Array, cells: Cells) -> Array:
        """Return the log predictive density of values at some cells."""

    @abstractmethod
    def scorer(self, components: Array) -> Scorer:
        """Return the fit's view of new samples, whose cells have these loadings."""

    def predictive_mean(self, cells: Cells | None) -> Array:
        """Return the mean of a fresh observation, on the model's scale."""
        return self.mean(cells)

    def median(self, layout: Layout, cells: Cells | None) -> Array:
        """Return the predictive median, as users get it."""
        return self.restored(self.predictive_mean(cells), layout, cells)

    def expected(self, layout: Layout, cells: Cells | None) -> Array:
        """Return the predictive mean, as users get it."""
        return self.median(layout, cells)

    def restored(self, values: Array, layout: Layout, cells: Cells | None) -> Array:
        """Bring values from the model's scale to the scale and layout that the data came in."""
        return layout.restore(self.likelihood.to_data_scale(values, cells), cells)

    def squares(self, values: Array, cells: Cells | None, signal: Array) -> tuple[Array, Array]:
        """Return the squares of the noise behind values, and of that noise plus a signal."""
        noise, squares = self.likelihood.noise(self, values, cells)
        return squares, squares + signal * (signal + 2 * noise)

    def arrays(self, layout: Layout) -> dict[str, Array]:
        """Return its arrays of the training shape, by the names that a Dataset gives them."""
        mean = self.mean(None)
        return {"mean_array": mean, "reconstruction": self.median(layout, None).reshape(mean.shape)}


@dataclass(frozen=True)
class PointFit(Fit):
    """A Tucker array beside any effects, with normal noise and no uncertainty."""

    tucker: Tucker

    def mean(self, cells: Cells | None) -> Array:
        mean = tucker_values(self.tucker, cells)
        if self.terms.additive_terms:
            mean += self.terms.additive(cells)
        return mean

    def log_densities(self, values: Array, cells: Cells) -> Array:
        variance = self.likelihood.noise_variance
        return self.likelihood.log_densities(values, self.mean(cells), variance, cells)

    def scorer(self, components: Array) -> Scorer:
        if self.terms.additive_terms:
            return CentredScorer(components, self.likelihood.noise_variance, self.terms)
        return GaussianScorer(components, self.likelihood.noise_variance, least_squares=True)
