import pytest

from sktucker._sampling.integrated import scarce_slices
from sktucker._sampling.latent import ordering


@pytest.fixture(autouse=True)
def _narrow_categories_in_small_arrays(monkeypatch):
    monkeypatch.setattr(ordering, "_NARROW_CELLS", 50)


@pytest.fixture(autouse=True)
def _scarce_slices_under_a_weak_signal(monkeypatch):
    monkeypatch.setattr(scarce_slices, "_LEAST_FRACTION", 0.5)
