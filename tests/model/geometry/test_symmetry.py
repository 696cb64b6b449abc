"""Symmetries and constraints, against published counts, algebra and the search without them."""

import functools
import math
import pickle

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import gdp_jax as gdp
from experiments.problems.landscapes import LANDSCAPES, cube, lennard_jones, morse_defect, xy_ring
from experiments.problems.scalar import styblinski_tang, styblinski_tang_problem
from gdp_jax import symmetry as sym
from gdp_jax._src.model.geometry import invariance
from gdp_jax._src.model.geometry.quotient import Quotient
from gdp_jax._src.model.problem import Box, Problem
from gdp_jax._src.points.survey.survey import run_survey
from gdp_jax._src.points.verification.examine import Verdict, examine
from gdp_jax._src.search.driver.task import Call, set_up
from gdp_jax.scipy import shgo
from helpers import QUICK, REFINED, assert_same, interrupt_at, interrupted


def space(lower, upper, *symmetry):
    return Quotient(Box.from_bounds(lower, upper, float), symmetry, None)


@pytest.mark.parametrize(("k", "reflections"), [(2, False), (2, True), (3, False), (3, True)])
def test_random_clusters_match_their_copies_and_no_others(k, reflections):
    random, species = np.random.default_rng(k), list("AABABA")
    cluster = space(
        *cube((6, k), 2.0),
        sym.Permutation(species=species),
        sym.Rigid(reflections=reflections, scale=True),
    )
    x, reach = random.normal(size=(40, 6, k)), np.full((40, 6 * k), 1e-10)
    x[:5, :, 1:] = 0
    moved = 3 * x @ stats.special_ortho_group.rvs(k, 40, random) + random.normal(size=(40, 1, k))

    def match(y):
        rows = x.reshape(40, -1), y.reshape(40, -1)
        is_near = cluster.meets(rows[0], reach, rows[1], reach)
        assert (
            np.ptp([cluster.fingerprints(r)[is_near] for r in rows], axis=0).max(initial=0) < 1e-9
        )
        return is_near

    assert match(moved[:, [5, 0, 4, 1, 2, 3]]).all()
    assert (
        not match(moved[:, [2, 1, 0, 3, 4, 5]]).any() and not match(moved + 1e-6 * moved**2).any()
    )
    assert match(moved * np.append(-1, np.ones(k - 1))).tolist() == [True] * 5 + [reflections] * 35


def test_clusters_with_the_same_distances_are_told_apart():
    # These two sets on a line are homometric.
    x = np.array([[0, 1, 4, 10, 12, 17], [0, 1, 8, 11, 13, 17]])[..., None] * [1.0, 0, 0]
    cluster, (a, b) = space(*cube((6, 3), 9.0), sym.Permutation(), sym.Rigid()), x.reshape(2, 1, -1)
    error = np.full(a.shape, 1e-6)
    assert cluster.meets(a, error, a, error) and not cluster.meets(a, error, b, error)


def test_the_point_groups_of_regular_solids():
    octahedron = np.vstack([np.eye(3), -np.eye(3)]).reshape(1, -1)
    cluster = space(*cube((6, 3), 2.0), sym.Permutation(), sym.Rigid())
    assert np.ravel(cluster.copies(octahedron, 0 * octahedron)).tolist() == [2 * 720 // 48, 48]
    many = np.random.default_rng(0).normal(size=(1, 25))
    assert space(*cube(25, 9.0), sym.Permutation()).copies(many, 0 * many)[0] == pytest.approx(
        1.551121e25
    )


def test_the_xy_ring_is_proved_and_its_minima_cross_the_faces():
    case = LANDSCAPES["XY ring"]
    result = case.search()
    assert (
        np.bincount(result.index).tolist() == case.counts and result.proved and result.unique.all()
    )
    assert not result.on_boundary.any() and (result.x >= -np.pi).all() and (result.x < np.pi).all()
    minima = gdp.minimize(xy_ring, np.zeros(4), np.full(4, 2 * np.pi), symmetry=sym.Periodic())
    np.testing.assert_allclose(
        minima.fun, 5 - 5 * np.cos(np.array([0, 0.4, 0.4]) * np.pi), atol=1e-12
    )
    assert minima.proved and -1e-9 < minima.bound <= 0
    assert (
        "add symmetry=gdp_jax.symmetry.Periodic()."
        in gdp.find(xy_ring, case.lower, case.upper, options=QUICK).message
    )


def test_permutations_are_proved_and_count_every_copy(tmp_path, monkeypatch):
    case = styblinski_tang_problem(3)
    search = functools.partial(gdp.find, styblinski_tang, case.lower, case.upper)
    result = search(symmetry=sym.Permutation())
    classes, copies = np.unique(np.sort(case.points).round(8), axis=0, return_counts=True)
    order = np.lexsort(np.sort(result.x).round(8).T[::-1])
    np.testing.assert_allclose(np.sort(result.x)[order], classes, atol=1e-8)
    assert result.multiplicity[order].tolist() == copies.tolist() and result.proved
    assert "multiplicity" in result.to_csv() and "symmetry=" not in result.message
    assert "add symmetry=gdp_jax.symmetry.Permutation()." in search(options=QUICK).message
    two = search(symmetry=sym.Permutation(species=["a", "a", "b"]), options=QUICK)
    assert (len(two), two.multiplicity.sum(), two.complete) == (18, 27, True)

    interrupt_at(1, monkeypatch)
    assert (
        interrupted(
            search, symmetry=sym.Permutation(), options=REFINED, checkpoint=tmp_path / "c.npz"
        ).status
        == "interrupted"
    )
    with pytest.raises(ValueError, match="differs in"):
        search(checkpoint=tmp_path / "c.npz")
    assert_same(search(symmetry=result.symmetry, checkpoint=tmp_path / "c.npz"), result)


def test_leaves_are_permuted_together_and_maps_join_in():
    def f(p):
        return jnp.sum((p["a"] ** 2 - 1) ** 2 + (p["b"] - p["a"]) ** 2) + (p["c"] - 0.5) ** 2

    box = ({"a": [s, s], "b": [s, s], "c": s} for s in (-2, 2))
    flip = sym.Finite(lambda p: p | {"a": -p["a"], "b": -np.asarray(p["b"])})
    symmetry = [sym.Permutation(where={"a": True, "b": True}), flip]
    result = gdp.find(f, *box, symmetry=symmetry, options=QUICK)
    found = sorted(
        zip(
            np.abs(result.x["a"].sum(axis=1)).round(),
            result.index,
            result.multiplicity,
            strict=True,
        )
    )
    assert found == [(0, 0, 2), (0, 2, 1), (1, 1, 4), (2, 0, 2)] and result.complete


def test_a_finite_group_of_rotations_is_proved():
    def f(x):
        return (x @ x) ** 2 - x @ x + (x[0] ** 3 - 3 * x[0] * x[1] ** 2) / 4

    turn = np.array([[-1, -(3**0.5)], [3**0.5, -1]]) / 2
    result = gdp.find(f, [-2, -2], [2, 2], symmetry=sym.Finite(lambda x: turn @ x))
    assert result.multiplicity.tolist() == [3, 3, 1] and result.index.tolist() == [0, 1, 2]
    np.testing.assert_allclose(
        np.linalg.norm(result.x[:2], axis=1), np.abs(np.roots([4, 0.75, -2]))
    )
    assert result.proved


@pytest.mark.slow
def test_five_atoms_obey_morse_theory():
    result = LANDSCAPES["LJ5"].search()
    # The published 22 lack the flat bow tie, of index 2, without which the defect would be -30.
    assert np.bincount(result.index).tolist() == [1, 2, 5, 6, 6, 2, 1] and morse_defect(result) == 0
    assert result.complete and set(result.kind) == {"minimum", "saddle"}
    assert result.fun[0] == pytest.approx(-9.103852, abs=1e-6)
    assert np.isfinite(result.eigenvalues).sum(axis=1).tolist() == [9] * 22 + [10]


def test_an_undeclared_rigid_motion_is_named():
    options = gdp.Options(refinement=False, proof=False, max_evaluations=10_000)
    result = gdp.minimize(lambda x: lennard_jones(x.reshape(3, 2)), *cube(6, 2.0), options=options)
    line = "[gdp_jax.symmetry.Permutation(), gdp_jax.symmetry.Rigid()]"
    assert f"the shape (3, 2), and add symmetry={line}" in result.message


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("Five equal masses", 15.38841769),
        pytest.param("Thomson 8", 19.675287861, marks=pytest.mark.slow),
    ],
)
def test_scale_and_a_sphere(name, value):
    result = LANDSCAPES[name].search()
    assert np.bincount(result.index).tolist() == LANDSCAPES[name].counts and result.complete
    assert result.fun[0] == pytest.approx(value, abs=1e-8)


def test_a_quadratic_on_a_sphere_has_its_eigenvectors(tmp_path):
    axes, values = stats.ortho_group.rvs(4, random_state=0), np.array([-1.0, 0.5, 2, 7])
    result = gdp.find(
        lambda x, matrix, _: x @ matrix @ x,
        [-3, -4, -5, -30],
        [3, 4, 5, 30],
        args=(axes * values @ axes.T, 2.0),
        constraint=lambda x, _, radius: x @ x - radius**2,
        symmetry=sym.Finite(jnp.negative),
    )
    np.testing.assert_allclose(np.abs(result.x @ axes), 2 * np.eye(4), atol=1e-10)
    np.testing.assert_allclose(result.multipliers[:, 0], values)
    np.testing.assert_allclose(
        result.eigenvalues, [2 * np.delete(values - v, i) for i, v in enumerate(values)]
    )
    assert result.kind.tolist() == ["minimum", "saddle", "saddle", "maximum"] and result.proved
    result.save(tmp_path / "r.npz")
    for again in gdp.load(tmp_path / "r.npz"), pickle.loads(pickle.dumps(result)):
        np.testing.assert_array_equal(again.multipliers, result.multipliers)
        assert again.multiplicity.tolist() == [2] * 4
        with pytest.raises(ValueError, match="pass constraint="):
            gdp.connect(jnp.sum, again)


def test_optima_on_a_simplex_rest_on_its_edges_and_corners():
    def search(method, centre):
        return method(
            lambda x: jnp.sum((x - centre) ** 2), [0] * 3, [1] * 3, constraint=lambda x: x.sum() - 1
        )

    centre = np.array([0.9, 0.5, -0.3])
    lowest, highest = search(gdp.minimize, centre), search(gdp.maximize, np.array([0.3, 0.35, 0.4]))
    np.testing.assert_allclose(lowest.x, [[0.7, 0.3, 0]], atol=1e-12)
    np.testing.assert_allclose(lowest.multipliers, [[-0.4]])
    np.testing.assert_allclose(highest.x, np.eye(3), atol=1e-12)
    assert lowest.complete and highest.complete and set(highest.kind) == {"maximum"}


@pytest.mark.parametrize(
    "constraints",
    [
        {"type": "eq", "fun": lambda x, r: math.hypot(*x) - r, "args": (1.0,)},
        [optimize.NonlinearConstraint(lambda x: x @ x, 1, 1)],
    ],
)
def test_shgo_takes_equalities(constraints):
    answer = shgo(
        lambda x: x[0] * x[1] + x[0] / 9 + x[1] / 9,
        [(-2, 2), (-2, 2)],
        constraints=constraints,
        options={"maxfev": 3000},
    )
    np.testing.assert_allclose(answer.funl, [-0.5 - 1 / 162] * 2)
    np.testing.assert_allclose(np.linalg.norm(answer.xl, axis=1), 1)


def test_circles_that_cross_on_a_sphere_are_each_listed():
    result = gdp.find(lambda x: jnp.prod(x**2), [-2] * 3, [2] * 3, constraint=lambda x: x @ x - 1)
    assert result.kind[result.isolated].tolist() == ["maximum"] * 8 and result.unconfirmed < 5
    is_zero = np.abs(result.x[~result.isolated]) < 1e-6
    assert is_zero.any(axis=1).all() and is_zero[is_zero.sum(axis=1) == 1].any(axis=0).all()


def decades(x):
    return jnp.cos(jnp.log(x))


ON_DECADES = {
    "periodic": (lambda p: jnp.cos(p[0]) + decades(p[1]), [-1, 1e-12], [2 * np.pi - 1, 1e4], sym.Periodic([True, False]), 22, 22),
    "permuted": (lambda p: decades(p).sum(), [1e-12] * 2, [1e4] * 2, sym.Permutation(), 66, 121),
    "mirrored": (lambda p: jnp.cos(p[0]) + decades(p[1]), [-4, 1e-12], [4, 1e4], sym.Finite(lambda p: p * np.array([-1, 1])), 22, 33),
    "inverted": (decades, 1e-7, 1e7, sym.Finite(lambda x: 1 / x), 6, 11),
}  # fmt: skip
"""cos(ln x) has a point at every e^(kπ). Each case ends with its numbers of classes and of points."""


@pytest.mark.parametrize("name", ON_DECADES)
def test_points_far_closer_than_the_box_is_wide_are_no_copies(name):
    f, lower, upper, symmetry, classes, points = ON_DECADES[name]
    result = gdp.find(f, lower, upper, symmetry=symmetry, options=gdp.Options(refinement=False))
    assert result.proved and (len(result), result.multiplicity.sum()) == (classes, points), result


def test_a_rotation_that_leaves_the_domain_of_f_gives_no_hint():
    y = np.random.default_rng(1).normal(size=40) + np.repeat([-2, 2], 20)

    def mixture(p):
        return -jnp.log(
            p[2] * jnp.exp(-((y - p[0]) ** 2) / 2) + (1 - p[2]) * jnp.exp(-((y - p[1]) ** 2) / 2)
        ).sum()

    def in_logs(p):
        return -jnp.logaddexp(
            jnp.log(p[2]) - (y - p[0]) ** 2 / 2, jnp.log1p(-p[2]) - (y - p[1]) ** 2 / 2
        ).sum()

    for f in mixture, in_logs:
        assert (
            invariance.hint(Problem.create(f, [-5, -5, 0.05], [5, 5, 0.95]), np.empty((0, 3)))
            is None
        )


def test_a_continuum_on_a_surface_is_no_fault_of_f():
    result = gdp.find(lambda x: x[2] ** 2, [-2] * 3, [2] * 3, constraint=lambda x: x @ x - 1)
    np.testing.assert_allclose(np.abs(result.x[result.isolated]), [[0, 0, 1]] * 2, atol=1e-12)
    assert "not isolated" in result.message and "not smooth" not in result.message


def test_a_faint_slope_beside_stiff_bonds_is_not_taken_for_a_continuum():
    """The bonds are stiff, and the pull towards a straight angle is all but nothing."""

    def f(x):
        bonds = jnp.linalg.norm(x[1:] - x[0], axis=1)
        return 100 * jnp.sum((bonds - 1) ** 2) + 1e-9 * (x[1] - x[0]) @ (x[2] - x[0])

    task = set_up("find", Call(f, *cube((3, 2), 2.0), symmetry=sym.Rigid()), None, QUICK)
    x = np.array([[0.0, 0, 1, 0, 0, 1]])
    found = examine(task.problem, run_survey(task.problem, x[:0]), x)
    assert found.verdict.tolist() == [Verdict.SLOPED]


def test_a_singular_place_is_named():
    result = gdp.find(
        lambda x: x[0], [-2, -2], [2, 2], constraint=lambda x: x[1] ** 2 - x[0] ** 2 * (x[0] + 1)
    )
    np.testing.assert_allclose(result.x, [[-1, 0]], atol=1e-12)
    assert "surface is singular at" in result.message and not result.complete


def test_a_symmetry_that_fails_only_in_a_narrow_well_is_caught():
    def f(x):
        return (x**2 - 1) ** 2 - jnp.exp(-(((x - 0.3) / 1e-4) ** 2))

    result = gdp.find(f, -2, 2, symmetry=sym.Finite(lambda x: -x))
    assert "symmetry fails at a point" in result.message and not (result.complete or result.proved)


def tilted(x):
    return jnp.sum(x**2) + x.ravel()[0] / 1e4


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"symmetry": sym.Permutation()}, r"wrong: under Permutation.*f is .* at \[.*but"),
        ({"symmetry": sym.Periodic()}, r"one period of x\[0,0\]"),
        ({"symmetry": sym.Rigid(translations=False)}, "by a rotation"),
        ({"symmetry": sym.Finite(jnp.negative)}, "map number 1"),
        ({"symmetry": sym.Finite(jnp.abs)}, "cannot be undone"),
        ({"symmetry": sym.Finite(lambda x: x[0])}, "shaped like x"),
        ({"symmetry": sym.Permutation}, "must be Periodic()"),
        ({"symmetry": sym.Permutation(species="AB")}, "one label for each"),
        ({"symmetry": sym.Periodic(where=[0, 1])}, "must be booleans"),
        ({"symmetry": [sym.Periodic(), sym.Rigid()]}, "cannot be combined"),
        ({"symmetry": sym.Rigid(), "lower": [0] * 6, "upper": [1] * 6}, "particles, 2 or 3"),
        ({"constraint": lambda x: jnp.sum(x**2) + 1}, "is empty, and that is proved"),
        ({"constraint": lambda x: (jnp.sum(x**2) - 1) ** 2}, "is singular"),
        ({"constraint": lambda x: x}, "leave no surface"),
        ({"constraint": lambda x: x.sum() > 0}, "must return real numbers"),
        (
            {"constraint": lambda x: jnp.i0(x).sum() - 7, "options": gdp.Options(proof=True)},
            "no bound",
        ),
    ],
)
def test_mistakes_are_refused_before_the_search(keywords, cause):
    lower, upper = cube((3, 2), 1.0)
    with pytest.raises((TypeError, ValueError), match=cause):
        gdp.find(tilted, **{"lower": lower, "upper": upper} | keywords)
