"""The package's shape: its layers, its public names, and what importing it costs."""

import ast
import importlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import sktucker

ROOT = Path(sktucker.__file__).parent
# A module imports from its own layer and those below it.
LAYERS = [
    {"__init__", "plot", "model_selection", "metrics", "datasets", "_long"},
    {"_hooi", "_bayesian", "_scale_free", "_sampled", "_base"},
    {"_validation", "_export", "_labels", "_parameters", "_optional", "_public_class"},
    {"_scoring"},
    {"_sampling"},
    {"_tensor"},
]
DEPTH = {name: depth for depth, layer in enumerate(LAYERS) for name in layer}


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "imports are absolute"
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


@pytest.mark.parametrize("path", sorted(ROOT.rglob("*.py")), ids=lambda p: str(p.relative_to(ROOT)))
def test_imports_point_down_and_use_public_api(path):
    depth = DEPTH[path.relative_to(ROOT).parts[0].removesuffix(".py")]
    for package, *parts in imports_of(path):
        if package == "sktucker":
            assert DEPTH[parts[0]] >= depth, parts
        else:
            assert not any(part.startswith("_") for part in parts), (package, parts)
            assert package != "sklearn" or depth <= DEPTH["_base"]


PUBLIC = {
    "sktucker": "BayesianTucker HOOITucker ScaleFreeTucker "
    "datasets from_long metrics model_selection plot",
    "sktucker.datasets": "make_tucker",
    "sktucker.metrics": "kendall_tau_by_variable relative_squared_error",
    "sktucker.model_selection": "cell_cross_val_score rank_grid",
    "sktucker.plot": "plot_eigenvalues plot_factors plot_fit plot_trace",
}


@pytest.mark.parametrize("name", PUBLIC)
def test_public_names_are_these_alone(name):
    module = importlib.import_module(name)
    assert sorted(module.__all__) == PUBLIC[name].split()
    assert [n for n in dir(module) if not n.startswith("_")] == PUBLIC[name].split()


def run(program, **options):
    command = [sys.executable, "-W", "ignore", "-c", program]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True, **options).stdout


def test_least_squares_loads_no_compiler_and_no_extra():
    program = (
        "import sys, sktucker; sktucker.HOOITucker().fit(sktucker.datasets.make_tucker()[0]); "
        "print({'numba', 'matplotlib', 'xarray', 'arviz_stats'} & set(sys.modules))"
    )
    assert run(program) == "set()\n"


def test_samplers_work_where_no_cache_can_be_written(tmp_path):
    shutil.copytree(ROOT, tmp_path / "sktucker", ignore=shutil.ignore_patterns("__pycache__"))
    # A file in a folder's place stops even the superuser.
    (blocked := tmp_path / "sktucker/_sampling/__pycache__").touch()
    homes = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(blocked))
    program = (
        "import sktucker; X = sktucker.datasets.make_tucker((9, 8, 7), 2)[0]; "
        "print(sktucker.BayesianTucker(2, n_draws=9, n_warmup=0).fit(X).n_iter_, sktucker.__file__)"
    )
    output = run(program, cwd=tmp_path, env=os.environ | homes)
    assert output == f"9 {tmp_path / 'sktucker/__init__.py'}\n"
