"""Whole fits recover a known truth."""

import numpy as np
import pytest
import tensorly as tl
from sklearn.decomposition import PCA
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, StratifiedKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from tensorly.decomposition import tucker

from sktucker import BayesianTucker, HOOITucker, ScaleFreeTucker
from sktucker.datasets import make_tucker
from sktucker.metrics import relative_squared_error
from tests.estimators.troubles import hide


def centred(array):
    return array - array.mean(axis=tuple(range(array.ndim - 1)))


def cover(model, mean):
    low, high = model.credible_interval(0.9)
    return (np.abs(centred(model.mean_array_) - centred(mean)) < (high - low) / 2).mean()


@pytest.mark.parametrize(
    ("shape", "true_rank", "rank"),
    [
        ((60, 50, 40), (6, 5, 4), (6, 5, 4)),
        ((60, 50, 40), (6, 5, 4), (12, 10, 8)),
        ((40, 12, 9, 7), 4, (3, 2, 2, 3)),
        ((600, 550), 5, (4, 4)),
        ((90, 80, 70), 8, (8, 3, 6)),
        ((90, 80, 70), 8, (10, 3, 6)),
    ],
)
def test_least_squares_residual_is_no_worse_than_tensorlys(shape, true_rank, rank):
    X = make_tucker(shape, true_rank, signal_sd=0.6, random_state=3)[0]
    peer = np.linalg.norm(X - tl.tucker_to_tensor(tucker(X, rank, random_state=0)))
    assert np.linalg.norm(X - HOOITucker(rank, random_state=0).fit(X).mean_array_) < 1.0005 * peer


def test_least_squares_keeps_components_that_a_gram_matrix_would_lose():
    rng = np.random.default_rng(0)
    factors = [np.linalg.qr(rng.standard_normal((n, 3)))[0] for n in (40, 30, 20)]
    X = tl.cp_to_tensor((np.array([1, 1e-5, 1e-10]), factors))
    assert np.linalg.norm(X - HOOITucker(3).fit(X).mean_array_) < 1e-13


def test_least_squares_completes_an_exact_array():
    mean = make_tucker((30, 12, 10), (3, 2, 2), random_state=0)[1]
    gaps = np.where(np.random.default_rng(0).random(mean.shape) < 0.4, np.nan, mean)
    assert relative_squared_error(mean, HOOITucker((3, 2, 2)).fit(gaps).mean_array_) < 1e-12


def test_grid_search_picks_the_true_rank():
    X = make_tucker((80, 15, 12), (4, 3, 2), psi=2500, random_state=0)[0]
    grid = [(a, b, c) for a in (3, 4, 5) for b in (2, 3, 4) for c in (1, 2, 3)]
    assert GridSearchCV(HOOITucker(), {"rank": grid}).fit(X).best_params_["rank"] == (4, 3, 2)


def test_spare_components_are_shrunk_away():
    X, mean = make_tucker(psi=2000, random_state=1)
    fits = [
        BayesianTucker(rank, n_draws=300, n_warmup=300, random_state=0).fit(X)
        for rank in ("auto", (6, 5, 4))
    ]
    errors = [relative_squared_error(mean, fit.mean_array_) for fit in [*fits, HOOITucker().fit(X)]]
    assert min(np.subtract(fits[0].rank_, (6, 5, 4))) > 0
    assert fits[0].effective_rank_ == fits[1].effective_rank_ == (6, 5, 4)
    assert errors[0] < 1.05 * errors[1]
    assert errors[0] < errors[2]


@pytest.mark.parametrize(("levels", "limit"), [(None, 1.25), (5, 3.5)])
def test_rank_likelihood_nearly_matches_seeing_the_latent_array(levels, limit):
    design = {"shape": (60, 50, 6), "rank": (4, 4, 3), "signal_sd": 3, "random_state": 0}
    latent, mean = make_tucker(**design)
    X = make_tucker(**design, levels=levels)[0] if levels else np.exp(latent)
    options = {"n_draws": 300, "n_warmup": 300, "random_state": 0}
    model, oracle = (
        ScaleFreeTucker((4, 4, 3), **options).fit(X),
        BayesianTucker((4, 4, 3), **options).fit(latent),
    )
    errors = [
        relative_squared_error(centred(mean), centred(m.mean_array_)) for m in (model, oracle)
    ]
    assert errors[0] < limit * errors[1]
    assert 0.85 < cover(model, mean) < 0.95


@pytest.mark.slow
def test_sparse_counts_reach_the_true_scale():
    levels = (0.98, 0.01, 0.006, 0.004)
    X, mean = make_tucker(
        (30, 30, 20, 6), (3, 3, 2, 2), signal_sd=1.5, levels=levels, random_state=2
    )
    model = ScaleFreeTucker((3, 3, 2, 2), n_draws=120, n_warmup=80, random_state=0).fit(X)
    slope = (centred(model.mean_array_) * centred(mean)).sum() / (centred(mean) ** 2).sum()
    assert 0.85 < slope < 1.1
    assert cover(model, mean) > 0.8


@pytest.mark.parametrize(
    ("estimator", "change"), [(BayesianTucker, np.positive), (ScaleFreeTucker, np.exp)]
)
@pytest.mark.parametrize("level", [0.5, 0.9])
def test_predictive_intervals_cover_hidden_cells(estimator, change, level):
    X = change(make_tucker((60, 25, 5), 3, signal_sd=2, random_state=0)[0])
    hidden = np.random.default_rng(0).random(X.shape) < 0.3
    model = estimator(3, n_draws=200, n_warmup=200, random_state=0).fit(np.where(hidden, np.nan, X))
    low, high = model.predictive_interval(level)
    error = np.sqrt(level * (1 - level) / hidden.sum())
    assert abs(((low <= X) & (high >= X))[hidden].mean() - level) < 4 * error
    with pytest.raises(ValueError, match="level must lie strictly between 0 and 1"):
        model.predictive_interval(90)


def test_automatic_rank_keeps_the_noise_variance_identified_in_narrow_uncentred_data():
    rng = np.random.default_rng(0)
    X = 100 + rng.normal(size=(100, 1)) * np.linspace(-3, 3, 5) + 0.3 * rng.normal(size=(100, 5))
    assert BayesianTucker(random_state=0).fit(X).noise_variance_ == pytest.approx(0.09, rel=0.3)


@pytest.mark.slow
@pytest.mark.parametrize("scaled", [False, True])
def test_six_scores_classify_serology_about_as_well_as_pca(make, scaled):
    serology = tl.datasets.load_covid19_serology()
    rows, negative = serology.tensor.reshape(438, -1), np.array(serology.ticks[0]) == "Negative"

    def auc(step):
        pipeline = make_pipeline(StandardScaler() if scaled else None, step, LogisticRegression())
        folds = StratifiedKFold(3, shuffle=True, random_state=0)
        return cross_val_score(pipeline, rows, negative, cv=folds, scoring="roc_auc").mean()

    length = {} if make.func is HOOITucker else {"n_draws": 200, "n_warmup": 200}
    assert auc(make((6, 3, 5), sample_shape=(6, 11), **length)) >= auc(PCA(6)) - 0.03


def test_least_squares_shrinks_partly_observed_samples_alone():
    X = np.random.default_rng(0).permutation(tl.datasets.load_covid19_serology().tensor)
    model, truth = HOOITucker((6, 4, 6)).fit(X[:300]), X[300:]
    new = truth.copy()
    new[10:, 1:] = np.nan
    filled = model.impute(new)
    assert relative_squared_error(truth[10:, 1:], filled[10:, 1:]) < 0.5
    assert np.abs(filled).max() < 1.5 * np.abs(X).max()
    plain = np.linalg.lstsq(model.components_.T, truth[:10].reshape(10, -1).T)[0].T
    np.testing.assert_allclose(model.transform(new)[:10], plain, atol=1e-9)


def test_the_automatic_rank_is_the_same_for_every_seed():
    X = tl.datasets.load_IL2data().tensor
    assert len({HOOITucker(random_state=seed).fit(X).rank_ for seed in range(3)}) == 1


def test_the_adaptive_prior_learns_which_modes_have_spare_components():
    X = make_tucker((30, 25, 20), 6, psi=5000, random_state=0)[0]
    model = ScaleFreeTucker((6, 6, 14), prior="adaptive", n_draws=100, n_warmup=100, random_state=0)
    model.fit(X)
    medians = [np.median(model.trace_[f"concentration_{mode}"]) for mode in (0, 2)]
    assert medians[1] < 1 < medians[0]


@pytest.mark.parametrize(
    ("missing", "arguments"),
    [
        (0.0, {}),
        (0.0, {"rank": 5, "prior": "adaptive"}),
        (0.3, {"rank": 5}),
        (0.88, {"rank": 5, "sampler": "rowwise"}),
        (0.2, {"rank": 5, "noise_modes": [1], "serial_mode": 2}),
    ],
)
def test_a_dominant_component_does_not_cost_the_weak_ones(missing, arguments):
    rng, shape = np.random.default_rng(0), (30, 20, 15)
    frames = [np.linalg.qr(rng.normal(size=(n, 4)))[0] for n in shape]
    sizes = np.array([60, 50, 40, 30]) / (1 - missing) ** 0.5
    weak = np.einsum("r,ir,jr,kr->ijk", sizes, *frames)
    level = np.einsum("i,j,k->ijk", *(rng.normal(1, 0.3, n) for n in shape))
    noise = np.where(rng.random(shape) < missing, np.nan, rng.normal(size=shape))

    def error(mean):
        model = BayesianTucker(n_warmup=100, n_draws=200, random_state=0, **arguments)
        return np.sum((model.fit(mean + noise).reconstruct() - mean) ** 2)

    assert error(weak + 1000 * level) < 1.2 * error(weak + level) < 0.15 * np.sum(weak**2)


def short_and_long_run_errors(truth, data, rank, **arguments):
    """Return the scale-free model's median errors at a fifth of the cells, which it did not see."""
    gappy = hide(data, seed=1)
    model = ScaleFreeTucker(rank, variable_mode=None, n_chains=1, n_draws=40, **arguments)
    for n_warmup in 20, 400:
        model.set_params(n_warmup=n_warmup, random_state=0).fit(gappy)
        yield np.median(np.abs(model.reconstruct() - truth)[np.isnan(gappy)])


@pytest.mark.parametrize("seed", [0, 6])
def test_a_short_scale_free_run_has_the_weak_components_of_precise_data(seed):
    rng, sizes = np.random.default_rng(seed), 0.75 ** np.arange(16)
    factors = [np.linalg.qr(rng.normal(size=(n, 16)))[0] * sizes for n in (60, 40, 20)]
    mean = tl.tucker_to_tensor((rng.normal(size=(16, 16, 16)), factors))
    mean *= 100 / mean.std()
    short, long = short_and_long_run_errors(mean, mean + rng.normal(size=mean.shape), 16)
    assert short < 1.25 * long


def test_a_short_run_on_mostly_missing_cells_forgets_that_its_start_fitted_the_noise():
    X, mean = make_tucker((40, 30, 12), (4, 4, 3), signal_sd=2, random_state=0)
    short, long = (
        BayesianTucker(8, n_warmup=n_warmup, n_draws=50, random_state=0).fit(hide(X, 0.8))
        for n_warmup in (100, 1000)
    )
    assert short.noise_variance_ == pytest.approx(1, abs=0.15)
    errors = [relative_squared_error(mean, own.reconstruct()) for own in (short, long)]
    assert errors[0] < 1.25 * errors[1]


def test_a_short_run_at_a_nearly_saturated_rank_does_not_start_by_fitting_the_noise():
    data, mean = make_tucker((150, 36, 3), (8, 6, 3), signal_sd=2, random_state=0)
    short, long = short_and_long_run_errors(mean, data, (96, 36, 3), effects="main")
    assert short < 1.25 * long


@pytest.mark.parametrize("level", [30, 1000])
@pytest.mark.parametrize(
    "model",
    [HOOITucker(3), HOOITucker(), BayesianTucker(n_warmup=100, n_draws=100, random_state=0)],
    ids=["given rank", "automatic rank", "sampler"],
)
def test_samples_that_are_mostly_missing_are_filled_at_their_own_level(model, level):
    rng, shape = np.random.default_rng(0), (40, 5, 24)
    mean = np.einsum("ir,jr,kr->ijk", *(rng.normal(size=(n, 2)) for n in shape))
    mean += level * rng.normal(1, 0.2, (40, 1, 1))
    X = mean + 0.1 * rng.normal(size=shape)
    X[:4][rng.random((4, 5, 24)) < 0.9] = np.nan
    assert np.sqrt(np.mean((model.fit(X).reconstruct() - mean)[:4] ** 2)) < 0.2


@pytest.mark.parametrize("estimator", [BayesianTucker, ScaleFreeTucker])
@pytest.mark.parametrize("terms", [{}, {"serial_mode": 1}], ids=["plain", "serial"])
@pytest.mark.parametrize("mode", [0, 1], ids=["samples", "times"])
def test_filled_in_cells_do_not_narrow_the_intervals_of_slices_with_few_cells(
    estimator, terms, mode
):
    X = make_tucker((50, 50, 4), (7, 7, 3), signal_sd=15, random_state=0)[0]
    hidden, rng = np.zeros(X.shape, bool), np.random.default_rng(0)
    for own in np.moveaxis(hidden, mode, 0)[2::4]:
        own.flat = rng.permutation(own.size) >= 3

    def width(**arguments):
        model = estimator((7, 7, 3), n_warmup=200, n_draws=200, random_state=0, **arguments)
        low, high = model.fit(np.where(hidden, np.nan, X)).predictive_interval(0.9)
        return np.mean((high - low)[hidden])

    assert width(sampler="gibbs", **terms) == pytest.approx(width(sampler="rowwise"), rel=0.1)


@pytest.mark.parametrize("gap", [np.s_[:20, :, 2:], np.s_[:20, 2:]], ids=["variables", "times"])
def test_filled_in_cells_do_not_narrow_the_intervals_of_samples_that_lack_whole_fibres(gap):
    X = make_tucker((100, 5, 4), (12, 4, 4), signal_sd=15, random_state=0)[0]
    X[gap] = np.nan

    def width(sampler):
        model = BayesianTucker((12, 4, 4), n_draws=400, sampler=sampler, random_state=0)
        low, high = model.fit(X).predictive_interval(0.9)
        return np.mean((high - low)[gap])

    assert width("gibbs") == pytest.approx(width("rowwise"), rel=0.1)


def test_intervals_cover_samples_that_are_seen_once_and_have_large_effects():
    X = make_tucker((200, 12, 4), (6, 4, 3), signal_sd=30, random_state=0)[0]
    X += np.random.default_rng(0).normal(0, 60, (200, 1, 4))
    gappy = X.copy()
    gappy[:80, 1:] = np.nan
    model = BayesianTucker((6, 4, 3), effects=[(0, 2)], n_draws=400, random_state=0)
    low, high = model.fit(gappy).predictive_interval(0.9)
    assert 0.85 < np.mean(((low < X) & (high > X))[:80, 1:]) < 0.95


@pytest.mark.parametrize("n_components", [3, 5])
@pytest.mark.parametrize(
    "model",
    [HOOITucker(8), BayesianTucker(8, n_warmup=100, n_draws=100, random_state=0)],
    ids=["least squares", "sampler"],
)
def test_spare_components_do_not_keep_the_first_fill_of_whole_fibres(model, n_components):
    rng, shape = np.random.default_rng(0), (30, 25, 20)
    mean = np.einsum("ir,jr,kr->ijk", *(rng.normal(size=(n, n_components)) for n in shape))
    X = mean + 0.02 * rng.normal(size=shape)
    hidden = rng.random(shape[:2]) < 0.35
    X[hidden] = np.nan
    assert np.sqrt(np.mean((model.fit(X).reconstruct() - mean)[hidden] ** 2)) < 0.02
