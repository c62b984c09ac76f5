"""The package's shape: its layers, its public names, and what importing it costs."""

import ast
import importlib
import inspect
import os
import pickle
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import sktucker

ROOT = Path(sktucker.__file__).parent
# A module imports from its own layer and those below it.
LAYERS = [
    ["__init__", "__main__", "plot", "model_selection", "metrics", "datasets"],
    ["_estimators", "_selection"],
    ["_data"],
    ["_scoring"],
    ["_sampling.models"],
    ["_sampling.runner"],
    ["_sampling.integrated"],
    ["_sampling.terms"],
    ["_sampling.latent"],
    ["_sampling.tucker"],
    ["_sampling.laws"],
    ["_sampling.vectors", "_sampling.term_names"],
    ["_sampling.__init__"],
    ["_tensor"],
    ["_compiled"],
    ["_plan"],
]
DEPTH = {name: depth for depth, layer in enumerate(LAYERS) for name in layer}
SOURCES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): path
    for path in sorted(ROOT.rglob("*.py"))
}


def depth_of(parts):
    return DEPTH[".".join(parts[: 2 if parts[0] == "_sampling" else 1])]


def nodes_of(module):
    return ast.walk(ast.parse(SOURCES[module].read_text("utf-8")))


def imports_of(module):
    for node in nodes_of(module):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "imports are absolute"
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


@pytest.mark.parametrize("module", SOURCES)
def test_imports_point_down_and_use_public_api(module):
    depth = depth_of(module.split("."))
    for package, *parts in imports_of(module):
        if package == "sktucker":
            assert depth_of(parts) >= depth, parts
        else:
            assert not any(part.startswith("_") for part in parts), (package, parts)
            assert package != "sklearn" or depth <= DEPTH["_estimators"]


def test_no_code_asks_which_model_it_has():
    for module in SOURCES:
        for node in nodes_of(module):
            if isinstance(node, ast.Call) and getattr(node.func, "id", "") in (
                "isinstance",
                "cast",
            ):
                assert not re.search(r"(?<!Random)(Model|State|Term)\b", ast.unparse(node)), module


def questions_in(module):
    """Yield the source of each test of a type, and of each comparison or flag that is read."""
    for node in nodes_of(module):
        is_call = isinstance(node, ast.Call) and getattr(node.func, "id", "") in TYPE_TESTS
        if is_call or isinstance(node, ast.Compare | ast.Attribute | ast.MatchClass):
            yield ast.unparse(node)


TYPE_TESTS = "isinstance", "issubclass", "cast", "type", "hasattr", "is_single"
STORAGE = r"""(?x) \w+\(.*\b(\w*Storage|Chunked|SparseArray|ndarray)\b | is_single
    | .*lists_observed | .*(data\.name|\.storage)\ (=|!|in|not)
    | .*'(dense|nonzero|chunks)'"""
# `_tensor` is the storages' arithmetic, and the plan chooses among them. The rest read input
# or old pickles.
KNOW_STORAGE = (
    r"_plan|_tensor\..*|_data\.storage\..*|_scoring\.sample_blocks"
    r"|_estimators\.migrations|_data\.(reading|zero_copy|layout|floats|alignment|labels|packed_indexes|arguments|terms)"
)
LIKELIHOOD = r"""(?x) \w+\(.*(Likelihood|Augmentation|Ordinal|ScaleFreeTucker|BayesianTucker)
    | .*likelihood\.name\ (=|!|in|not) | .*'(normal|ordinal)' | .*is_latent"""


@pytest.mark.parametrize(
    ("question", "allowed"),
    [(STORAGE, KNOW_STORAGE), (LIKELIHOOD, r"_estimators\.likelihoods\..*")],
    ids=["storage", "likelihood"],
)
def test_no_other_code_asks_which_it_has(question, allowed):
    for module in (name for name in SOURCES if not re.fullmatch(allowed, name)):
        asked = [text for text in questions_in(module) if re.match(question, text)]
        assert not asked, module


def test_helpers_keep_out_of_private_attributes():
    for module in (name for name in SOURCES if depth_of(name.split(".")) == 0):
        for node in nodes_of(module):
            if isinstance(node, ast.Attribute) and re.fullmatch(r"_(?!replace)[a-z]\w*", node.attr):
                assert ast.unparse(node.value) == "self", (module, ast.unparse(node))


PUBLIC = {
    "sktucker": "BayesianTucker HOOITucker MisfitWarning ScaleFreeTucker "
    "datasets from_long metrics model_selection plot",
    "sktucker.datasets": "load_serology make_tucker",
    "sktucker.metrics": "explained_by_slice kendall_tau_by_variable relative_squared_error",
    "sktucker.model_selection": "cell_cross_val_score compare_models rank_grid "
    "smallest_rank suggest_model",
    "sktucker.plot": "plot_effects plot_eigenvalues plot_factors plot_fit plot_scores "
    "plot_slices plot_trace",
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


@pytest.fixture
def installed(tmp_path):
    """A folder with a copy of the package in it."""
    shutil.copytree(ROOT, tmp_path / "sktucker", ignore=shutil.ignore_patterns("__pycache__"))
    return tmp_path


SMALL_KERNEL = (
    "import numpy as np; from sktucker._sampling.tucker import core; "
    "mean = core._conditional(np.ones(1), 1.0, 3.0, np.ones(1), np.ones(1, int))[0]; "
    "print(mean[0], sum(core._conditional.stats.cache_hits.values()))"
)


def test_kernels_work_where_no_cache_can_be_written(installed):
    # A file in a folder's place stops even the superuser.
    (blocked := installed / "blocked").touch()
    homes = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(blocked))
    assert run(SMALL_KERNEL, cwd=installed, env=os.environ | homes) == "0.75 0\n"
    assert list(installed.rglob("*.nb?")) == []


def cached_in(folder):
    return {"env": os.environ | {"NUMBA_CACHE_DIR": str(folder)}}


@pytest.mark.parametrize("is_terminal", [False, True])
@pytest.mark.slow
def test_a_terminal_is_told_once_of_compiling(tmp_path, is_terminal):
    program = (
        f"import sys; sys.stderr = sys.stdout; sys.stdout.isatty = lambda: {is_terminal}; "
        + SMALL_KERNEL
        + "; core._conditional(np.ones(1, 'f4'), 1.0, 3.0, np.ones(1), np.ones(1, int))"
    )
    first, later = (run(program, **cached_in(tmp_path)) for _ in range(2))
    assert (first.count("is compiling"), later) == (is_terminal, "0.75 1\n")


@pytest.mark.slow
def test_a_cache_that_cannot_be_written_is_still_read(tmp_path):
    run(SMALL_KERNEL, **cached_in(tmp_path))
    read_only = "import os, tempfile; tempfile.TemporaryFile = lambda dir: os.listdir(dir / 'no'); "
    assert run(read_only + SMALL_KERNEL, **cached_in(tmp_path)) == "0.75 1\n"


USERS_FITS = """
import numpy as np, sparse, sktucker as s
from sktucker.model_selection import suggest_model
X = s.datasets.make_tucker((30, 20, 5), 3, signal_sd=2, random_state=1)[0]
gappy = np.where(np.random.default_rng(1).random(X.shape) < 0.1, np.nan, X)
gappy[0, 1:] = np.nan
rare = np.where(np.random.default_rng(1).random((300, 400, 10)) < 0.02, 1.0, np.nan)
rare = sparse.COO.from_numpy(rare * np.random.default_rng(2).random(rare.shape), fill_value=np.nan)
short = {"n_draws": 10, "n_warmup": 10}
for model in suggest_model(gappy), s.BayesianTucker(**short), s.ScaleFreeTucker(**short):
    model.fit(gappy).transform_std(X), model.impute(gappy), model.sample_posterior(of="data")
s.ScaleFreeTucker(2, **short).fit(s.datasets.make_tucker((60, 60, 6), 2, levels=(0.97, 0.03))[0])
s.HOOITucker(1, effects="main").fit(rare), s.BayesianTucker(1, **short).fit(rare)
"""


@pytest.mark.slow
def test_the_compile_command_leaves_nothing_to_compile(tmp_path):
    subprocess.run([sys.executable, "-m", "sktucker", "compile"], check=True, **cached_in(tmp_path))
    before = set(tmp_path.rglob("*.nbc"))
    run(USERS_FITS, **cached_in(tmp_path))
    assert sorted(path.name for path in set(tmp_path.rglob("*.nbc")) - before) == []
    assert len(before) > 40


def test_kernels_work_on_a_full_disk(tmp_path):
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (512, 512)); "
    assert run(limit + SMALL_KERNEL, **cached_in(tmp_path)) == "0.75 0\n"
    assert [path for path in tmp_path.rglob("*") if path.is_file()] == []


def test_kernels_work_for_a_user_with_no_home_folder(tmp_path):
    homeless = "import pwd; pwd.getpwuid = {}.__getitem__; "
    unset = {"HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"}
    env = {name: value for name, value in os.environ.items() if name not in unset}
    assert run(homeless + SMALL_KERNEL, cwd=tmp_path, env=env) == "0.75 0\n"
    assert list(tmp_path.iterdir()) == []


@pytest.mark.slow
def test_a_damaged_cache_file_is_compiled_again_and_replaced(tmp_path):
    run(SMALL_KERNEL, **cached_in(tmp_path))
    (path,) = tmp_path.rglob("*.nbc")
    whole = path.read_bytes()
    for damaged in whole[:100], whole[:2000] + bytes(500) + whole[2500:]:
        path.write_bytes(damaged)
        printed = [run(SMALL_KERNEL, **cached_in(tmp_path)) for _ in range(2)]
        assert printed == ["0.75 0\n", "0.75 1\n"]


INTERRUPTED = """
import signal, numba.core.codegen as codegen
signal.signal(signal.SIGINT, signal.default_int_handler)
hook = codegen.CPUCodeLibrary._object_compiled_hook
def interrupted(module, code):
    signal.raise_signal(signal.SIGINT)
    hook(module, code)
codegen.CPUCodeLibrary._object_compiled_hook = staticmethod(interrupted)
try:
    {}
except KeyboardInterrupt:
    print("interrupted", signal.getsignal(signal.SIGINT) is signal.default_int_handler)
"""


def test_ctrl_c_inside_the_compiler_reaches_the_caller(tmp_path):
    assert run(INTERRUPTED.format(SMALL_KERNEL), **cached_in(tmp_path)) == "interrupted True\n"


@pytest.mark.slow
def test_a_change_to_a_routine_reaches_the_cached_kernel_that_calls_it(installed):
    options = {"cwd": installed, "env": os.environ | {"NUMBA_CACHE_DIR": str(installed / "cache")}}
    assert [run(SMALL_KERNEL, **options) for _ in range(2)] == ["0.75 0\n", "0.75 1\n"]
    routine = next(installed.rglob("slices.py"))
    routine.write_text(routine.read_text().replace("[0] = tau_squared", "[0] = tau_squared / 3"))
    assert run(SMALL_KERNEL, **options) == "0.5 0\n"
    assert list((installed / "sktucker").rglob("*.nb?")) == []


SHORT_FITS = """
import numpy as np, sktucker
X = sktucker.datasets.make_tucker((9, 8, 4), 2, signal_sd=2, random_state=0)[0]
X[..., 0], X[..., 1], X[:4, :4, 2] = X[..., 0] > 3, X[..., 1].round(), np.nan
for make in sktucker.BayesianTucker, sktucker.ScaleFreeTucker:
    for data in X, np.where(X > 1, X, 0):
        print(make(2, n_draws=3, n_warmup=1, random_state=0).fit(data).mean_array_.std().round(5))
"""


@pytest.mark.slow
def test_samplers_give_the_same_draws_without_the_compiler():
    assert run(SHORT_FITS, env=os.environ | {"NUMBA_DISABLE_JIT": "1"}) == run(SHORT_FITS)


@pytest.mark.parametrize("name", ["HOOITucker", "BayesianTucker", "ScaleFreeTucker"])
def test_an_estimators_source_can_be_read(name):
    estimator = getattr(sktucker, name)
    assert inspect.getsource(estimator).startswith(f"class {name}(")
    assert pickle.loads(pickled := pickle.dumps(estimator)) is estimator
    assert b"_estimators" not in pickled
    assert "As for" not in estimator.__doc__
    assert all(
        f"{name} " in estimator.__doc__.replace(",", " ") for name in estimator().get_params()
    )
    assert sum(own.__module__.startswith("sktucker") for own in estimator.__mro__) <= 3
