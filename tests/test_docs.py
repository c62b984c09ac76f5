"""Every example in the manual runs."""

import doctest
import inspect
import re
import runpy
import sys
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpydoc.validate import validate

import sktucker

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
MODULES = sktucker, sktucker.datasets, sktucker.metrics, sktucker.model_selection, sktucker.plot
NAMES = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in MODULES
    for name in module.__all__
    if callable(getattr(module, name))
}
METHODS = {
    f"sktucker.{estimator.__name__}.{name}": method
    for estimator in (sktucker.HOOITucker, sktucker.BayesianTucker)
    for name, method in inspect.getmembers(estimator, inspect.isfunction)
    if not name.startswith("_") and method.__module__.startswith("sktucker")
}
WITH_EXAMPLES = NAMES | {name: own for name, own in METHODS.items() if ">>>" in own.__doc__}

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
@pytest.mark.parametrize("public", WITH_EXAMPLES.values(), ids=WITH_EXAMPLES)
@pytest.mark.slow
def test_each_public_name_has_a_working_example(public):
    example = doctest.DocTestParser().get_doctest(public.__doc__, {}, public.__name__, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted > 0
    assert failed == 0


@pytest.mark.parametrize("name", [*NAMES, *METHODS])
def test_a_docstring_is_complete_by_itself(name):
    # Every parameter is there, in order and described, and so are See Also and what is returned.
    required = {"GL06", "GL07", "GL08", "SA01", "SA04", "RT01", "RT03"}
    required |= {f"PR{number:02}" for number in (1, 2, 3, 4, 7, 10)}
    result = validate(name)
    errors = [error for error in result["errors"] if error[0] in required]
    # A warning takes any arguments.
    assert errors == [] or (name.endswith("Warning") and [code for code, _ in errors] == ["PR01"])
    assert "As for" not in result["docstring"]
    assert ("References" in result["docstring"]) == name.endswith("Tucker")


def test_the_reference_lists_every_public_name():
    listed = re.findall(r"^   (sktucker\.[\w.]+)$", (ROOT / "docs/api.md").read_text("utf-8"), re.M)
    assert sorted(listed) == sorted(NAMES)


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
    assert 1 < ranks[0] < 32, "The best rank is at an end of the grid."
    assert len(imputed) == 3
    assert gappy > max(imputed)
    assert abs(complete - pca) < 0.02
    assert 85 < float(re.search(r"cover ([\d.]+)%", output)[1]) < 95
    assert Path("serology.png").exists()


@pytest.mark.slow
@no_warning
def test_rank_example_finds_the_rank_in_all_three_ways(monkeypatch, capsys):
    lines = run_example("rank.py", monkeypatch, capsys).splitlines()
    assert [line[-9:] for line in lines] == ["(4, 3, 2)"] * 3


@pytest.mark.slow
def test_completion_example_beats_an_average_and_covers(monkeypatch, capsys):
    output = run_example("completion.py", monkeypatch, capsys)
    model, average = map(float, re.findall(r"RMSE .*: ([\d.]+)", output))
    assert model < average
    assert 85 < float(re.search(r"cover ([\d.]+)%", output)[1]) < 95


@pytest.mark.slow
@no_warning
def test_survey_example_needs_the_scale_free_model(monkeypatch, capsys):
    counts = re.findall(r"(\d) of 9", run_example("survey.py", monkeypatch, capsys))
    assert int(counts[0]) < 5
    assert counts[1] == "9"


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
