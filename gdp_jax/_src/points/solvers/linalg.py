"""Linear algebra on many small matrices at once, with the lanes along the last axis.

Reference: Golub and Van Loan, Matrix Computations (2013), section 8.5, for Jacobi's method in parallel order.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gdp_jax._src.base import numerics
from gdp_jax._src.base.mapping import varying
from gdp_jax._src.base.shapes import IntScalar, LaneBools, LaneMatrices, LaneVectors
from gdp_jax._src.base.tolerances import Tolerances

_UNROLLED = 4
"""Sums this short are written out, so that they fuse with the arithmetic round them."""
JACOBI_ORDER = 8
"""Up to this order, rotating all lanes together is faster than a LAPACK call for each."""
_SWEEPING = 250
"""Finding eigenvectors takes as long as computing this many numbers, times the cube of the order."""
_MOST_SWEEPS = 12
"""Jacobi's method converges quadratically, and needs about five."""
_FOLLOWING_SWEEPS = 2
"""These keep up with a matrix that changes from step to step, and catch up as it stops changing."""


class Guess(NamedTuple):
    """Eigenvectors to start from, and the lanes in which a few sweeps from there are enough."""

    vectors: LaneMatrices
    follows: LaneBools


def sum_rows(array: Array) -> Array:
    """The sum over the first axis."""
    return functools.reduce(jnp.add, array) if len(array) <= _UNROLLED else array.sum(axis=0)


def max_abs(array: Array) -> Array:
    """The greatest size along the first axis; NaN if any is."""
    if isinstance(array, np.ndarray):
        return np.abs(array).max(axis=0)
    if len(array) <= _UNROLLED:
        return functools.reduce(jnp.maximum, jnp.abs(array))
    return numerics.max_abs(array, 0)


def vecmat(vector: LaneVectors, matrix: LaneMatrices) -> LaneVectors:
    """vᵀM."""
    return sum_rows(vector[:, None] * matrix)


def matvec(matrix: LaneMatrices, vector: LaneVectors) -> LaneVectors:
    """Mv."""
    return vecmat(vector, matrix.swapaxes(0, 1))


def identity(like: LaneMatrices) -> Array:
    """The identity, for every lane."""
    return jnp.eye(len(like), dtype=like.dtype)[..., None]


def _product(first: LaneMatrices, second: LaneMatrices) -> LaneMatrices:
    """AᵀB, written out so that it runs along the lanes."""
    return functools.reduce(jnp.add, (a[:, None] * b for a, b in zip(first, second, strict=True)))


def _tournament(order: int) -> np.ndarray:
    """(rounds, order): each row's partner in each round, so that every pair meets once."""
    rounds = order - 1 + order % 2
    table = (np.arange(rounds)[:, None] - np.arange(order)) % rounds
    if order % 2 == 0:
        alone = (table[:, :-1] == np.arange(rounds)).argmax(axis=1)
        table[np.arange(rounds), alone], table[:, -1] = order - 1, alone
    return table.astype(np.int32)


def _matters(coupling: Array, first: Array, second: Array) -> Array:
    """Whether an entry off the diagonal is worth a rotation, given its two on the diagonal."""
    eps = jnp.finfo(coupling.dtype).eps
    size = jnp.abs(coupling)
    return (size > Tolerances(eps).half_precision * jnp.minimum(abs(first), abs(second))) & (
        size > eps**2
    )


def _rotate(
    partners: Array, is_active: LaneBools | bool, matrix: LaneMatrices, vectors: LaneMatrices
) -> tuple[LaneMatrices, LaneMatrices]:
    """Remove the coupling of each row with its partner, in the lanes that are active."""
    rows = jnp.arange(len(matrix), dtype=partners.dtype)

    def get(array: Array, *index: Array | slice) -> Array:
        return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)

    own, other = get(matrix, rows, rows), get(matrix, partners, partners)
    coupling = get(matrix, jnp.minimum(rows, partners), jnp.maximum(rows, partners))
    gap = (own - other) / 2
    side = jnp.where(gap == 0, (partners - rows)[:, None], gap) > 0
    turns = _matters(coupling, own, other) & (rows != partners)[:, None] & is_active
    # Written without a reciprocal root, which XLA does not vectorise on a CPU.
    reach = jnp.sqrt(gap**2 + coupling**2)
    tangent = jnp.where(side, coupling, -coupling) / (abs(gap) + reach)
    tangent = numerics.computed_once(jnp.where(turns, tangent, 0))
    cosine = jnp.sqrt(1 / (1 + tangent**2))

    def turned(array: LaneMatrices) -> LaneMatrices:
        return cosine[:, None] * (array + tangent[:, None] * get(array, partners))

    return turned(turned(matrix).swapaxes(0, 1)), turned(vectors)


def _jacobi(matrix: LaneMatrices, guess: Guess | None) -> tuple[LaneVectors, LaneMatrices]:
    table, eye = jnp.asarray(_tournament(len(matrix))), identity(matrix)
    size = jnp.maximum(max_abs(max_abs(matrix)), jnp.finfo(matrix.dtype).tiny)
    matrix, vectors = matrix / size, jnp.broadcast_to(eye, matrix.shape)
    most = jnp.int32(_MOST_SWEEPS)
    if guess is not None:
        vectors, most = guess.vectors, jnp.where(guess.follows, _FOLLOWING_SWEEPS, most)
        matrix = _product(vectors, _product(matrix, vectors))

    def is_coupled(carry: tuple[IntScalar, tuple[LaneMatrices, LaneMatrices]]) -> Array:
        sweeps, (now, _) = carry
        diagonal = sum_rows(now * eye)
        return ((sweeps < most) & _matters(now * (1 - eye), diagonal[:, None], diagonal)).any()

    def sweep(
        carry: tuple[IntScalar, tuple[LaneMatrices, LaneMatrices]],
    ) -> tuple[IntScalar, tuple]:
        sweeps, state = carry
        return sweeps + 1, jax.lax.fori_loop(
            0, len(table), lambda i, state: _rotate(table[i], sweeps < most, *state), state
        )

    state = matrix, vectors.swapaxes(0, 1)
    if len(matrix) == 2:
        state = _rotate(table[0], True, *state)
    else:
        state = jax.lax.while_loop(is_coupled, sweep, varying((jnp.int32(0), state)))[1]
    return sum_rows(state[0] * eye) * size, state[1].swapaxes(0, 1)


def sweeping_cost(order: int) -> int:
    """The numbers computed for exact eigenvectors. LAPACK, which takes over from Jacobi, is counted as no costlier."""
    return _SWEEPING * min(order, JACOBI_ORDER) ** 3


def sweeps_suit(order: int) -> bool:
    """Whether `eigh` iterates on matrices of this order, and so gains from a guess."""
    return 2 < order <= JACOBI_ORDER


def eigh(matrix: LaneMatrices, guess: Guess | None = None) -> tuple[LaneVectors, LaneMatrices]:
    """The eigenvalues, in no order, and the eigenvectors as columns.

    In lanes that follow a `guess` they may be rough, if the guess was.
    """
    if len(matrix) == 1:
        return matrix[0], jnp.ones_like(matrix)
    if len(matrix) <= JACOBI_ORDER:
        return _jacobi(matrix, guess)
    solve = numerics.one_at_a_time(lambda one: jnp.linalg.eigh(one, symmetrize_input=False))
    values, vectors = jax.vmap(solve)(jnp.moveaxis(matrix, -1, 0))
    return values.T, jnp.moveaxis(vectors, 0, -1)


def svd(matrix: LaneMatrices) -> tuple[LaneMatrices, LaneVectors, LaneMatrices]:
    """The left singular vectors as columns, the singular values in no order, and the right vectors.

    A right vector is zero if its value is.
    """
    if len(matrix) > JACOBI_ORDER:
        solve = numerics.one_at_a_time(numerics.batched_svd)
        left, sizes, right = jax.vmap(solve)(jnp.moveaxis(matrix, -1, 0))
        return jnp.moveaxis(left, 0, -1), sizes.T, right.T

    def refined(_: IntScalar, left: LaneMatrices) -> LaneMatrices:
        """MMᵀ has lost the small values to rounding, but not once M has been turned nearly right."""
        rows = _product(matrix, left)
        return _product(left.swapaxes(0, 1), eigh(_product(rows, rows))[1])

    left = varying(jnp.broadcast_to(identity(matrix), matrix.shape))
    left = jax.lax.fori_loop(0, 2, refined, left)
    right = _product(matrix, left)
    sizes = jnp.sqrt(sum_rows(right**2))
    return left, sizes, right / jnp.where(sizes > 0, sizes, 1)
