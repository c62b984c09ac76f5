"""What the hand-written tiles and the LAPACK binding save, against the code that stands in.

Usage: python benchmarks/fast_paths.py. Each variant compiles afresh, in a process of its own.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from report import print_table

VARIANTS = {
    "as shipped": "",
    "plain tiles": "tiles.vectors_can_be_built = lambda: False",
    "numba's eigensolver": "eigenvectors.IS_BOUND = False",
}
PROGRAM = """
from sktucker._compiled import eigenvectors, tiles
{}
from sktucker import BayesianTucker
from timing import seconds_a_draw, simulate, timed
small, large = simulate((60, 50, 40), (6, 5, 4)), simulate((150, 150, 100), 10)
print(timed(lambda: BayesianTucker(2, n_draws=2, n_warmup=0).fit(small), 1)[0])
for rank, X, n_draws in ((6, 5, 4), small, 2000), (10, large, 300):
    # The first of these may compile more.
    print(sorted(seconds_a_draw(BayesianTucker(rank), X, n_draws) for _ in range(3))[1])
"""


def seconds(change: str) -> np.ndarray:
    with tempfile.TemporaryDirectory() as folder:
        printed = subprocess.check_output(
            [sys.executable, "-W", "ignore", "-c", PROGRAM.format(change)],
            cwd=Path(__file__).parent,
            env=os.environ | {"NUMBA_CACHE_DIR": folder},
        )
    return np.array(printed.split(), float)


if __name__ == "__main__":
    times = {name: seconds(change) for name, change in VARIANTS.items()}
    print_table(
        "Time, as a ratio to the shipped code's",
        ["", "first fit", "a draw of 60 x 50 x 40", "a draw of 150 x 150 x 100"],
        ([name, *own / times["as shipped"]] for name, own in times.items()),
    )
