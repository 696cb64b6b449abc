"""Programs as they are written on a tape: matrices, scans and exponentials. JAX is the truth."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import linalg, special, stats

import gdp_jax as gdp
from gdp_jax.intervals import NoRule, enclose

RANDOM = np.random.default_rng(0)
DATA, SERIES = RANDOM.normal(size=(5, 3)), RANDOM.normal(size=12)
WORKS_ON_BITS = "bitcast" in str(jax.make_jaxpr(special.ndtri)(0.3))


def covariance(x):
    return jnp.exp(-(np.subtract.outer(*[np.arange(3.0)] * 2) ** 2) / x[0]) + x[1] * np.eye(3)


def with_a_running_sum(x):
    def step(carry, y):
        level, total, count = carry
        error = y * x[1] - level
        return (level + x[0] / 2 * error, total + jnp.log1p(error**2) / count, count + 1), jnp.sin(
            level
        )

    (level, total, _), path = jax.lax.scan(step, (x[1], x[0], 1), SERIES, reverse=True)
    return level + total + path @ SERIES


def with_swapped_and_nested_state(x):
    def step(carry, y):
        first, second, total = carry
        inner = jax.lax.scan(lambda s, _: (s * x[0] / 2 + first, None), y, length=2)[0]
        return (second, inner / 3, total + x), total[0]

    (first, _, total), path = jax.lax.scan(step, (x[0], 0.5, jnp.zeros(2)), SERIES[:4])
    return first + total @ total + path.sum()


def with_no_recursion(x):
    return jax.lax.scan(lambda total, y: (total + jnp.exp(x[0] * y) * x[1], None), 0.0, SERIES)[0]


FUNCTIONS = {
    "a normal density": lambda x: stats.multivariate_normal.logpdf(DATA, np.zeros(3), covariance(x)).sum(),
    "solve and slogdet": lambda x: DATA[0] @ jnp.linalg.solve(covariance(x), DATA[1]) + jnp.linalg.slogdet(covariance(x))[1],
    "inv and cho_solve": lambda x: jnp.trace(jnp.linalg.inv(covariance(x))) + linalg.cho_solve(linalg.cho_factor(covariance(x)), DATA[0])[1],
    "a running sum": with_a_running_sum,
    "swapped and nested state": with_swapped_and_nested_state,
    "no recursion": with_no_recursion,
    "exponentials": lambda x: jnp.log(jnp.exp(x[0])) * jnp.exp(x[1]) / (3 + jnp.exp(x[1])) + (e := jnp.exp(x[0])) / (jnp.exp(-x[1]) + e),
}  # fmt: skip


@pytest.mark.parametrize("name", FUNCTIONS)
def test_bounds_hold_and_close_in_on_the_value_and_the_gradient(name):
    both, bounds = (
        jax.jit(jax.value_and_grad(FUNCTIONS[name])),
        enclose(FUNCTIONS[name], np.zeros(2), order=1),
    )
    for reach in 0.3, 1e-2, 1e-9:
        centre = RANDOM.uniform(0.7, 1.5, 2)
        found = bounds(centre - reach, centre + reach)
        for x in centre + reach * RANDOM.uniform(-1, 1, (20, 2)):
            for (low, high), true in zip(found[:2], both(x), strict=True):
                assert np.all((low <= true) & (true <= high))
    assert found.smooth and np.ptp(found.gradient, axis=0).max() < 1e-5


def assert_encloses(function, x, wanted):
    weights = RANDOM.normal(size=np.shape(wanted))
    low, high = enclose(lambda a: jnp.sum(weights * function(a)), x, order=0)(x, x).value
    assert [low, high] == pytest.approx([float(np.sum(weights * wanted))] * 2)


@pytest.mark.parametrize("flags", list(np.ndindex(2, 2, 2, 2)))
def test_substitution_is_lapacks(flags):
    params = dict(
        zip(("left_side", "lower", "transpose_a", "unit_diagonal"), map(bool, flags), strict=True)
    )
    matrix, b = RANDOM.normal(size=(2, 2, 3, 3))
    wanted = jax.lax.linalg.triangular_solve(matrix, b, **params)
    assert_encloses(lambda a: jax.lax.linalg.triangular_solve(a, b, **params), matrix, wanted)


def test_elimination_is_numpys_on_batches_and_a_failed_factor_is_nan():
    matrix = RANDOM.normal(size=(2, 4, 4))
    assert_encloses(jnp.linalg.inv, matrix, np.linalg.inv(matrix))
    assert_encloses(jnp.linalg.cholesky, matrix @ matrix.mT, np.linalg.cholesky(matrix @ matrix.mT))
    indefinite = np.diag([1.0, -1.0])
    assert enclose(lambda a: jnp.linalg.cholesky(a)[0, 0], indefinite)(
        indefinite, indefinite
    ).undefined


@pytest.mark.parametrize(
    "f",
    [
        lambda x: jnp.linalg.det(jnp.array([[x, 1], [2, x * x]])),
        lambda x: jnp.linalg.det(x * np.eye(3) + DATA[:3]),
        pytest.param(
            special.ndtri,
            marks=pytest.mark.xfail(
                WORKS_ON_BITS, reason="No formula is left to read", raises=NoRule, strict=True
            ),
        ),
        special.gamma,
        special.factorial,
        jnp.sinc,
        lambda x: special.rel_entr(x, 0.7),
        lambda x: special.kl_div(x, 0.7),
        lambda x: (x * DATA[0]).at[0].multiply(2.0).sum(),
        lambda x: jnp.fmod(x, jnp.inf),
    ],
)
def test_functions_that_jax_writes_in_several_ways_have_close_bounds(f):
    bounds = enclose(f, 0.0, order=1)(0.3, 0.3 + 1e-7)
    for (low, high), truth in zip(bounds[:2], jax.value_and_grad(f)(0.3 + 5e-8), strict=True):
        assert low - 1e-14 <= truth <= high + 1e-14 < low + 1e-3


@pytest.mark.parametrize("x", [-2.5, -1.5, -0.5, 0.5, 4.0])
def test_bounds_on_the_gamma_function_hold_on_both_sides_of_zero(x):
    low, high = enclose(special.gamma, 0.0, order=1)(x - 0.1, x + 0.1).value
    assert low <= math.gamma(x) <= high


def test_an_entropy_is_bounded_up_to_its_edges():
    def f(x):
        y = jnp.append(x, 1 - x.sum())
        return y @ jnp.log(y)

    result = gdp.minimize(f, [0, 0], [1, 1], options=gdp.Options(refinement=False))
    assert result.is_global and result.bound == pytest.approx(-np.log(3))


def test_a_custom_gradient_keeps_its_proof_under_a_constraint():
    f = jax.custom_vjp(lambda x: x[0] + x[1])
    f.defvjp(lambda x: (f(x), x), lambda x, g: (g * jnp.ones_like(x),))
    result = gdp.minimize(
        f, [-2, -2], [2, 2], constraint=lambda x: x @ x - 2, options=gdp.Options(refinement=False)
    )
    assert result.proved and result.x == pytest.approx(-np.ones((1, 2)))


SIDES = np.array([[1.0, 2], [3, 5]])


def leaning(x):
    return jnp.diag(jnp.array([2 + x, 3])) + x / 10


def needs_an_exchange(x):
    return jnp.array([[0, 1.0, 0, 0], [1, x, 0, 0], [0, 0, 2, x], [0, 0, 1, 3]])


@jax.jit
def searchsorted(table, x):
    return (jnp.abs(x - 0.30005) < 1e-5).astype(int) * table.size


@pytest.mark.parametrize(
    "f",
    [
        lambda x: jax.vmap(lambda b: jnp.linalg.solve(leaning(x), b))(SIDES)[1, 0],
        lambda x: jax.vmap(jnp.linalg.inv, 2, 1)(jnp.stack([leaning(x), SIDES + x], 2))[1, 0, 1],
        lambda x: jax.vmap(jnp.linalg.slogdet, 2)(jnp.stack([leaning(x), SIDES + x], 2))[1][0],
        jax.grad(lambda x: jnp.linalg.solve(leaning(x), SIDES[0] * x)[0]),
        jax.jacfwd(lambda x: jnp.linalg.solve(leaning(x), SIDES[0] * x)[0]),
        jax.grad(lambda x: jnp.linalg.slogdet(needs_an_exchange(x) + 4 * jnp.eye(4))[1]),
    ],
)
def test_transformed_linear_algebra_has_the_bounds_of_what_it_computes(f):
    bounds = enclose(f, 0.0, order=1)(0.3, 0.3001)
    for (low, high), truth in zip(bounds[:2], jax.jit(jax.value_and_grad(f))(0.30005), strict=True):
        assert low <= truth <= high < low + 1e-3


@pytest.mark.parametrize(
    "f",
    [
        lambda x: jnp.linalg.solve(needs_an_exchange(x), jnp.ones(4))[0],
        lambda x: jnp.linalg.slogdet(needs_an_exchange(x))[1],
        lambda x: jnp.linalg.slogdet(needs_an_exchange(x))[0] + x,
        lambda x: searchsorted(jnp.ones(3), x) + x,
    ],
)
def test_a_zero_pivot_or_a_namesake_gives_no_false_bound(f):
    bounds = enclose(f, 0.0, order=0)(0.3, 0.3001)
    assert bounds.value.low <= jax.jit(f)(0.30005) <= bounds.value.high and not bounds.undefined


def test_a_share_of_exponentials_stays_a_share_and_a_large_matrix_has_no_rule():
    share = enclose(lambda t: jnp.exp(t) / (1 + jnp.exp(t)), 0.0, order=0)(-5.0, 5.0).value
    assert [share.low, share.high] == pytest.approx(jax.nn.sigmoid(np.array([-5.0, 5.0])).tolist())
    with pytest.raises(NoRule, match="cholesky"):
        enclose(lambda t: jnp.linalg.cholesky(t * np.eye(9) + 1).sum(), 0.0)


def test_the_fit_of_a_covariance_is_proved():
    def loss(p):
        matrix = p[0] * jnp.array([[1, p[1]], [p[1], 1]])
        return -stats.multivariate_normal.logpdf(DATA[:, :2], np.zeros(2), matrix).sum()

    result = gdp.minimize(loss, [0.1, -0.95], [5, 0.95], options=gdp.Options(refinement=False))
    variance = np.mean(DATA[:, :2] ** 2)
    np.testing.assert_allclose(result.x, [[variance, np.mean(DATA[:, 0] * DATA[:, 1]) / variance]])
    assert result.proved
