"""Pickles: what they name, and that those of every released format still open."""

import gzip
import io
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from sklearn.base import clone

import sktucker
from sktucker._estimators import saved as _saved
from tests.estimators.conftest import MAKERS

FIXTURES = sorted(Path(__file__).parent.parent.glob("fixtures/format_*/*.pickle*"))
SAMPLERS = {"mostly_missing": "rowwise", "mostly_zero": "hamiltonian"}


class PublicOnly(pickle.Unpickler):
    def find_class(self, module, name):
        assert module == "sktucker" or module.partition(".")[0] == "numpy", (module, name)
        return super().find_class(module, name)


@pytest.mark.parametrize("name", MAKERS)
def test_a_pickle_names_only_the_public_class_and_numpy(name):
    values = sktucker.datasets.make_tucker((6, 5, 4, 3), 2, random_state=0)[0]
    values[0, 0, 0, 0] = np.nan
    coords = {
        "when": pd.date_range("2024", periods=6, tz="UTC"),
        "month": pd.period_range("2024-01", periods=5, freq="M"),
        "age": pd.interval_range(0, 4),
        "item": pd.CategoricalIndex(list("abc")),
    }
    X = xr.DataArray(values, coords)
    model = MAKERS[name](2).fit(X)
    copy = PublicOnly(io.BytesIO(pickle.dumps(model))).load()
    assert copy.score(X.isel(month=[4, 3, 2, 1, 0])) == model.score(X)


def test_the_current_format_has_a_fixture_of_each_estimator():
    current = [
        path.name.partition(".")[0]
        for path in FIXTURES
        if path.parent.name == f"format_{_saved.FORMAT_VERSION}"
    ]
    assert set(current) >= {name + suffix for name in MAKERS for suffix in ("", "_with_terms")}


@pytest.mark.parametrize("path", FIXTURES, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_a_saved_model_opens_whole(path):
    saved = pickle.loads((gzip.decompress if path.suffix == ".gz" else bytes)(path.read_bytes()))
    model, X, options = saved["model"], saved["X"], saved.get("options", {})
    assert set(model.effects_) == set() or "terms" in path.stem
    assert clone(model).get_params() == model.get_params()
    assert_allclose(model.score_samples(X), saved["score_samples"], rtol=1e-7)
    assert_allclose(model.transform(X), saved["transform"], atol=1e-7)
    assert_allclose(model.to_xarray()["reconstruction"], saved["reconstruct"], atol=1e-9)
    assert list(model.to_xarray()["item"]) == list("abcd")
    if hasattr(model, "trace_"):
        kind = path.name.partition(".")[0].partition("_")[2]
        assert model.sampler_ == SAMPLERS.get(kind, "gibbs")
        assert_allclose(model.predictive_interval(), saved["predictive_interval"], atol=1e-9)
        earlier, sd = model.trace_["mean_cells"], model.mean_array_std_
        assert model.set_params(warm_start=True).fit(X, **options).trace_["mean_square"].shape == (
            2,
            40,
        )
        assert_allclose(model.trace_["mean_cells"][:, :20], earlier)
        # The chains go on from where they were, and the earlier draws keep their weight.
        whole = clone(model).set_params(n_draws=40).fit(X, **options)
        assert np.abs(model.mean_array_ - whole.mean_array_).mean() < sd.mean() / 2
        assert_allclose(model.mean_array_std_.mean(), sd.mean(), rtol=0.2)
        # The latent scale of so small an array has a long tail, so runs must be long to agree.
        longer = model.set_params(n_draws=600).fit(X, **options).mean_array_std_.mean()
        afresh = whole.set_params(n_draws=600).fit(X, **options).mean_array_std_.mean()
        assert_allclose(longer, afresh, rtol=0.2)


def test_a_newer_format_is_refused(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(_saved, "FORMAT_VERSION", 99)
        newer = pickle.dumps(sktucker.HOOITucker(1).fit(np.eye(3)))
    with pytest.raises(ValueError, match=r"saved in format 99.*Upgrade sktucker"):
        pickle.loads(newer)
