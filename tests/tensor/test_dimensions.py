import pytest

from sktucker._tensor.dimensions import stages_below, with_spare


@pytest.mark.parametrize(
    ("rank", "above", "stages"),
    [
        ((1, 1, 1), 0, []),
        ((8, 3, 3), 0, [(1, 1, 1), (2, 2, 2), (4, 3, 3)]),
        ((9, 3, 3), 2, [(4, 3, 3), (8, 3, 3)]),
        ((9, 3, 3), 4, [(8, 3, 3)]),
    ],
)
def test_a_start_doubles_its_rank_and_stops_short_of_the_whole(rank, above, stages):
    assert stages_below(rank, above) == stages


def test_spare_components_stay_within_the_shape_and_attainable():
    assert with_spare((3, 2, 2), 2, (9, 3, 9)) == (5, 3, 4)
    assert with_spare((4, 2, 2), 2, (9, 2, 2)) == (4, 2, 2)
