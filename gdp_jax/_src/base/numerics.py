"""Guarded arithmetic shared by every layer."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from gdp_jax._src.base.hardware import Hardware
from gdp_jax._src.base.shapes import Selection

P = ParamSpec("P")
T = TypeVar("T")
A = TypeVar("A", np.ndarray, Array)

ROUNDINGS = 4
"""An operation or two on a number may leave it this many rounding units off."""
NEVER_ZERO = 1e-300
"""Added to a divisor that is not negative, it keeps the quotient defined."""
LARGEST_LOG = 700
"""The exponential of more would overflow."""
_LARGEST_BATCHED_SVD = 32
"""The order up to which cuSOLVER takes a batch at once."""


@contextlib.contextmanager
def _own_arithmetic() -> Iterator[None]:
    with (
        jax.default_matmul_precision("highest"),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield


@contextlib.contextmanager
def own_settings() -> Iterator[None]:
    """JAX's settings for a search, whatever the user has chosen for their own code.

    A search meets NaN on purpose, moves arrays to the host, and shards them itself.
    """
    mesh = (
        contextlib.nullcontext() if jax.sharding.get_abstract_mesh().empty else jax.set_mesh(None)
    )
    with (
        _own_arithmetic(),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.transfer_guard("allow"),
        mesh,
    ):
        yield


def full_precision(function: Callable[P, T]) -> Callable[P, T]:
    """Trace `function` with NumPy's promotion, and matrix products that keep all their bits."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with _own_arithmetic():
            return function(*args, **kwargs)

    return wrapped


def one_at_a_time(function: Callable[..., T]) -> Callable[..., T]:
    """A function that `vmap` loops over on a CPU, where a batch of LAPACK calls keeps other threads out."""
    if not Hardware.current().is_cpu:
        return function
    return jax.custom_batching.sequential_vmap(lambda *arrays: function(*arrays))


def batched_svd(matrix: Array) -> tuple[Array, Array, Array]:
    """As `jnp.linalg.svd`. A GPU would take a batch of large matrices one by one, so there it goes by `eigh`."""
    if Hardware.current().is_cpu or len(matrix) <= _LARGEST_BATCHED_SVD:
        left, sizes, right = jnp.linalg.svd(matrix)
        return left, sizes, right
    # MMᵀ has lost the small values to rounding, but not once M has been turned nearly right.
    left = jnp.linalg.eigh(matrix @ matrix.T)[1]
    rows = left.T @ matrix
    left = left @ jnp.linalg.eigh(rows @ rows.T)[1]
    rows = left.T @ matrix
    sizes = jnp.linalg.norm(rows, axis=1)
    return left, sizes, rows / jnp.where(sizes > 0, sizes, 1)[:, None]


def computed_once(arrays: T) -> T:
    """Arrays that a CPU should store, where XLA would repeat their arithmetic in each loop that reads them.

    XLA never repeats a division, so they are divided by a 1 that it cannot see through. It drops an
    `optimization_barrier` before that could have any effect.
    """

    def stored(array: Array) -> Array:
        if array.dtype == bool:
            return stored(array.astype(np.float32)) > 0
        if jnp.iscomplexobj(array):
            return array  # A complex division would turn an infinite part into NaN.
        return array / (1 + jnp.isnan(array).astype(array.dtype))

    return jax.tree.map(stored, arrays) if Hardware.current().is_cpu else arrays


def traced_once(function: Callable[..., T]) -> Callable[..., T]:
    """`jax.jit` for a function that uses the two above, whose trace holds only for one sort of hardware."""
    jitted = jax.jit(lambda _, *arrays: function(*arrays), static_argnums=0)
    return lambda *arrays: jitted(Hardware.current(), *arrays)


def real_type() -> np.dtype:
    """JAX's precision. `jnp.finfo(float)` ignores it, and always speaks of float64."""
    return jax.dtypes.canonicalize_dtype(float)


def array_module(*trees: PyTree) -> Any:
    """`jax.numpy` if any leaf is traced, and else NumPy, which has float64 whatever JAX's setting."""
    return jnp if any(isinstance(a, jax.core.Tracer) for a in jax.tree.leaves(trees)) else np


def max_abs(array: Array, axis: int | None = None) -> Array:
    """The greatest size of an entry; NaN if any is. XLA's maximum drops NaN in large CPU batches."""
    return jnp.where(jnp.isnan(array).any(axis), jnp.nan, jnp.max(jnp.abs(array), axis))


def select(condition: Array, chosen: T, otherwise: T) -> T:
    """`where` over two pytrees of one structure."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def take(rows: T, which: Selection) -> T:
    """The rows `which` of every array in a pytree."""
    return jax.tree.map(lambda leaf: leaf[which], rows)


def put(rows: T, which: Selection, new: PyTree) -> T:
    """A copy of a pytree of host arrays, with `new` in the rows `which`."""

    def replaced(leaf: np.ndarray, part: np.ndarray) -> np.ndarray:
        copy = np.array(leaf)
        copy[which] = part
        return copy

    return jax.tree.map(replaced, rows, new)


def stack_rows(parts: list[T]) -> T:
    """Join pytrees of host arrays along their first axis."""
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)


def first_of_neighbours(x: A, gap: A | float) -> A:
    """Which rows of x have no earlier row within `gap` in every coordinate. It compares all pairs."""
    is_near = (abs(x[:, None] - x) < gap).all(axis=2)
    return ~x.__array_namespace__().tril(is_near, k=-1).any(axis=1)


def log_norm(vector: Array) -> Array:
    """Logarithm of the Euclidean norm, for entries whose squares would overflow."""
    size = jnp.maximum(jnp.max(jnp.abs(vector)), jnp.finfo(vector.dtype).tiny)
    return jnp.log(size) + 0.5 * jnp.log(jnp.maximum(jnp.sum((vector / size) ** 2), 1.0))


def standard_normal(uniform: Array) -> Array:
    """Map uniform draws on [0, 1) to finite standard normal ones."""
    edge = 1 - jnp.finfo(uniform.dtype).eps
    return 2**0.5 * jax.lax.erf_inv(jnp.clip(2 * uniform - 1, -edge, edge))


def reflected(unit: A) -> A:
    """Numbers brought into [0, 1] by mirrors at its ends. Those inside are left as they are."""
    return abs(unit - 2 * (unit / 2).round())


def power_of_two(least: float) -> int:
    """The smallest power of two that is at least `least`."""
    return 1 << max(0, int(np.ceil(np.log2(max(least, 1)))))
