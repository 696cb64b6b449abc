"""Infinite bounds."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import gdp_jax as gdp
from experiments.problems.scalar import SMALL
from gdp_jax.scipy import shgo
from helpers import assert_same

INF = np.inf
PLANE = [-INF] * 2, [INF] * 2
BRIEF = gdp.Options(refinement=False)


@pytest.mark.parametrize(
    "name",
    [
        "Example 1",
        "Example 3",
        "Example 4",
        "Himmelblau",
        "Camel",
        "Muller-Brown",
        "Styblinski-Tang 5",
    ],
)
def test_the_small_set_has_the_same_points(name):
    case = SMALL[name]()
    result = gdp.find(case.f, case.lower - INF, case.upper + INF, options=BRIEF)
    assert case.faults(result) == {} and result.complete and result.unbounded.all()
    assert result.proved == (name not in ("Example 3", "Muller-Brown"))
    assert (
        result.proved or "only of the box" in result.message and np.isinf(result.unresolved).any()
    )


def test_rastrigins_points_end_where_the_parabola_wins():
    result = gdp.find(SMALL["Rastrigin 2"]().f, *PLANE)
    assert len(result) == 125**2 and result.proved


def test_points_without_end_are_not_complete():
    result = gdp.find(jnp.sin, -INF, INF)
    assert (
        len(result) > 10 and not (result.complete or result.proved) and "beyond" in result.message
    )


def test_a_root_far_from_every_ray_is_not_lost():
    result = gdp.roots(lambda x: [x[0] - x[1] - 1, x[0] - (1 + 2.0**-20) * x[1]], *PLANE)
    assert result.proved and result.x == pytest.approx(np.array([[2**20 + 1, 2**20]]))


def test_each_coordinate_has_its_own_units():
    result = gdp.minimize(lambda x: ((1e12 * x[0]) ** 2 - 1) ** 2 + (x[1] / 1e15 - 2) ** 2, *PLANE)
    assert_allclose(result.x * [1e12, 1e-15], [[-1, 2], [1, 2]])
    assert result.proved and result.is_global


def test_a_finite_side_holds_a_minimum_and_a_chosen_one_does_not():
    result = gdp.minimize(lambda x: (x[0] - 3) ** 2 + (x[1] + 2) ** 2, [-5, 0], [INF, INF])
    assert result.x.tolist() == [[3, 0]] and result.proved and result.is_global
    assert result.unbounded.tolist() == [[False, False], [True, True]]


@pytest.mark.parametrize(
    ("method", "sign", "way"), [(gdp.minimize, 1, "below"), (gdp.maximize, -1, "above")]
)
def test_a_function_without_a_bound_is_said_to_be(method, sign, way):
    result = method(lambda x: sign * (x**3 - 3 * x), -INF, INF)
    assert result.x == pytest.approx([1]) and result.proved and f"unbounded {way}" in result.message
    assert (
        not result.is_global
        and result.bound == -sign * INF
        and "beats the first" not in result.message
    )


def test_a_function_that_only_flattens_has_no_point_there():
    assert gdp.find(lambda x: 1 / (1 + (x - 300) ** 2), -INF, INF).x == pytest.approx([300])
    assert gdp.find(
        lambda x: jnp.exp(-((x - 3) ** 2)), -INF, INF, options=BRIEF
    ).x == pytest.approx([3])
    result = gdp.minimize(lambda x: 1 / x, 1, INF)
    assert not len(result) and not result.is_global and "tends to" in result.message


def test_a_lower_well_far_out_denies_a_global_claim():
    result = gdp.minimize(
        lambda x: x**2 / (1 + x**2) - 3 * jnp.exp(-((x - 3e7) ** 2)), -INF, INF, options=BRIEF
    )
    assert not (result.is_global or result.proved) or result.fun[0] < -1


def test_constraints_fits_and_numpy():
    disc = gdp.minimize(lambda x: x.sum(), *PLANE, inequality=lambda x: x @ x - 2)
    assert disc.x == pytest.approx(-np.ones((1, 2))) and disc.proved and disc.is_global
    t, y = np.arange(5.0), np.array([1, 3, 4, 8, 9.0])
    fit = gdp.least_squares(lambda p: p[0] * t + p[1] - y, *PLANE)
    assert fit.best.x == pytest.approx(np.polyfit(t, y, 1)) and fit.is_global
    foreign = gdp.find(gdp.from_numpy(lambda x: float(x) ** 3 - 3 * x), -INF, INF, options=BRIEF)
    assert foreign.x == pytest.approx([1, -1], abs=1e-5) and not foreign.proved
    assert_allclose(
        shgo(lambda x: (x[0] ** 2 - 1) ** 2 + x[1], [(None, None), (0, None)]).xl, [[-1, 0], [1, 0]]
    )


def test_it_resumes_is_saved_and_is_drawn(tmp_path):
    f = SMALL["Himmelblau"]().f
    result = gdp.find(f, *PLANE, x0=[40, 0], checkpoint=tmp_path / "c.npz")
    assert_same(gdp.find(f, *PLANE, x0=[40, 0], checkpoint=tmp_path / "c.npz"), result)
    result.save(tmp_path / "r.npz")
    assert_same(gdp.load(tmp_path / "r.npz"), result)
    assert result.plot().has_data() and gdp.find(jnp.sin, 0, INF).plot().has_data()
    plt.close("all")


def test_calls_that_need_a_finite_box_say_so():
    modes = gdp.maximize(lambda x: -x * x, -INF, INF, likelihood=True)
    for call in (
        lambda: gdp.count(jnp.sin, 0, INF),
        lambda: gdp.branches(lambda x, p: p - x, -INF, INF, (0, 1)),
        lambda: gdp.find_expensive(np.sin, [0], [INF]),
        lambda: gdp.sample(lambda x: -x * x, modes),
        lambda: gdp.profile(lambda x: -x * x, modes),
        lambda: gdp.connect(lambda x: -x * x, modes),
        lambda: gdp.find(jnp.sin, 0, INF, symmetry=gdp.symmetry.Periodic()),
    ):
        with pytest.raises(ValueError, match="needs (a )?finite b"):
            call()
    for lower, upper, cause in (INF, INF, "hold no number"), (np.nan, INF, "not numbers"):
        with pytest.raises(ValueError, match=cause):
            gdp.find(jnp.sin, lower, upper)
