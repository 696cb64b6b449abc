"""The safe bound of a linear program, and the bounds on multipliers."""

import numpy as np
from scipy import optimize

from gdp_jax._src.proof.kernel.records import CLEARED, GOES_ON
from gdp_jax._src.proof.prover import boxes
from gdp_jax._src.proof.prover.statement import on, statement_of
from gdp_jax._src.search.driver.options import Options
from gdp_jax._src.search.driver.task import Call, set_up


def programme(f, lower, upper, args, inequality):
    call = Call(f, lower, upper, args, inequality=inequality)
    problem = set_up("minimize", call, None, Options()).problem
    return statement_of(problem), boxes.settings(problem) | {"is_optimum": True}


def test_the_bound_is_the_optimum_that_highs_finds():
    random, infeasible = np.random.default_rng(0), 0
    for _ in range(60):
        cost, limits = random.normal(size=6), random.normal(0.3, 0.9, 5)
        rows = random.normal(size=(5, 6)) * (random.random((5, 6)) < 0.7) + np.eye(5, 6)
        ends = np.sort(random.uniform(-1, 1, (2, 6)), axis=0)
        statement, settings = programme(
            lambda x, c, a, b: c @ x,
            np.full(6, -99),
            np.full(6, 99),
            (cost, rows, limits),
            lambda x, c, a, b: a @ x - b,
        )
        machine = statement.machine(
            on(statement.values, "intervals conditions affine newton programs")
        )
        found, truth = (
            machine.enclose(ends[None], **settings),
            optimize.linprog(cost, rows, limits, bounds=ends.T),
        )
        assert (found.verdict[0] == CLEARED) != truth.success
        assert not truth.success or truth.fun - 1e-8 < found.floor[0] <= truth.fun + 1e-14
        infeasible += not truth.success
    assert 10 < infeasible < 50


def test_true_multipliers_are_within_their_bounds():
    random, bounded = np.random.default_rng(0), 0

    def f(x, gradient, normals, slack):
        return gradient @ x + x @ x

    def g(x, gradient, normals, slack):
        return normals @ (x + x**2) - slack

    for _ in range(60):
        normals = random.normal(size=(4, 3)) * 10 ** random.uniform(-6, 6, (4, 1))
        sizes, is_active = (
            np.abs(normals).max(axis=1),
            random.permutation(4) < random.integers(1, 4),
        )
        weights = is_active * random.uniform(0.1, 2, 4) / sizes
        corners = 10 ** random.uniform(-8, -2, (1, 2, 3)) * [[-1], [1]]
        for sign in 1, -1:
            statement, settings = programme(
                f,
                -np.ones(3),
                np.ones(3),
                (-sign * weights @ normals, normals, sizes * ~is_active),
                g,
            )
            found = statement.on_multipliers().enclose(corners, **settings)
            if sign > 0 and found.verdict[0] == GOES_ON:
                assert (found.low[0, -8:-4] <= weights).all() and (
                    weights <= found.high[0, -8:-4]
                ).all()
            assert sign < 0 or found.verdict[0] != CLEARED
            bounded += found.verdict[0] == (GOES_ON if sign > 0 else CLEARED)
    assert bounded > 100
