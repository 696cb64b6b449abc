"""The default search, the count and the paper's algorithm on problems with known answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import gdp_jax as gdp
from experiments.problems import SMALL, example_2, himmelblau, problem, styblinski_tang
from gdp_jax import gp
from gdp_jax.counting import counter, replicates
from gdp_jax.refinement import scales
from helpers import compilations

BOX = ([-5, -5], [5, 5])
SHORT = gdp.paper.Options(samples=8000, burn_in=1000, thin=4, stages=8)


@pytest.mark.parametrize("name", SMALL)
def test_small_set(name):
    case = SMALL[name]()
    for key, proof in enumerate([False, False, None]):
        result = gdp.find(case.f, case.lower, case.upper, key=key, options=gdp.Options(proof=proof))
        assert case.faults(result) == {} and result.complete, result
    assert result.proved == (name != "Example 3")


def test_seeds_history_and_regions(capfd):
    a, b = (gdp.find(himmelblau, *BOX, key=key) for key in (3, jax.random.key(3)))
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
        gp.FourierFeatures(features=32),
        gp.Factorised(gp.Additive()),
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
    arrays = len(jax.live_arrays())
    with compilations() as names:
        for call in range(1, 16):
            result = gdp.find(parabola, -call, 1, args=(0.01 * call, -2), key=call)
            assert result.kind.tolist() == ["maximum"] and result.x == pytest.approx([0.01 * call])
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
        ({"lower": [-5, -np.inf]}, r"x\[1\] must be finite"),
        ({"upper": [np.nan, 5]}, r"x\[0\] must be finite"),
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


@pytest.mark.usefixtures("optimised")
def test_count():
    number = gdp.count(styblinski_tang, [-5] * 3, [5] * 3)
    assert number.reliable and number.low <= 27 <= number.high
    assert number.estimate == pytest.approx(27, rel=0.15)
    assert np.mean(number.replicates) == pytest.approx(27, rel=0.15)
    # All but one of the points are now just inside a face, with half of their mass outside it.
    number = gdp.count(
        styblinski_tang, [-2.9036] * 3, [2.7469] * 3, options=gdp.Options(particles=512)
    )
    assert number.reliable and np.mean(number.replicates) == pytest.approx(27, rel=0.15)


def growing_waves(x, rate):
    return jnp.exp(rate * x) * jnp.sin(5 * x)


@pytest.mark.usefixtures("optimised")
def test_count_waits_for_shallow_points_or_says_that_it_cannot(monkeypatch):
    def count(rate, particles=256):
        options = gdp.Options(particles=particles, moves=8)
        return gdp.count(growing_waves, 0, 10, args=(rate,), options=options)

    # The slope is zero where 5x = k pi - atan(5 / rate), for k from 1 to 16.
    monkeypatch.setattr(counter, "_MOST", 6)
    number = count(3.0, particles=2048)  # With 256, the mean itself has a deviation of 15%.
    assert number.reliable and np.mean(number.replicates) == pytest.approx(16, rel=0.15)
    number = count(6.0)
    assert not number.reliable and "not levelled off" in number.message
    monkeypatch.setattr(scales, "resolving_tolerance", lambda *_: (np.inf, True))
    number = count(3.0)
    assert not number.reliable and "well below" in number.message


@pytest.mark.parametrize("scatter", [0.05, 0.15, 0.4, 1.0])
def test_intervals_that_are_trusted_hold_the_mean_of_skewed_replicates(scatter):
    random, wrong = np.random.default_rng(0), 0
    for counts in random.lognormal(-(scatter**2) / 2, scatter, (100, 40)):
        counts = counts[: next((n for n in range(6, 40) if replicates.are_precise(counts[:n])), 40)]
        holds = abs(np.log(counts.mean())) <= replicates.reach(counts)
        wrong += not holds and not replicates.disagree(counts)
    assert wrong <= 8 and replicates.disagree(counts) == (scatter == 1)


@pytest.mark.parametrize(
    ("f", "cause"),
    [(lambda x: (x @ x - 1) ** 2, "not isolated"), (lambda x: x[0] ** 4 + x[1] ** 2, "degenerate")],
)
def test_count_says_what_it_cannot_count(f, cause):
    number = gdp.count(f, [-2, -2], [2, 2], options=gdp.Options(particles=64, moves=4))
    assert not number.reliable and cause in number.message


def test_paper_algorithm_with_independent_draws_and_inducing_points():
    options = gdp.paper.Options(
        sampler="iid",
        samples=4000,
        gradient_bound=0.3,
        stages=3,
        model=gp.FITC(inducing_points=10),
        length_scales=2.0,
    )
    result = gdp.paper.optimize(example_2, [-10], [10], options=options)
    np.testing.assert_allclose(
        np.sort(result.x[:, 0]), np.pi * np.array([-2.5, -0.5, 1.5]), atol=0.01
    )
    draws = result.chains[..., 0]
    assert (np.abs(np.cos(draws)) < 0.3).all() and (np.sin(draws) < 0).all()
    assert abs(np.corrcoef(draws[:, 1:].ravel(), draws[:, :-1].ravel())[0, 1]) < 4 / 4000**0.5


def test_paper_algorithm_with_a_gp_that_grows_without_compiling():
    with compilations() as names:
        result = gdp.paper.optimize(example_2, [-10], [10], options=SHORT)
    np.testing.assert_allclose(
        np.sort(result.x[:, 0]), np.pi * np.array([-2.5, -0.5, 1.5]), atol=0.01
    )
    assert (result.grad_norm > 1e-9).all(), "the estimates are samples, with no polish"
    sizes = {stage.gp_points for stage in result.stages}
    assert len(sizes) >= 4 and names.count("jit(_condition)") <= 2
    with compilations() as names:
        gdp.paper.optimize(example_2, [-9], [9], key=1, options=SHORT)
    assert names == []
