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

_UNROLLED_ORDER = 4
_EQUILIBRATIONS = 3
ROUNDINGS = 4
"""An operation or two on a number may leave it this many rounding units off."""
NEVER_ZERO = 1e-300
"""Added to a divisor that is not negative, it keeps the quotient defined."""
LARGEST_LOG = 700
"""The exponential of more would overflow."""
_SQUARE_ON = 1e-9
"""A direction at right angles to another is this near to it at most, whichever way rounding falls."""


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


def equilibrate(matrix: A, row_peaks: Callable[[A], A] = lambda a: np.abs(a).max(axis=0)) -> A:
    """Scales s for which the rows of diag(s) M diag(s) are of like size, for a symmetric M.

    The scaling keeps the signs of the eigenvalues and lets small ones survive rounding. Any axes
    after the first two hold more matrices. `row_peaks` gives the greatest size along the first.
    """
    xp = matrix.__array_namespace__()
    scale = xp.ones_like(matrix[0])
    for _ in range(_EQUILIBRATIONS):
        rows = row_peaks(matrix * scale[:, None]) * scale
        scale = scale * xp.sqrt(1 / xp.where(rows > 0, rows, 1.0))
    return scale


def equilibrate_rows(matrices: np.ndarray) -> np.ndarray:
    """`equilibrate`, for host matrices in the last two axes."""
    return equilibrate(np.ascontiguousarray(matrices.T)).T


def symmetrised(matrix: A) -> A:
    """The mean of a matrix and its transpose."""
    return matrix / 2 + matrix.T / 2


def balance(matrix: A, peaks: Callable[[A], A] = lambda a: np.abs(a).max(axis=0)) -> tuple[A, A]:
    """Scales r and c for which the rows and the columns of diag(r) M diag(c) all peak at 1.

    That matrix is the same whatever the units of M's rows. The arguments are those of `equilibrate`.
    """
    xp = matrix.__array_namespace__()

    def inverse(sizes: A) -> A:
        return 1 / xp.where(sizes > xp.finfo(sizes.dtype).tiny, sizes, 1.0)

    rows = inverse(peaks(matrix.swapaxes(0, 1)))
    return rows, inverse(peaks(matrix * rows[:, None]))


def principal_axes(
    matrices: np.ndarray, is_symmetric: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Columns L, numbers s and columns R for which Lᵀ M R = diag(s), for finite host matrices in the last two axes.

    For a symmetric M, L is R, and s has the signs of its eigenvalues. For any other, s holds the singular
    values of the balanced matrix, of which the last has the sign of the determinant.
    """
    if is_symmetric:
        scale = equilibrate_rows(matrices)[..., None]
        sizes, vectors = np.linalg.eigh(np.nan_to_num(scale * matrices * scale.mT))
        return scale * vectors, sizes, scale * vectors
    rows, columns = (
        np.moveaxis(scale, 0, -1)[..., None]
        for scale in balance(np.moveaxis(matrices, (-2, -1), (0, 1)))
    )
    left, sizes, right = np.linalg.svd(rows * matrices * columns.mT)
    sign = np.sign(np.linalg.det(left @ right))
    sizes[..., -1] *= sign
    left[..., -1] *= sign[..., None]
    return rows * left, sizes, columns * right.mT


def quadratic_form(matrix: Array, vector: Array) -> tuple[Array, Array]:
    """vᵀM⁻¹v and ln det M of a positive definite M; not finite if M is not."""
    if len(vector) > _UNROLLED_ORDER:
        factor = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
        solved = jax.scipy.linalg.solve_triangular(factor, vector, lower=True)
        return jnp.sum(solved**2), 2 * jnp.sum(jnp.log(jnp.diagonal(factor)))
    # Batched LAPACK calls cost far more than the arithmetic of a tiny matrix.
    quadratic = log_det = jnp.zeros((), vector.dtype)
    while len(vector):
        pivot, column = matrix[0, 0], matrix[1:, 0] / matrix[0, 0]
        quadratic += vector[0] ** 2 / pivot
        log_det += jnp.log(pivot)
        matrix = matrix[1:, 1:] - column[:, None] * matrix[0, 1:]
        vector = vector[1:] - column * vector[0]
    return quadratic, log_det


def invert_symmetric(matrix: Array) -> tuple[Array, Array]:
    """The inverse of a symmetric matrix, and pivots that have its determinant and its inertia.

    Gauss-Jordan sweeps give all three for less than a batched LAPACK call. They do not pivot, so
    the matrix is first reflected to a general position, and a few digits may be lost.
    """
    order, places = len(matrix), np.arange(len(matrix))
    normal = np.cos(1 + places**2.0) + 1.5
    normal = (normal * 2**0.5 / np.linalg.norm(normal)).astype(matrix.dtype)

    def reflect(a: Array) -> Array:
        image = jnp.sum(a * normal, axis=1)
        image -= jnp.sum(image * normal) / 2 * normal
        return a - image[:, None] * normal - normal[:, None] * image

    def sweep(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        (a, pivots), own = carry, jnp.eye(order, dtype=matrix.dtype)[k]
        return a - (a[:, k] + own)[:, None] * ((a[k] - own) / a[k, k]), pivots + own * a[k, k]

    size = jnp.max(jnp.abs(matrix))
    swept, pivots = jax.lax.fori_loop(0, order, sweep, (reflect(matrix / size), 0 * matrix[0]))
    return reflect(swept) / size, pivots * size


def invert_square(matrix: Array) -> tuple[Array, Array]:
    """The inverse of any matrix, and pivots whose product is its determinant but for the sign."""
    order = len(matrix)

    def eliminate(k: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        table, pivots, ranks = carry
        column = table[:, k]
        is_pivot = jnp.arange(order) == jnp.argmax(jnp.where(ranks < 0, jnp.abs(column), -1))
        row = jnp.sum(jnp.where(is_pivot, 1 / column, 0)[:, None] * table, axis=0)
        table = jnp.where(is_pivot[:, None], row, table - column[:, None] * row)
        return table, jnp.where(is_pivot, column, pivots), jnp.where(is_pivot, k, ranks)

    start = jnp.hstack([matrix, jnp.eye(order, dtype=matrix.dtype)])
    table, pivots, ranks = jax.lax.fori_loop(
        0, order, eliminate, (start, 0 * matrix[0], jnp.full(order, -1))
    )
    return table[jnp.argsort(ranks), order:], pivots


@np.errstate(all="ignore")
def invert_rows(matrices: np.ndarray) -> np.ndarray:
    """The inverse of each of a stack of host matrices; zero where there is none."""
    regular, inverses = (
        np.isfinite(np.linalg.slogdet(matrices)[1]),
        np.zeros(matrices.shape, np.result_type(matrices, float)),
    )
    inverses[regular] = np.linalg.inv(matrices[regular])
    return inverses


def standard_normal(uniform: Array) -> Array:
    """Map uniform draws on [0, 1) to finite standard normal ones."""
    edge = 1 - jnp.finfo(uniform.dtype).eps
    return 2**0.5 * jax.lax.erf_inv(jnp.clip(2 * uniform - 1, -edge, edge))


def reflected(unit: A) -> A:
    """Numbers brought into [0, 1] by mirrors at its ends. Those inside are left as they are."""
    return abs(unit - 2 * (unit / 2).round())


def with_fixed_sign(directions: np.ndarray) -> np.ndarray:
    """Rows that LAPACK gave with a sign that follows rounding, turned so that all devices agree."""
    leaning = directions @ np.cos(np.arange(directions.shape[1]))
    return directions * np.where(leaning > -_SQUARE_ON, 1, -1)[:, None]


def power_of_two(least: float) -> int:
    """The smallest power of two that is at least `least`."""
    return 1 << max(0, int(np.ceil(np.log2(max(least, 1)))))
