"""Every released call keeps working: the same names, order and defaults."""

import inspect
import json
from functools import reduce
from pathlib import Path

import pytest

import sktucker

RELEASED = json.loads((Path(__file__).parent / "fixtures/signatures.json").read_text())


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
        assert new.default is None or new.default is False
