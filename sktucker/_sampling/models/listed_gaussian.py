"""The model of data with normal noise, of which most cells are missing."""

from dataclasses import dataclass
from math import prod

import numpy as np
from numpy.random import Generator

from sktucker._sampling.latent.runs import Runs
from sktucker._sampling.models.gaussian_priors import gaussian_priors
from sktucker._sampling.models.listed import ListedModel
from sktucker._sampling.runner.model import Draw
from sktucker._sampling.runner.thin_draws import ThinDraw
from sktucker._sampling.terms.design import Design, build_terms
from sktucker._sampling.terms.state import ExtendedState
from sktucker._tensor.products import Array, sum_of_squares
from sktucker._tensor.sparse.array import SparseArray


@dataclass(frozen=True)
class ListedGaussianModel(ListedModel):
    """The listed cells' values, as a column."""

    data: Array

    def first_array(self, rng: Generator) -> Array:
        return self.data.copy()

    def update_array(
        self, state: ExtendedState, number: int, reflect: bool, rng: Generator
    ) -> None:
        self.update_missing(state, reflect, rng)

    def draw(self, state: ExtendedState, number: int) -> Draw:
        """Report the mean, the terms, and the noise variance."""
        square = None if self.terms else sum_of_squares(state.tucker.core) / prod(self.shape)
        draw = self.report(state, ThinDraw(number, self.mean_parts(state), square))
        return draw._replace(traced={"noise_variance": state.tucker.noise_variance, **draw.traced})

    def _unseen(self, filled: Array) -> Array:
        return np.asarray(filled)[self.missing]

    def _with_unseen(self, unseen: Array) -> Array:
        filled = np.array(self.data)
        filled[self.missing] = unseen
        return filled


def listed_gaussian_model(
    array: SparseArray, design: Design, prior: str, saturated: bool
) -> ListedGaussianModel:
    """Set up the model under the same priors as that of the dense array."""
    column = array.values[:, np.newaxis]
    priors = gaussian_priors(column, design, prior, saturated)
    common = design.missing, Runs.of(design.missing), build_terms(design, priors.terms), False
    return ListedGaussianModel(*common, priors.tucker, 1, array.cells, design, column)
