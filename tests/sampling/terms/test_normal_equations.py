"""Merged rows and the cached precision give the equations of the whole design."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sktucker._sampling.terms.grid import Grid
from sktucker._sampling.terms.normal_equations import Regressors
from sktucker._sampling.terms.series import Whitener
from sktucker._tensor.sparse.cells import Cells

SHAPE = 4, 3, 5


@pytest.mark.parametrize("listed", [False, True])
@pytest.mark.parametrize("plain", [False, True])
@pytest.mark.parametrize("coef_mode", [None, 1])
@pytest.mark.parametrize("shapes", [[(4, 1, 1)] * 2, [(4, 1, 1), (1, 1, 5)], [SHAPE, (1, 3, 1)]])
def test_equations_are_those_of_the_whole_design(shapes, coef_mode, plain, listed):
    rng = np.random.default_rng(0)
    cells = Cells.at(SHAPE, np.flatnonzero(rng.random(SHAPE) < (0.7 if listed else 1)))
    grid, width = (Grid.sparse(cells), 1) if listed else (Grid(SHAPE), 5)
    covariates = [rng.normal(size=shape) for shape in shapes]
    white = rng.normal(size=(len(cells) // width, width))
    weights = np.full(len(white), 1.7) if plain else rng.uniform(0.5, 2, len(white))
    whitener = Whitener.identity(width) if plain else Whitener.serial(0.6, np.ones(width - 1))
    coef_shape = tuple(size if mode == coef_mode else 1 for mode, size in enumerate(grid.shape))
    on_grid = [own[..., None] if listed else own for own in covariates]
    found = Regressors.of(on_grid, coef_shape, grid).equations(white, weights, whitener)

    rows = [whitener.apply(cells.pick(own).reshape(-1, width)) for own in covariates]
    design = (np.array(rows) * weights[:, None]).reshape(2, -1)
    for group, (vector, precision) in enumerate(zip(*found[:2], strict=True)):
        own = design * (cells.along(coef_mode) == group)
        assert_allclose(vector, own @ white.ravel())
        assert_allclose(np.tril(precision), np.tril(own @ own.T))
