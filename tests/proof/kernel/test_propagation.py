"""The pass backwards narrows as far as the closed form allows, and never loses a place."""

import jax.numpy as jnp
import numpy as np
import pytest

from experiments.soundness import false_proofs, oracle
from gdp_jax._src.model.problem import Problem
from gdp_jax._src.model.problem.system import System
from gdp_jax._src.proof.prover import boxes, machines
from gdp_jax._src.proof.prover.statement import on, statement_of
from gdp_jax.intervals import enclose


def narrowed(f, lower, upper, names="propagate"):
    problem = Problem.create(f, lower, upper, sort=System)
    statement, whole = statement_of(problem), np.array([[problem.box.lower, problem.box.upper]])
    machine = statement.machine(on(statement.values, f"intervals conditions {names}"))
    return machine.enclose(whole, **boxes.settings(problem)).corners[0]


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
    np.testing.assert_allclose(narrowed(f, *box).ravel(), left, 1e-9)


def test_a_branch_that_is_not_taken_requires_nothing():
    def f(x):
        return jnp.where(np.array([True, False]), jnp.log(x) - 1, x + 2)

    np.testing.assert_allclose(narrowed(f, [-5, -5], [5, 5]), [[np.e, -2]] * 2)


def test_shaving_keeps_every_root_and_leaves_less_than_propagation():
    system = lambda x: [x[0] * x[1] - 1, x[0] + x[1] - 2.5, x[2] - x[0]], [-9] * 3, [9] * 3
    once, shaved = narrowed(*system), narrowed(*system, "propagate shave")
    for root in [2, 0.5, 2], [0.5, 2, 0.5]:
        assert (shaved[0] <= root).all() and (root <= shaved[1]).all()
    assert np.ptp(shaved, axis=0).prod() < np.ptp(once, axis=0).prod() / 2


@pytest.mark.parametrize("name", oracle.UNARY)
def test_no_contractor_loses_a_place_by_arb(name):
    expression = ("multiply", (name, false_proofs.X), false_proofs.Y)
    checks, failures = false_proofs.check_narrowing(expression, np.random.default_rng(0), 100)
    assert checks > 5 and not failures


def test_that_check_can_fail(monkeypatch):
    true = machines.Machine.enclose

    def halved(*given, **settings):
        found = true(*given, **settings)
        found.corners[:, 1] = boxes.centres(found.corners)
        return found

    monkeypatch.setattr(machines.Machine, "enclose", halved)
    assert false_proofs.check_narrowing(("sin", false_proofs.X), np.random.default_rng(0), 20)[1]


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
