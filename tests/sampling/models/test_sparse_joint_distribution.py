"""The joint-distribution test of the samplers that integrate cells out, or never hold them."""

from functools import partial

import numpy as np
import pytest

from sktucker._sampling.integrated import free_form, hamiltonian, mass, tuning
from sktucker._sampling.integrated.hamiltonian import hamiltonian_move, point_of
from sktucker._sampling.integrated.rows import update_rows, update_rowwise_core
from sktucker._sampling.models.gibbs import NonZeroGibbs
from sktucker._sampling.models.hamiltonian import HamiltonianState
from sktucker._sampling.models.model import TuckerModel
from sktucker._sampling.models.normal import NormalAugmentation
from sktucker._sampling.terms.scales import Scales
from sktucker._sampling.terms.units import Units
from sktucker._tensor.products import Tucker
from sktucker._tensor.sparse.array import SparseArray
from sktucker._tensor.sparse.cells import Cells
from sktucker._tensor.sparse.core_equations import slice_weights
from tests.sampling.models.sparse_draws import hamiltonian_model, listed_model, through_list
from tests.sampling.models.term_draws import Case
from tests.sampling.models.test_terms_joint_distribution import MAIN, SCATTERED, check
from tests.sampling.prior_draws import MAX_Z

# These leave 20 of 60 cells, with few in some slices and many in others.
MOST = np.s_[0, :, 1:], np.s_[1, 1:, :3], np.s_[2, :, ::2], np.s_[3, :2, :4], np.s_[:2, 0, 4]
MOST += (np.s_[1, 0, :2], np.s_[2, 1, 1], np.s_[3, 2, 0])


def check_listed(case, move, moving, n_replicates=400, **options):
    def whole_move(_, state, rng):
        model = listed_model(case, state, **options)
        through_list(case, state, model, lambda listed: move(model, listed, rng))

    check(case, whole_move, moving, n_replicates)


def sweeps(model, state, rng):
    for number in range(5):
        model.sweep(state, number, rng)


@pytest.mark.parametrize(
    "case",
    [Case(gaps=MOST), Case((3, 3, 2), (3, 2, 2), gaps=[np.s_[0, 1:], np.s_[1:, :, 0]])],
    ids=["long modes", "short modes"],
)
def test_row_moves_keep_the_joint_law(case):
    def move(model, state, rng):
        for mode in [0, 1, 2] * 4:
            update_rows(state.tucker, mode, model.sampler.cells, model.sampler.data, rng)

    check_listed(case, move, ["first mean", "core"], n_replicates=600)


def test_the_cores_draw_keeps_the_joint_law():
    def move(model, state, rng):
        counts = slice_weights(model.sampler.cells, 1.0)
        update_rowwise_core(state.tucker, model.sampler.cells, counts, model.sampler.data, rng)

    check_listed(Case(gaps=MOST), move, ["core"])


@pytest.mark.parametrize(("kind", "modes"), [(Units, (0,)), (Scales, (1, 0))])
def test_noise_scales_of_slices_with_unequal_counts_keep_the_joint_law(kind, modes):
    def move(model, state, rng):
        term = next(term for term in model.terms if type(term) is kind)
        for number in range(8):
            term.update(state, number, False, rng)

    case = Case(level=(), effects=MAIN[2:], noise_modes=modes, gaps=MOST)
    check_listed(case, move, ["noise_scales_0"])


LISTED = {
    "no terms": Case(gaps=MOST),
    "a matrix with effects": Case(
        (6, 4), (2, 2), level=(), effects=MAIN[:2], gaps=[np.s_[1::2, :2], np.s_[::2, 3]]
    ),
    "everything": Case(
        level=(1,),
        effects=[(0,), (1, 2)],
        covariates=[(0,), (0, 1, 2)],
        coef_modes=(1,),
        noise_modes=(1, 0),
        gaps=MOST,
    ),
    "ranks": Case(levels=[1, 2, 1, 11], gaps=MOST[1:]),
    "ranks of one variable, with terms": Case(
        level=(),
        effects=MAIN,
        covariates=[(0, 2)],
        levels=[5, 9, 46],
        variable_mode=None,
        gaps=MOST,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", LISTED)
def test_rowwise_sweeps_keep_the_joint_law(name):
    check_listed(LISTED[name], sweeps, ["tau_squared", "core", "first mean", "first residual"])


def test_listed_latent_values_return_to_unit_noise_with_the_mean():
    """The draws that follow would all but hide a slip here from the test above."""
    case, results = LISTED["ranks of one variable, with terms"], []

    def move(model, scale, listed):
        listed.rescale(scale)
        listed.filled *= scale
        model.augmentation.update(model.sampler, listed, 0, False, np.random.default_rng(1))

    for scale in 1.0, 3.0:
        state = case.draw(np.random.default_rng(0))[1]
        model = listed_model(case, state)
        through_list(case, state, model, partial(move, model, scale))
        results.append(state.filled)
    np.testing.assert_allclose(*results)


@pytest.mark.slow
def test_rowwise_sweeps_that_fill_some_cells_in_keep_the_joint_law():
    case = Case(level=(1,), noise_modes=(1,), gaps=MOST)
    check_listed(case, sweeps, ["core", "missing residual"], aside=MOST[:2])


def test_sweeps_of_a_zero_filled_array_keep_the_joint_law():
    def move(dense, state, rng):
        cells = Cells.at(case.shape, np.arange(dense.sampler.data.size))
        sampler = NonZeroGibbs.of(SparseArray(cells, dense.sampler.data.ravel(), 0.0))
        model = TuckerModel(sampler, NormalAugmentation(), [], case.prior, 2)
        for number in range(6):
            model.sweep(model.state(state.tucker, {}, state.filled), number, rng)

    case = Case(gaps=SCATTERED)
    check(case, move, ["tau_squared", "core", "first mean", "missing residual"])


# By its missing cells, a variable has no modal category, a middle one, or a top one.
MIXED = {"levels": [2, 7, 2, 4], "gaps": [np.s_[0, 0, :3], np.s_[1, :2, :3], np.s_[2, 2]]}
MODAL = {
    "zeros and a few counts": Case((3, 3, 4), level=(0,), levels=[8, 2, 1, 1]),
    "one variable": Case((3, 3, 2), level=(), levels=[1, 2, 12, 3], variable_mode=None),
    "a matrix": Case((3, 7), (2, 2), level=(0,), levels=[5, 2]),
    "every kind of variable": Case(level=(0,), **MIXED),
    "terms": Case(
        level=(0,), effects=[(1,), (0, 2)], covariates=[(1,), (0, 1, 2)], coef_modes=(0,), **MIXED
    ),
}


def information_of(case):
    """Any mass will do that does not depend on the state, so take that of another draw."""
    state = case.draw(np.random.default_rng(0))[1]
    model, found = listed_model(case, state, with_modal=True), []
    through_list(
        case, state, model, lambda own: found.append(hamiltonian_model(model).information(own))
    )
    return found[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "largest_joint"),
    [*((name, 700) for name in MODAL if name != "a matrix"), ("terms", 6)],
    ids=str,
)
def test_hamiltonian_moves_keep_the_joint_law(name, largest_joint, monkeypatch):
    monkeypatch.setattr(mass, "_LARGEST_JOINT", largest_joint)
    information = information_of(MODAL[name])

    def move(model, state, rng):
        likelihood = hamiltonian_model(model).likelihood
        for _ in range(2):
            hamiltonian_move(state, likelihood, information, 0.7, 1, rng)

    check_listed(MODAL[name], move, ["core", "first mean"], with_modal=True)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "step"),
    [(Case((3, 3, 3), (3, 3, 2), level=(0,), levels=[7, 2]), 0.6), (MODAL["a matrix"], 1.2)],
    ids=["a large core", "steps that are often refused"],
)
def test_hamiltonian_moves_far_from_orthonormal_keep_the_joint_law(case, step, monkeypatch):
    """With few degrees of freedom, the Jacobian of the free factors weighs more."""
    monkeypatch.setattr(free_form, "_LEAST_EXTRA_FREEDOM", 0)
    information = information_of(case)

    def move(model, state, rng):
        likelihood = hamiltonian_model(model).likelihood
        for _ in range(3):
            hamiltonian_move(state, likelihood, information, step, 1, rng)

    check_listed(case, move, ["core"], with_modal=True)


@pytest.mark.slow
def test_hamiltonian_moves_keep_the_law_of_what_the_mass_depends_on(monkeypatch):
    """The frames' noisy copy is gone after a move, so it is looked at inside."""
    case, rng, paths = MODAL["a matrix"], np.random.default_rng(0), []
    information, follow, squares = information_of(case), hamiltonian._follow_path, []

    def noting_the_path(target, weights, position, *rest):
        paths.append((target, position.copy(), position))
        follow(target, weights, position, *rest)

    def move(model, state):
        likelihood, before = hamiltonian_model(model).likelihood, state.tucker.core
        hamiltonian_move(state, likelihood, information, 0.7, 2, rng)
        target, *ends = paths.pop()
        form, factors = (
            target.form,
            target.start.like(ends[state.tucker.core is not before]).factors,
        )
        parts = zip(form.ties, form.references, factors, form.tie_sds, strict=True)
        slacks = [(tie - (np.linalg.pinv(own) @ frame).T) / sd for tie, frame, own, sd in parts]
        squares.append(np.mean(np.square(slacks)))

    monkeypatch.setattr(hamiltonian, "_follow_path", noting_the_path)
    for _ in range(300):
        state = case.draw(rng)[1]
        model = listed_model(case, state, with_modal=True)
        through_list(case, state, model, partial(move, model))
    assert abs(np.mean(squares) - 1) < MAX_Z * np.sqrt(2 / (8 * len(squares)))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["zeros and a few counts", "one variable", "terms"])
def test_moves_beside_the_modal_category_keep_the_joint_law(name):
    def move(model, state, rng):
        for number in range(6):
            hamiltonian_model(model).update_given_mean(state, number, rng)

    check_listed(MODAL[name], move, ["tau_squared", "range"], n_replicates=600, with_modal=True)


@pytest.mark.slow
def test_whole_sweeps_with_a_modal_category_keep_the_joint_law(monkeypatch):
    def move(model, state, rng):
        whole = hamiltonian_model(model)
        own = HamiltonianState(state, tuning.Tuning(information, 0.7, 0))
        for number in range(3):
            whole.sweep(own, number, rng)
        point = point_of(state, Tucker(state.tucker.core, state.tucker.factors), whole.likelihood)
        bounds = whole.order.modal_bounds(state.filled[:, 0])
        assert own.modal == pytest.approx(whole.likelihood.of_modal(point, bounds))

    monkeypatch.setattr(tuning, "_MOST_STEPS", 1)
    information = information_of(MODAL["terms"])
    check_listed(MODAL["terms"], move, ["tau_squared", "core", "range"], with_modal=True)
