"""The paper's two models, with the prior and the period that a test gives."""

import numpy as np

from sktucker._sampling.latent.ordering import order_cells
from sktucker._sampling.latent.variables import Cuts
from sktucker._sampling.models.gibbs import NO_CELLS, DenseGibbs
from sktucker._sampling.models.model import TuckerModel
from sktucker._sampling.models.normal import NormalAugmentation
from sktucker._sampling.models.ordinal import OrdinalOnEveryCell


def normal_model(data, prior, period):
    sampler = DenseGibbs.of(data, np.isnan(data) if np.isnan(data).any() else None)
    return TuckerModel(sampler, NormalAugmentation(), [], prior, period)


def ordinal_model(shape, values, prior, period):
    """``values`` has a row for each variable."""
    mode = None if len(values) == 1 else 0
    latent = OrdinalOnEveryCell(mode, Cuts(NO_CELLS, NO_CELLS), order_cells(values), shape)
    sampler = DenseGibbs.of_latent(np.isnan(values).reshape(shape))
    return TuckerModel(sampler, latent, [], prior, period)
