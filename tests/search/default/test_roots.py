"""`roots` against published counts, closed forms and mpmath."""

import functools
import itertools

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import optimize

import gdp_jax as gdp
from experiments.benchmarks.systems import in_jax
from experiments.problems.equations import CASES
from experiments.problems.families import lorenz
from gdp_jax.symmetry import Finite, Periodic, Permutation, Rigid
from helpers import QUICK, REFINED, assert_same, interrupt_at, interrupted, mostly_slow

SQUARE = [-3, -3], [3, 3]


def prey(x, units=(1.0, 1.0)):
    """Lotka and Volterra's: a saddle at zero, and a centre at (2, 1)."""
    return jnp.stack([x[0] * (1 - x[1]), x[1] * (x[0] - 2)]) * np.array(units)


@pytest.mark.parametrize("name", mostly_slow(CASES, "cyclohexane", "chebfun_7_4"))
def test_published_systems_have_their_counts_proved(name):
    case = CASES[name]
    result = gdp.roots(in_jax(case), case.lower, case.upper)
    assert len(result) == case.count and result.proved and result.unique.all()
    assert np.abs(case.equations(list(result.x.T), np)).max() < 1e-9
    assert name != "chebfun_7_4" or result.on_boundary.sum() == 24


@pytest.mark.parametrize("proof", [None, False])
@pytest.mark.parametrize("units", [(1.0, 1.0), (1e-25, 1e25)])
def test_kinds_and_eigenvalues_whatever_the_units_of_the_equations(units, proof):
    result = gdp.roots(prey, [0, 0], [3, 3], args=(units,), options=gdp.Options(proof=proof))
    np.testing.assert_allclose(result.x, [[0, 0], [2, 1]], atol=1e-14)
    assert result.kind.tolist() == ["saddle", "centre"] and result.index.tolist() == [1, 0]
    assert result.complete and result.on_boundary.tolist() == [True, False]
    np.testing.assert_allclose(result.eigenvalues[0], [-2 * units[1], units[0]])
    np.testing.assert_allclose(np.sort(result.eigenvalues[1].imag), [-(2**0.5), 2**0.5])


def tangent(x, gap):
    return jnp.stack([x @ x - 1, x[1] - 1 - gap])


@pytest.mark.parametrize("proof", [None, False])
@pytest.mark.parametrize(("gap", "count"), [(-1e-9, 2), (0.0, 1), (1e-9, 0)])
def test_a_double_root_is_told_from_two_and_from_none(gap, count, proof):
    result = gdp.roots(
        tangent, *SQUARE, args=(gap,), options=gdp.Options(refinement=False, proof=proof)
    )
    assert len(result) == count and result.isolated.all()
    assert result.complete == (count > 0 or proof is None)
    assert (result.kind == "degenerate").sum() == (count == 1)
    assert result.proved == (proof is None and count != 1)


def test_a_conservation_law_gives_a_continuum():
    result = gdp.roots(
        lambda x: (x[1] ** 2 - 0.3 * x[0]) * np.array([1, -1]), [0, 0], [2, 2], options=QUICK
    )
    assert len(result) and not result.isolated.any() and not result.complete
    np.testing.assert_allclose(result.x[:, 1] ** 2, 0.3 * result.x[:, 0], atol=1e-12)
    assert "conserved" in result.message


def test_poles_are_not_roots():
    result = gdp.roots(lambda x: jnp.tan(x) - x, 1, 9)
    truth = [optimize.brentq(lambda x: np.tan(x) - x, *ends) for ends in [(4, 4.7), (7, 7.8)]]
    np.testing.assert_allclose(result.x, truth)
    assert result.proved


@pytest.mark.parametrize("proof", [None, False])
def test_a_very_wide_box_is_judged_at_the_scale_of_its_roots(proof):
    """The last factor comes within 1e-3 of zero, which is nothing beside the values in the box."""

    def f(x):
        return (x - 1) ** 2 * (x + 2) * (x - 1.5) * ((x + 0.5) ** 2 + 1e-3)

    for side in 5, 1e8:
        result = gdp.roots(f, -side, side, options=gdp.Options(proof=proof))
        order = np.argsort(result.x)
        np.testing.assert_allclose(result.x[order], [-2, 1, 1.5], atol=1e-6)
        assert (
            result.kind[order].tolist() == ["stable", "degenerate", "unstable"] and result.complete
        )


def test_find_gains_the_same_in_a_very_wide_box():
    result = gdp.find(lambda x: x**4 / 4 - 1.5 * x**2 + 2.001 * x, -1e8, 1e8, options=QUICK)
    np.testing.assert_allclose(result.x, [np.roots([1, 0, -3, 2.001]).real.min()])


@pytest.mark.parametrize("load", [0.5 + 0.1j, 3 + 1j])
def test_a_power_flow_in_complex_numbers_is_proved(load):
    impedance = 0.02 + 0.2j

    def mismatch(x, load):
        voltage = x["size"] * jnp.exp(1j * x["angle"])
        power = voltage * jnp.conj((1 - voltage) / impedance) - load
        return {"angle": power.real, "size": power.imag}

    result = gdp.roots(mismatch, {"angle": -3, "size": 0.01}, {"angle": 3, "size": 2}, args=(load,))
    drop = load * np.conj(impedance)
    squares = np.roots([1, 2 * drop.real - 1, abs(drop) ** 2])
    np.testing.assert_allclose(
        np.sort(result.x["size"] ** 2), np.sort(squares[np.isreal(squares)].real)
    )
    assert result.proved and len(result) == 2 * (load.real < 1)


def test_equal_bounds_leave_out_an_equation_and_a_kind_can_be_chosen():
    def f(x):
        return {"rate": 7.0, "b": x["a"] - x["b"], "a": x["rate"] - x["a"] ** 2}

    result = gdp.roots(f, {"a": -2, "b": -2, "rate": 1}, {"a": 2, "b": 2, "rate": 1}, "stable")
    np.testing.assert_allclose(result.vectors, [[1, 1, 1]])
    assert result.number_posterior.mode == 1 and "fix rate" in result.message


def test_symmetries():
    box = [-np.pi, -1], [np.pi, 1]
    pendulum = gdp.roots(lambda x: [x[1], -jnp.sin(x[0])], *box, symmetry=Periodic([True, False]))
    assert pendulum.kind.tolist() == ["saddle", "centre"] and pendulum.proved
    turn = Finite(lambda x: x * np.array([-1, -1, 1]))
    rolls = gdp.roots(lorenz, [-20, -20, -1], [20, 20, 40], args=(28.0,), symmetry=turn)
    assert sorted(rolls.multiplicity) == [1, 2] and rolls.proved and "copies" not in rolls.message
    pair = gdp.roots(lambda x: [x.sum() - 1, x.prod() + 2], *SQUARE, symmetry=Permutation())
    assert pair.multiplicity.tolist() == [2] and "copies may differ in stability" in pair.message


def test_numpy_equations_and_a_transposed_jacobian():
    def f(x):
        return [x[0] * (1 - x[1]), x[1] * (x[0] - 2)]

    def jacobian(x):
        return np.array([[1 - x[1], -x[0]], [x[1], x[0] - 2]])

    for given in None, jacobian:
        result = gdp.roots(
            gdp.from_numpy(f, given), *SQUARE, options=gdp.Options(max_evaluations=3000)
        )
        assert result.kind.tolist() == ["saddle", "centre"] and "disagrees" not in result.message
    wrong = gdp.from_numpy(f, lambda x: jacobian(x).T)
    result = gdp.roots(wrong, *SQUARE, options=gdp.Options(max_evaluations=3000))
    assert not result.complete and "The Jacobian disagrees" in result.message


def test_a_search_resumes_and_its_result_is_saved_and_drawn(tmp_path, monkeypatch):
    search = functools.partial(gdp.roots, prey, *SQUARE, options=REFINED)
    whole, path = search(), tmp_path / "checkpoint.npz"
    with monkeypatch.context() as patch:
        interrupt_at(1, patch)
        assert interrupted(search, checkpoint=path).status == "interrupted"
    assert_same(search(checkpoint=path), whole)
    whole.save(tmp_path / "roots.npz")
    assert_same(gdp.load(tmp_path / "roots.npz"), whole)
    labels = whole.plot().get_legend_handles_labels()[1]
    assert labels == ["dx[0]/dt = 0", "dx[1]/dt = 0", "saddle (1)", "centre (1)"]
    plt.close("all")


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: gdp.roots(lambda x: x[0], *SQUARE), "F returns 1 real number.* for 2 unknown"),
        (lambda: gdp.roots(lambda x: [x["a"]], {"a": 0}, {"a": 1}), "shaped like x"),
        (lambda: gdp.roots(prey, *SQUARE, "minimum"), "'stable'"),
        (lambda: gdp.roots(prey, *SQUARE, symmetry=Permutation()), "the symmetry is wrong"),
        (
            lambda: gdp.roots(lambda x: x, -np.ones((3, 2)), np.ones((3, 2)), symmetry=Rigid()),
            "not Rigid",
        ),
        (lambda: gdp.find(prey, *SQUARE), "use gdp_jax.roots"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()


def planted(x, mixing, turn, places):
    return mixing @ jnp.prod(turn @ x - places, axis=0)


@pytest.mark.parametrize("seed", range(6))
def test_planted_roots_with_their_indices(seed):
    random = np.random.default_rng(seed)
    mixing, turn = random.normal(size=(2, 2)), np.linalg.qr(random.normal(size=(2, 2)))[0]
    places = random.uniform(-2, 2, (3, 2))
    places[1, 0] = places[0, 0] + 10.0 ** -random.uniform(1, 5)
    args = mixing * 10 ** random.uniform(-3, 3, (2, 1)), turn, places
    result = gdp.roots(planted, *SQUARE, args=args, key=seed)
    truth = np.array(sorted((np.array(list(itertools.product(*places.T))) @ turn).tolist()))
    np.testing.assert_allclose(sorted(result.x.tolist()), truth, atol=1e-9)
    slopes = jax.vmap(lambda x: jax.jacfwd(planted)(x, *args))(result.x)
    assert (
        result.proved and (result.index == (np.linalg.eigvals(slopes).real > 0).sum(axis=1)).all()
    )


def test_pure_roots_and_follow_are_differentiable():
    def size(rho):
        found = gdp.pure.roots(lorenz, [-20, -20, -1], [20, 20, 40], (rho,), capacity=4)
        return found.x[2, 0], found

    slope, found = jax.jit(jax.grad(size, has_aux=True))(28.0)
    assert slope == pytest.approx(4 / 3 / 72**0.5) and found.index.tolist() == [2, 1, 2, -1]
    followed = jax.jacobian(lambda rho: gdp.follow(lorenz, found.x[2], (rho,)))(28.0)
    np.testing.assert_allclose(followed, [slope, slope, 1])
    assert jax.grad(lambda a: gdp.follow(lambda x: x**2 - a, 1.9, root=True))(4.0) == pytest.approx(
        0.25
    )
