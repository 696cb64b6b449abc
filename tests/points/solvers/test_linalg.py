"""Eigenvectors of many small matrices, against LAPACK."""

import jax
import numpy as np
import pytest
from beartype import beartype
from jaxtyping import jaxtyped

from gdp_jax._src.points.solvers import linalg


@pytest.mark.parametrize("order", [1, 2, 3, 6, 9])
def test_eigenvectors_of_every_lane(order):
    random = np.random.default_rng(order)
    matrices = random.normal(size=(12, order, order))
    matrices = (matrices + matrices.mT) * 10.0 ** random.integers(-200, 200, (12, 1, 1))
    matrices[0], matrices[1], matrices[2] = 0, np.eye(order), 1 - np.eye(order)
    eigh = jax.jit(jaxtyped(linalg.eigh, typechecker=beartype))
    values, vectors = (np.moveaxis(a, -1, 0) for a in eigh(np.moveaxis(matrices, 0, -1)))
    size = np.maximum(np.abs(matrices).max(axis=(1, 2), keepdims=True), 1e-300)
    np.testing.assert_allclose(
        np.sort(values) / size[:, 0], np.linalg.eigvalsh(matrices / size), atol=1e-7
    )
    np.testing.assert_allclose(
        matrices @ vectors / size, vectors * values[:, None] / size, atol=1e-7
    )
    np.testing.assert_allclose(vectors.mT @ vectors - np.eye(order), 0, atol=1e-12)


def test_lanes_that_follow_a_guess_catch_up_and_leave_the_others_exact():
    matrices = np.random.default_rng(0).normal(size=(6, 6, 8))
    matrices, follows = matrices + matrices.swapaxes(0, 1), np.arange(8) > 0
    true, eigh = np.linalg.eigvalsh(matrices.T), jax.jit(linalg.eigh)
    errors, vectors = [], np.eye(6)[..., None] * np.ones(8)
    for _ in range(3):
        values, vectors = eigh(matrices, linalg.Guess(vectors, follows))
        errors.append(np.abs(np.sort(values.T) - true).max(axis=1))
    assert errors[0][0] < 1e-12 < 1e-4 < errors[0][1:].max() and errors[-1].max() < 1e-12
