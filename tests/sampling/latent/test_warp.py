"""The warp alone, over enough replicates to show a bias that a whole sweep would hide."""

import numba
import numpy as np
import pytest

from sktucker._sampling.latent.warp import warp


@numba.njit
def warp_rows(latents, mean, cells, edges, reflect, rng):
    for row in range(len(latents)):
        for _ in range(3):
            warp(latents[row], mean, cells[row], edges, reflect, rng)


@pytest.mark.slow
@pytest.mark.parametrize("reflect", [False, True])
@pytest.mark.parametrize("level_sizes", [[2, 3, 2, 3], [5, 6, 8, 6, 5], [1] * 40], ids=len)
def test_warp_keeps_normal_values_normal_and_in_order(level_sizes, reflect):
    rng, edges = np.random.default_rng(0), np.cumsum([0, *level_sizes], dtype=np.int32)
    mean = np.linspace(-2, 2, edges[-1])
    before = mean + rng.standard_normal((100_000, len(mean)))
    cells, after = before.argsort().astype(np.uint32), before.copy()

    warp_rows(after, mean, cells, edges, reflect, rng)

    def statistics(latents):
        knots = np.sort(latents)[:, edges[1:-1] - 1]
        return np.column_stack(
            [knots, np.log(np.diff(knots)), ((latents - mean) ** 2).mean(axis=1)]
        )

    changes = statistics(after) - statistics(before)
    assert np.array_equal(after.argsort(), cells)
    assert changes[:, : len(level_sizes) - 1].std(axis=0).min() > 0.1
    # Gaps beyond the outer knots stay as they are.
    changes = changes[:, changes.std(axis=0) > 1e-9]
    assert np.abs(changes.mean(axis=0) / changes.std(axis=0)).max() < 4 / np.sqrt(len(changes))
