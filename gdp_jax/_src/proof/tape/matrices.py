"""Factors and solves of small matrices as plain arithmetic. Leading axes are batches.

Rows are never exchanged, as the order would change within a box. That is safe for a covariance. For
another matrix a pivot may vanish, and the bounds are infinite there.
"""

import numpy as np

from gdp_jax._src.model.programs.program import Parameters
from gdp_jax._src.proof.tape import operations as op
from gdp_jax._src.proof.tape.nodes import Nodes

LARGEST = 8
"""Of a matrix that depends on x. Each elimination widens the bounds."""
_EPS, _TINY = np.finfo(float).eps, 1e-290


def _check_size(name: str, matrix: Nodes) -> int:
    if (order := matrix.shape[-1]) > LARGEST:
        raise op.NoRule(name)
    return order


def _outer(a: Nodes, b: Nodes) -> Nodes:
    return a[..., :, None] * b[..., None, :]


def cholesky(matrix: Nodes) -> Nodes:
    """From the lower triangle."""
    order, factor, rest = _check_size("cholesky", matrix), np.zeros_like(matrix.ids), matrix
    for k in range(order):
        root = rest[..., :1, 0].to(op.SQRT)
        below = rest[..., 1:, 0] / root
        rest = rest[..., 1:, 1:] - _outer(below, below)
        factor[..., k:, k] = np.concatenate([root.ids, below.ids], axis=-1)
    # As in JAX, the whole triangle is NaN if the last root is.
    return (Nodes(matrix.recorder, factor) + 0 * root[..., None]).moved(np.tril)


def lu(matrix: Nodes) -> list[Nodes | np.ndarray]:
    """As `lax.linalg.lu`, but its pivots and its permutation leave every row in place."""
    order, factors, rest = _check_size("lu", matrix), matrix.ids.copy(), matrix
    for k in range(order - 1):
        # A pivot that is exactly zero would pass for a singular matrix.
        pivot = rest[..., :1, 0] + matrix.recorder.constants(0.0, _TINY)
        below, beside = rest[..., 1:, 0] / pivot, rest[..., 0, 1:]
        rest = rest[..., 1:, 1:] - _outer(below, beside)
        factors[..., k:, k] = np.concatenate([pivot.ids, below.ids], axis=-1)
        factors[..., k + 1 :, k + 1 :] = rest.ids
    rows = np.broadcast_to(np.arange(order, dtype=np.int32), matrix.shape[:-1])
    return [Nodes(matrix.recorder, factors), rows, rows]


def _substituted(lower: Nodes, b: Nodes, unit_diagonal: bool) -> Nodes:
    x = b.ids.copy()
    for k in range(_check_size("triangular_solve", lower)):
        row = b[..., 0, :] if unit_diagonal else b[..., 0, :] / lower[..., k, k, None]
        b, x[..., k, :] = b[..., 1:, :] - _outer(lower[..., k + 1 :, k], row), row.ids
    return Nodes(b.recorder, x)


@np.errstate(all="ignore")
def _by_inverse(lower: np.ndarray, b: Nodes, unit_diagonal: bool) -> Nodes:
    """For a large constant matrix, in which substitution would widen the bounds at every row."""
    order, eye = lower.shape[-1], np.eye(lower.shape[-1])
    lower = np.where(eye * unit_diagonal, 1, np.tril(lower))
    if not (np.isfinite(lower).all() and np.diagonal(lower, axis1=-2, axis2=-1).all()):
        raise op.NoRule("triangular_solve with a singular matrix")
    inverse = np.tril(np.linalg.inv(lower))
    # With E = I - MA, the inverse of A is M + EM + E²M + ..., which is within 2|E||M| of M if |E| < 1/2.
    rounding = (4 + order) * (_EPS * (abs(inverse) @ abs(lower)) + _TINY)
    worst = (abs(eye - inverse @ lower) + rounding).sum(-1).max(-1)[..., None, None]
    error = np.where(worst < 0.4, 2 * worst * abs(inverse).max(-2, keepdims=True), np.inf)
    entries = b.recorder.constants(inverse, np.tril(error + 0 * eye))
    # The entries above the diagonal are left out, as substitution spares them a NaN that comes later.
    products = entries[..., :, None, :] * b.moved(lambda ids: ids.swapaxes(-1, -2))[..., None, :, :]
    return products.moved(lambda ids: np.where(np.tri(order, dtype=bool)[:, None], ids, 0)).total()


def triangular_solve(matrix: Nodes, b: Nodes, params: Parameters) -> Nodes:
    """As `lax.linalg.triangular_solve`."""
    is_left = params["left_side"]
    is_transposed = params["transpose_a"] == is_left
    way = 1 if params["lower"] != is_transposed else -1
    lower = matrix.moved(
        lambda ids: (ids.swapaxes(-1, -2) if is_transposed else ids)[..., ::way, ::way]
    )
    b = b.moved(lambda ids: (ids if is_left else ids.swapaxes(-1, -2))[..., ::way, :])
    if matrix.shape[-1] > LARGEST and (known := matrix.recorder.known(lower)) is not None:
        matrix.recorder.has_read_data = True
        x = _by_inverse(known, b, params["unit_diagonal"])
    else:
        x = _substituted(lower, b, params["unit_diagonal"])
    return x[..., ::way, :].moved(lambda ids: ids if is_left else ids.swapaxes(-1, -2))
