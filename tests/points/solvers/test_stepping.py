"""The solvers' loop on the host: against the loop on the device, and against known minima."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import gdp_jax as gdp
from experiments.problems.scalar import camel, himmelblau, muller_brown
from gdp_jax._src.base.hardware import Hardware
from gdp_jax._src.base.numerics import own_settings
from gdp_jax._src.model.problem import Problem, objective
from gdp_jax._src.points.solvers import runs, stepping
from gdp_jax._src.points.solvers.runs import Starts
from helpers import REFINED, compilations

BOX = ([-5, -5], [5, 5])


@pytest.fixture(autouse=True)
def settings():
    with own_settings():
        yield


def mixed_starts(count):
    return Starts.at(np.random.default_rng(0).uniform(-5, 5, (count, 2)), np.arange(count) % 3 - 1)


@pytest.mark.parametrize("width", [1, 8])
@pytest.mark.usefixtures("optimised")
def test_a_fused_loop_gives_the_ends_of_the_hosts(monkeypatch, width):
    """There are more starts than rows, and the wide pool must narrow."""
    # f may have been compiled without optimisations, which would round differently.
    monkeypatch.setattr(objective, "_cache", type(objective._cache)())
    starts, problem = mixed_starts(1500), Problem.create(himmelblau, *BOX)
    on_host = runs.run_all(problem, starts)
    monkeypatch.setattr(stepping, "_FUSING", -1)
    with dataclasses.replace(Hardware.current(), width=width).assumed():
        other = Problem.create(himmelblau, *BOX)
        fused = runs.run_all(other, starts)
    np.testing.assert_allclose(fused.x, on_host.x, atol=1e-9)
    assert fused.promising.tolist() == on_host.promising.tolist() and not fused.unfinished.any()
    assert other.meter.local == pytest.approx(problem.meter.local, rel=0.01)


@pytest.mark.parametrize("allowance", [0, 99, 100, 777])
def test_a_loop_keeps_to_its_allowance(allowance):
    problem, starts = Problem.create(himmelblau, *BOX), mixed_starts(100)
    ends = runs.run_all(problem, starts, allowance=allowance)
    assert allowance - 100 < problem.meter.local[2] <= allowance and ends.unfinished.any()
    is_seen = np.isfinite(ends.value)
    assert is_seen.all() == (allowance >= 100) and (ends.x == starts.x)[~is_seen].all()


def test_a_run_ends_after_its_last_step():
    problem = Problem.create(himmelblau, *BOX)
    assert runs.run_all(problem, mixed_starts(7), iterations=2).unfinished.all()
    assert problem.meter.local.tolist() == [14] * 3


def test_no_starts_give_no_ends():
    assert runs.run_all(Problem.create(himmelblau, *BOX), mixed_starts(0)).x.shape == (0, 2)


@pytest.mark.parametrize("is_fused", [False, True])
def test_lbfgs_reaches_scipys_minimum_on_the_faces(monkeypatch, is_fused):
    monkeypatch.setattr(runs, "repays_fusing", lambda *_: is_fused)
    random = np.random.default_rng(0)
    a, b = random.normal(size=(60, 30)), random.normal(size=60)
    problem = Problem.create(lambda x: jnp.sum((a @ x - b) ** 2), [-0.2] * 30, [0.2] * 30)
    starts, values = runs.descend_all(
        problem, Starts.at(random.uniform(-0.2, 0.2, (5, 30)), 0), np.inf
    )
    truth = optimize.lsq_linear(a, b, (-0.2, 0.2), method="bvls")
    np.testing.assert_allclose(starts.x - truth.x, 0, atol=1e-3)
    assert values == pytest.approx(2 * truth.cost, rel=1e-6) and problem.meter.local[2] == 0


def test_only_a_long_search_on_a_cheap_function_is_fused():
    cheap = Problem.create(himmelblau, *BOX)
    costly = Problem.create(lambda x: jnp.sum(jnp.sin(x[0] * np.arange(1e4) + x[1])), *BOX)
    assert not stepping.repays_fusing(cheap, 2, 40)
    for problem in cheap, costly:
        problem.meter.charge(10**8, 2)
    assert stepping.repays_fusing(cheap, 2, 40) and not stepping.repays_fusing(costly, 2, 40)


def test_a_new_function_compiles_only_its_own_derivatives():
    gdp.find(muller_brown, [-1.5, -0.2], [1.2, 2], options=REFINED)
    with compilations() as names:
        result = gdp.find(
            lambda x: camel(x) + 0 * x[0] ** 7, [-1.9, -1.1], [1.9, 1.1], options=REFINED
        )
    assert len(names) == 1 and len(result) == 15 and result.proved and result.chains.size


def test_a_descent_outgrows_a_small_trust_radius():
    """At its first radius the way across the box would take 90 steps."""
    curvatures = np.linspace(1, 3, 30)
    problem = Problem.create(lambda x: curvatures @ (x - 0.9) ** 2, [0] * 30, [1] * 30)
    ends = runs.descend_all(problem, Starts.at(np.zeros((1, 30)), 0, 1, 0.01), np.inf)[0]
    assert np.abs(ends.x - 0.9).max() < 1e-5 and problem.meter.local[1] < 90


def test_a_step_is_optimised_only_where_that_repays():
    cheap = Problem.create(himmelblau, *BOX)
    costly = Problem.create(lambda x: jnp.sum(jnp.sin(x[0] * np.arange(1e4) + x[1])), *BOX)
    cases = (cheap, 40, False), (costly, 40, False), (cheap, 48, True), (cheap, 140, True)
    efforts = [stepping._effort(problem, 2, *rest) for problem, *rest in cases]
    assert efforts == ["step", "least", "least", "step"]


def test_either_effort_gives_the_same_ends(monkeypatch):
    starts, problem = mixed_starts(200), Problem.create(himmelblau, *BOX)
    optimised = runs.run_all(problem, starts)
    monkeypatch.setattr(stepping, "_effort", lambda *_: "least")
    np.testing.assert_allclose(runs.run_all(problem, starts).x, optimised.x, atol=1e-9)
