"""Apply a function of one row to many rows, over all local devices."""

import functools

import jax
import numpy as np
from jaxtyping import PyTree

from gdp_jax.hardware import Hardware
from gdp_jax.numerics import stack_rows, take
from gdp_jax.parallel.workers import ShareMap, usage, widenings
from gdp_jax.shapes import Kernel

_FULL_ENOUGH = 0.8
"""Wider blocks are used if rows would fill this share of their lanes."""


class RowMap:
    """`function(shared, row)`, vmapped over `lanes` rows on each local device, or more if it is wide.

    Rows go through in padded blocks of one shape, so any number of them costs one compilation
    and bounded device memory. Rows and results are pytrees of host arrays.
    """

    def __init__(self, function: Kernel, lanes: int, tangled: bool = False) -> None:
        self.lanes = lanes
        self._blocks = ShareMap(jax.vmap(function, in_axes=(None, 0)), tangled)

    @staticmethod
    @functools.cache
    def of(function: Kernel, lanes: int) -> "RowMap":
        """The one map of a module-level function, so that its compilations are reused."""
        return RowMap(function, lanes)

    def _plan(self, count: int) -> tuple[int, int]:
        """The lanes of a block, and the number of blocks."""
        devices = Hardware.current().size
        for widening in reversed(widenings()):
            lanes = self.lanes * widening
            blocks = -(-max(count, 1) // (lanes * devices)) * devices
            if count >= _FULL_ENOUGH * lanes * blocks:
                break
        return lanes, blocks

    def compile_ahead(self, shared: PyTree, row: PyTree) -> None:
        """As `ShareMap.compile_ahead`, given a table of one row."""
        self._blocks.compile_ahead(shared, take(row, np.zeros(self.lanes, int)))

    def __call__(self, shared: PyTree, rows: PyTree, threads: int = 1) -> PyTree:
        count = len(jax.tree.leaves(rows)[0])
        if count == 0:
            rows = jax.tree.map(lambda a: np.zeros((1, *a.shape[1:]), a.dtype), rows)
        lanes, blocks = self._plan(count)
        # Every block gets the same share of the rows, and is padded with those that follow them.
        edges = np.arange(blocks + 1) * count // blocks
        places = np.minimum(edges[:-1, None] + np.arange(lanes), max(count - 1, 0))
        results = self._blocks(shared, [take(rows, which) for which in places], threads)
        sizes = np.diff(edges)
        usage.add(sizes, lanes * blocks)
        return take(stack_rows(results), np.flatnonzero(np.arange(lanes) < sizes[:, None]))
