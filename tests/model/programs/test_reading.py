"""A program is read as JAX runs it: powers, fixed coordinates, indices, NaN and changes of formula."""

import importlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special

import gdp_jax as gdp
from gdp_jax import pure
from gdp_jax._src.model.problem import Problem, objective, tracing
from gdp_jax._src.model.programs import forgetting
from gdp_jax.catalogue import polish
from gdp_jax.intervals import enclose

BRIEF = gdp.Options(refinement=False)
CENTRE = 1.0


def power(p):
    return p[0] ** p[1] - 3 * p[0]


FIXED_EXPONENTS = {
    "an entry": power,
    "part of a vector": lambda p: (p ** p[::-1])[0] - 3 * p[0],
    "scaled and gathered": lambda p: (
        p[0] ** (p * np.array([0.3, 2]) - 3)[np.array([1])][0] - 3 * p[0]
    ),
    "in a loop": lambda p: jax.lax.fori_loop(0, 1, lambda i, s: s + p[i] ** p[i + 1], -3 * p[0]),
    "in a branch": lambda p: jax.lax.cond(p[0] < 0, power, jnp.sum, p),
    "beside a root of zero": lambda p: power(p) + p[0] * jnp.sqrt(abs(p - 3))[1],
}


@pytest.mark.parametrize("name", FIXED_EXPONENTS)
def test_a_fixed_coordinate_is_a_constant(name):
    """Each is x³ - 3x."""
    problem = Problem.create(FIXED_EXPONENTS[name], [-2, 3], [-1, 3])
    assert np.hstack([*map(np.ravel, problem.evaluate(np.array([[-1.5]])))]) == pytest.approx(
        [1.125, 3.75, -9]
    )


def test_a_negative_base_with_a_fixed_exponent_has_its_maximum():
    result = gdp.find(power, [-2.0, 3], [-0.5, 3], options=BRIEF)
    assert result.proved and result.kind.tolist() == ["maximum"] and result.x.tolist() == [[-1, 3]]
    found = pure.find(power, [-2.0, 3], [-0.5, 3], capacity=2, runs=8)
    assert found.count == 1 and found.x[0].tolist() == [-1, 3] and found.index[0] == 1


def test_a_negative_base_with_a_free_exponent_has_values_where_that_is_whole():
    found = enclose(lambda p: p[0] ** p[1], [0, 0], order=0)([-2, 2.5], [-1, 3.5])
    assert found.value.low <= -8 and not found.undefined and not found.defined
    assert enclose(lambda p: p[0] ** p[1], [0, 0], order=0)([-2, 2.25], [-1, 2.75]).undefined


SERIES = {
    "polynomial": (lambda i, x: jnp.array([0.0, -3, 0, 1])[i] * x**i, 0, 2, -18),
    "alternating": (lambda k, x: (-1.0) ** k * jnp.sin(k * x) / k, 1, 3, -0.5 - 2**1.5 / 3),
}


@pytest.mark.parametrize("name", SERIES)
def test_a_loops_counter_is_no_variable(name):
    term, first, upper, least = SERIES[name]
    result = gdp.minimize(
        lambda x: jax.lax.fori_loop(first, 4, lambda i, s: s + term(i, x), 0.0),
        -3,
        upper,
        options=BRIEF,
    )
    assert (
        result.proved
        and result.fun[0] == pytest.approx(least)
        and least - 1e-9 < result.bound <= least
    )


def test_a_whole_exponent_may_be_a_float():
    result = gdp.find(lambda x: jnp.sum((np.array([1.0, 2, 4]) - x) ** 2.0), -5, 5, options=BRIEF)
    assert result.proved and result.x == pytest.approx([7 / 3])


def test_an_index_out_of_range_is_clamped_in_the_gradient_too():
    def f(x):
        return jnp.sum((x[np.array([0, 1, 2])] - np.array([0.0, 1, 3])) ** 2)

    result = gdp.minimize(f, [-2, -2], [4, 4], options=BRIEF)
    assert (
        result.proved and result.x[0] == pytest.approx([0, 2]) and result.fun == pytest.approx([2])
    )
    assert pure.find(f, [-2, -2], [4, 4], capacity=1, runs=8).x[0] == pytest.approx([0, 2])
    assert polish(f, jnp.ones(2), -2, 4)[0] == pytest.approx([0, 2])
    slope = jax.grad(lambda a: gdp.follow(lambda x: f(x) + a * x[1], jnp.ones(2))[1])
    assert slope(0.0) == pytest.approx(-1 / 4)


GAPPED = np.array([1, np.nan, 2, 4])
WITH_NAN = {
    "nanmedian": (lambda x: jnp.nanmedian(abs(GAPPED - x)), [0.5, 2.8]),
    "cummax": (lambda x: jax.lax.cummax(GAPPED - x)[0], [-0.5, 1.8]),
    "sort": (lambda x: jnp.sort(GAPPED * x**2)[2], [0, 9]),
    "power of zero": (lambda x: jnp.sqrt(x) ** 0.0, [1, 1]),
}


@pytest.mark.parametrize("name", WITH_NAN)
def test_one_nan_does_not_spoil_what_jax_computes_beside_it(name):
    f, ends = WITH_NAN[name]
    found = enclose(f, 0.0, order=0)(-0.8, 1.5)
    assert found.defined and np.array(found.value) == pytest.approx(ends, abs=1e-12)


def test_a_function_of_sorted_numbers_is_proved():
    """The trimmed sum of squares drops the datum farthest from x."""
    result = gdp.find(
        lambda x: jnp.sort((np.array([0.0, 1, 3, 9]) - x) ** 2)[:3].sum(), -1, 2, options=BRIEF
    )
    assert result.x == pytest.approx([4 / 3]) and result.complete and result.unique.all()


@pytest.mark.parametrize(
    ("f", "seam"), [(lambda b: special.betaln(2, b), 8.0), (special.log_ndtr, -20.0)]
)
def test_a_jump_between_two_of_jaxs_formulas_is_not_smooth(f, seam):
    """Later versions of JAX have no jump, and then the bounds may be smooth."""
    sides = np.array([f(seam + side * 1e-14) for side in (-1, 1)])
    bounds = enclose(f, 0.0, order=0)
    near = bounds(seam - 1e-14, seam + 1e-14).value
    assert near.low <= sides.min() and sides.max() <= near.high
    assert np.ptp(sides) < 1e-11 or not bounds(seam - 0.1, seam + 0.1).smooth
    assert bounds(seam + 0.1, seam + 0.2).smooth and bounds(seam - 0.2, seam - 0.1).smooth


def body(total, x):
    return total + (x - CENTRE) ** 2, None


def scanned(x, t):
    return jax.lax.scan(body, 0 * x, x[None])[0] * float(jnp.sum(t))


@pytest.mark.parametrize("is_moved", [False, pytest.param(True, marks=pytest.mark.clears_caches)])
def test_a_trace_that_fails_at_first_leaves_nothing_stale(monkeypatch, is_moved):
    if is_moved:
        monkeypatch.setattr(forgetting, "_CACHE", ("jax._src.moved", "away"))
        monkeypatch.setattr(
            jax, "clear_caches", importlib.import_module("jax._src.util").clear_all_caches
        )
    for centre in 1.0, 2.0, 3.0:
        monkeypatch.setitem(globals(), "CENTRE", centre + is_moved)
        problem = Problem.create(scanned, -5, 5, args=(jnp.ones(2),))
        assert problem.evaluate(np.zeros((1, 1)), 1)[0] == 2 * CENTRE**2


def test_products_of_matrices_keep_full_precision_whatever_the_setting():
    with jax.default_matmul_precision("tensorfloat32"):
        problem = Problem.create(lambda x: x @ np.eye(2) @ jax.nn.softplus(x), [0, 0], [1, 1])
    products = [
        s for s in problem.objective.highest.program.block.walk() if s.name == "dot_general"
    ]
    assert {step.params["precision"] for step in products} == {(jax.lax.Precision.HIGHEST,) * 2}


def test_a_triangular_solve_is_not_undefined_before_a_nan():
    def f(x):
        return jax.scipy.linalg.solve_triangular(np.tri(4), GAPPED + x, lower=True)[0]

    found = enclose(f, 0.0, order=0)(0.0, 1.0)
    assert not found.undefined and found.value.low <= f(0.5) <= found.value.high


def test_only_a_function_with_a_loop_makes_jax_forget(monkeypatch):
    """Forgetting reads all that JAX has traced, which would slow each search of a long process."""
    calls, smooth = [], lambda x: jnp.logaddexp(x, 1.0)
    monkeypatch.setattr(objective, "_cache", type(objective._cache)())
    Problem.create(smooth, -5, 5)
    for module in objective, tracing:
        monkeypatch.setattr(module, "forget_bodies", lambda: calls.append(1))
    Problem.create(smooth, -5, 5)
    assert not calls
    Problem.create(lambda x: jax.jit(lambda y: jax.lax.map(jnp.sin, y[None])[0])(x), -5, 5)
    assert calls
