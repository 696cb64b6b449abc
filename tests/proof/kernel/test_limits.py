"""Quotients that are 0/0 somewhere have true and finite bounds there."""

import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

from gdp_jax.intervals import enclose

QUOTIENTS = {
    "two rates": lambda a, b, m: 3 * a / (2 * (a - b)) * (m.exp(-1.7 * b) - m.exp(-1.7 * a)),
    "two logarithms of rates": lambda a, b, m: (
        (m.exp(-m.exp(a)) - m.exp(-m.exp(b))) / (m.exp(b) - m.exp(a))
    ),
    "a gate": lambda a, b, m: 0.1 * (a - 1) / (1 - m.exp(-(a - 1) / 10)) + b,
    "sinc": lambda a, b, m: m.sin(3 * (a - b)) / (a - b),
    "Box and Cox's": lambda a, b, m: m.expm1((a - 1) * m.log(b + 2)) / (a - 1),
    "the logarithmic mean": lambda a, b, m: (a - b) / (m.log(a) - m.log(b)),
    "tanh and log1p": lambda a, b, m: m.tanh(a - b) / m.log1p((b - a) / 5),
}


@pytest.mark.parametrize("name", QUOTIENTS)
def test_bounds_across_the_pole(name):
    f, random = QUOTIENTS[name], np.random.default_rng(0)
    bounds = enclose(lambda x: f(x[0], x[1], jnp), np.ones(2), order=0)
    for reach in 10.0 ** random.uniform(-6, -0.3, 12):
        lower, upper = 1 - reach * random.random(2), 1 + reach * random.random(2)
        low, high = bounds(lower, upper).value
        with mpmath.workdps(40):
            values = [f(*map(mpmath.mpf, x), mpmath) for x in random.uniform(lower, upper, (20, 2))]
        assert low <= min(values) and max(values) <= high and high - low < 40 * reach


def test_a_true_pole_stays_one():
    low, high = enclose(lambda x: jnp.sin(x - 1) / (x - 1) / (x - 1), 1.0, order=0)(0.5, 1.5).value
    assert low == -np.inf and high == np.inf
