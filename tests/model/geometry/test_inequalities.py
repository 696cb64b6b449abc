"""Optima under inequalities, against closed forms, published values and SLSQP."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import optimize

import gdp_jax as gdp
from experiments.benchmarks import constrained
from experiments.problems.constraints import PROGRAMMES
from gdp_jax._src.model.geometry.region import _fit
from helpers import QUICK, TESTS, assert_same, interrupt_at, interrupted, mostly_slow

SQUARE = [-2, -2], [2, 2]


def quadratic(x, bend, slope, *_):
    return x @ bend @ x / 2 + slope @ x


def limits(x, _, __, rows):
    """Each row (a, b, c, d) stands for a x₀ + b x₁ + c |x|² + d ≤ 0."""
    return rows @ jnp.concatenate([x, jnp.stack([x @ x, 1.0])])


def solve(bend, slope, rows, method=gdp.minimize, **keywords):
    rows = np.array([*rows, *[[0, 0, 0, -1]] * (3 - len(rows))], float)
    args = np.array(bend, float), np.array(slope, float), rows
    return method(quadratic, *SQUARE, args=args, inequality=limits, **keywords)


BOWL, PLANE, DISC = np.eye(2), np.zeros((2, 2)), [0, 0, 1, -1]
CASES = {
    "inside": (BOWL, [-0.5, 0], [DISC], [[0.5, 0]], [[0, 0, 0]]),
    "on a curve": (PLANE, [3, 4], [DISC], [[-0.6, -0.8]], [[2.5, 0, 0]]),
    "at a vertex": (PLANE, [1, 3], [[-1, -1, 0, 0], [1, -1, 0, 0]], [[0, 0]], [[2, 1, 0]]),
    "a zero multiplier": (BOWL, [-1, 0], [DISC], [[1, 0]], [[0, 0, 0]]),
    "repeated": (PLANE, [3, 4], [DISC, [0, 0, 2, -2]], [[-0.6, -0.8]], None),
    "three at a vertex": (PLANE, [0, 1], [[1, -1, 0, 0], [-1, -1, 0, 0], [0, -1, 0, 0]], [[0, 0]], None),
    "a millionth of the box": (PLANE, [3, 4], [[-2, -2, 1, 2 - 4e-6]], [[0.9988, 0.9984]], [[1250, 0, 0]]),
    "a saddle in a cone": ([[1, 0], [0, -1]], [0, 0], [[-1, 2, 0, 0], [-1, -2, 0, 0]], [[0, 0]], [[0, 0, 0]]),
}  # fmt: skip
NOT_REGULAR = "a zero multiplier", "repeated", "three at a vertex", "a saddle in a cone"


@pytest.mark.parametrize("proof", [None, False])
@pytest.mark.parametrize("name", CASES)
def test_a_minimum_with_its_multipliers(name, proof):
    bend, slope, rows, truth, multipliers = CASES[name]
    result = solve(bend, slope, rows, options=gdp.Options(proof=proof))
    np.testing.assert_allclose(result.x, truth, atol=1e-8)
    found, (x,) = result.inequality_multipliers[0, : len(rows)], result.x
    values = np.array(rows) @ [*x, x @ x, 1]
    assert values.max() < 1e-14 and (result.active[0, : len(rows)] == (values > -1e-9)).all()
    normals = np.array(rows)[:, :2] + 2 * np.outer(np.array(rows)[:, 2], x)
    np.testing.assert_allclose(np.dot(bend, x) + slope + found @ normals, 0, atol=1e-7)
    if multipliers:
        np.testing.assert_allclose(result.inequality_multipliers, multipliers, 1e-6, 1e-7)
    assert result.complete and result.bound <= result.fun[0]
    assert result.proved == (proof is None and name not in NOT_REGULAR)
    assert result.is_global == (proof is None)


def test_every_piece_has_its_minima_and_within_keeps_the_best():
    """Outside a circle only the four corners of the box are left."""
    arguments = BOWL, [0.1, 0.03], [[0, 0, -1, 7]]
    result, side = solve(*arguments), 3**0.5
    truth = [[-2, -side], [-2, side], [side, -2], [side, 2]]
    np.testing.assert_allclose(result.x, truth)
    near = solve(*arguments, within=0.15)
    assert result.proved and result.on_boundary.all() and near.proved and len(near) == 2


def test_a_vertex_from_maximize_is_a_maximum():
    result = solve(PLANE, [-1, -3], CASES["at a vertex"][2], gdp.maximize)
    assert result.kind.tolist() == ["maximum"] and result.is_global and 0 <= result.bound < 1e-9
    np.testing.assert_allclose(result.inequality_multipliers, [[2, 1, 0]])


@pytest.mark.parametrize(("slope", "count"), [(-0.5, 1), (-1.5, 0)])
def test_find_lists_only_where_the_gradient_vanishes(slope, count):
    result = solve([[1, 0], [0, -1]], [slope, 0], [DISC], gdp.find)
    assert result.kind.tolist() == ["saddle"] * count and result.proved


def test_an_empty_set_says_whether_that_is_proved():
    with pytest.raises(ValueError, match="feasible set is empty, and that is proved"):
        solve(BOWL, [0, 0], [DISC, [-1, -1, 0, 1.4143]])
    with pytest.raises(ValueError, match="seems to be empty, though that is not proved"):
        gdp.minimize(lambda x: x, 0, 1, inequality=lambda x: jnp.i0(x))


def test_bounds_find_a_feasible_set_that_no_slope_leads_to():
    result = gdp.minimize(
        jnp.sum, *SQUARE, inequality=lambda x: 0.5 - jnp.exp(-1e6 * jnp.sum((x - 0.7) ** 2))
    )
    np.testing.assert_allclose(result.x, [[0.7 - (np.log(2) / 2e6) ** 0.5] * 2])
    assert result.is_global


def test_the_ordered_rosenbrock_problem():
    result = gdp.minimize(
        lambda x: jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2),
        [0] * 3, [20] * 3, inequality=lambda x: 0.1 - jnp.diff(x), options=QUICK,
    )  # fmt: skip
    np.testing.assert_allclose(result.x, [[1.089603, 1.189603, 1.415156], [0, 0.1, 0.2]], atol=1e-6)


@pytest.mark.parametrize("name", mostly_slow(PROGRAMMES, "hs071"))
def test_published_optima(name):
    case = PROGRAMMES[name]
    result = constrained.solve(case)
    assert constrained.is_solved(case, result.x[0]) and result.bound <= result.fun[0]
    assert result.is_global or name == "g10"


@pytest.mark.parametrize("seed", mostly_slow(range(9), 0))
def test_every_minimum_that_slsqp_reaches(seed):
    _, _, false, complete, wrongly, proved, _, is_global, is_wrong = constrained.seeded_trial(seed)
    assert complete and proved and is_global and not (false or wrongly or is_wrong)


def test_the_fit_of_multipliers_is_scipys():
    random, yes, fit = np.random.default_rng(0), np.ones(7, bool), jax.jit(_fit)
    for _ in range(20):
        normals, aim = random.normal(size=(7, 4)), random.normal(size=4)
        normals[6] = normals[0]
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        weights = np.asarray(fit(normals, normals @ aim, yes, yes, random.random(7) < 0.5))
        assert weights.min() >= 0
        assert np.linalg.norm(weights @ normals - aim) == pytest.approx(
            optimize.nnls(normals.T, aim)[1], abs=1e-8
        )


def test_a_search_resumes_and_its_result_is_saved_and_drawn(tmp_path, monkeypatch):
    arguments, path = CASES["on a curve"][:3], tmp_path / "checkpoint.npz"
    whole = solve(*arguments)
    with monkeypatch.context() as patch:
        interrupt_at(1, patch)
        assert interrupted(solve, *arguments, checkpoint=path).status == "interrupted"
    assert_same(solve(*arguments, checkpoint=path), whole)
    with pytest.raises(ValueError, match="another problem"):
        solve(PLANE, [3, 4], [[0, 0, 1, -2]], checkpoint=path)
    whole.save(tmp_path / "result.npz")
    assert_same(gdp.load(tmp_path / "result.npz"), whole)
    assert gdp.load(TESTS / "samples" / "result-v4.npz").active.tolist() == [[True, False, False]]
    assert "infeasible" in whole.plot().get_legend_handles_labels()[1]
    plt.close("all")


def test_an_edge_of_equal_values_is_a_continuum():
    result = solve(PLANE, [1, 1], [[-1, -1, 0, 0]])
    assert 0 < len(result) < 10 and not result.isolated.any() and np.abs(result.fun).max() < 1e-12
    assert result.is_global and not result.complete


def test_units_do_not_matter():
    result = solve(PLANE, [3e-12, 4e-12], [[0, 0, 1e15, -1e15], [1e-15, 0, 0, -1e-15]])
    np.testing.assert_allclose(result.x, [[-0.6, -0.8]])
    assert result.proved and result.inequality_multipliers[0, 0] == pytest.approx(
        2.5e-27, rel=1e-9, abs=0
    )


def test_the_inside_of_a_cusp_is_not_a_row_of_minima():
    result = gdp.minimize(
        lambda x: -x[0], *SQUARE, inequality=lambda x: [x[1] - (1 - x[0]) ** 3, -x[1]],
        options=gdp.Options(proof=False, max_evaluations=3000),
    )  # fmt: skip
    assert (
        not len(result)
        and not result.complete
        and result.unlisted[0, 0] == pytest.approx(1, abs=0.01)
    )
