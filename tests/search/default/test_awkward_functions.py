"""Objectives that are badly scaled, flat, undefined in places, or oddly written."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gdp_jax as gdp
from experiments.problems.scalar import SMALL, himmelblau, problem
from helpers import QUICK


@jax.custom_vjp
def sine(x):
    return jnp.sin(x)


sine.defvjp(lambda x: (sine(x), x), lambda x, cotangent: (cotangent * jnp.cos(x),))


def looped_cubic(x):
    return (
        jax.lax.while_loop(lambda c: c[0] < 3, lambda c: (c[0] + 1, c[1] * x[0]), (0, 1.0))[1]
        - 3 * x[0]
    )


def tilted(x):
    return (x[0] + x[1] - 0.3) ** 4 + (x[0] - x[1]) ** 2


SQUARE = ([-1, -1], [1, 1])
CASES = {
    "generous box": problem(
        lambda x: x[0] ** 4 - 2 * x[0] ** 2, [-1e7], [1e7], [-1, 0, 1], [0, 1, 0]
    ),
    "close": problem(lambda x: x[0] ** 3 / 3 - 1e-6 * x[0], [-1], [1], [-1e-3, 1e-3], [1, 0]),
    "three close": problem(
        lambda x: (x[0] - 0.3) ** 4 - 2e-8 * (x[0] - 0.3) ** 2,
        [-1],
        [1],
        [0.2999, 0.3, 0.3001],
        [0, 1, 0],
    ),
    "degenerate": problem(lambda x: x[0] ** 4 + x[1] ** 2, *SQUARE, [0, 0], [-1]),
    "tilted degenerate": problem(tilted, *SQUARE, [0.15, 0.15], [-1]),
    "boundary": problem(lambda x: jnp.cos(x[0]), [0], [2 * np.pi], np.pi * np.arange(3), [1, 0, 1]),
    "partly undefined": problem(lambda x: x[0] ** 2 / 2 - jnp.log(x[0]), [-2], [2], [1], [0]),
    "poles": problem(
        lambda x: jnp.tan(x[0]) - 2 * x[0], [-2], [3], np.pi / 4 * np.array([-1, 1, 3]), [1, 0, 1]
    ),
    "tails": problem(lambda x: -jnp.exp(-(x[0] ** 2)), [-30], [30], [0], [0]),
    "one tail": problem(
        lambda x: x[1] ** 2 - jnp.exp(-((x[0] - 7) ** 2)), [-40, -1], [40, 2], [7, 0], [0]
    ),
    "two wells in a desert": problem(
        lambda x: -jnp.exp(-jnp.sum((x - 3) ** 2)) - jnp.exp(-jnp.sum((x + 1) ** 2)),
        [-40, -40],
        [50, 50],
        [3, 3, -1, -1, 1, 1],
        [0, 0, 1],
    ),
    "saturation": problem(lambda x: jnp.tanh(x[0] - 1) ** 2, [-50], [50], [1], [0]),
    "NaN derivative": problem(lambda x: jnp.linalg.norm(x) ** 2, *SQUARE, [0, 0], [0]),
    "custom_vjp": problem(lambda x: sine(x[0]), [-2], [2], [-np.pi / 2, np.pi / 2], [0, 1]),
    "while_loop": problem(looped_cubic, [-2], [2], [-1, 1], [1, 0]),
}


@pytest.mark.parametrize("name", CASES)
def test_exactly_the_true_points(name):
    case = CASES[name]
    result = gdp.find(case.f, case.lower, case.upper)
    assert case.faults(result) == {}, result
    assert result.isolated.all()


# Each has one stationary point, at the origin: the function, the box's half-width, and the index.
LOST_IN_ROUNDING = {
    "cancelling curvature": (lambda u, v: jnp.cos(3 * u) * jnp.exp(-(v**2)) + v**2, 0.7, -1),
    "in a small box": (lambda u, v: jnp.exp(-(u**2)) + u**2 + v**2, 0.05, -1),
    "both ways": (lambda u, v: jnp.sqrt(1 + u**2 + v**2) - (u**2 + v**2) / 2, 1, -1),
    "inflection": (lambda u, v: jnp.sin(u) - u + v**2, 2, -1),
    "Peano": (lambda u, v: (v - u**2) * (v - 2 * u**2), 1, -1),
    "weak but real": (lambda u, v: 1e-8 * u**2 + v**2, 1, 0),
    "tail": (lambda u, v: v**2 - jnp.exp(-(u**2)), 30, 0),
    "saturation": (lambda u, v: jnp.tanh(u) ** 2 + v**2, 30, 0),
}


def turned(x, which, rotation, centre):
    return jax.lax.switch(
        which, [f for f, *_ in LOST_IN_ROUNDING.values()], *rotation @ (x - centre)
    )


@pytest.mark.parametrize("angle", [0, 0.6])
@pytest.mark.parametrize("name", LOST_IN_ROUNDING)
def test_rounding_makes_no_points(name, angle):
    _, side, index = LOST_IN_ROUNDING[name]
    rotation = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    case = problem(turned, [-side] * 2, [side] * 2, side * np.array([0.11, -0.07]), [index])
    args = (list(LOST_IN_ROUNDING).index(name), rotation, case.points[0])
    result = gdp.find(turned, case.lower, case.upper, args=args)
    assert case.faults(result, 1e-8) == {} and result.isolated.all(), result


def test_transformations_carry_the_points_over():
    def moved(x, gain, offset, stretch, shift, order):
        return gain * himmelblau(((x - shift) / stretch)[order]) + offset

    truth, random = SMALL["Himmelblau"](), np.random.default_rng(0)
    one, zero, same = np.ones(2), np.zeros(2), np.arange(2)
    changes = [
        (gain, offset, one, zero, same)
        for gain, offset in [(1e-12, 0.0), (1e12, 0.0), (1.0, 1e9), (-1.0, 0.0)]
    ]
    changes += [(1.0, 0.0, np.array([1e-6, 1e6]), zero, same), (1.0, 0.0, one, 1e6 * one, same)]
    for _ in range(4):
        stretch = 10 ** random.uniform(-5, 5, 2)
        changes.append(
            (
                10 ** random.uniform(-9, 9),
                random.normal(),
                stretch,
                stretch * random.normal(0, 100, 2),
                random.permutation(2),
            )
        )
    for gain, offset, stretch, shift, order in changes:
        indices = truth.indices if gain > 0 else 2 - truth.indices
        case = problem(
            moved,
            shift - 5 * stretch,
            shift + 5 * stretch,
            shift + stretch * truth.points[:, order],
            indices,
        )
        result = gdp.find(moved, case.lower, case.upper, args=(gain, offset, stretch, shift, order))
        assert case.faults(result) == {}, result
        np.testing.assert_array_equal((result.eigenvalues < 0).sum(axis=1), result.index)


def test_polynomials_agree_with_companion_matrix_roots():
    def polynomial(x, coefficients):
        return jnp.polyval(coefficients, x)

    for coefficients in np.random.default_rng(1).normal(size=(12, 9)):
        roots = np.roots(np.polyder(coefficients))
        roots = np.sort(roots[(roots.imag == 0) & (np.abs(roots) < 2)].real)
        result = gdp.find(polynomial, -2, 2, args=(coefficients,))
        np.testing.assert_allclose(np.sort(result.x), roots, atol=1e-9)
        np.testing.assert_array_equal(
            result.index, np.polyval(np.polyder(coefficients, 2), result.x) < 0
        )


def test_a_ring_has_representatives_and_its_centre():
    result = gdp.find(lambda x: (x @ x - 1) ** 2, [-2, -2], [2, 2])
    np.testing.assert_allclose(result.select("maximum").x, [[0, 0]], atol=1e-12)
    ring = result.select("degenerate")
    assert 1 <= len(ring) == len(result) - 1 <= 3, result
    np.testing.assert_allclose(np.linalg.norm(ring.x, axis=1), 1)
    assert "not isolated" in result.message and not result.complete


@pytest.mark.parametrize(
    "f",
    [lambda x: 3.0, lambda x: (x[0] - 0.5) ** 2, lambda x: jnp.maximum(x @ x - 0.25, 0) ** 2],
    ids=["constant", "unused", "plateau"],
)
def test_flat_directions(f):
    result = gdp.find(f, *SQUARE)
    assert 1 <= len(result) <= 3 and set(result.kind) == {"degenerate"}, result
    assert "not isolated" in result.message and (result.grad_norm < 1e-12).all()


def test_an_edge_on_which_the_gradient_is_exactly_zero_is_a_continuum():
    result = gdp.minimize(lambda x: x[0] * (1 + x[1]), [0, 0], [1, 1], options=QUICK)
    assert 1 <= len(result) <= 3 and not (result.x[:, 0].any() or result.isolated.any()), result
    assert "underflows" not in result.message


def test_continua_at_one_level_each_have_a_representative():
    result = gdp.find(lambda x: jnp.cos(x[0]), [-1, 0], [10, 1], options=QUICK)
    assert set(np.round(result.x[:, 0] / np.pi, 9)) == {0, 1, 2, 3} and not result.isolated.any()


def test_no_stationary_point():
    def plane(x):
        return x[0] + 2 * x[1]

    result = gdp.find(plane, *SQUARE)
    assert result.x.shape == result.eigenvalues.shape == (0, 2) and result.complete
    assert "0 points" in str(result)
    for search, corner in (gdp.minimize, -1), (gdp.maximize, 1):
        best = search(plane, *SQUARE)
        assert (
            best.x.tolist() == [[corner] * 2]
            and best.on_boundary.all()
            and best.fun[0] == 3 * corner
        )


def test_minimize_keeps_degenerate_points_only_if_locally_best():
    def f(x, odd):
        return jnp.where(odd, x[0] ** 3, x[0] ** 4) + x[1] ** 2

    result = gdp.minimize(f, *SQUARE, args=(False,))
    np.testing.assert_allclose(result.x, [[0, 0]], atol=1e-6)
    assert result.kind.tolist() == ["degenerate"]
    np.testing.assert_allclose(gdp.minimize(f, *SQUARE, args=(True,)).x, [[-1, 0]], atol=1e-9)


def test_a_kink_is_reported_and_not_listed():
    result = gdp.minimize(jnp.abs, -1, 2)
    assert len(result) == 0 and result.unconfirmed and not result.complete
    assert "not smooth" in result.message


def test_float32_data_get_a_notice():
    data = np.float32([0.1, 0.7])
    result = gdp.find(lambda x: jnp.sum((x - data) ** 2), -1, 1)
    np.testing.assert_allclose(result.x, [0.4], rtol=1e-6)
    assert "float32" in result.message


def test_a_fixed_parameter():
    result = gdp.find(lambda x: (x[0] ** 2 - 1) ** 2 + x[0] * x[1], [-2, 0], [2, 0])
    np.testing.assert_allclose(sorted(result.x.tolist()), [[-1, 0], [0, 0], [1, 0]], atol=1e-12)
    np.testing.assert_allclose(result.fun, [0, 0, 1], atol=1e-12)
    assert result.kind.tolist() == ["minimum", "minimum", "maximum"]


def test_pytrees_with_integer_bounds():
    result = gdp.find(
        lambda p: (p["a"] - 0.5) ** 2 - jnp.sum(p["b"] ** 2),
        {"a": -1, "b": [-1, -1]},
        {"a": 1, "b": [1, 1]},
    )
    assert result.kind.tolist() == ["saddle"] and result.index.tolist() == [2]
    np.testing.assert_allclose(result.x["a"], [0.5])
    np.testing.assert_allclose(result.x["b"], [[0, 0]], atol=1e-12)


@pytest.mark.parametrize("name", [*SMALL, "steep"])
def test_float32(name):
    steep = problem(lambda x: 1e4 * jnp.cos(x[0]), [1], [7], [np.pi, 2 * np.pi], [0, 1])
    case = SMALL[name]() if name in SMALL else steep
    with jax.enable_x64(False):
        result = gdp.find(case.f, case.lower, case.upper, options=gdp.Options(dtype="float32"))
    assert result.x.dtype == np.float32
    assert case.faults(result, 1e-5, 1e-3) == {} and result.complete, result
