"""Which places are one point, against a comparison of every pair."""

import numpy as np
import pytest

from gdp_jax._src.model.problem import Box
from gdp_jax._src.model.problem.space import Space
from gdp_jax._src.points.catalogue import matching
from gdp_jax._src.points.verification.points import Points

SPACE = Space(Box.from_bounds([-1, -100], [1, 100], float))
RADIUS = 1e-7


def points_at(x, grad_norm=1.0):
    ones = np.ones(len(x), int)
    table = Points(x, ones, ones, x, ones, ones, x, x, ones > 0, ones, ones)
    return table._replace(radius=np.full(x.shape, RADIUS), grad_norm=grad_norm * ones)


def copies_of_places(seed):
    """Fifty places, 1,000 rows that are each within rounding of one, and which that is."""
    random = np.random.default_rng(seed)
    places, owners = random.uniform(-0.4, 0.4, (50, 2)), random.permutation(1000) % 50
    rows = places[owners] + random.uniform(-RADIUS, RADIUS, (1000, 2)) / 2
    return places * SPACE.box.width, rows * SPACE.box.width, owners


@pytest.mark.parametrize("seed", range(3))
def test_merging_keeps_the_best_copy_of_each_point_and_all_its_hits(seed):
    _, rows, owners = copies_of_places(seed)
    merged = matching.merge(SPACE, points_at(rows, np.arange(len(rows))))
    best = np.sort(np.unique(owners, return_index=True)[1])
    assert merged.x.tolist() == rows[best].tolist() and merged.hits.tolist() == [20] * 50


def test_points_that_are_apart_in_one_coordinate_stay_apart():
    x = np.array([[0, 0], [3, 0], [0, 3]]) * RADIUS * SPACE.box.width
    assert matching.merge(SPACE, points_at(x)).size == 3


def test_rows_are_located_among_known_points():
    places, rows, owners = copies_of_places(0)
    found = matching.locate(SPACE, points_at(places[:30]), rows)
    assert found.tolist() == np.where(owners < 30, owners, -1).tolist()
    assert matching.locate(SPACE, points_at(places[:0]), rows[:2]).tolist() == [-1, -1]


def test_thinning_joins_only_rows_that_share_a_cell():
    _, rows, _ = copies_of_places(1)
    first, places = matching.thin(SPACE.box, rows, 1e-3)
    assert len(first) < 55 and (abs(rows[first][places] - rows) < 1e-3 * SPACE.box.width).all()


def test_thinning_keeps_small_numbers_apart_in_a_box_that_leaves_out_zero():
    x = np.array([[1e-9], [1e-8], [1e-7]])
    assert len(matching.thin(Box.from_bounds([1e-12], [1], float), x, 1e-3)[0]) == 3
