"""Importing and compiling."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from report import Rows
from timing import timed


def start_up() -> Rows:
    with tempfile.TemporaryDirectory() as folder:
        for name in ("HOOITucker", "BayesianTucker", "ScaleFreeTucker"):
            empty_cache = os.environ | {"NUMBA_CACHE_DIR": str(Path(folder, name))}
            program = (
                f"import sktucker; sktucker.{name}(2).fit(sktucker.datasets.make_tucker("
                "(20, 8, 6), 2, levels=2, random_state=0)[0])"
            )
            command = [sys.executable, "-W", "ignore", "-c", program]
            run = partial(subprocess.run, command, env=empty_cache, check=True)
            yield [name, timed(run, 1)[0], timed(run)[0]]
