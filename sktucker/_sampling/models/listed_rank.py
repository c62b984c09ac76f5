"""The scale-free model of an array with most cells missing, which have no latent values."""

from dataclasses import dataclass
from math import prod, sqrt

import numpy as np
from numpy.random import Generator

from sktucker._sampling.latent.runs import Runs
from sktucker._sampling.latent.segments import update_free_segments
from sktucker._sampling.latent.sorted_cells import SortedCells
from sktucker._sampling.latent.variables import Cuts
from sktucker._sampling.models.extended_rank import RANK_PRIORS
from sktucker._sampling.models.listed import ListedModel
from sktucker._sampling.models.rank import CUT_EVERY
from sktucker._sampling.runner.model import Draw
from sktucker._sampling.runner.thin_draws import MeanParts, ThinDraw
from sktucker._sampling.term_names import LEVEL
from sktucker._sampling.terms.design import Design, TermPriors, build_terms
from sktucker._sampling.terms.state import ExtendedState
from sktucker._sampling.tucker.state import Prior
from sktucker._tensor.products import Array, expand, sum_of_squares
from sktucker._tensor.sparse.effects import average_within


@dataclass(frozen=True)
class ListedRankModel(ListedModel):
    """The variables are the slices of mode 0, or else there is one, the whole array."""

    order: SortedCells
    cuts: Cuts

    def first_array(self, rng: Generator) -> Array:
        return self.order.normal_scores()[:, np.newaxis]

    def update_array(
        self, state: ExtendedState, number: int, reflect: bool, rng: Generator
    ) -> None:
        """Return to unit noise, as the dense model does, and move the latent values."""
        scale = 1 / sqrt(state.tucker.noise_variance)
        state.rescale(scale)
        state.filled *= scale
        update_free_segments(state.filled[:, 0], state.mean()[:, 0], self.order.segments, rng)

    def draw(self, state: ExtendedState, number: int) -> Draw:
        """Report the mean and the cut-points about each variable's mean, and those means."""
        parts = self.mean_parts(state)
        means, level = self._variable_means(parts), parts.pieces.get(LEVEL, 0.0)
        square = None
        if parts.pieces.keys() <= {LEVEL}:
            square = sum_of_squares(parts.core) / prod(self.shape) - np.mean((means - level) ** 2)
        parts = parts._replace(pieces=parts.pieces | {LEVEL: level - means})
        draw = self.report(state, ThinDraw(number, parts, square))
        draw.traced.pop(LEVEL, None)
        draw.averaged["levels"] = np.ravel(means - draw.averaged.pop(LEVEL, 0.0))
        if number % CUT_EVERY == 0:
            cuts = self.order.cut_points(state.filled[:, 0], self.cuts)
            draw.averaged["cuts"] = cuts - means.ravel()[self.cuts.variables]
        return draw

    def _variable_means(self, parts: MeanParts) -> Array:
        """Average the mean over all of each variable's cells, to broadcast against the array."""
        kept = (0,) if len(self.order.levels) > 1 else ()
        averages = [
            f if k in kept else f.mean(axis=0, keepdims=True) for k, f in enumerate(parts.factors)
        ]
        means = expand(parts.core, averages)
        for name, piece in parts.pieces.items():
            if name in self.design.covariates:
                piece = piece * average_within(
                    self.design.covariates[name], kept + self.design.coef_modes
                )
            means += average_within(piece, kept)
        return means

    def _unseen(self, filled: Array) -> Array:
        return np.asarray(filled)

    def _with_unseen(self, unseen: Array) -> Array:
        return np.array(unseen)


def listed_rank_model(
    order: SortedCells, cuts: Cuts, design: Design, prior: Prior, priors: TermPriors = RANK_PRIORS
) -> ListedRankModel:
    """Set up the model under the same priors as that of the dense array."""
    common = design.missing, Runs.of(design.missing), build_terms(design, priors), False, prior, 1
    return ListedRankModel(*common, order.cells, design, order, cuts)
