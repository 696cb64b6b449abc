"""Factors and solves of small matrices as plain arithmetic, which has bounds and derivatives.

Rows are never exchanged, as the order would change within a box. That is safe for a covariance. For
another matrix a pivot may vanish, and the bounds are infinite there. Leading axes are batches.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from gdp_jax._src.model.programs.program import Parameters

LARGEST = 8
"""Each row adds operations to trace, and each elimination widens the bounds."""


def cholesky(matrix: Array) -> Array:
    """From the lower triangle."""
    columns, rest = [], matrix
    for done in range(matrix.shape[-1]):
        root = jnp.sqrt(rest[..., :1, 0])
        below = rest[..., 1:, 0] / root
        rest = rest[..., 1:, 1:] - _outer_square(below)
        columns.append(jnp.concatenate([jnp.zeros_like(matrix[..., :done, 0]), root, below], -1))
    # As in JAX, the whole triangle is NaN if the last root is.
    return jnp.tril(jnp.stack(columns, -1) + 0 * root[..., None])


def _outer_square(v: Array) -> Array:
    """Its diagonal is made of squares, whose bounds are sharper than those of products."""
    is_diagonal = jnp.eye(v.shape[-1], dtype=bool)
    return jnp.where(is_diagonal, v[..., None] ** 2, v[..., None] * v[..., None, :])


def _forward(lower: Array, b: Array, unit_diagonal: bool) -> Array:
    rows = []
    for j in range(lower.shape[-1]):
        rows.append(
            b[..., :1, :] if unit_diagonal else b[..., :1, :] / lower[..., j, j, None, None]
        )
        b = b[..., 1:, :] - lower[..., j + 1 :, j, None] * rows[-1]
    return jnp.concatenate(rows, -2)


def triangular_solve(matrix: Array, b: Array, params: Parameters) -> Array:
    """As `lax.linalg.triangular_solve`, by substitution."""
    is_left = params["left_side"]
    is_transposed = params["transpose_a"] == is_left
    matrix, b = matrix.mT if is_transposed else matrix, b if is_left else b.mT
    if params["lower"] != is_transposed:
        x = _forward(matrix, b, params["unit_diagonal"])
    else:
        x = jnp.flip(
            _forward(jnp.flip(matrix, (-2, -1)), jnp.flip(b, -2), params["unit_diagonal"]), -2
        )
    return x if is_left else x.mT


def lu(matrix: Array) -> list[Array]:
    """As `lax.linalg.lu`, but its pivots and its permutation leave every row in place."""
    order, factors, rest = matrix.shape[-1], list[Array](), matrix
    for _ in range(order - 1):
        # Rounding keeps a pivot's bounds from being exactly zero, which would pass for a singular matrix.
        rest = rest * 2 / 2
        below = rest[..., 1:, :1] / rest[..., :1, :1]
        factors += [rest[..., :1, :], below]
        rest = rest[..., 1:, 1:] - below * rest[..., :1, 1:]
    for top, below in zip(factors[-2::-2], factors[::-2], strict=True):
        rest = jnp.concatenate([top, jnp.concatenate([below, rest], -1)], -2)
    rows = np.broadcast_to(np.arange(order, dtype=np.int32), matrix.shape[:-1])
    return [rest, jnp.asarray(rows), jnp.asarray(rows)]
