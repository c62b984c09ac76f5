"""Every example in the manual runs."""

import doctest
import re
import runpy
import sys
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

import sktucker

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
PUBLIC = [
    *(getattr(sktucker, name) for name in sktucker.__all__ if callable(getattr(sktucker, name))),
    *(
        getattr(module, name)
        for module in (sktucker.datasets, sktucker.metrics, sktucker.model_selection, sktucker.plot)
        for name in module.__all__
    ),
]

no_warning = pytest.mark.filterwarnings(
    "error::sklearn.exceptions.ConvergenceWarning", "error::sktucker.MisfitWarning"
)


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


def python_blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)


@pytest.mark.slow
@no_warning
@pytest.mark.parametrize("page", [p for p in PAGES if python_blocks(p)], ids=lambda page: page.name)
def test_python_blocks_run_in_order(page):
    names = {"__name__": "__main__"}
    for block in python_blocks(page):
        exec(compile(block, str(page), "exec"), names)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    links = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text("utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


@no_warning
@pytest.mark.parametrize("public", PUBLIC, ids=lambda public: public.__name__)
@pytest.mark.slow
def test_each_public_name_has_a_working_example(public):
    example = doctest.DocTestParser().get_doctest(public.__doc__, {}, public.__name__, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted > 0
    assert failed == 0


def test_the_reference_is_up_to_date():
    render = runpy.run_path(str(ROOT / "docs/make_api.py"))["render"]
    assert (ROOT / "docs/api.md").read_text("utf-8") == render(), "run python docs/make_api.py"


def run_example(name, monkeypatch, capsys, *arguments):
    monkeypatch.setattr(sys, "argv", [name, *arguments])
    runpy.run_path(str(ROOT / "docs/examples" / name), run_name="__main__")
    return capsys.readouterr().out


@pytest.mark.slow
@no_warning
def test_serology_example_beats_the_imputers_and_ties_on_complete_data(monkeypatch, capsys):
    output = run_example("serology.py", monkeypatch, capsys)
    ranks, aucs = np.array(re.findall(r"rank (\d+) +(0\.\d+)", output), float).T
    gappy, *imputed, complete, pca = aucs
    assert 1 < ranks[0] < 16
    assert len(imputed) == 3
    assert gappy > max(imputed)
    assert abs(complete - pca) < 0.02
    assert 85 < float(re.search(r"cover ([\d.]+)%", output)[1]) < 95
    assert Path("serology.png").exists()


@pytest.mark.slow
def test_network_example_calls_its_events_simulated(monkeypatch, capsys):
    short = partial(sktucker.ScaleFreeTucker, n_draws=100, n_warmup=80)
    monkeypatch.setitem(vars(sktucker), "ScaleFreeTucker", short)
    output = run_example("network.py", monkeypatch, capsys)
    assert output.startswith("Simulated events")
    assert re.search("for [678] of 8 actions", output)
    assert Path("network_maps.png").exists()


def test_ci_runs_the_readmes_test_command():
    command = next(
        line for line in PAGES[0].read_text("utf-8").splitlines() if "bin/pytest" in line
    )
    assert command in (ROOT / ".ci/run").read_text()


@pytest.mark.parametrize(("encoding", "separator"), [("utf-8-sig", ";"), ("utf-16", "\t")])
@pytest.mark.slow
def test_network_example_reads_a_spreadsheets_file(encoding, separator, monkeypatch, capsys):
    cells = np.argwhere(np.random.default_rng(0).random((5, 5, 4, 4)) < 0.5)
    actors = ["NA", "Côte", "b", "c", "d"]
    rows = [f"{actors[s]} ,{actors[t]},act {a},{w},{1 + w}" for s, t, a, w in cells]
    text = "\r\n".join(["Events,,,,", "Source,Target,Action,Week,Days", *rows, ",,,,"])
    Path("events.csv").write_bytes(text.replace(",", separator).encode(encoding))
    output = run_example("network.py", monkeypatch, capsys, "events.csv")
    share = np.count_nonzero(cells[:, 0] != cells[:, 1]) / (5 * 4 * 4 * 4)
    assert f"{{'source': 5, 'target': 5, 'action': 4, 'week': 4}}, {share:.1%} of" in output
