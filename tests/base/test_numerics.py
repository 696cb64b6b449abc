"""The shared arithmetic, against NumPy and mpmath."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy import stats

from gdp_jax._src.base import matrices, numerics
from gdp_jax._src.base.matrices import count_growing
from gdp_jax._src.base.numerics import batched_svd
from helpers import accelerator


def symmetric(order, seed=0):
    half = np.random.default_rng(seed).normal(size=(order, order))
    return half + half.T


@pytest.mark.parametrize("xp", [np, jnp])
def test_the_first_of_each_group_of_neighbours_stands_for_it(xp):
    x = xp.array([[0, 0], [1, 0], [0.05, 0.5], [0.05, 1.5], [1.2, 0]])
    kept = numerics.first_of_neighbours(x, xp.array([0.1, 0.9]))
    assert kept.tolist() == [True, True, False, True, True]


@pytest.mark.parametrize("size", [1e-200, 1, 1e200])
def test_a_norm_whose_square_is_out_of_range(size):
    vector = size * np.array([3.0, -4, 12])
    truth = mpmath.log(mpmath.norm(vector.tolist()))
    assert numerics.log_norm(vector) == pytest.approx(float(truth), rel=1e-14)


@pytest.mark.parametrize("order", [1, 4, 5])
def test_a_quadratic_form_and_its_determinant(order):
    matrix, vector = symmetric(order) @ symmetric(order), np.arange(1.0, order + 1)
    truth = vector @ np.linalg.solve(matrix, vector), np.linalg.slogdet(matrix)[1]
    assert np.array(matrices.quadratic_form(matrix, vector)) == pytest.approx(truth)
    assert not np.isfinite(matrices.quadratic_form(-matrix, vector)).all()


@pytest.mark.parametrize("matrix", [symmetric(5), np.array([[0, 2.0], [2, 0]])])
def test_an_inverse_without_pivoting_keeps_the_inertia(matrix):
    inverse, pivots = matrices.invert_symmetric(jnp.asarray(matrix))
    assert np.asarray(inverse) == pytest.approx(np.linalg.inv(matrix), abs=1e-10)
    assert (pivots < 0).sum() == (np.linalg.eigvalsh(matrix) < 0).sum()
    assert pivots.prod() == pytest.approx(np.linalg.det(matrix))


def test_equilibration_undoes_units_of_very_different_size():
    units = 10.0 ** np.array([-8, 0, 3, 8])
    matrix = np.outer(units, units) * (symmetric(4) + 5 * np.eye(4))
    scale = matrices.equilibrate(matrix)
    assert np.linalg.cond(matrix) > 1e25
    assert np.linalg.cond(np.outer(scale, scale) * matrix) < 1e6


def test_a_singular_matrix_spoils_no_other_inverse():
    stack = np.stack([symmetric(2), np.ones((2, 2)), np.full((2, 2), np.nan)])
    inverses = matrices.invert_rows(stack)
    assert inverses[0] @ stack[0] == pytest.approx(np.eye(2)) and not inverses[1:].any()


def test_normal_draws_are_finite_at_the_ends_of_the_uniforms():
    uniforms = np.array([0, 1e-6, 0.3, 0.5, 0.99])
    draws = np.asarray(numerics.standard_normal(uniforms))
    assert -9 < draws[0] < -8 and draws[1:] == pytest.approx(stats.norm.ppf(uniforms[1:]))


def test_mirrors_at_the_ends_of_the_unit_interval():
    reflected = numerics.reflected(np.array([-2.25, -0.25, 0, 0.25, 1, 1.25, 2.25]))
    assert reflected.tolist() == [0.25, 0.25, 0, 0.25, 1, 0.75, 0.25]


@pytest.mark.parametrize("order", [1, 2, 7])
def test_growing_eigenvalues_are_counted_in_any_units(order):
    random = np.random.default_rng(order)
    matrices = random.normal(size=(300, order, order)) * 10.0 ** random.uniform(
        -5, 5, (300, order, 1)
    )
    units = 10.0 ** random.uniform(-4, 4, (300, order))
    matrices[:20] = (matrices[:20] - matrices[:20].mT) - (order % 2) * np.eye(order)  # Centres.
    values = np.linalg.eigvals(matrices)
    counts = jax.vmap(count_growing, (0, None))(matrices * units[:, None] / units[..., None], 1e-8)
    np.testing.assert_array_equal(counts, (values.real > 1e-8 * abs(values.imag)).sum(axis=1))


def test_singular_values_without_a_loop_over_the_batch():
    random = np.random.default_rng(0)
    sizes, (left, right) = (
        np.geomspace(1, 1e-6, 40),
        np.linalg.qr(random.normal(size=(2, 40, 40)))[0],
    )
    matrix = left * sizes @ right
    with accelerator().assumed():
        left, found, right = batched_svd(jnp.asarray(matrix))
    np.testing.assert_allclose(np.sort(found)[::-1], sizes, rtol=1e-6)
    np.testing.assert_allclose(left * found @ right, matrix, atol=1e-13)
