"""What traced code needs in order to work inside a user's `vmap`, `pmap`, `shard_map` or `grad`."""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

T = TypeVar("T")


def _varies_over(leaf: Array) -> frozenset[Hashable]:
    return jax.typeof(leaf).manual_axis_type.varying


def varying(tree: T) -> T:
    """Arrays marked as differing between the devices of a `shard_map`, as a loop's first carry must be."""
    axes = jax.sharding.get_abstract_mesh().manual_axes

    def cast(leaf: Array) -> Array:
        missing = tuple(axis for axis in axes if axis not in _varies_over(leaf))
        return jax.lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(cast, tree) if axes else tree


def agreed(tree: T, axis: Hashable | None) -> T:
    """Arrays that are the same on all devices of the axis, marked so for `shard_map`."""

    def cast(leaf: Array) -> Array:
        if axis not in _varies_over(leaf):
            return leaf
        return jax.lax.all_gather(leaf, axis, to="invarying")[0]

    return jax.tree.map(cast, tree)


def gated(is_open: Array, array: Array) -> Array:
    """The array, with its derivative only if `is_open`. One that the devices of a `shard_map` have in common keeps it."""
    if not _varies_over(is_open) <= _varies_over(array):
        return array
    return jnp.where(is_open, array, jax.lax.stop_gradient(array))


def in_batches(function: Callable[[PyTree], T], rows: PyTree, lanes: int) -> T:
    """`function` of each row, vmapped over so many at a time."""
    return by_batch(jax.vmap(function), rows, lanes)


def by_batch(function: Callable[[PyTree], T], rows: PyTree, lanes: int) -> T:
    """A function of so many rows, applied to any number.

    The last batch is padded. So a row meets the same arithmetic however many others there are.
    """
    count = len(jax.tree.leaves(rows)[0])

    def batched(column: Array) -> Array:
        spare = [(0, -count % lanes)] + [(0, 0)] * (column.ndim - 1)
        return jnp.pad(column, spare, "edge").reshape(-1, lanes, *column.shape[1:])

    results = jax.lax.map(function, jax.tree.map(batched, rows))
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:count], results)


def _opened(work: Callable[[], T]) -> tuple[Callable[[Sequence[Array]], T], list[Array]]:
    """`work` as a function of the arrays that it captures, and those arrays."""
    jaxpr, shapes = jax.make_jaxpr(work, return_shape=True)()
    program, structure = jaxpr.jaxpr, jax.tree.structure(shapes)

    def opened(captured: Sequence[Array]) -> T:
        return jax.tree.unflatten(structure, jax.core.eval_jaxpr(program, captured))

    return opened, list(jaxpr.consts)


def _capped(function: Callable[[list[Array]], T], lanes: int) -> Callable[[list[Array]], T]:
    capped = jax.custom_batching.custom_vmap(function)

    @capped.def_vmap
    def rule(size: int, is_batched: Sequence[list[bool]], arrays: list[Array]) -> tuple[T, T]:
        def of_row(number: Array, given: list[Array]) -> T:
            pairs = zip(given, is_batched[0], strict=True)
            return function([array[number] if has_rows else array for array, has_rows in pairs])

        def whole(given: list[Array]) -> T:
            if size <= lanes:
                axes = [0 if has_rows else None for has_rows in is_batched[0]]
                return jax.vmap(function, (axes,))(given)
            return in_batches(functools.partial(of_row, given=given), jnp.arange(size), lanes)

        results = _capped(whole, max(lanes // size, 1))(arrays)
        return results, jax.tree.map(lambda _: True, results)

    return capped


def held_fixed(work: Callable[[], T], lanes: int | None = None) -> T:
    """What `work` gives, with no derivative. `vmap` runs at most `lanes` of it at once, to bound the memory."""
    opened, captured = _opened(work)
    return (_capped(opened, lanes) if lanes else opened)(jax.lax.stop_gradient(captured))


def with_derivative(value: T, like: Callable[[], T]) -> T:
    """`value`, with the derivative of what `like` gives. That runs only if the derivative is taken."""
    opened, captured = _opened(like)

    @jax.custom_jvp
    def borrowing(known: T, _: list[Array]) -> T:
        return known

    @borrowing.defjvp
    def rule(primals: tuple, tangents: tuple) -> tuple[T, T]:
        return borrowing(*primals), jax.jvp(opened, primals[1:], tangents[1:])[1]

    return borrowing(jax.lax.stop_gradient(value), captured)
