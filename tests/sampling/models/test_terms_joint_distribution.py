"""The joint-distribution test of the extended model: each move alone, and whole sweeps."""

import numpy as np
import pytest

from sktucker._sampling.integrated import scarce_rows
from sktucker._sampling.terms import empty_times
from sktucker._sampling.terms.correlation import Correlation
from sktucker._sampling.terms.covariates import Covariates
from sktucker._sampling.terms.effects import Effects
from sktucker._sampling.terms.scales import Scales
from sktucker._sampling.terms.shifts import Shift
from sktucker._sampling.terms.transfers import Transfer
from sktucker._sampling.terms.units import Units
from tests.sampling.models.term_draws import RHO, Case
from tests.sampling.prior_draws import assert_same_means

MAIN = (0,), (1,), (2,)
SCATTERED = np.s_[0, 1, 1:3], np.s_[2, 0, ::2], np.s_[3, 2]
EMPTY_TIMES = np.s_[..., 0], np.s_[..., 2], np.s_[..., -1]
ALL = {"level": (1,), "effects": [(0,), (2,), (0, 1)], "covariates": [(0,), (0, 1, 2)]}


def check(case, move, moving, n_replicates=500):
    rng, before, after = np.random.default_rng(2), [], []
    for _ in range(n_replicates):
        model, state = case.draw(rng)
        before.append(case.statistics(state))
        data = case.ranked(state.filled) if case.levels else model.sampler.data.copy()
        move(model, state, rng)
        after.append(case.statistics(state))
        if case.levels:
            assert np.array_equal(case.ranked(state.filled), data, equal_nan=True)
        else:
            assert np.array_equal(
                state.filled[~np.isnan(data).reshape(state.filled.shape)], data[~np.isnan(data)]
            )
    assert_same_means(before, after, moving)


ALONE = {
    "effects": (Effects, Case(level=(), effects=[*MAIN, (0, 2)], noise_modes=(0, 2)), "effects_0"),
    "serial effects": (
        Effects,
        Case(level=(1,), effects=[(2,), (0, 1), (0, 2), (1, 2)], noise_modes=(1, 0), serial=True),
        "effects_0",
    ),
    "coefficients": (Covariates, Case(**ALL, noise_modes=(1, 0), serial=True), "coef_0"),
    "coefficients by slice": (Covariates, Case(**ALL, coef_modes=(1,), serial=True), "coef_1"),
    "coefficients by time": (Covariates, Case(**ALL, coef_modes=(2,), serial=True), "coef_1"),
    "correlation": (
        Correlation,
        Case(level=(), effects=MAIN, noise_modes=(0, 2), serial=True),
        RHO,
    ),
    "persistence": (Correlation, Case((2, 2, 9), serial=True), "persistence"),
    "shifts of a persistent factor": (
        Shift,
        Case((2, 6), (2, 2), level=(), effects=[(0,)], serial=True),
        "effects_0",
    ),
    "units": (Units, Case(**ALL, noise_modes=(1, 0), serial=True), "noise_scales_1"),
    "units of a full-rank mode": (
        Units,
        Case((3, 2, 2), (3, 2, 2), noise_modes=(0,)),
        "noise_scales_0",
    ),
    "units by time": (
        Units,
        Case(level=(2,), effects=[(0,), (1, 2)], noise_modes=(2, 1), serial=True),
        "noise_scales_2",
    ),
    "scales": (Scales, Case((4, 3, 2), noise_modes=(1, 0)), "noise_scales_0"),
    "scales by time": (
        Scales,
        Case((2, 3, 4), level=(), effects=[(2,)], noise_modes=(0, 2), serial=True),
        "noise_scales_2",
    ),
    "scales by time with one correlation": (
        Scales,
        Case((2, 3, 4), noise_modes=(0, 2), serial=True, persists=False),
        "noise_scales_2",
    ),
    "transfers": (
        Transfer,
        Case(level=(1,), effects=[(0,), (2,)], noise_modes=(1, 0), serial=True),
        "effects_0",
    ),
    "transfers at full rank": (
        Transfer,
        Case((3, 2, 2), (2, 2, 2), level=(), effects=MAIN),
        "intercept",
    ),
    "shifts": (
        Shift,
        Case(level=(), effects=[(1, 2), (0, 1)], noise_modes=(1, 0), serial=True),
        "effects_0",
    ),
    "shifts of coefficients": (
        Shift,
        Case((5, 4), (2, 2), covariates=[(0,)], coef_modes=(1,), noise_modes=(1,)),
        "coef_0",
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", ALONE)
def test_a_terms_update_keeps_the_joint_law(name):
    kind, case, moving = ALONE[name]

    def move(model, state, rng):
        for number in range(12):
            for term in (term for term in model.terms if type(term) is kind):
                term.update(state, number, number % 3 == 2, rng)

    check(case, move, [moving])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "case", "moving"),
    [
        (Correlation, Case((2, 3), (2, 2), serial=True), RHO),
        (Correlation, Case((1, 2), (1, 1), serial=True), RHO),
        (Correlation, Case((1, 6), (1, 1), serial=True), RHO),
        (Units, Case((6, 2), (2, 2), noise_modes=(1,), serial=True), "noise_scales_1"),
        (Units, Case((2, 8), (2, 2), noise_modes=(1,), serial=True), "noise_scales_1"),
        (Units, Case((3, 4), (1, 1), noise_modes=(1, 0)), "noise_scales_1"),
    ],
    ids=[
        "correlation",
        "correlation of two cells",
        "correlation of one series",
        "units of two times",
        "units of a persistent factor",
        "units beside other scales",
    ],
)
def test_with_few_cells_the_priors_parts_in_an_update_show(kind, case, moving):
    def move(model, state, rng):
        term = next(term for term in model.terms if type(term) is kind)
        for number in range(5):
            term.update(state, number, False, rng)

    check(case, move, [moving], n_replicates=1500)


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    [
        Case((2, 3), (1, 1), level=(), effects=[(0,)], serial=True),
        Case((4, 2, 4), (1, 1, 1), level=(), effects=[(0, 1)], noise_modes=(1, 0, 2), serial=True),
    ],
    ids=["two series", "scales"],
)
def test_the_correlation_keeps_its_law_with_the_levels_of_the_series_integrated_out(case):
    def move(model, state, rng):
        term = next(term for term in model.terms if type(term) is Correlation)
        for number in range(8):
            term.update(state, number, False, rng)

    check(case, move, [RHO, "effects_0", "effect_variance_0"], n_replicates=1500)


@pytest.mark.slow
def test_the_update_of_a_persistent_time_factor_keeps_the_joint_law():
    def move(model, state, rng):
        for number in range(12):
            model.update_tucker(state, number % 3 == 2, rng)

    # A weak signal leaves the factor to its prior.
    case = Case((2, 2, 9), serial=True)
    case.prior = case.prior._replace(tau_scale=10.0)
    check(case, move, ["lagged whitened factor"], n_replicates=1000)


@pytest.mark.slow
@pytest.mark.parametrize("persists", [False, True])
def test_the_time_factor_keeps_its_law_at_empty_times(persists, monkeypatch):
    monkeypatch.setattr(empty_times, "_LONGEST", 2)
    gaps = np.s_[..., 0], np.s_[..., 2:5], np.s_[..., -2:]
    case = Case((2, 9), (2, 2), serial=True, persists=persists, gaps=gaps)

    def move(model, state, rng):
        for _ in range(6):
            model.terms[0].update_unseen(state, model.noise_prior(state), rng)
        model.sampler.update_missing(state, False, rng)

    check(case, move, ["leverage 1 3", "leverage 1 8"], n_replicates=1000)


@pytest.mark.slow
@pytest.mark.parametrize("persists", [False, True])
def test_the_correlation_keeps_its_law_with_the_missing_cells_integrated_out(persists):
    gaps = np.s_[0, ::2], np.s_[1, 1:7], np.s_[2, :3], np.s_[2, 5:7], np.s_[3, 3:]
    case = Case(
        (4, 9), (1, 1), level=(), effects=[(0,), (1,)], serial=True, persists=persists, gaps=gaps
    )

    def move(model, state, rng):
        for _ in range(5):
            model.terms[0].update_unseen(state, model.noise_prior(state), rng)
        model.sampler.update_missing(state, False, rng)

    check(case, move, [RHO], n_replicates=1500)


@pytest.mark.parametrize(
    "gaps", [SCATTERED, EMPTY_TIMES, [np.s_[..., 1:4]]], ids=["cells", "times", "run"]
)
def test_moves_of_what_is_unseen_keep_the_joint_law(gaps):
    case = Case(
        level=(),
        effects=[(0, 1), (0, 2)],
        noise_modes=(1, 2)[: 1 + (gaps is SCATTERED)],
        serial=True,
        gaps=gaps,
    )

    def move(model, state, rng):
        for _ in range(4):
            for term in model.terms:
                term.update_unseen(state, model.noise_prior(state), rng)
        for reflect in False, True:
            model.sampler.update_missing(state, reflect, rng)

    check(case, move, ["missing residual"] + ["leverage 2 2"] * (gaps is not SCATTERED))


FEW_IN_ROWS = np.s_[0, 1:], np.s_[0, 0, 1:3], np.s_[2, :, 1::2], np.s_[2, :2, 2]
FEW_AT_TIMES = np.s_[1:, 0], np.s_[:3, 3], np.s_[2:, 4], np.s_[1:, 5], np.s_[::2, 7], np.s_[1, 7]
# Under a strong signal, a move that read the missing cells after another had made them stale shows.
CHECKERED = Case((4, 8), (3, 3), serial=True, gaps=[np.s_[::2, ::2], np.s_[1::2, 1::2]])
CHECKERED.prior = CHECKERED.prior._replace(tau_scale=2000.0)
SCARCE = {
    "rows": (Case(gaps=FEW_IN_ROWS), "leverage 0 0"),
    "rows with terms": (Case(**ALL, noise_modes=(1, 0), gaps=FEW_IN_ROWS), "leverage 0 2"),
    "rows with their own effects": (
        Case(
            (5, 3, 5),
            level=(),
            effects=[(0,), (0, 1), (0, 2)],
            noise_modes=(1, 0, 2),
            gaps=FEW_IN_ROWS,
        ),
        "effects_1",
        "effects_2",
    ),
    "rows of series": (
        Case((8, 15), (2, 2), serial=True, gaps=[np.s_[0:3, 7:], np.s_[3, 1::3], np.s_[3, 9:]]),
        "leverage 0 0",
    ),
    "rows with scales by time": (
        Case(level=(), effects=MAIN, noise_modes=(1, 2), serial=True, gaps=FEW_IN_ROWS),
        "leverage 0 0",
    ),
    "times": (Case((5, 8), (2, 2), serial=True, gaps=FEW_AT_TIMES), "leverage 1 4"),
    "rows and times": (CHECKERED, "leverage 1 4"),
    "times with scales": (
        Case((5, 8), (2, 2), noise_modes=(0, 1), serial=True, gaps=FEW_AT_TIMES),
        "leverage 1 4",
    ),
}


def check_scarce_rows(case, *moving):
    def move(model, state, rng):
        for _ in range(12):
            scarce_rows.update_scarce_rows(state, model.sampler.scarce, case.serial, rng)
            model.sampler.update_missing(state, False, rng)

    check(case, move, moving, n_replicates=1000)


@pytest.mark.slow
@pytest.mark.parametrize("name", SCARCE)
def test_the_rows_of_scarce_slices_keep_the_joint_law(name):
    check_scarce_rows(*SCARCE[name])


@pytest.mark.slow
def test_scarce_slices_that_take_turns_keep_the_joint_law(monkeypatch):
    monkeypatch.setattr(scarce_rows, "_AFFORDABLE_RANK", 1)
    check_scarce_rows(CHECKERED, "leverage 0 0", "leverage 1 4")


@pytest.mark.parametrize(
    ("levels", "variable_mode"),
    [([1] * 15, 0), ([5, 6, 4], 0), ([1] * 12, 2), ([20, *[1] * 40], None), ([1] * 60, None)],
    ids=["no ties", "ties", "the variables are the times", "one variable", "narrow categories"],
)
def test_serial_latent_moves_keep_the_joint_law(levels, variable_mode):
    def move(model, state, rng):
        for number in range(16):
            model.augmentation.update(model.sampler, state, 0, number % 2 == 1, rng)

    check(Case(serial=True, levels=levels, variable_mode=variable_mode), move, ["range"])


TOGETHER = {
    "effects": Case(level=(), effects=MAIN, gaps=SCATTERED),
    "a matrix": Case((6, 4), (2, 2), level=(1,), effects=[(0,)], noise_modes=(1,)),
    "four modes": Case(
        (3, 2, 2, 4), (2, 2, 1, 2), level=(), effects=[(1, 3)], noise_modes=(2, 0), serial=True
    ),
    "everything": Case(
        **ALL, coef_modes=(1,), noise_modes=(1, 0), serial=True, gaps=SCATTERED + EMPTY_TIMES[2:]
    ),
    "one correlation": Case(**ALL, serial=True, persists=False, gaps=EMPTY_TIMES),
    "ranks with effects": Case(level=(0,), effects=MAIN[1:], levels=[4, 5, 6], gaps=SCATTERED),
    "ranks with no ties": Case(
        level=(), effects=MAIN[1:], levels=[1] * 54, variable_mode=None, gaps=[np.s_[0, :2, :3]]
    ),
    "mostly missing": Case(**ALL, serial=True, gaps=[np.s_[:2, :, ::2], np.s_[2:, :, 1:4]]),
    "ranks, mostly missing": Case(
        level=(0,), effects=MAIN[1:], serial=True, levels=[2, 1, 3], gaps=[np.s_[..., ::2]]
    ),
    "scarce times": Case(
        (5, 8), (2, 2), level=(), effects=[(0,)], serial=True, gaps=[*FEW_AT_TIMES, np.s_[:, 6]]
    ),
    "ranks with covariates": Case(level=(0,), covariates=[(1,), (0, 2)], levels=[14, 1]),
    "ranks with everything": Case(
        **ALL | {"level": (0,), "covariates": [(1,), (0, 1, 2)]},
        serial=True,
        levels=[3, 1, 1, 1, 9],
        gaps=SCATTERED + EMPTY_TIMES[2:],
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", TOGETHER)
def test_whole_sweeps_keep_the_joint_law(name):
    def move(model, state, rng):
        for number in range(12):
            model.sweep(state, number, rng)

    check(TOGETHER[name], move, ["tau_squared", "core", "first mean", "first residual"])
