"""The draws of the paper's normal model, for an array that is not held dense."""

from math import prod

import numpy as np

from sktucker._sampling.models.traced_cells import observed_cells
from sktucker._sampling.runner.model import Draw
from sktucker._sampling.runner.thin_draws import MeanParts, ThinDraw, ThinDrawRecorder
from sktucker._sampling.tucker.state import Prior, State
from sktucker._tensor.products import Array, Shape, sum_of_squares
from sktucker._tensor.sparse.cells import Cells


def thin_report(state: State, number: int, prior: Prior) -> Draw:
    """Report the mean and the variances."""
    core, factors = state.core, state.factors
    parts = MeanParts(core, list(factors), {}, np.ones([1] * core.ndim), {})
    mean = ThinDraw(number, parts, sum_of_squares(core) / prod(map(len, factors)))
    traced = {"noise_variance": state.noise_variance, **state.traces(prior)}
    return Draw(mean, core, factors, traced, {})


def thin_recorder(shape: Shape, missing: Array) -> ThinDrawRecorder:
    """Return a recorder that traces cells other than those at some flat indices."""
    return ThinDrawRecorder(Cells.at(shape, observed_cells(prod(shape), missing)), {})
