"""Answers that are far smaller than their box, or far from its origin."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import gdp_jax as gdp
from experiments.problems.scalar import himmelblau
from fourth_program import two_hills

BRIEF, UNPROVED = gdp.Options(refinement=False), gdp.Options(refinement=False, proof=False)
SINGLE = gdp.Options(dtype="float32", refinement=False)
SQUARE = [-2, -2], [2, 2]


@pytest.mark.parametrize("options", [BRIEF, UNPROVED])
@pytest.mark.parametrize(("root", "lower"), [(1e-14, 0), (1e-30, 0), (1e-30, -1)])
def test_a_tiny_root_is_simple_and_listed_once(root, lower, options):
    result = gdp.roots(lambda s, a: s**2 - a, lower, 1, args=(root**2,), options=options)
    assert_allclose(result.x, [-root, root][1 + lower :], rtol=1e-12)
    assert result.complete and "degenerate" not in result.kind


@pytest.mark.parametrize("decades", [29, 100])
def test_a_trace_concentration_is_found(decades):
    def balance(s, k):
        return 2 * jnp.log(s) - jnp.log1p(-s) + k

    result = gdp.roots(balance, 0, 1, args=(2 * decades * np.log(10),))
    assert result.proved and result.x * 10.0**decades == pytest.approx([1])


def test_tiny_points_beside_an_ordinary_one_are_all_proved():
    result = gdp.roots(lambda s: s * (s - 1e-20) * (s - 3e-20) * (s - 0.5), 0, 1)
    assert_allclose(result.x, [0, 1e-20, 3e-20, 0.5], atol=1e-30)
    assert result.proved


def test_a_near_miss_that_bounds_refute_is_no_root():
    result = gdp.roots(lambda s, a: s**2 - a, -1, 1, args=(-1e-60,))
    assert result.proved and not len(result)


@pytest.mark.parametrize("gap", [3e-6, 1e-8])
def test_a_small_box_hides_no_point_between_degenerate_ones(gap):
    result = gdp.find(
        lambda x, b: (x - 0.5) ** 3 * (x - b) ** 3, 0, 5, args=(0.5 + gap,), options=BRIEF
    )
    assert (np.sort(result.x) - 0.5) / gap == pytest.approx([0, 0.5, 1], abs=1e-2)


def test_a_very_wide_box_makes_no_root():
    def bratu(u):
        return jnp.diff(jnp.pad(u, 1), 2) + jnp.exp(u) / 961

    result = gdp.roots(bratu, [-1e8] * 30, [20] * 30, options=BRIEF)
    assert result.kind.tolist() == ["stable", "saddle"] and result.fun.max() < 1e-13


@pytest.mark.parametrize(("upper", "options"), [(2e8, BRIEF), (2000, SINGLE)])
def test_a_peak_near_a_boundary_keeps_its_value(upper, options):
    result = gdp.maximize(two_hills, 0, upper, inequality=lambda x: 1 - x, options=options)
    assert result.x == pytest.approx([1.5, 6], abs=1e-4) and result.is_global
    assert result.fun == pytest.approx([1, 0.9], abs=1e-4)


def test_a_shallow_vertex_is_listed_once():
    def wedge(x):
        return np.array([1e-4, -1e-4]) * (x[0] - 0.3) - x[1]

    result = gdp.minimize(lambda x: x[1], *SQUARE, inequality=wedge)
    assert_allclose(result.x, [[0.3, 0]], atol=1e-10)


def test_constraints_in_float32_make_no_false_point():
    none = gdp.find(lambda x: (x - 0.5) ** 2, -1e3, 1e3, inequality=lambda x: 1 - x, options=SINGLE)
    assert none.proved and not len(none)
    one = gdp.minimize(
        lambda x: x[0] + x[1] ** 2, *SQUARE, inequality=lambda x: 1e30 * (x @ x - 1), options=SINGLE
    )
    assert_allclose(one.x, [[-1, 0]], atol=1e-5)


def test_a_surface_in_a_box_of_mixed_widths_is_not_singular():
    def balances(x):
        return jnp.stack([x[0] * x[1] - x[2], x[0] + x[1] - 2, 2 * x[0] + 2 * x[1] - 4])

    lower, upper = [0, -1e8, -1e8, -1e8], [3, 1e8, 1e8, 1e8]
    result = gdp.maximize(lambda x: x[2] - (x[3] - 5) ** 2, lower, upper, constraint=balances)
    assert_allclose(result.x, [[1, 1, 1, 5]], rtol=1e-9)


def test_leading_terms_suggest_no_symmetry():
    result = gdp.find(himmelblau, [-1e8] * 2, [1e8] * 2, options=BRIEF)
    assert len(result) == 9 and "symmetr" not in result.message


def test_a_constraint_through_the_origin_has_no_tiny_scale():
    result = gdp.minimize(
        lambda x: x[0] ** 2 + (x[1] - 1) ** 2,
        [-1, -1],
        [1, 1],
        constraint=lambda x: x[1] - x[0] ** 2,
    )
    assert result.proved and result.is_global
    assert_allclose(np.abs(result.x), [[0.5**0.5, 0.5]] * 2)
