"""SciPy's interface."""

import numpy as np
import pytest
from scipy import optimize

from experiments.problems.scalar import himmelblau
from gdp_jax.scipy import shgo

BOX = ([-5, -5], [5, 5])


def test_shgo_on_a_jax_function():
    seen = []
    result = shgo(himmelblau, optimize.Bounds(*BOX), args=None, callback=seen.append)
    assert result.success and result.xl.shape == (4, 2) and result.funl.max() < 1e-20
    assert len(seen) == result.nit > 1 and himmelblau(seen[-1]) < 1e-20
    assert set(optimize.shgo(himmelblau, optimize.Bounds(*BOX))) - {"tnev"} <= set(result)
    for stop in {"maxiter": 1}, {"f_min": 0, "f_tol": 1e-8}:
        assert shgo(himmelblau, optimize.Bounds(*BOX), options=stop).nit == 1
    assert shgo(himmelblau, optimize.Bounds(*BOX), options={"maxtime": 1e-15}).nit == 1
    with pytest.raises(ValueError, match=r"options\['unheard of'\]"):
        shgo(himmelblau, optimize.Bounds(*BOX), options={"unheard of": 0})
    with pytest.raises(ValueError, match="'fun' must be a function"):
        shgo(himmelblau, optimize.Bounds(*BOX), constraints={"type": "ineq"})


def test_shgo_on_a_numpy_function_counts_and_limits_its_calls():
    calls = []
    options = {"maxfev": 1e4, "local_iter": 4}
    result = shgo(lambda x: calls.append(x) or optimize.rosen(x), [(0, 2)] * 2, options=options)
    assert result.success and result.nfev == len(calls) <= 10_000
    np.testing.assert_allclose(result.x, 1, atol=1e-6)


def test_shgo_finds_a_minimum_at_a_kink():
    result = shgo(lambda x: abs(x[0] - 0.3) + 2 * abs(x[0] + x[1]), [(-1, 1)] * 2)
    assert result.success and result.x == pytest.approx([0.3, -0.3], abs=1e-7)


def outside_a_disc(x):
    return float(np.hypot(*x)) - 1


@pytest.mark.parametrize(
    "constraints",
    [
        [{"type": "ineq", "fun": outside_a_disc}, optimize.LinearConstraint([[1, 0]], ub=0.6)],
        optimize.NonlinearConstraint(lambda x: (x @ x, x[0]), [1, -np.inf], [9, 0.6]),
    ],
)
def test_shgo_takes_inequalities_with_scipys_signs(constraints):
    def f(x):
        return (x[0] - 0.7) ** 2 + (x[1] - 0.1) ** 2

    result = shgo(f, [(0, 2), (-2, 2)], constraints=constraints, options={"maxfev": 3000})
    np.testing.assert_allclose(result.xl, [[0.6, 0.8], [0.6, -0.8]], atol=1e-7)


def test_shgo_fails_where_nothing_is_feasible():
    result = shgo(lambda x: x[0], [(0, 1)], constraints={"type": "ineq", "fun": lambda x: x - 2})
    assert not result.success and "empty" in result.message


def test_a_kink_is_the_answer_under_a_constraint_too():
    def f(x):
        return abs(x[0]) - 1.2 / (1 + 20 * (x[0] - 1.5) ** 2)

    answer = shgo(f, [(-2, 2)], constraints={"type": "ineq", "fun": lambda x: x[0] + 1.9})
    assert answer.success and answer.x == pytest.approx([0], abs=1e-8)


@pytest.mark.parametrize("index", [2, np.array([0, 2])])
def test_an_index_out_of_range_raises_as_in_numpy(index):
    with pytest.raises(IndexError):
        shgo(lambda x: (x[index] ** 2).sum(), [(0, 1)] * 2)


def test_equations_may_leave_no_place_or_only_a_few():
    def solved(*equations):
        given = [{"type": "eq", "fun": each} for each in equations]
        return shgo(lambda x: x[0], [(-1, 1)] * 2, constraints=given)

    assert not solved(lambda x: x[0] + x[1] - 5).success
    both = lambda x: x @ x - 1, lambda x: x[0] - x[1]
    assert solved(*both).xl == pytest.approx(0.5**0.5 * np.array([[-1, -1], [1, 1]]))
    assert solved(*both, lambda x: x[0] - 0.5**0.5).xl == pytest.approx(np.full((1, 2), 0.5**0.5))


@pytest.mark.parametrize(
    "f", [lambda x, a, b: (x[0] - a) ** 2 + b, lambda x, c: (x[0] - c[0]) ** 2 + c[1]]
)
def test_an_array_of_args_is_unpacked_unless_it_is_taken_whole(f):
    assert shgo(f, [(0, 2)], args=np.array([1.0, 2.0])).fun == pytest.approx(2)
