"""Every released call keeps working: the same names, order and defaults."""

import inspect
import json
from functools import reduce
from pathlib import Path

import pytest

import sktucker
from tests.estimators.conftest import MAKERS

RELEASED = json.loads((Path(__file__).parent / "fixtures/signatures.json").read_text())
# The released samplers stopped at an effective sample size of 400, and scores were whitened.
RELEASED_BEHAVIOUR = {"target_ess": (400,), "whiten": (True,)}


@pytest.mark.parametrize("name", RELEASED)
def test_a_released_signature_only_gains_optional_keywords(name):
    public = reduce(getattr, name.split("."), sktucker)
    parameters = [
        p.replace(annotation=p.empty) for p in inspect.signature(public).parameters.values()
    ]
    released = RELEASED[name].replace("*, ", "").split("; ")
    names = {text.partition("=")[0] for text in released}
    kept = [p for p in parameters if p.name in names]
    assert "; ".join("*, " * (p.kind is p.KEYWORD_ONLY) + str(p) for p in kept) == RELEASED[name]
    for new in (p for p in parameters if p.name not in names):
        assert new.kind is new.KEYWORD_ONLY
        assert new.default in RELEASED_BEHAVIOUR.get(new.name, (None, False, "auto"))


ATTRIBUTES = json.loads((Path(__file__).parent / "fixtures/attributes.json").read_text())


@pytest.mark.parametrize("name", ATTRIBUTES)
def test_a_fitted_estimator_keeps_its_released_names(name):
    model = MAKERS[name](1).fit(sktucker.datasets.make_tucker((9, 5, 4), 2, random_state=0)[0])
    assert [own for own in ATTRIBUTES[name].split() if not hasattr(model, own)] == []
