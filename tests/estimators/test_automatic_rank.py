"""Ranks that prediction backs up, the cap on them, and ranks given as a share."""

import numpy as np
import pytest
import sparse
from sklearn.decomposition import PCA

from sktucker import BayesianTucker, HOOITucker, ScaleFreeTucker
from sktucker._selection.loss import Loss
from sktucker._selection.trials import Trial, Trials
from sktucker._tensor import rank as limits
from sktucker._tensor.dimensions import attainable
from sktucker.datasets import make_tucker
from tests.estimators.troubles import CLEAN, RANK, TROUBLES, hide


def error_over_the_means(model, X):
    gappy = hide(X)
    hidden = np.isnan(gappy)
    errors = [(X - fill)[hidden] for fill in (model.fit(gappy).reconstruct(), np.nanmean(gappy))]
    return np.linalg.norm(errors[0]) / np.linalg.norm(errors[1])


def rare_events():
    rng = np.random.default_rng(0)
    rates = np.einsum("i,j,k->ijk", *(rng.lognormal(0, 0.8, n) for n in (30, 30, 8)))
    return rng.poisson(0.02 * rates).astype(float)


@pytest.mark.parametrize(
    "X",
    [rare_events(), TROUBLES["one noisy variable"], TROUBLES["noisy samples"]],
    ids=["rare events", "one noisy variable", "noisy samples"],
)
@pytest.mark.slow
def test_the_rank_chases_neither_zeros_nor_uneven_noise(make, X):
    assert max(limits.noise_test(X, None).rank) > 12
    model = make()
    assert error_over_the_means(model, X) < 1.03
    assert max(model.rank_) <= 6


@pytest.mark.slow
def test_a_large_rank_stays_if_it_predicts_better(make):
    mean = make_tucker((30, 30, 14), (14, 14, 10), signal_sd=5, random_state=0)[1]
    X = mean + np.random.default_rng(0).standard_t(4, mean.shape)
    assert min(np.subtract(make().fit(X).rank_, (14, 14, 10))) >= 0


def test_small_units_count_as_much_as_large_ones():
    X = CLEAN.copy()
    X[..., 0] = 100 * np.random.default_rng(0).normal(size=(40, 30))
    errors = (HOOITucker().fit(X).reconstruct() - X).std(axis=(0, 1)) / X.std(axis=(0, 1))
    assert np.median(errors) < 0.9


@pytest.mark.slow
def test_the_rank_likelihoods_trials_see_only_the_order():
    X, model = TROUBLES["zeros"], ScaleFreeTucker(n_draws=9, n_warmup=9, random_state=0)
    assert np.array_equal(model.fit(X).mean_array_, model.fit(X**3 - 7).mean_array_)


@pytest.mark.slow
def test_the_trials_losses_ignore_each_variables_transformation(monkeypatch):
    run, losses = Trials.run, []

    def recorded(*arguments):
        trial = run(*arguments)
        losses.append(trial.loss.mean)
        return trial

    monkeypatch.setattr(Trials, "run", recorded)
    model = ScaleFreeTucker(effects="main", n_draws=2, n_warmup=0)
    model.fit(CLEAN[:15])
    n_trials = len(losses)
    model.fit(np.exp(CLEAN[:15] * np.arange(1, 9)))
    assert n_trials > 1
    assert losses[:n_trials] == losses[n_trials:]


def test_least_squares_fills_sparse_ratings_no_worse_than_their_mean():
    rng = np.random.default_rng(0)
    X = (
        3
        + 0.5 * rng.normal(size=(150, 1, 1))
        + 0.5 * rng.normal(size=(60, 1))
        + rng.normal(size=(150, 60, 2))
    )
    seen = rng.random(X.shape) < 0.03
    seen[np.arange(150), np.arange(150) % 60, 0] = True
    fitted = HOOITucker(1, max_iter=20).fit(np.where(seen, X, np.nan)).reconstruct()
    assert np.sqrt(np.mean((fitted - X) ** 2)) < X.std()


@pytest.mark.parametrize("estimator", [HOOITucker, BayesianTucker])
def test_a_cap_that_binds_is_named(estimator, monkeypatch):
    monkeypatch.setattr(limits, "MAX_AUTO_RANK", 9)
    rng = np.random.default_rng(0)
    frames = np.linalg.qr(rng.normal(size=(2, 150, 12)))[0]
    X = 200 * frames[0] @ frames[1].T + rng.normal(size=(150, 150))
    model = estimator(**({} if estimator is HOOITucker else {"n_draws": 50, "n_warmup": 20}))
    with pytest.warns(UserWarning, match=r"stopped at \(9, 9\), against its cap.*larger rank"):
        model.fit(X)
    with pytest.warns(UserWarning, match=r"Rank \(12, 12\) had \d+% less loss on held-out cells"):
        model.fit(X * np.linspace(0.3, 2, 150))


def test_the_caps_warning_has_the_modes_in_the_datas_order(monkeypatch):
    monkeypatch.setattr(limits, "MAX_AUTO_RANK", 4)
    X = make_tucker((40, 30, 2), (7, 7, 2), signal_sd=4, random_state=0)[0]
    X[np.random.default_rng(0).random(X.shape) < 0.1] = np.nan
    with pytest.warns(UserWarning, match=r"stopped at \(4, 4, 2\).*Rank \(6, 6, 2\)"):
        ScaleFreeTucker(prior="homoscedastic", n_draws=5, n_warmup=0, random_state=0).fit(X)


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_cap_that_only_trims_spare_components_is_silent(monkeypatch):
    monkeypatch.setattr(limits, "MAX_AUTO_RANK", 5)
    assert BayesianTucker(n_draws=100, random_state=0).fit(CLEAN).rank_ == (5, 5, 5)


@pytest.mark.parametrize("share", [0.3, 0.6, 0.9, 0.999])
def test_a_share_of_a_centred_matrix_is_pcas(share):
    X = CLEAN.reshape(40, -1)[:, :25] + 7
    assert HOOITucker(share, effects=[1]).fit(X).rank_ == (PCA(share).fit(X).n_components_,) * 2


@pytest.mark.parametrize("gaps", [0, 0.2])
@pytest.mark.parametrize("share", [0.4, 0.8, np.float32(0.9)])
def test_a_share_is_reached_with_no_component_to_spare(share, gaps):
    X = hide(make_tucker((20, 12, 8), (5, 3, 2), signal_sd=3, random_state=0)[0], gaps)

    def explained(rank):
        return 1 - np.nansum((X - HOOITucker(rank).fit(X).reconstruct()) ** 2) / np.nansum(X**2)

    rank = HOOITucker(share).fit(X).rank_
    assert explained(rank) >= share
    for lower in rank - np.eye(3, dtype=int):
        assert lower.min() == 0 or explained(attainable(lower.tolist())) < share


def test_a_share_ignores_what_the_model_ignores():
    X = make_tucker((30, 12, 8), RANK, signal_sd=30, random_state=0)[0]
    short = {"n_draws": 5, "n_warmup": 5}
    assert BayesianTucker(0.99, **short).fit(X).rank_ == RANK
    assert HOOITucker(0.99).fit(sparse.COO.from_numpy(hide(X), fill_value=np.nan)).rank_ == RANK
    units = X * np.r_[1e3, np.ones(7)]
    assert BayesianTucker(0.99, noise_modes=[2], **short).fit(units).rank_ == RANK
    assert len({ScaleFreeTucker(0.8, **short).fit(own).rank_ for own in (X, X**3, units)}) == 1


@pytest.mark.parametrize(("prior", "climbs"), [("heteroscedastic", True), ("homoscedastic", False)])
def test_a_gain_within_its_standard_error_raises_the_rank_if_spare_components_shrink(
    monkeypatch, prior, climbs
):
    def run(trials, likelihood, spec, prior, rank, earlier):
        # Each doubling saves about 3 % of the mean loss, which is less than its standard error.
        losses = np.resize([1 + 0.4 * np.log2(max(rank)) / 5, 1 - 0.7 * np.log2(max(rank)) / 5], 4)
        return Trial(Loss(losses, np.zeros(4, int), np.ones(4)), 0.0, rank, [None])

    monkeypatch.setattr(Trials, "run", run)
    X = make_tucker((30, 30, 30), 2, random_state=0)[0]
    model = BayesianTucker(prior=prior, effects="main", n_draws=2, n_warmup=0).fit(X)
    assert (max(model.rank_) > 20) == climbs
