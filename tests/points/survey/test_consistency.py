"""A gradient is held to f's own values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gdp_jax as gdp
from gdp_jax._src.model.problem import Problem
from gdp_jax._src.points.survey import consistency

BRIEF = gdp.Options(refinement=False)


def wells(x):
    return (x**2 - 1) ** 2 + x / 4


def with_slope(f, slope):
    wrong = jax.custom_jvp(f)
    wrong.defjvps(lambda dx, _, x: slope(x) * dx)
    return wrong


WRONG = {
    "a missing factor": with_slope(wells, lambda x: 2 * x * (x**2 - 1) + 0.25),
    "a small term, seen only at the points": with_slope(lambda x: x**2 + x / 100, lambda x: 2 * x),
    "a held value": lambda x: x**2 + jax.lax.stop_gradient(x),
    "a NumPy jac": gdp.from_numpy(wells, lambda x: 4 * x**3 + 4 * x),
}


@pytest.mark.parametrize("name", WRONG)
def test_a_wrong_gradient_is_named(name):
    result = gdp.minimize(WRONG[name], -2, 2, options=BRIEF)
    assert "gradient disagrees with f's own values" in result.message
    assert not (result.complete or result.proved or result.unique.any()) and result.bound == -np.inf


HARD_BUT_RIGHT = {
    "ripples": lambda x: x[0] + 1e-6 * jnp.sin(3e6 * x[0]) + 1e-5 * jnp.cos(1e5 * x[1]),
    "kinks and jumps": lambda x: jnp.sum(abs(jnp.sin(3e3 * x))) + jnp.floor(300 * x[1]),
    "cancellation": lambda x: (1e11 + jnp.sin(x[0] * x[1])) - 1e11,
    "an offset": lambda x: 1e14 + x @ x,
    "a lost tail": lambda x: jnp.log(1 + jnp.exp(100 * (x[0] + x[1] - 3))),
    "float32": lambda x: jnp.sum(jnp.cos(5 * x.astype(np.float32))),
}


@pytest.mark.parametrize("name", HARD_BUT_RIGHT)
def test_a_right_gradient_is_not_blamed(name):
    problem = Problem.create(HARD_BUT_RIGHT[name], [-2, -2], [2, 2])
    x = np.random.default_rng(0).uniform(-2, 2, (100, 12, 2))
    usual = problem.evaluate(x.reshape(-1, 2))[1]
    assert not any(any(consistency.check(problem, places, usual)) for places in x)


def test_a_hessian_that_is_nan_where_the_gradient_is_not_is_named():
    """Hertz's contact energy: its minimum, at -1, is where JAX's Hessian is 0 times infinity."""
    result = gdp.find(lambda x: jnp.maximum(x, 0) ** 1.5 + (x + 1) ** 2, -2, 2, options=BRIEF)
    is_found = len(result) == 1 and result.x == pytest.approx([-1])
    assert is_found or (not result.complete and "Hessian is NaN" in result.message)
