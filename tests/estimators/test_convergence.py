"""The convergence warning, and runs of automatic length."""

import pickle
import re
import tracemalloc
from unittest.mock import patch

import joblib
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from sklearn.exceptions import ConvergenceWarning

from sktucker import BayesianTucker, ScaleFreeTucker
from sktucker._estimators import stages
from sktucker._estimators.run_length import warm_up_of
from sktucker._sampling.models import hamiltonian
from sktucker._sampling.models.model import TuckerModel
from sktucker._sampling.runner.agreement import Agreement
from sktucker._sampling.runner.moments import Moments
from sktucker._tensor.sparse.cells import Cells
from sktucker.datasets import make_tucker
from tests.estimators.troubles import hide

silent = pytest.mark.filterwarnings("error")


def batch(draws):
    moments = Moments.empty(draws.shape[1:])
    moments.add(draws)
    return moments


def test_the_error_is_half_the_gap_between_two_chains_in_posterior_sds():
    wobble = np.array([[-1.0, -2], [1, 2]])
    agreement = Agreement(None, np.array([False, True]), [batch(wobble), batch(wobble + 1)])
    assert agreement.errors() == {"observed": [0.5], "missing": [0.25]}


@pytest.mark.parametrize("lengths", [(50, 50), (20, 30, 50), (25, 25, 25, 25)])
def test_the_squared_error_of_independent_draws_is_one_over_their_number(lengths):
    rng = np.random.default_rng(0)
    batches = [batch(rng.normal(5, 3, (length, 4000))) for length in lengths]
    errors = Agreement(None, np.zeros(4000, bool), batches).errors()["observed"]
    assert np.mean(errors**2) == pytest.approx(1 / 100, rel=0.12)


def test_a_lone_chains_halves_are_found_from_one_set_of_moments():
    draws = np.random.default_rng(0).normal(50, 3, (25, 4, 3)) + np.arange(25)[:, None, None]
    cells = Cells.at((4, 3), np.array([1, 7]))
    late = batch(draws).halves(batch(draws[:12]).at(cells), cells)[1]
    expected = batch(draws[12:]).at(cells)
    assert late.count == 13
    np.testing.assert_allclose([late.mean, late.spread], [expected.mean, expected.spread])


@pytest.mark.parametrize(("sampler", "n_arrays"), [(BayesianTucker, 3.6), (ScaleFreeTucker, 5.9)])
def test_a_lone_chain_holds_one_set_of_moments(sampler, n_arrays):
    X = make_tucker((100, 100, 100), 2, signal_sd=1, random_state=0)[0]
    model = sampler(2, n_chains=1, n_warmup=0, n_draws=4).fit(X)
    tracemalloc.start()
    model.fit(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < n_arrays * X.nbytes


@pytest.mark.parametrize("n_draws", [1, 10, 40])
def test_a_run_cut_short_warns(make_sampler, X, n_draws):
    with pytest.warns(ConvergenceWarning, match=f"{2 * n_draws} draws are too few.* Raise n_draws"):
        make_sampler(2, n_draws=n_draws, n_warmup=0).fit(X)


@pytest.fixture
def stuck(monkeypatch):
    sweep = TuckerModel.sweep

    def keep_the_factors(model, state, number, rng):
        factors = [factor.copy() for factor in state.tucker.factors]
        sweep(model, state, number, rng)
        state.tucker.factors = factors

    monkeypatch.setattr(TuckerModel, "sweep", keep_the_factors)


def test_stuck_chains_warn_at_the_lowest_target_too(X, stuck):
    model = BayesianTucker(2, prior="homoscedastic", n_draws="auto", target_ess=1, random_state=0)
    with pytest.warns(ConvergenceWarning, match="at observed cells"):
        model.fit(X)


@pytest.mark.parametrize(
    ("n_warmup", "budget", "warns"), [(1000, 10**8, False), (150, 10**8, True), (1000, 1, True)]
)
def test_draws_that_still_drift_become_warm_up_within_its_limits(
    X, monkeypatch, recwarn, n_warmup, budget, warns
):
    sweep = TuckerModel.sweep

    def drift(model, state, number, rng):
        sweep(model, state, number, rng)
        state.tucker.noise_variance *= 1 + max(1 - number / 400, 0)

    monkeypatch.setattr(TuckerModel, "sweep", drift)
    monkeypatch.setattr(stages, "_CELL_WARM_UP_BUDGET", budget)
    options = {"n_draws": "auto", "target_ess": 25, "n_warmup": n_warmup, "random_state": 0}
    model = BayesianTucker((3, 2, 2), **options).fit(X)
    assert any(own.category is ConvergenceWarning for own in recwarn) == warns
    discarded = model.n_iter_ - model.trace_["noise_variance"].shape[1]
    assert discarded <= (150 if warns else n_warmup)
    assert (model.noise_variance_ > 1.25) == warns


def test_a_short_run_warns_whatever_its_target(make_sampler, X):
    with pytest.warns(ConvergenceWarning, match="40 draws are too few"):
        make_sampler(2, n_draws=20, n_chains=2, target_ess=10).fit(X)


@pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")
def test_an_automatic_run_follows_its_target(X):
    lengths = []
    for target in 25, 400, 1500:
        model = BayesianTucker(2, n_draws="auto", target_ess=target, random_state=0).fit(X)
        assert target <= min(model.ess_["noise_variance"], *model.ess_["mean_cells"])
        lengths.append(model.n_iter_)
    assert 2 * lengths[0] < lengths[1] < lengths[2] / 2


def test_a_low_target_shortens_the_warm_up_of_an_automatic_run_alone():
    arguments = {"n_warmup": 1000, "n_draws": "auto"}
    for starts_at_mode, least in (False, 100), (True, 63):
        lengths = [
            warm_up_of(arguments | {"target_ess": n}, starts_at_mode) for n in (25, 200, 800)
        ]
        assert lengths == [least, 500, 1000]
    assert warm_up_of(arguments | {"n_draws": 10, "target_ess": 1}, True) == 1000


@pytest.mark.parametrize("target", [0, 2.5, "auto", None])
def test_a_bad_target_is_named(X, target):
    with pytest.raises((TypeError, ValueError), match="target_ess"):
        BayesianTucker(2, target_ess=target).fit(X)


def test_stuck_chains_warn_however_often_they_are_continued(X, stuck):
    model = BayesianTucker(2, prior="homoscedastic", n_draws=400, warm_start=True, random_state=0)
    for advice in "Raise n_draws", "Raise n_draws", "different fits":
        model = pickle.loads(pickle.dumps(model))
        with pytest.warns(ConvergenceWarning, match=f"at observed cells.*fitted values.*{advice}"):
            model.fit(X)


@pytest.mark.parametrize("n_chains", [1, 2])
def test_missing_cells_that_lag_warn_though_the_observed_ones_agree(n_chains):
    X = make_tucker((12, 30, 5), (10, 15, 5), signal_sd=300, random_state=0)[0]
    X[:4, 4:] = np.nan
    with pytest.warns(ConvergenceWarning, match="the missing cells' predictions.*Lower the rank"):
        BayesianTucker((10, 15, 5), n_chains=n_chains, n_warmup=200, random_state=0).fit(X)


@pytest.mark.parametrize(("typical", "warns"), [(0.46, True), (0.15, False)])
def test_a_moderate_error_at_most_missing_cells_warns(X, monkeypatch, recwarn, typical, warns):
    sizes = np.abs(np.random.default_rng(0).standard_normal(1000))
    errors = {"observed": 0.1 * sizes, "missing": typical * sizes}
    monkeypatch.setattr(Agreement, "errors", lambda _: errors)
    BayesianTucker(2, n_draws=200, n_warmup=50, random_state=0).fit(X)
    assert any("missing cells' predictions" in str(own.message) for own in recwarn) == warns


@pytest.mark.parametrize(
    ("observed", "missing", "message"),
    [
        ([0.4, 0.4], [0.1, 0.1], "root mean square .* observed cells is 0.40 .* limit of 0.30"),
        ([0.1, 0.1], [0.0, 0.33, 0.33], "median .* missing cells is 0.33 .* limit of 0.27"),
        ([0.1, 0.1], [0, 0, 0, 3.0], "root mean square .* missing cells is 1.50 .* limit of 1.00"),
    ],
)
def test_a_warning_gives_the_figure_that_crossed_its_limit(
    X, monkeypatch, observed, missing, message
):
    errors = {"observed": np.array(observed), "missing": np.array(missing)}
    monkeypatch.setattr(Agreement, "errors", lambda _: errors)
    with pytest.warns(ConvergenceWarning, match=message):
        BayesianTucker(2, n_draws=200, n_warmup=50, random_state=0).fit(X)


@pytest.mark.parametrize(("drift", "warns"), [(1e-3, True), (0.0, False)])
def test_a_drift_that_the_chains_share_warns(X, monkeypatch, recwarn, drift, warns):
    draw = TuckerModel.draw

    def drifting(model, state, number):
        own = draw(model, state, number)
        own.traced["noise_variance"] += drift * number
        return own

    monkeypatch.setattr(TuckerModel, "draw", drifting)
    BayesianTucker((3, 2, 2), n_draws=300, n_warmup=100, random_state=0).fit(X)
    pattern = r"noise_variance has R-hat.* by \d+% in the predictive intervals' width"
    assert [bool(re.search(pattern, str(w.message))) for w in recwarn] == [True] * warns


@silent
@pytest.mark.parametrize(
    "model",
    [
        BayesianTucker(random_state=0),
        BayesianTucker((None, None, None), prior="homoscedastic", random_state=0),
        ScaleFreeTucker(3, random_state=0),
    ],
    ids=["spare components", "no residual", "latent levels"],
)
def test_what_is_unidentified_raises_no_warning(model, X):
    assert model.fit(X + 5).n_iter_ == 2000


@silent
def test_unsettled_eigenvalues_show_in_the_diagnostics_alone(X, monkeypatch):
    draw = TuckerModel.draw

    def fading(model, state, number):
        own = draw(model, state, number)
        return own._replace(core=own.core * np.array([1, 1, 1 - number / 300])[:, None, None])

    monkeypatch.setattr(TuckerModel, "draw", fading)
    model = BayesianTucker((3, 2, 2), n_draws=300, n_warmup=100, random_state=0).fit(X)
    assert model.r_hat_["eigenvalues_0"][2] > 1.1


@silent
@pytest.mark.parametrize("n_chains", [1, 2])
def test_an_automatic_run_stops_soon_after_it_has_enough(make_sampler, X, n_chains, monkeypatch):
    # A lone scale-free chain needs about as many draws as the limit allows.
    monkeypatch.setattr(stages, "MOST_DRAWS", 20_000)
    model = make_sampler((3, 2, 2), n_draws="auto", n_warmup=1000, n_chains=n_chains).fit(hide(X))
    scale = "noise_variance" if "noise_variance" in model.ess_ else "mean_square"
    assert 400 <= min(model.ess_[scale], *model.ess_["mean_cells"]) < 1500
    assert model.n_iter_ - model.trace_[scale].shape[1] in (100, 200, 400)


def test_an_automatic_run_is_the_fixed_run_of_its_length_on_any_workers(X):
    model = BayesianTucker(2, n_draws="auto", thin=2, random_state=0).fit(X)
    n_draws = model.trace_["mean_cells"].shape[1]
    fixed = BayesianTucker(2, n_draws=n_draws, n_warmup=model.n_iter_ - 2 * n_draws, thin=2)
    fixed.set_params(random_state=0).fit(X)
    assert np.allclose(fixed.mean_array_std_, model.mean_array_std_, rtol=1e-9)
    with joblib.parallel_config(backend="threading"):
        parallel = BayesianTucker(2, n_draws="auto", thin=2, n_jobs=2, random_state=0).fit(X)
    assert_array_equal(parallel.mean_array_, model.mean_array_)


@pytest.mark.parametrize("n_warmup", [0, 30, 70])
def test_an_automatic_run_keeps_within_its_limits(X, monkeypatch, capsys, n_warmup):
    monkeypatch.setattr(stages, "MOST_DRAWS", 250)
    model = BayesianTucker(2, n_draws="auto", n_warmup=n_warmup, verbose=True, random_state=0)
    assert model.fit(X).n_iter_ == n_warmup + 250
    total = 2 * model.n_iter_
    assert re.search(rf"drawing: 100%.* {total}/{total} .*ESS \d+ of 400", capsys.readouterr().err)


def test_a_sampler_that_tunes_its_moves_gets_its_whole_warm_up(X, monkeypatch):
    monkeypatch.setattr(stages, "MOST_DRAWS", 10)
    options = {"n_draws": "auto", "n_warmup": 300, "n_chains": 1, "sampler": "hamiltonian"}
    model = ScaleFreeTucker(1, random_state=0, **options).fit(X > 1)
    assert model._posterior.run.n_sweeps - model.trace_["mean_cells"].shape[1] == 300


def test_n_iter_counts_the_hamiltonian_moves_that_were_made(X):
    model = ScaleFreeTucker(1, n_warmup=130, n_draws=9, n_chains=1, sampler="hamiltonian")
    with patch.object(hamiltonian, "hamiltonian_move", wraps=hamiltonian.hamiltonian_move) as move:
        model.set_params(warm_start=True, random_state=0).fit(X > 1)
        assert model.n_iter_ == move.call_count < 139 / 2
        assert model.fit(X > 1).n_iter_ == move.call_count


def test_a_bad_length_names_auto(X):
    with pytest.raises(ValueError, match='n_draws must be an integer of at least 1, or "auto"'):
        BayesianTucker(n_draws="all").fit(X)
