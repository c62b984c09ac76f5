"""A wrong gradient or mass leaves the move exact but stuck, so each is checked by itself."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

from sktucker._sampling.integrated import hamiltonian, mass, modal_category
from tests.sampling.models.sparse_draws import hamiltonian_model, listed_model, through_list
from tests.sampling.models.test_sparse_joint_distribution import MODAL, information_of


def path_of(name, monkeypatch):
    """Return the target, the mass and the position from which a move would start."""
    case, rng, found = MODAL[name], np.random.default_rng(1), []
    state, information = case.draw(rng)[1], information_of(case)
    model = listed_model(case, state, with_modal=True)
    arguments = hamiltonian_model(model).likelihood, information, 0.1, 1, rng
    monkeypatch.setattr(hamiltonian, "_follow_path", lambda *given: found.extend(given[:3]))
    through_list(case, state, model, lambda own: hamiltonian.hamiltonian_move(own, *arguments))
    return found


@pytest.mark.parametrize("name", MODAL)
def test_the_gradient_is_that_of_the_density(name, monkeypatch):
    monkeypatch.setattr(modal_category, "_TILE_CELLS", 10)
    monkeypatch.setattr(modal_category, "_CALL_CELLS", 25)
    target, _, position = path_of(name, monkeypatch)
    steps = 1e-6 * np.eye(len(position))
    above, below = (
        np.array([target.log_density(point, target.modal(point)) for point in points])
        for points in (position + steps, position - steps)
    )
    assert_allclose(target.gradient(position), (above - below) / 2e-6, rtol=1e-3, atol=2e-3)


@pytest.mark.parametrize("largest_joint", [700, 6, 1])
def test_the_mass_whitens_and_colours_by_one_matrix(largest_joint, monkeypatch):
    monkeypatch.setattr(mass, "_LARGEST_JOINT", largest_joint)
    _, own, position = path_of("terms", monkeypatch)
    whitened, coloured = (
        np.array(list(map(f, np.eye(len(position))))) for f in (own.whiten, own.colour)
    )
    assert_allclose(whitened, coloured.T, atol=1e-6)
    assert np.linalg.matrix_rank(whitened) == len(position)


@pytest.mark.parametrize("low", [-np.inf, -0.5])
def test_the_modal_categorys_likelihood_is_exact_far_into_both_tails(low):
    means, no_rows = np.linspace(-12, 14, 1001), np.empty((0, 0), np.uint32)
    tables = np.empty((0, len(means))), no_rows, np.empty((0, 0)), no_rows
    ends, skipped = (np.array([low]), np.ones(1)), np.array([0, 500])
    mean = modal_category.ModalMean(np.ones((1, 1)), means[None], *tables, *ends, skipped)
    inside = np.where(
        means > 0,
        norm.cdf(1 - means) - norm.cdf(low - means),
        norm.sf(low - means) - norm.sf(1 - means),
    )
    assert modal_category.modal_log_likelihood(mean) == pytest.approx(
        np.log(np.delete(inside, skipped)).sum(), abs=1e-9
    )
