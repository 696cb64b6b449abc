"""Functions that are written in NumPy."""

import jax
import numpy as np
import pytest

import gdp_jax as gdp
from experiments.problems.scalar import SMALL, himmelblau, himmelblau_gradient
from gdp_jax._src.model.problem import Problem
from gdp_jax._src.model.problem.foreign import Bridge
from gdp_jax._src.model.problem.tracing import trace
from gdp_jax._src.model.programs.reading import read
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


def test_a_callback_is_seen_inside_a_custom_derivative():
    box = Problem.create(himmelblau, *BOX).box
    bridged = Bridge(gdp.from_numpy(in_numpy), box, ()).in_jax()
    assert read(trace(bridged, box, ())).calls_python
    assert not read(trace(lambda x: jax.nn.softplus(x[0]), box, ())).calls_python
