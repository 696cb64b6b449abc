"""Objectives written with other JAX packages, on their default settings."""

import diffrax
import equinox as eqx
import interpax
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import numpyro
import optimistix
import pytest
from scipy import interpolate

import gdp_jax as gdp
from helpers import QUICK, compilations


def solve_ode(field, start, times, args, **options):
    return diffrax.diffeqsolve(
        diffrax.ODETerm(field),
        diffrax.Tsit5(),
        0,
        times[-1],
        None,
        start,
        args,
        saveat=diffrax.SaveAt(ts=times),
        stepsize_controller=diffrax.PIDController(rtol=1e-8, atol=1e-8),
        **options,
    ).ys


def test_a_solver_that_fails_in_part_of_the_box_leaves_f_undefined_there():
    """y' = a y² from y = 1 is 1 / (1 - a t), which blows up before t = 1 if a > 1."""
    times = np.linspace(0.25, 1, 4)

    def misfit(a, y):
        path = solve_ode(lambda t, y, a: a * y**2, 1.0, times, a, max_steps=128)
        return jnp.sum((path - y) ** 2)

    with pytest.raises(Exception, match="maximum number of solver steps"):
        misfit(jnp.asarray(1.5), times)
    result = gdp.find(misfit, -1, 2, args=(1 / (1 - 0.5 * times),))
    assert result.x == pytest.approx([0.5], abs=1e-6) and result.kind.tolist() == ["minimum"]
    with compilations() as names:
        result = gdp.find(misfit, -1, 2, args=(1 / (1 - 0.25 * times),))
    assert result.x == pytest.approx([0.25], abs=1e-6) and names == []


def test_optimistix():
    """The root of y² = x exists only for x > 0."""

    def f(x):
        solver = optimistix.Newton(rtol=1e-12, atol=1e-12)
        y = optimistix.root_find(lambda y, x: y**2 - x, solver, 1.0, x, max_steps=40).value
        return jnp.sin(3 * y)

    result = gdp.find(f, -1, 4, options=QUICK)
    assert result.x == pytest.approx([(np.pi / 2) ** 2, (np.pi / 6) ** 2])
    assert result.kind.tolist() == ["minimum", "maximum"]


def test_lineax():
    """The matrix is positive definite only for |x| < 1, where f = 1 / (1 - x²) + x."""

    def f(x):
        tag = lineax.positive_semidefinite_tag
        operator = lineax.MatrixLinearOperator(jnp.array([[1, x], [x, 1]]), tag)
        return lineax.linear_solve(operator, jnp.array([1.0, 0.0])).value[0] + x

    roots = np.roots([1, 0, -2, 2, 1])
    truth = roots[(roots.imag == 0) & (np.abs(roots) < 1)].real
    assert gdp.find(f, -3, 3, options=QUICK).x == pytest.approx(truth)


def test_numpyro():
    def model(y):
        centre = numpyro.sample("centre", numpyro.distributions.Uniform(-9, 9))
        numpyro.sample("y", numpyro.distributions.Cauchy(centre, 1), obs=y)

    def f(p, y):
        return numpyro.infer.util.log_density(model, (y,), {}, p)[0]

    result = gdp.find(f, {"centre": -8}, {"centre": 8}, args=(np.array([-3.0, 3.0]),))
    assert np.sort(result.x["centre"]) == pytest.approx([-(8**0.5), 0, 8**0.5]) and result.complete


def test_equinox_modules_as_args_and_as_bounds():
    line = eqx.nn.Linear(1, 1, key=jax.random.key(0))
    network = eqx.nn.MLP("scalar", "scalar", 3, 1, jnp.tanh, key=jax.random.key(1))
    target = network(jnp.asarray(0.3))
    result = gdp.minimize(lambda x, net: (net(x) - target) ** 2, 0, 1, args=(network,))
    assert result.x[0] == pytest.approx(0.3)

    def misfit(model):
        t = jnp.arange(3.0)[:, None]
        return jnp.sum((jax.vmap(model)(t) - 2 * t + 1) ** 2)

    lower, upper = (jax.tree.map(lambda a, s=side: 0 * a + s, line) for side in (-3, 3))
    best = gdp.find(misfit, lower, upper, options=QUICK).x
    assert (best.weight.item(), best.bias.item()) == pytest.approx((2, -1))


def test_an_interpolant_has_the_extrema_that_scipy_gives_it():
    knots, values = np.arange(30.0), np.random.default_rng(0).normal(size=30)
    result = gdp.find(lambda x: interpax.interp1d(x, knots, values, method="cubic2"), 0, 29)
    truth = interpolate.CubicSpline(knots, values).derivative().roots(extrapolate=False)
    assert np.sort(result.x) == pytest.approx(truth) and result.complete


def test_linear_algebra():
    def f(x):
        matrix = jnp.array([[2 + x, 0.5], [0.5, 2 - x]])
        factor = jnp.linalg.cholesky(matrix)
        return jnp.linalg.eigvalsh(matrix)[1] + jnp.linalg.inv(matrix)[0, 1] ** 2 - factor.prod()

    result = gdp.find(f, -1, 1, options=QUICK)
    assert result.x == pytest.approx([0], abs=1e-12) and result.kind.tolist() == ["minimum"]
