"""Dense, sparse and Dask storage give one answer, on random arrays of each kind.

Each size threshold is put just above the array's size, and just below it.
"""

from functools import reduce
from itertools import product

import dask.array
import numpy as np
import pytest
import scipy.sparse
import sparse
from numpy.testing import assert_allclose

from sktucker import BayesianTucker, HOOITucker, ScaleFreeTucker, _plan
from sktucker.datasets import make_tucker

pytestmark = pytest.mark.filterwarnings("ignore:X is being gathered")
THRESHOLDS = "SMALL_CELLS", "LEAST_ROWWISE_CELLS", "LEAST_HAMILTONIAN_CELLS"
KINDS = "zeros", "gaps"


def random_array(kind, n_modes, rng):
    """Return an array of rank 2 that is mostly zero or mostly missing, and its fill value."""
    shape = tuple(rng.integers(*((70, 90) if n_modes == 2 else (16, 22)), n_modes).tolist())
    if kind == "gaps":
        parts = [reduce(np.multiply.outer, map(rng.standard_normal, shape)) for _ in range(2)]
        X = 3 + 6 * parts[0] + 4 * parts[1] + rng.standard_normal(shape)
        # Two diagonals link all fibres. Least squares leaves the effects of unlinked ones open.
        seen = (sum(np.indices(shape)) % min(shape) < 2) | (
            rng.random(shape) < 0.45 / n_modes - 0.07
        )
        return np.where(seen, X, np.nan), np.nan
    X = rng.poisson(0.02, shape).astype(float)
    for height, start in (6, 0), (3, 0.5):
        block = tuple(
            slice(int(start * n), int((start + 0.035 ** (1 / n_modes)) * n)) for n in shape
        )
        X[block] += rng.poisson(height, X[block].shape)
    return X, 0.0


def storages(X, fill, monkeypatch):
    """Yield the array in each storage, on each side of the thresholds."""
    for offset in 1, -1:
        for name in THRESHOLDS:
            monkeypatch.setattr(_plan, name, X.size + offset)
        yield X
        is_matrix = X.ndim == 2 and fill == 0
        yield scipy.sparse.csr_array(X) if is_matrix else sparse.COO.from_numpy(X, fill_value=fill)
        yield dask.array.from_array(X, chunks=[size // 2 for size in X.shape])


EFFECTS = {2: [None, [1], [0], "main"], 3: [None, [(1, 2)], [(1, 2), (0, 1)], "main"]}


@pytest.mark.parametrize(("kind", "n_modes", "choice"), list(product(KINDS, EFFECTS, range(4))))
def test_least_squares(kind, n_modes, choice, monkeypatch):
    X, fill = random_array(kind, n_modes, np.random.default_rng([n_modes, choice]))
    effects = EFFECTS[n_modes][choice]
    first, *others = (
        HOOITucker(2, effects=effects, tol=1e-10, max_iter=3000, random_state=0).fit(own)
        for own in storages(X, fill, monkeypatch)
    )
    tolerance = 0.01 * np.nanstd(X)
    for model in others:
        assert_allclose(model.mean_array_, first.mean_array_, atol=tolerance)
        assert_allclose(
            model.explained_variance_ratio_, first.explained_variance_ratio_, atol=0.003
        )
        assert_allclose(model.transform(X), first.transform(X), atol=0.02)
        assert_allclose(model.intercept_, first.intercept_, atol=tolerance)
        for key, effect in first.effects_.items():
            assert_allclose(model.effects_[key], effect, atol=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("make", [BayesianTucker, ScaleFreeTucker])
@pytest.mark.parametrize("terms", ["none", "effects", "a covariate", "serial noise"])
@pytest.mark.parametrize("kind", KINDS)
def test_samplers(kind, terms, make, monkeypatch):
    rng = np.random.default_rng([len(kind), len(terms)])
    X = make_tucker((18, 16, 14), 2, signal_sd=0.8, levels=(0.92, 0.05, 0.03), random_state=rng)[0]
    fill = 0.0
    if kind == "gaps":
        X = make_tucker(X.shape, 2, signal_sd=1, levels=5, random_state=rng)[0]
        X[rng.random(X.shape) > 0.18] = fill = np.nan
    options = {"effects": {"effects": "main"}, "serial noise": {"serial_mode": 1}}.get(terms, {})
    covariates = {"age": rng.normal(size=(len(X), 1, 1))} if terms == "a covariate" else None
    if make is ScaleFreeTucker:
        options["variable_mode"] = None
    first, *others = (
        make(2, n_draws=800, n_warmup=400, random_state=0, **options).fit(
            own, covariates=covariates
        )
        for own in storages(X, fill, monkeypatch)
    )
    for model in others:
        errors = (model.mean_array_ - first.mean_array_) / first.mean_array_std_
        assert np.mean(errors**2) < 0.1
        assert_allclose(model.mean_array_std_.mean(), first.mean_array_std_.mean(), rtol=0.1)
