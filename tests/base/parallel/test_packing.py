"""Pytrees as tables, and tables in blocks."""

import jax
import numpy as np
import pytest

from gdp_jax._src.base.parallel import RowMap
from gdp_jax._src.base.parallel.packing import Packing


@pytest.mark.parametrize("real", [np.float32, np.float64])
def test_a_packed_tree_comes_back_whole(real):
    random = np.random.default_rng(0)
    tree = (
        random.normal(size=(2, 3, 5)).astype(real),
        {"count": np.arange(5, dtype=np.int32) + 2**23, "flags": random.random((2, 5)) < 0.5},
        (None, np.full((4, 5), 65_535, np.uint16), np.array([np.nan, np.inf, -np.inf, 0, 1], real)),
    )
    packing = Packing.of(tree)
    table = packing.pack(tree)
    assert table.shape == (packing.size, 5) == (14, 5) and table.dtype == real
    for back in packing.unpack(table), jax.jit(lambda t: packing.unpack(packing.pack(t)))(tree):
        jax.tree.map(
            lambda a, b: np.testing.assert_array_equal(np.asarray(a), b, strict=True), back, tree
        )


@pytest.mark.parametrize("count", [0, 1, 4, 5, 16, 50])
def test_a_call_with_room_computes_only_the_blocks_that_hold_rows(count):
    seen = []

    def double(_, row):
        jax.debug.callback(seen.append, row)
        return 2 * row

    rows = np.arange(1.0, count + 1)
    np.testing.assert_array_equal(RowMap(double, 4, room=16)(None, rows), 2 * rows)
    assert set(map(float, seen)) == set(rows) and len(seen) <= count + 3 * -(-count // 16)
