"""Moves of the samplers that integrate cells out, as moves of a complete array's state.

A cell that is integrated out is put back at the quantile of its law that it had before. That
quantile is independent of all else, so a correct move still keeps the joint law.
"""

import numpy as np
from scipy.special import ndtr, ndtri

from sktucker._data.storage.dense import DenseStorage
from sktucker._sampling.latent.sorted_cells import SortedCells
from sktucker._sampling.models.hamiltonian import HamiltonianModel
from sktucker._sampling.models.model import TuckerModel
from sktucker._sampling.models.normal import NormalAugmentation
from sktucker._sampling.models.ordinal import OrdinalOnSortedCells
from sktucker._sampling.models.sampler import NO_VALUES
from sktucker._sampling.models.term_samplers import Rowwise
from sktucker._sampling.terms.design import build_terms
from sktucker._tensor.sparse.cells import Cells
from tests.sampling.prior_draws import mean_of, times_modes


def listed_model(case, state, with_modal=False, aside=()):
    """Return the model of a state's observed cells, and of any set aside to be filled in."""
    array = state.filled.reshape(case.shape)
    if case.levels:
        ranks = case.ranked(array)
        variables = DenseStorage.of(ranks, None).variables((0, 1), len(ranks))
        order = SortedCells.of(case.shape, variables, with_modal)
        design = case.design._replace(missing=np.zeros((len(order.cells), 1), bool))
        design = design._replace(cells=order.cells)
        latent, terms = (
            OrdinalOnSortedCells(case.variable_mode, None, order),
            build_terms(design, case.priors),
        )
        return TuckerModel(Rowwise.of(NO_VALUES, design), latent, terms, case.prior, 1)
    listed = ~case.design.missing
    for index in aside:
        listed[index] = True
    cells = Cells.of(case.shape, np.nonzero(listed))
    design = case.design._replace(missing=case.design.missing[listed][:, None], cells=cells)
    sampler, terms = Rowwise.of(array[listed], design), build_terms(design, case.priors)
    return TuckerModel(sampler, NormalAugmentation(), terms, case.prior, 1)


def hamiltonian_model(model):
    return HamiltonianModel(model, model.augmentation.order, 0)


def through_list(case, state, model, move):
    """Give ``move`` the listed part of a complete state, and write the outcome back."""
    array, cells = state.filled.reshape(case.shape), tuple(model.sampler.cells.coords)
    blocks = {name for name, *_ in case.blocks()}
    values = {k: own[..., None] if k in blocks else own for k, own in state.values.items()}
    listed = model.state(state.tucker, values, array[cells][:, None])
    ranks = case.ranked(array) if case.levels else None
    mean, sd, low, high = _laws(case, state, cells, ranks)
    quantiles = (ndtr((array - mean) / sd) - low) / (high - low)

    move(listed)
    state.tucker, array[cells] = listed.tucker, listed.filled[:, 0]
    state.values = {k: own[..., 0] if k in blocks else own for k, own in listed.values.items()}
    mean, sd, low, high = _laws(case, state, cells, ranks)
    array[...] = mean + sd * ndtri(low + quantiles * (high - low))
    array[cells] = listed.filled[:, 0]


def _laws(case, state, cells, ranks):
    """Return each cell's mean and sd, and the probabilities between which it lies."""
    values, roots, units = state.values, case.roots(state.values), case.units(state.values)
    mean = units * (case.additive(values) + times_modes(mean_of(state.tucker), roots))
    sd = units * np.sqrt(state.tucker.noise_variance) * times_modes(np.ones(case.shape), roots)
    low, high = np.full(case.shape, -np.inf), np.full(case.shape, np.inf)
    modal = ~case.design.missing
    modal[cells] = False
    if modal.any():
        rows = (own.reshape(ranks.shape) for own in (state.filled, modal, low, high, ranks))
        for latent, inside, lows, highs, levels in zip(*rows, strict=True):
            if inside.any():
                lows[inside] = latent[levels < levels[inside][0]].max(initial=-np.inf)
                highs[inside] = latent[levels > levels[inside][0]].min(initial=np.inf)
    return mean, sd, ndtr((low - mean) / sd), ndtr((high - mean) / sd)
