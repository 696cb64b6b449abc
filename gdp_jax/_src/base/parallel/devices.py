"""Apply a function of one row to many rows, over all local devices."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from gdp_jax._src.base.hardware import Hardware
from gdp_jax._src.base.numerics import stack_rows, take
from gdp_jax._src.base.parallel.workers import Effort, ShareMap, usage
from gdp_jax._src.base.shapes import IntScalar, Kernel

_FULL_ENOUGH = 0.8
"""Wider blocks are used if rows would fill this share of their lanes."""


def in_blocks(function: Kernel, lanes: int) -> Kernel:
    """A function of `(shared, block)` as one of `(shared, (rows, size))`, which skips blocks past `size`.

    So one compilation serves any number of rows, and computes little more than those.
    """
    once = jax.jit(function)

    def kernel(shared: PyTree, share: tuple[PyTree, IntScalar]) -> PyTree:
        rows, size = share
        room = len(jax.tree.leaves(rows)[0])

        def block(number: IntScalar | int) -> PyTree:
            places = jnp.minimum(number * lanes + np.arange(lanes, dtype=np.int32), size - 1)
            return jax.tree.map(
                lambda a: a.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False),
                rows,
            )

        def fill(number: IntScalar, results: PyTree) -> PyTree:
            put = functools.partial(
                jax.lax.dynamic_update_slice_in_dim, start_index=number * lanes, axis=0
            )
            return jax.tree.map(put, results, once(shared, block(number)))

        like = jax.tree.map(lambda a: jax.ShapeDtypeStruct((lanes, *a.shape[1:]), a.dtype), rows)
        shapes = once.eval_shape(shared, like)
        blank = jax.tree.map(lambda a: jnp.zeros((room, *a.shape[1:]), a.dtype), shapes)
        return jax.lax.fori_loop(np.int32(0), (size + lanes - 1) // lanes, fill, blank)

    return kernel


class RowMap:
    """`function(shared, row)`, vmapped over `lanes` rows on each local device, or more if it is wide.

    Rows go through in padded blocks of one shape, so any number of them costs one compilation
    and bounded device memory. Rows and results are pytrees of host arrays.
    """

    def __init__(
        self,
        function: Kernel,
        lanes: int,
        *,
        lane_bytes: float = 0,
        room: int = 0,
        effort: Effort = "usual",
    ) -> None:
        """If `room` is given, one call takes that many rows, and works through them in blocks."""
        self._lanes, self._lane_bytes, self._room = lanes, lane_bytes, room
        whole: Callable[..., PyTree] = jax.vmap(function, in_axes=(None, 0))
        kernel = in_blocks(whole, lanes) if room else lambda shared, share: whole(shared, share[0])
        self.calls = ShareMap(kernel, effort)
        """Each takes padded rows, and the number of real ones."""

    @staticmethod
    @functools.cache
    def of(function: Kernel, lanes: int) -> "RowMap":
        """The one map of a module-level function, so that its compilations are reused."""
        return RowMap(function, lanes)

    def _plan(self, count: int, threads: int) -> tuple[int, int]:
        """The rows of a call, and the number of calls."""
        hardware = Hardware.current()
        if self._room:
            return self._room, max(-(-count // self._room), min(threads, count // self._lanes), 1)
        for lanes in reversed(hardware.widths(self._lanes, self._lane_bytes)):
            calls = -(-max(count, 1) // (lanes * hardware.size)) * hardware.size
            if count >= _FULL_ENOUGH * lanes * calls:
                break
        return lanes, calls

    def __call__(self, shared: PyTree, rows: PyTree, threads: int = 1) -> PyTree:
        count = len(jax.tree.leaves(rows)[0])
        if count == 0:
            rows = jax.tree.map(lambda a: np.zeros((1, *a.shape[1:]), a.dtype), rows)
        room, calls = self._plan(count, threads)
        # Every call gets the same share of the rows, and is padded with those that follow them.
        edges = np.arange(calls + 1, dtype=np.int64) * count // calls
        sizes = np.diff(edges).astype(np.int32)
        places = np.minimum(edges[:-1, None] + np.arange(room), max(count - 1, 0))
        shares = [(take(rows, which), size) for which, size in zip(places, sizes, strict=True)]
        results = self.calls(shared, shares, threads)
        usage.add(
            sizes, (-(-sizes // self._lanes) * self._lanes).sum() if self._room else room * calls
        )
        return stack_rows(
            [take(part, slice(size)) for part, size in zip(results, sizes, strict=True)]
        )
