"""More equations than unknowns, complex unknowns, and conserved totals."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special

import gdp_jax as gdp
from experiments.problems import networks
from helpers import assert_same

SQUARE = [-9, -9], [9, 9]
BRIEF = gdp.Options(refinement=False)


def three(x, gap=0.0):
    return [x @ x - 5, x[0] * x[1] - 2, x[0] + x[1] - 3 + gap]


@pytest.mark.parametrize("side", [9, 1e8, np.inf])
def test_more_equations_than_unknowns(side):
    result = gdp.roots(three, [-side] * 2, [side] * 2, args=(0.0,))
    assert_allclose(result.x, [[1, 2], [2, 1]])
    assert (
        result.proved
        and result.kind.tolist() == ["regular"] * 2
        and "holds to rounding" in result.message
    )


@pytest.mark.parametrize("gap", [1.0, 1e-4, 1e-10])
def test_an_inconsistent_system_is_proved_to_have_no_root(gap):
    result = gdp.roots(three, *SQUARE, args=(gap,))
    assert not len(result) and result.proved and ("comes within" in result.message) == (gap < 1e-8)


def test_a_system_in_numpy_and_one_with_a_double_root():
    foreign = gdp.roots(gdp.from_numpy(three), *SQUARE)
    assert_allclose(foreign.x, [[1, 2], [2, 1]], rtol=1e-7)
    double = gdp.roots(lambda x: [(x - 1) ** 2, (x - 1) ** 2 * (x + 4)], -9, 9)
    assert double.x == pytest.approx([1], abs=1e-4) and double.kind.tolist() == ["degenerate"]


def test_fewer_equations_and_a_kind_of_stability_are_refused():
    with pytest.raises(ValueError, match="1 real number.s. for 2 unknown.*fill a curve"):
        gdp.roots(lambda x: x @ x - 1, *SQUARE)
    with pytest.raises(ValueError, match="no stability"):
        gdp.roots(three, *SQUARE, kind="stable")


@pytest.mark.parametrize("seed", [1, 2])
def test_every_posture_of_an_arm(seed):
    target = networks.tool(np.random.default_rng(seed).uniform(-3, 3, 6), np)
    result, truth = (
        gdp.roots(networks.miss, [-np.pi] * 6, [np.pi] * 6, args=(target,)),
        networks.postures(target),
    )
    assert result.proved and len(result) == len(truth)
    assert np.abs(result.x[:, None] - truth).max(axis=2).min(axis=0).max() < 1e-9


def test_the_zeros_of_an_analytic_function_are_as_many_as_its_winding_number(tmp_path):
    def delayed(z, xp=jnp):
        return z + 1 + 2 * xp.exp(-z)

    result = gdp.roots(delayed, -5 - 20j, 2 + 20j)
    corners = [-5 - 20j, 2 - 20j, 2 + 20j, -5 + 20j, -5 - 20j]
    values = delayed(np.concatenate([np.linspace(*corners[k : k + 2], 2000) for k in range(4)]), np)
    assert (
        result.proved
        and len(result) == round(np.angle(values[1:] / values[:-1]).sum() / (2 * np.pi)) == 6
    )
    truth = special.lambertw(-2 * np.e, np.arange(-3, 3)) - 1
    assert_allclose(result.x[np.argsort(result.x.imag)], truth)
    assert result.names == ("x.real", "x.imag") and set(result.kind) == {"regular"}
    result.save(tmp_path / "zeros.npz")
    assert_same(loaded := gdp.load(tmp_path / "zeros.npz"), result)
    assert (loaded.x == result.x).all() and result.plot().get_ylabel() == "x.imag"
    plt.close("all")


@pytest.mark.parametrize(
    ("f", "truth"),
    [
        (lambda z: jnp.tan(z), [0]),
        (lambda z: (z - 1j) / (z - 1), [1j]),
        (lambda z: jnp.sqrt(z) + 0.5, []),
        (lambda z: jnp.sqrt(z) - 1 - 0.5j, [0.75 + 1j]),
        (lambda z: jnp.log(z) - 3j, [np.exp(3j)]),
        (lambda z: jnp.tanh(z) * jnp.sinh(z - 1), [0, 1]),
        (gdp.from_numpy(lambda z: z * z + 1, jac=lambda z: 2 * z), [-1j, 1j]),
    ],
)
def test_poles_and_cuts_are_not_roots(f, truth):
    assert gdp.roots(f, -2 - 2j, 2 + 2j, options=BRIEF).x == pytest.approx(
        np.array(truth, complex), abs=1e-9
    )


def test_several_complex_unknowns_a_line_and_a_start():
    box = ({"w": corner, "z": corner} for corner in (-3 - 3j, 3 + 3j))
    pair = gdp.roots(
        lambda x: {"w": x["w"] * x["z"] - 2, "z": x["w"] + x["z"] - 2}, *box, x0={"w": 1j, "z": 0j}
    )
    assert (
        pair.proved
        and pair.x["w"] == pytest.approx([1 - 1j, 1 + 1j])
        and pair.x["z"] == pytest.approx([1 + 1j, 1 - 1j])
    )
    assert gdp.roots(lambda z: (z - 1) * (z * z + 2 * z + 2), -3 + 0j, 3 + 0j).x == pytest.approx(
        [1]
    )
    with pytest.raises(ValueError, match="x.imag are reversed"):
        gdp.roots(jnp.sin, -1 + 1j, 1 - 1j)


def test_a_switch_with_its_totals_and_the_advice_without_them(tmp_path):
    result = gdp.roots(
        networks.switch, *networks.SWITCH_BOX, args=(55.0,), constraint=networks.switch_totals
    )
    ratios = np.geomspace(1e-2, 1e3, 200)
    crossings = np.flatnonzero(np.diff([networks.switch_curve(each)[0] > 55 for each in ratios]))
    found = [
        optimize.brentq(lambda r: networks.switch_curve(r)[0] - 55, *ratios[k : k + 2])
        for k in crossings
    ]
    order = np.argsort(result.x["forms"][:, 2])
    assert_allclose(result.x["forms"][order], [networks.switch_curve(each)[1] for each in found])
    assert (
        result.proved
        and result.index[order].tolist() == [0, 1, 0]
        and result.eigenvalues.shape == (3, 6)
    )
    result.save(tmp_path / "switch.npz")
    assert_same(gdp.load(tmp_path / "switch.npz"), result)
    assert "constraint=" in gdp.roots(exchange, [0, 0], [3, 3], options=BRIEF).message


def exchange(x, rate=2.0):
    return jnp.array([-1, 1]) * (rate * x[0] - x[1])


@pytest.mark.parametrize("wrap", [lambda f: f, gdp.from_numpy], ids=["JAX", "NumPy"])
def test_stability_is_that_within_the_set(wrap):
    f = wrap(lambda x: (2 * x[0] - x[1]) * np.array([1, -1]))
    result = gdp.roots(f, [0, 0], [np.inf, 5], constraint=lambda x: x.sum() - 3, options=BRIEF)
    assert_allclose([*result.x[0], *result.eigenvalues[0]], [1, 2, 3], rtol=1e-6)
    assert result.kind.tolist() == ["unstable"]


def test_a_set_that_alone_is_kept_to_has_no_root_off_it():
    """The replicator equation of two strategies. Without the constraint, the origin is a root too."""

    def replicator(x):
        fitness = jnp.array([[0, 3], [1, 2]]) @ x
        return x * (fitness - x @ fitness)

    result = gdp.roots(replicator, [0, 0], [1, 1], constraint=lambda x: x.sum() - 1)
    assert_allclose(result.x, [[0, 1], [0.5, 0.5], [1, 0]], atol=1e-12)
    assert result.kind.tolist() == ["unstable", "stable", "unstable"]


@pytest.mark.parametrize(
    ("constraint", "cause"),
    [
        (lambda x: x[0] - 1, "not conserved"),
        (lambda x: x - 1, "fewer than"),
        (lambda x: 0 * x[0], "does not depend"),
    ],
)
def test_a_bad_constraint_is_named(constraint, cause):
    with pytest.raises(ValueError, match=cause):
        gdp.roots(exchange, [0, 0], [3, 3], constraint=constraint)


def test_a_diagram_over_a_total():
    """With u + v = p, the flow is du/dt = p + u - u³/3."""
    diagram = gdp.branches(
        lambda x, p: jnp.array([1, -1]) * (2 * x[0] + x[1] - x[0] ** 3 / 3), [-3, -5], [3, 5], (-1, 1),
        constraint=lambda x, p: x.sum() - p,
    )  # fmt: skip
    assert diagram.folds.parameter == pytest.approx([-2 / 3, 2 / 3]) and diagram.complete
    (curve,) = diagram.curves
    is_clear = np.abs(np.abs(curve.x[:, 0]) - 1) > 1e-3
    assert (curve.index == (np.abs(curve.x[:, 0]) < 1))[is_clear].all()
    assert_allclose(curve.x.sum(axis=1), curve.parameter, atol=1e-9)
