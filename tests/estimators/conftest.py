from functools import partial

import pytest

from sktucker import BayesianTucker, HOOITucker, ScaleFreeTucker
from sktucker.datasets import make_tucker

SHORT = {"n_draws": 30, "n_warmup": 30, "random_state": 0}
MAKERS = {
    "HOOITucker": partial(HOOITucker, random_state=0),
    "BayesianTucker": partial(BayesianTucker, **SHORT),
    "ScaleFreeTucker": partial(ScaleFreeTucker, **SHORT),
}


@pytest.fixture(params=MAKERS)
def make(request):
    """Each estimator's constructor, with short chains."""
    return MAKERS[request.param]


@pytest.fixture(params=list(MAKERS)[1:])
def make_sampler(request):
    return MAKERS[request.param]


@pytest.fixture
def X():
    return make_tucker((20, 6, 5), (3, 2, 2), signal_sd=2, random_state=0)[0]
