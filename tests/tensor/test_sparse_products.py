"""Products with a list of cells equal those with the dense array."""

import numpy as np
import pytest
import tensorly as tl
from numpy.testing import assert_allclose

from sktucker._plan import expanding_pays
from sktucker._tensor.products import Tucker, unfold
from sktucker._tensor.sparse.cells import Cells, tucker_values
from sktucker._tensor.sparse.core_equations import gram_product
from sktucker._tensor.sparse.products import cell_means, projected, row_equations


@pytest.mark.parametrize(
    ("shape", "rank"),
    [((40, 30), (3, 3)), ((9, 20, 7), (2, 5, 3)), ((5, 1, 6, 4, 9), (2, 1, 3, 4, 9))],
    ids=str,
)
def test_products_equal_the_dense_ones(shape, rank):
    rng = np.random.default_rng(0)
    tucker = Tucker(
        rng.normal(size=rank), [rng.normal(size=s) for s in zip(shape, rank, strict=True)]
    )
    seen, data, mean = rng.random(shape) < 0.6, rng.normal(size=shape), tl.tucker_to_tensor(tucker)
    cells, weights = Cells.of(shape, np.nonzero(seen)), rng.random(shape) * seen
    assert_allclose(cell_means(tucker, cells), mean[seen], atol=1e-10)
    # Many cells are read from the whole array, and a few are computed alone.
    for some in slice(None), slice(None, None, 20):
        assert_allclose(tucker_values(tucker, cells.subset(some)), mean[seen][some], atol=1e-10)
    assert_allclose(
        projected(tucker.factors, cells, data[seen], tucker.core),
        tl.tenalg.multi_mode_dot((data - mean) * seen, tucker.factors, transpose=True),
    )
    for mode in range(len(shape)):
        loadings = unfold(tl.tucker_to_tensor(tucker, skip_factor=mode), mode)
        pulls, grams = row_equations(
            unfold(tucker.core, mode), tucker.factors, cells, mode, data[seen], weights[seen]
        )
        assert_allclose(pulls, unfold(data * seen, mode) @ loadings.T)
        assert_allclose(grams, np.einsum("ic,jc,kc->ijk", unfold(weights, mode), *[loadings] * 2))


@pytest.mark.parametrize(("share", "expands"), [(0.05, False), (0.3, True)])
def test_the_cores_gram_product_is_the_same_by_either_route(share, expands):
    rng, shape, rank = np.random.default_rng(0), (9, 20, 7), (2, 5, 3)
    core, factors = (
        rng.normal(size=rank),
        [rng.normal(size=s) for s in zip(shape, rank, strict=True)],
    )
    seen = rng.random(shape) < share
    assert expanding_pays(shape, seen.sum(), rank) == expands
    design = tl.tenalg.kronecker(factors)[seen.ravel()]
    product = gram_product(factors, Cells.of(shape, np.nonzero(seen)))(core)
    assert_allclose(product.ravel(), design.T @ design @ core.ravel())
