"""Points that are easy to miss or to misname, found by the search alone and with the proof."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest

import gdp_jax as gdp
from experiments.problems.scalar import SMALL, needle
from gdp_jax._src.model.problem import Problem
from gdp_jax._src.points.survey.survey import run_survey
from gdp_jax._src.points.verification.examine import Verdict, examine
from helpers import QUICK


@pytest.fixture(params=["searched", "default"])
def options(request):
    return gdp.Options(proof=False if request.param == "searched" else None)


def penalised(x, weight, sign):
    return x[0] ** 2 + sign * x[1] ** 2 + weight * jnp.maximum(x[0] + 0.3 * x[1], 0) ** 2


def test_a_jump_in_curvature_that_keeps_its_sign_leaves_the_kind_plain(options):
    result = gdp.find(lambda x: jnp.where(x > 0, 2, 1) * x**2, -1, 2, "minimum", options=options)
    assert result.x == pytest.approx([0], abs=1e-12) and result.complete
    for weight in 10.0, 1e6:
        for sign, kind in (-1.0, "saddle"), (1.0, "minimum"):
            result = gdp.find(penalised, [-1, -1], [2, 2], args=(weight, sign), options=options)
            assert result.kind.tolist() == [kind] and np.abs(result.x).max() < 1e-9, result
            assert result.complete, result


@pytest.mark.parametrize("weight", [1.0, 1e3, 1e6, 1e9])
def test_a_slope_exactly_on_a_seam_is_no_point(weight):
    """There `maximum` gives a Hessian of neither side, and the jumps to both are not noise."""
    problem = Problem.create(penalised, [-1, -1], [2, 2], args=(weight, 1.0))
    along = 2.0 ** -np.arange(1, 22)
    x = np.column_stack([-0.3 * along, along])
    verdicts = examine(problem, run_survey(problem, x[:0]), x).verdict
    assert np.isin(verdicts, [Verdict.SLOPED, Verdict.UNSETTLED]).all()


def test_a_slope_between_two_seams_is_no_point():
    """Runs stall here, by the edges of two penalties, so that every long probe crosses one."""
    shear = np.array([[1, 1 / 2, 0], [0, 1, 1 / 4], [1 / 8, 0, 1]])

    def f(x):
        u = shear @ x
        walls = 1e6 * jnp.maximum(u[0] - 1, 0) ** 2 + 1e4 * jnp.maximum(-u[1] - 1, 0) ** 2
        return jnp.sum((u**2 - 1) ** 2) + walls

    problem = Problem.create(f, [-2.5] * 3, [2.5] * 3)
    u = np.array([[1 + 1.3e-8, -1 - 5.5e-7, 1 - 8e-3], [1 + 3.7e-10, -1 - 1.5e-8, -1 - 2e-4]])
    x = np.linalg.solve(shear, u.T).T
    verdicts = examine(problem, run_survey(problem, x[:0]), x).verdict
    assert np.isin(verdicts, [Verdict.SLOPED, Verdict.UNSETTLED]).all()


def test_a_jump_in_curvature_that_changes_its_sign_is_degenerate(options):
    result = gdp.find(lambda x: (x - 0.3) * jnp.abs(x - 0.3), -1, 2, options=options)
    assert result.kind.tolist() == ["degenerate"] and result.x == pytest.approx([0.3])


@pytest.mark.parametrize("gap", [1e-6, -1e-5, 1e-7])
def test_a_regular_point_beside_a_degenerate_one(options, gap):
    def f(x, gap):
        return (x - 0.5) ** 3 * (x - 0.5 - gap)

    result = gdp.find(f, 0, 5, args=(gap,), options=options)
    assert result.kind.tolist() == ["minimum", "degenerate"], result
    assert result.x - 0.5 == pytest.approx([0.75 * gap, 0], abs=abs(gap) / 100)


def log_waves(x):
    return jnp.sum(jnp.sin(5 * jnp.log(jnp.abs(x))))


def crests(lowest):
    x = np.exp((np.pi / 2 + np.pi * np.arange(-200, 0)) / 5)
    return x[x >= lowest]


@pytest.mark.parametrize(("lowest", "side"), [(1e-12, 1), (1e-12, -1), (1e-25, 1)])
def test_points_at_scales_far_below_the_box(options, lowest, side):
    result = gdp.find(log_waves, *sorted([side * lowest, side]), options=options)
    np.testing.assert_allclose(np.sort(side * result.x), crests(lowest), rtol=1e-9)
    assert result.complete and (result.kind == np.where(result.fun < 0, "minimum", "maximum")).all()


def test_many_scales_in_two_dimensions_are_not_called_rough(options):
    result = gdp.find(log_waves, [1e-6] * 2, [1, 1], options=options)
    assert len(result) == len(crests(1e-6)) ** 2 == 484
    assert result.complete and not result.unconfirmed and "smooth" not in result.message


def test_a_saddle_beside_a_singular_face(options):
    y = 100 + 3000 * (-np.log(1 - (np.arange(30) + 0.5) / 30)) ** (1 / 1.7)

    def weibull(p):
        shape, z = p[0], (y - p[1]) / p[2]
        return jnp.sum(jnp.log(shape / p[2]) + (shape - 1) * jnp.log(z) - z**shape)

    truth = [[1.000001002, 371.2024640, 2396.261295], [1.604805875, 237.8375558, 2815.955969]]
    for key in range(2 if options.proof is False else 1, 0, -1):
        result = gdp.find(weibull, [0.1, -1e4, 1], [20, y.min(), 1e5], key=key, options=options)
        assert result.kind.tolist() == ["saddle", "maximum"], result
        np.testing.assert_allclose(result.x, truth, rtol=1e-9)


def test_no_minimum_on_a_face_where_f_falls_inward_too_faintly_to_see(options):
    t = np.arange(25.0)
    z = np.where(t > 14, 1 + 0.2 * np.sin(3 * t), 0)

    def misfit(p):
        return jnp.sum((p[0] / (1 + jnp.exp(-p[1] - p[2] * t)) - z) ** 2)

    result = gdp.minimize(misfit, [0, -100, -10], [5, 100, 10], options=options)
    np.testing.assert_allclose(result.x[0], [1.013153511, -100, 6.94050616], rtol=1e-8)
    assert (result.x[:, 0] > 1e-3).all(), result


def test_a_filter_names_a_point_whose_kind_is_in_doubt(options):
    def f(x):
        return x[0] ** 4 + x[1] ** 2

    result = gdp.find(f, [-1, -1], [2, 2], "minimum", options=options)
    assert len(result) == 0 and not result.complete and "in doubt" in result.message
    result = gdp.find(f, [-1, -1], [2, 2], "maximum", options=options)
    assert (
        len(result) == 0 and result.complete == result.proved and "in doubt" not in result.message
    )


def test_kinds_alternate_on_a_line(options):
    """Without the proof, about one search in ten sees neither of the needle's two points."""
    results = [gdp.find(needle, 0.01, 1, key=key, options=options) for key in range(10)]
    for result in results:
        assert (np.abs(np.diff(result.index[np.argsort(result.x)])) == 1).all()
    whole = [result for result in results if len(result) == 65]
    assert len(whole) >= (10 if options.proof is None else 8)
    assert [result.x[0] for result in whole] == pytest.approx([0.37] * len(whole), abs=1e-7)


def test_a_contradiction_that_stays_denies_completeness(monkeypatch):
    """With one of its points hidden, Himmelblau's function has indices that sum wrongly."""
    case = SMALL["Himmelblau"]()

    def hide(problem, survey, x):
        found = examine(problem, survey, x)
        hidden = np.abs(x - case.points[0][: x.shape[1]]).max(axis=1) < 1e-3
        return found._replace(verdict=np.where(hidden, Verdict.SLOPED, found.verdict))

    monkeypatch.setattr("gdp_jax._src.points.verification.examine.examine", hide)
    plane = gdp.find(case.f, case.lower, case.upper, options=QUICK)
    line = gdp.find(lambda x: jnp.cos(x - case.points[0, 0]), -9, 9, options=QUICK)
    for result in plane, line:
        assert not result.complete and "at least one is missing" in result.message, result


@pytest.mark.parametrize("f", [jnp.abs, lambda x: 1 / x**2, lambda x: jnp.sqrt(x**2 - 0.25)])
def test_a_kink_a_pole_or_a_hole_is_no_contradiction(f):
    result = gdp.find(f, -1, 2, options=QUICK)
    assert len(result) == 0 and "missing" not in result.message


def test_the_number_of_points_agrees_with_the_catalogue(options):
    case = SMALL["Camel"]()
    result = gdp.find(case.f, case.lower, case.upper, options=options)
    number = result.number_posterior
    assert result.complete and number.support[0] == 15 and number.probability[0] > 0.95
    case = SMALL["Rastrigin 2"]()
    options = dataclasses.replace(options, max_evaluations=2_000)
    result = gdp.find(case.f, case.lower, case.upper, options=options)
    number = result.number_posterior
    assert not result.complete and number.support[0] == len(result) and number.probability[0] <= 0.5
    assert number.probability.sum() == pytest.approx(1)
