"""Functions that are not written in JAX, and the stand-in for SciPy's `shgo`."""

import numpy as np
import pytest
from scipy import optimize

import gdp_jax as gdp
from experiments.problems import SMALL, himmelblau, himmelblau_gradient
from gdp_jax.scipy import shgo
from helpers import QUICK

BOX = ([-5, -5], [5, 5])


def in_numpy(x):
    assert type(x) is np.ndarray and (np.abs(x) <= 5).all()
    return himmelblau(x)


@pytest.mark.parametrize("jac", [None, himmelblau_gradient])
def test_a_numpy_function_has_its_points_within_their_errors(jac):
    case, options = SMALL["Himmelblau"](), gdp.Options(refinement=False)
    result = gdp.find(gdp.from_numpy(in_numpy, jac), *BOX, options=options)
    assert case.faults(result, 1e-8) == {} and result.complete and not result.proved
    assert (np.abs(result.x - case.points[case.nearest(result.x)[1]]) <= result.error + 1e-14).all()
    assert ("by differences" in result.message) == (jac is None)


def test_differences_stay_in_the_box_and_errors_come_through():
    def f(p, data):
        return np.sqrt(p["a"]) + np.sum((p["b"] - data) ** 2) + p["c"]

    lower, upper = {"a": 0.01, "b": -3, "c": 2}, {"a": 1, "b": 3, "c": 2}
    result = gdp.minimize(gdp.from_numpy(f), lower, upper, args=(np.arange(3),), options=QUICK)
    np.testing.assert_allclose(result.vectors, [[0.01, 1, 2]], atol=1e-8)
    with pytest.raises(ZeroDivisionError):
        gdp.find(gdp.from_numpy(lambda x: 1 // int(x < 0.9)), 0, 1)
    with pytest.raises(TypeError, match="from_numpy"):
        gdp.find(lambda x: np.sin(x), 0, 1)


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
    with pytest.raises(ValueError, match="inequality constraints"):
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
