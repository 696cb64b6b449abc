"""The default search, against known catalogues."""

import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import gdp_jax as gdp
from experiments.problems.scalar import SMALL, himmelblau, problem
from gdp_jax import gp
from helpers import REFINED, compilations, mostly_slow

BOX = ([-5, -5], [5, 5])


@pytest.mark.parametrize("name", SMALL)
def test_small_set(name):
    case = SMALL[name]()
    for key, proof in enumerate([False, False, None]):
        result = gdp.find(case.f, case.lower, case.upper, key=key, options=gdp.Options(proof=proof))
        assert case.faults(result) == {} and result.complete, result
    assert result.proved == (name != "Example 3")


def test_seeds_history_and_regions(capfd):
    a, b = (gdp.find(himmelblau, *BOX, key=key, options=REFINED) for key in (3, jax.random.key(3)))
    assert capfd.readouterr() == ("", "")
    np.testing.assert_array_equal(a.x, b.x)
    np.testing.assert_array_equal(a.chains, b.chains)
    steps = [i for i, stage in enumerate(a.stages) if stage.name == "refine"]
    wide, narrow = (a.credible_regions(0.9, i) for i in (steps[0], steps[-1]))
    assert ((narrow.low <= a.x) & (a.x <= narrow.high)).all()
    assert (narrow.high - narrow.low).mean() < (wide.high - wide.low).mean() / 4
    assert a.number_posterior.mode == 9


@pytest.mark.parametrize(
    "model",
    [
        gp.Exact(),
        gp.FITC(gp.Matern52(), 16),
        *mostly_slow([gp.FourierFeatures(features=32), gp.Factorised(gp.Additive())]),
    ],
)
def test_any_gp_guides_without_vetoing(model):
    result = gdp.find(himmelblau, *BOX, options=gdp.Options(gp=model))
    assert SMALL["Himmelblau"]().faults(result) == {} and result.complete
    growth = np.diff([stage.gp_points for stage in result.stages if stage.name == "refine"])
    assert 1 <= growth.max() <= 5


@pytest.mark.usefixtures("optimised")
def test_many_dimensions_with_unequal_sides():
    """A rotated sum of 28 parabolas and two tilted double wells has four minima."""
    rotation, sides = stats.ortho_group.rvs(30, random_state=0), np.geomspace(1e-2, 1e2, 30)

    def f(x):
        u = jnp.tile(rotation, (40, 1)) @ (x / sides)
        wells = jnp.where(np.arange(1200) % 30 < 2, (u**2 - 1) ** 2 + u / 4, u**2)
        return wells.sum() / 40

    result = gdp.minimize(f, -2 * sides, 2 * sides)
    bottoms = np.sort(np.roots([4, 0, -4, 0.25]))[[0, 2]]
    truth = np.array([[a, b] for a in bottoms for b in bottoms]) @ rotation[:2] * sides
    assert problem(f, -2 * sides, 2 * sides, truth, [0] * 4).faults(result) == {}, result
    np.testing.assert_allclose(
        result.eigenvalues[0], np.linalg.eigvalsh(jax.hessian(f)(result.x[0])), rtol=1e-6
    )


def test_kinds():
    for kind, number in [("minimum", 4), ("maximum", 1), (1, 4)]:
        result = gdp.find(himmelblau, *BOX, kind=kind)
        assert len(result) == len(result.select(kind)) == number


def test_new_keys_boxes_and_args_compile_nothing():
    def parabola(x, a, b):
        return b * (x - a) ** 2

    assert gdp.find(parabola, -1, 1, args=(0.25, 2)).kind.tolist() == ["minimum"]
    gc.collect()
    arrays = len(jax.live_arrays())
    with compilations() as names:
        for call in range(1, 16):
            result = gdp.find(parabola, -call, 1, args=(0.01 * call, -2), key=call)
            assert result.kind.tolist() == ["maximum"] and result.x == pytest.approx([0.01 * call])
    gc.collect()
    assert names == [] and len(jax.live_arrays()) < arrays + 60


def test_budgets_and_a_full_catalogue_are_reported():
    for budget in (100, 700, 20_000):
        result = gdp.find(
            himmelblau, *BOX, options=gdp.Options(max_evaluations=budget, proof=False)
        )
        assert (
            result.n_values <= budget
            and "max_evaluations" in result.message
            and not result.complete
        )
        tried = gdp.find(himmelblau, *BOX, options=gdp.Options(max_evaluations=budget))
        assert tried.n_values <= budget and tried.complete == tried.proved
    assert gdp.find(himmelblau, *BOX, options=gdp.Options(max_seconds=1e-6)).status == "seconds"
    result = gdp.find(himmelblau, *BOX, options=gdp.Options(max_points=4))
    assert (
        set(result.kind) == {"minimum"}
        and "catalogue is full" in result.message
        and not result.complete
    )


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"upper": [np.nan, 5]}, r"x\[0\] are not numbers"),
        ({"lower": [-5, 6]}, r"x\[1\] are reversed"),
        ({"lower": [-5]}, "differ in shape"),
        ({"lower": [0] * 5000, "upper": [1] * 5000}, "past the limit"),
        ({"kind": "minima"}, "kind"),
        ({"key": 0.5}, "key"),
        ({"x0": [9, 0]}, "x0 is outside"),
        ({"options": {}}, "options"),
        ({"comm": "world"}, "comm"),
        ({"f": lambda x: x}, "scalar"),
        ({"f": lambda x: 1j * x[0]}, "complex"),
        ({"f": lambda x: np.sin(x[0])}, "find_expensive"),
        ({"f": lambda x: x[0] if x[0] > 0 else x[1]}, "Python `if`"),
        ({"f": lambda x: jnp.nan * x[0]}, "undefined everywhere"),
    ],
)
def test_bad_arguments_name_the_cause(change, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        gdp.find(**{"f": himmelblau, "lower": BOX[0], "upper": BOX[1]} | change)


def test_bad_options():
    with pytest.raises(ValueError, match="particles.*limit"):
        gdp.Options(particles=10**10)
    with pytest.raises(ValueError, match="chains"):
        gdp.paper.Options(chains=0)
