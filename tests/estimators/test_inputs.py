"""Awkward input gives the right result, or a quick error that names the cause."""

import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from sktucker import BayesianTucker, HOOITucker, ScaleFreeTucker
from sktucker._sampling.tucker.contractions import times_matrix
from sktucker.datasets import make_tucker
from sktucker.metrics import relative_squared_error
from tests.estimators.conftest import MAKERS


def is_scale_free(make):
    return make.func is ScaleFreeTucker


def assert_same_fit(make, first, second):
    assert_array_equal(make(2).fit(first).mean_array_, make(2).fit(second).mean_array_)


@pytest.mark.parametrize(
    ("rank", "expected"),
    [
        (np.int32(2), (2, 2, 2)),
        (np.array(2), (2, 2, 2)),
        (np.array([3, 2, 2], np.uint8), (3, 2, 2)),
        (7, (7, 6, 5)),
        ([3, None, 2], (3, 6, 2)),
        ((9, 2, 2), (4, 2, 2)),
        ((1, 1, None), (1, 1, 1)),
    ],
)
def test_rank_is_read_and_lowered(make, X, rank, expected):
    assert make(rank).fit(X).rank_ == expected


@pytest.mark.parametrize(
    ("rank", "message"),
    [
        ((2, 2, 6), r"rank\[2\] is 6, but mode 2 has only 5 entries"),
        ((2, 0, 2), r"rank\[1\] is 0, but mode 1 needs"),
        ((2, 2.0, 2), r"rank\[1\] is 2.0, but mode 1 needs an integer"),
        ((2, 2), "mode 2 has no entry"),
        ((2, 2, 2, 2), "there is no mode 3"),
        (0, "at least 1"),
        *((rank, "must be an integer or a sequence") for rank in (True, None, "best")),
        *((rank, "strictly between 0 and 1") for rank in (2.0, 1.0, 0.0, np.nan)),
    ],
)
def test_bad_rank_is_named(make, X, rank, message):
    with pytest.raises(ValueError, match=message):
        make(rank).fit(X)


@pytest.mark.parametrize(
    "bad",
    [
        {"prior": "flat"},
        {"n_draws": 0},
        {"n_warmup": -1},
        {"thin": 1.5},
        {"n_chains": 0},
        {"n_jobs": 0},
        {"warm_start": "yes"},
        {"random_state": "seed"},
        {"sample_shape": 30},
    ],
    ids=str,
)
def test_bad_parameter_is_named(make_sampler, X, bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        make_sampler(**bad).fit(X)


@pytest.mark.parametrize("rank", [2, "auto"])
def test_two_by_two_matrix_gives_finite_answers(make, rank):
    X = np.array([[1.0, 2.0], [3.0, 5.0]])
    model = make(rank).fit(X)
    assert model.noise_variance_ > 0
    assert np.isfinite([*model.transform(X).ravel(), model.score(X)]).all()


@pytest.mark.parametrize("dtype", [np.uint8, bool, np.float32, object, ">f8"])
def test_dtype_does_not_change_the_fit(make, X, dtype):
    values = (np.clip(X + 1, 0, 5).round() * 50).astype(dtype)
    assert_same_fit(make, values, values.astype(np.float64))


@pytest.mark.parametrize("beneath", [0.0, 1e30, np.inf])
def test_mask_counts_and_what_is_under_it_does_not(make, X, beneath):
    hidden = np.random.default_rng(0).random(X.shape) < 0.1
    masked, gaps = (
        np.ma.array(np.where(hidden, beneath, X), mask=hidden),
        np.where(hidden, np.nan, X),
    )
    assert_same_fit(make, masked, gaps)
    model = make(2).fit(X)
    assert_array_equal(model.impute(masked), model.impute(gaps))
    assert_array_equal(model.transform(list(masked)), model.transform(gaps))


@pytest.mark.parametrize("dtype", ["Float64", "Int64", object])
def test_pandas_na_is_missing(make, X, dtype):
    values = X[:, :, 0].round()
    frame = pd.DataFrame(values).astype(dtype)
    frame.iloc[1, 2], values[1, 2] = pd.NA, np.nan
    assert_same_fit(make, frame, values)


@pytest.mark.parametrize(
    ("index", "value", "message"),
    [
        ((1, 2, 3), -np.inf, r"infinity, at \(1, 2, 3\)"),
        (..., 0.0, "is zero|is constant"),
        (..., np.nan, "Every cell of X is missing"),
    ],
)
def test_unusable_values_are_named(make, X, index, value, message):
    X[index] = value
    with pytest.raises(ValueError, match=message):
        make(2).fit(X)


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        (np.ones((3, 3, 3), complex), "Complex"),
        (np.array([["1", "2"], ["3", "4"]]), "must hold numbers"),
        (pd.DataFrame({"a": [1, 2], "b": ["x", "y"]}), "column 'b' of X must hold numbers.*'x'"),
        (pd.DataFrame({"a": [1, 2], "b": pd.date_range("2020", periods=2)}), "column 'b' of X"),
        ([[1, 2], [3]], "not a rectangular array"),
        (np.ones((4, 3, 0)), "empty along mode 2"),
        (np.ones(4), "2 or more modes"),
        (
            sparse.coo_array(([1.0], ([0], [0], [0])), shape=(10**7,) * 3),
            "10000000 x 10000000 x 10000000 has .* the limit for a sparse one",
        ),
    ],
)
def test_unusable_arrays_are_named(make, bad, message):
    with pytest.raises(ValueError, match=message):
        make().fit(bad)


@pytest.mark.parametrize("rank", ["auto", 4])
def test_binary_data_with_repeated_rows_are_reproduced(make, rank):
    patterns = np.random.default_rng(0).integers(0, 2, (3, 5, 4))
    X = np.repeat(patterns, 10, axis=0)
    model = make(rank).fit(X)
    assert (np.abs(model.reconstruct() - X) < 0.5).mean() > 0.97
    assert np.isfinite(model.score(X))


@pytest.mark.parametrize("noise", [0.0, 1e-13, 1e-7])
@pytest.mark.parametrize("rank", ["auto", 3])
def test_nearly_rank_one_data(make, noise, rank):
    X, mean = make_tucker((15, 7, 6), 1, signal_sd=1, random_state=0)
    X = mean + noise * (X - mean)
    model = make(rank).fit(X)
    assert relative_squared_error(X, model.reconstruct()) < (0.05 if is_scale_free(make) else 1e-10)
    assert np.isfinite([*model.transform(X).ravel(), model.score(X)]).all()
    for factor in model.factors_:
        assert_allclose(factor.T @ factor, np.eye(factor.shape[1]), atol=1e-10)


def test_a_constant_variable_is_reproduced(X):
    X[..., 2] = 7.0
    model = ScaleFreeTucker(2, n_draws=30, n_warmup=30).fit(X)
    assert np.all(model.reconstruct()[..., 2] == 7)
    assert np.isfinite(model.score(X))


@pytest.mark.parametrize("unit", [1e-135, 1e-30, 1e30, 1e135])
def test_units_carry_through(make, X, unit):
    X[0, 0, 0] = np.nan
    assert make().fit(X).rank_ == make().fit(unit * X).rank_
    # Spare components would amplify rounding until the two chains part.
    plain, scaled = make(2).fit(X), make(2).fit(unit * X)
    assert_allclose(scaled.reconstruct() / unit, plain.reconstruct(), atol=1e-6)
    assert_allclose(scaled.transform(unit * X), plain.transform(X), atol=1e-6)
    shift = 0 if is_scale_free(make) else 30 * np.log(unit)
    assert_allclose(scaled.score(unit * X[1:]) + shift, plain.score(X[1:]), atol=1e-5)


@pytest.mark.parametrize("unit", [1e-300, 1e300])
def test_units_whose_variance_overflows(make, X, unit):
    if is_scale_free(make):
        assert_same_fit(make, unit * X, X)
    else:
        with pytest.raises(ValueError, match="Rescale X"):
            make(2).fit(unit * X)


@pytest.mark.parametrize(
    ("shape", "message"),
    [((4, 6, 4), "mode 2 differs"), ((4, 5, 6), "mode 1 differs"), ((6, 5), "needs 3 modes")],
)
def test_new_samples_must_have_the_fitted_shape(make, X, shape, message):
    model = make(2).fit(X)
    for method in (model.transform, model.score, model.impute):
        with pytest.raises(ValueError, match=message):
            method(np.ones(shape))
    with pytest.raises(ValueError, match=r"shape \(n_samples, 2\)"):
        model.inverse_transform(np.ones((3, 5)))


@pytest.mark.parametrize("gaps", [False, True])
def test_read_only_and_strided_arrays_fit_alike(make, X, gaps):
    X[0, 0, 0] = np.nan if gaps else 0.0
    strided = np.asfortranarray(np.repeat(X, 2, axis=1))[:, ::2]
    X.flags.writeable = strided.flags.writeable = False
    assert_same_fit(make, strided, X)
    assert not np.shares_memory(make(2).fit(X).impute(X), X)


@pytest.mark.parametrize("shape", [(20, 30), (20, 6, 5), (20, 3, 2, 5)])
def test_small_sparse_arrays_are_made_dense(make, X, shape):
    dense = np.maximum(X, 0).reshape(shape)
    assert_same_fit(make, sparse.coo_array(dense), dense)


@pytest.mark.parametrize(
    "shape", [(3, 1000, 1000), pytest.param((1_000_000, 3, 3), marks=pytest.mark.slow)], ids=str
)
def test_lopsided_arrays_never_form_a_long_modes_gram_matrix(make, shape):
    X, mean = make_tucker(shape, 2, signal_sd=3, random_state=0)
    options = {} if "n_draws" not in make.keywords else {"n_draws": 2, "n_warmup": 1, "n_chains": 1}
    # What is compiled first need not be traced.
    make(2, **options).fit(X[:9, :9, :9]).transform(X[:3, :9, :9])
    times_matrix(np.ones((2, 2)), np.ones((1, 2)), 0)
    tracemalloc.start()
    model = make(2, **options).fit(X)
    model.transform(X[:3])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 12 * X.nbytes
    assert np.corrcoef(model.mean_array_[..., 0].ravel(), mean[..., 0].ravel())[0, 1] > 0.8


def test_ordered_categorical_columns_give_their_codes(make, X):
    codes = np.digitize(X[..., 0], [-1, 1]).astype(float)
    codes[0, 0] = -1
    frame = pd.DataFrame(codes)
    for column, names in enumerate([["low", "mid", "high"], [3, 1, 2]]):
        frame[column] = pd.Categorical.from_codes(codes[:, column].astype(int), names, ordered=True)
    assert_same_fit(make, frame, np.where(codes < 0, np.nan, codes))


def test_numpy_parameters_are_accepted(X):
    model = BayesianTucker(2, n_draws=np.int64(9), n_warmup=np.uint8(250), random_state=np.int64(1))
    assert model.fit(X).n_iter_ == 259


@pytest.mark.parametrize("offset", [1e7, 1e12, 1e8 * np.arange(5)], ids=["1e7", "1e12", "by slice"])
@pytest.mark.parametrize("make", ["HOOITucker", "BayesianTucker"])
def test_an_offset_that_hides_the_noise_warns(make, X, offset):
    X[0, 0, 0] = np.nan
    with pytest.warns(UserWarning, match="has an offset .* Centre X"):
        MAKERS[make]().fit(X + offset)


def test_an_offset_that_sets_the_noise_prior_warns(X):
    with pytest.warns(UserWarning, match="has an offset"):
        MAKERS["BayesianTucker"]((None, None, None)).fit(X + 1e4)


@pytest.mark.parametrize(
    ("offset", "noise_modes"),
    [(100, None), (np.r_[300, np.zeros(11)], [2])],
    ids=["all cells", "one variable"],
)
def test_a_modest_offset_that_spoils_a_saturated_fit_warns(offset, noise_modes):
    X, _ = make_tucker((20, 8, 12), 3, signal_sd=5, random_state=0)
    hidden = np.random.default_rng(0).random(X.shape) < 0.2
    model = BayesianTucker(20, noise_modes=noise_modes, n_draws=200, n_warmup=200, random_state=0)

    def fit(array, **arguments):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            model.set_params(**arguments).fit(np.where(hidden, np.nan, array))
        low, high = model.predictive_interval(0.9)
        texts = [str(own.message) for own in caught if "has an offset" in str(own.message)]
        return np.mean((high - low)[..., 0]), texts

    width, texts = fit(X + offset)
    assert len(texts) == 1
    assert "lower the rank" in texts[0]
    cures = fit(X), fit(X + offset, rank=4), fit(X + offset, rank=20, effects="main")
    for cured_width, texts in cures:
        assert not texts
        assert 1.5 * cured_width < width


@pytest.mark.filterwarnings("ignore:The slice at", "error:X has an offset")
def test_constant_variables_after_an_empty_one_have_no_offset():
    levels = np.r_[np.nan, 1:6]
    model = MAKERS["BayesianTucker"](1).set_params(noise_modes=[1]).fit(np.tile(levels, (8, 1)))
    assert_allclose(model.reconstruct()[0, 1:], levels[1:], rtol=1e-3)


@pytest.mark.filterwarnings("error:X has an offset")
def test_a_harmless_offset_and_noiseless_data_do_not_warn():
    X, mean = make_tucker((40, 12, 10), 3, signal_sd=2, random_state=0)
    assert HOOITucker().fit(X + 1e5).noise_variance_ == pytest.approx(1, abs=0.1)
    assert HOOITucker().fit(mean).rank_ == (3, 3, 3)
    assert HOOITucker().fit(np.full((4, 3), 0.1)).rank_ == (1, 1)
