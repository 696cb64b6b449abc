"""Small dense matrices: their scaling, and inverses that are quick under `vmap`."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gdp_jax._src.base.mapping import varying
from gdp_jax._src.base.numerics import A

_UNROLLED_ORDER = 4
_EQUILIBRATIONS = 3
_MOST_SIGN_STEPS, _SETTLED_SIGN = 200, 1e-3
"""Each step at least halves an eigenvalue's distance from ±1, which only needs to be rounded to."""
_SQUARE_ON = 1e-9
"""A direction at right angles to another is this near to it at most, whichever way rounding falls."""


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
        0, order, eliminate, varying((start, 0 * matrix[0], jnp.full(order, -1)))
    )
    return table[jnp.argsort(ranks), order:], pivots


def count_growing(matrix: Array, lean: Array) -> Array:
    """The number of a real matrix's eigenvalues λ with Re λ > `lean` |Im λ|.

    A GPU would find eigenvalues one matrix at a time, and a TPU not at all. So this takes S, the sign
    function of the matrix turned by that small angle, whose conjugate is that for the opposite turn.
    (I + S)(I + S̄)/4 projects onto the eigenvalues that both put on the right.

    Reference: Higham, Functions of Matrices (2008), section 5.5, for Newton's method scaled by the determinant.
    """
    order = len(matrix)

    def improve(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        steps, sign, _ = carry
        inverse, pivots = invert_square(sign)
        size = jnp.exp(jnp.log(jnp.abs(pivots)).mean())
        onward = (sign / size + inverse * size) / 2
        return steps + 1, onward, jnp.abs(jnp.trace(onward @ (onward - sign)))

    start = varying((jnp.int32(0), matrix * (1 + 1j * lean), jnp.asarray(jnp.inf, matrix.dtype)))
    sign = jax.lax.while_loop(
        lambda carry: (carry[0] < _MOST_SIGN_STEPS) & (carry[2] > _SETTLED_SIGN), improve, start
    )[1]
    half = (jnp.eye(order, dtype=matrix.dtype) + sign) / 2
    return jnp.nan_to_num(jnp.trace(half @ half.conj()).real).round().astype(jnp.int32)


@np.errstate(all="ignore")
def invert_rows(matrices: np.ndarray) -> np.ndarray:
    """The inverse of each of a stack of host matrices; zero where there is none."""
    regular, inverses = (
        np.isfinite(np.linalg.slogdet(matrices)[1]),
        np.zeros(matrices.shape, np.result_type(matrices, float)),
    )
    inverses[regular] = np.linalg.inv(matrices[regular])
    return inverses


def with_fixed_sign(directions: np.ndarray) -> np.ndarray:
    """Rows that LAPACK gave with a sign that follows rounding, turned so that all devices agree."""
    leaning = directions @ np.cos(np.arange(directions.shape[1]))
    return directions * np.where(leaning > -_SQUARE_ON, 1, -1)[:, None]
