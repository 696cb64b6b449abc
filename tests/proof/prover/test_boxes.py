"""No operation on a table of boxes loses a place that they held."""

from fractions import Fraction

import numpy as np
import pytest

from gdp_jax._src.model.problem import Box
from gdp_jax._src.proof.prover import boxes

BOX = Box.from_bounds([-1, 0, 5], [1, 1e-3, 1e6], float)


def random_boxes(count, side, seed=0):
    random = np.random.default_rng(seed)
    corners = random.uniform(0, 1 - side, (count, 1, 3)) + side * random.random((count, 2, 3))
    return BOX.lower + BOX.width * np.sort(corners, axis=1)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_box_round_a_point_is_rounded_outward(dtype):
    random = np.random.default_rng(0)
    x, reach = random.normal(size=(200, 1)).astype(dtype), 10 ** random.uniform(-20, 0, (200, 1))
    table = np.hstack([boxes.around(x, reach)[..., 0], x, reach])
    for low, high, centre, half in (map(Fraction, row) for row in table.tolist()):
        assert low <= centre - half and centre + half <= high


def test_halves_share_a_face_and_fill_their_box():
    whole, sides = random_boxes(30, 0.5), np.arange(30) % 3
    parts = boxes.halves(BOX, whole, sides).reshape(30, 2, 2, 3)
    assert boxes.within(parts, whole[:, None]).all() and boxes.meet(parts[:, 0], parts[:, 1]).all()
    volumes = np.diff(parts, axis=2).prod(axis=3).sum(axis=1)
    assert volumes == pytest.approx(np.diff(whole, axis=1).prod(axis=2), rel=1e-9)


@pytest.mark.parametrize("count", [0, 10, 3_000])
@pytest.mark.parametrize("side", [1e-6, 0.1])
def test_a_cover_is_short_and_holds_every_box(count, side):
    given = random_boxes(count, side)
    cover = boxes.cover(BOX, given)
    assert len(cover) <= min(count, 256) and boxes.within(given[:, None], cover).any(axis=1).all()


def test_a_cover_joins_small_boxes_that_touch():
    whole = random_boxes(4, 1e-5)
    cover = boxes.cover(BOX, boxes.halves(BOX, whole, np.zeros(4, int)))
    assert sorted(cover.tolist()) == sorted(whole.tolist())


def test_a_side_at_the_rounding_of_x_is_not_cut():
    tiny = np.array([[[0, 1e-4, 1e5], [1e-20, 2e-4, np.nextafter(1e5, np.inf)]]])
    assert boxes.cuttable(BOX, tiny).tolist() == [[False, True, False]]
