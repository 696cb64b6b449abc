"""The pass backwards narrows as far as the closed form allows, and never loses a place."""

import jax.numpy as jnp
import numpy as np
import pytest

from experiments.soundness import false_proofs, narrowing
from gdp_jax._src.model.problem import Problem
from gdp_jax._src.model.problem.system import System
from gdp_jax._src.proof.provers import shaving
from gdp_jax._src.proof.provers.bounding import BoxBounds
from gdp_jax._src.proof.provers.contraction import narrow
from gdp_jax.intervals import enclose


def narrower(f, lower, upper):
    problem = Problem.create(f, lower, upper, sort=System)
    kernel = BoxBounds(problem, narrow, False)
    return problem.box, lambda boxes: kernel(boxes, 1, False)


@pytest.mark.parametrize(
    ("f", "box", "left"),
    [
        (lambda x: jnp.exp(2 * x) - 3, (-50, 50), [np.log(3) / 2] * 2),
        (lambda x: x**2 - 4, (-1, 9), [2, 2]),
        (lambda x: x**4 - 16, (-9, 9), [-2, 2]),
        (lambda x: x**3 + 8, (-1e8, 1e8), [-2, -2]),
        (lambda x: 1 / jnp.sqrt(x) - 4, (0, 9), [1 / 16] * 2),
        (lambda x: jnp.sin(x) - 0.5, (1, 9), [5 * np.pi / 6, 17 * np.pi / 6]),
        (lambda x: jnp.tanh(jnp.abs(x)) - 0.5, (-9, 0.1), [-np.arctanh(0.5)] * 2),
    ],
)
def test_one_unknown_is_solved_for(f, box, left):
    np.testing.assert_allclose(narrower(f, *box)[1](np.reshape(box, (1, 2, 1))).ravel(), left, 1e-9)


def test_a_branch_that_is_not_taken_requires_nothing():
    def f(x):
        return jnp.where(np.array([True, False]), jnp.log(x) - 1, x + 2)

    left = narrower(f, [-5, -5], [5, 5])[1](np.array([[[-5.0, -5], [5, 5]]]))
    np.testing.assert_allclose(left[0], [[np.e, -2]] * 2)


def test_shaving_keeps_every_root_and_leaves_less_than_one_pass():
    box, narrowed = narrower(
        lambda x: [x[0] * x[1] - 1, x[0] + x[1] - 2.5, x[2] - x[0]], [-9] * 3, [9] * 3
    )
    whole = narrowed(np.array([[box.lower, box.upper]]))
    parts = shaving.shave(box, whole, narrowed).corners
    for root in [2, 0.5, 2], [0.5, 2, 0.5]:
        assert ((parts[:, 0] <= root) & (root <= parts[:, 1])).all(axis=1).any()
    assert np.ptp(parts, axis=1).prod(axis=1).sum() < np.ptp(whole, axis=1).prod() / 2


@pytest.mark.parametrize("name", ["sin", "cos", "exp", "log", "sqrt", "tanh", "sinh"])
def test_no_place_is_lost_by_arb(name):
    expression = ("multiply", (name, false_proofs.X), false_proofs.Y)
    checks, failures = false_proofs.check_narrowing(
        expression, np.random.default_rng(0), 150, (False,)
    )
    assert checks > 50 and not failures


def test_that_check_can_fail():
    assert narrowing.is_lost(np.zeros((1, 2)), np.array([[[1e-300, -1], [1, 1]]]))


@pytest.mark.parametrize(
    "g",
    [
        lambda z: abs(z**3 - 1) ** 2,
        lambda z: (jnp.sin(z) / (z - 3j) + jnp.log(z + 4) * jnp.cos(z)).imag,
        lambda z: (
            jnp.vdot(
                z * np.array([1, 2j]), jnp.exp(jnp.zeros(2, complex).at[np.array([1])].add(z))
            ).real
        ),
    ],
)
def test_complex_arithmetic_holds_numpys_values(g):
    random, bounds = (
        np.random.default_rng(0),
        enclose(lambda x: g(x[0] + 1j * x[1]), np.zeros(2), order=1),
    )
    for x in random.uniform(-2, 2, (8, 2)):
        found, truth = bounds(x - 1e-6, x + 1e-6), g(complex(*x))
        slope = (g(complex(*x) + 1e-7) - g(complex(*x) - 1e-7)) / 2e-7
        assert found.value.low <= truth <= found.value.high < found.value.low + 0.01
        assert found.gradient.low[0] - 1e-6 <= slope <= found.gradient.high[0] + 1e-6
