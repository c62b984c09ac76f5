import gc
import os

import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

pytest.register_assert_rewrite("tests.sampling.prior_draws")
os.environ.setdefault("MPLBACKEND", "Agg")
# The compiler leaves millions of objects, which the collector would keep going over.
gc.set_threshold(50_000, 20, 100)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def _one_thread_a_test_process():
    with threadpool_limits(1):
        yield
