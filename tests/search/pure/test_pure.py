"""Searches under jit, vmap and grad, against roots and derivatives worked out by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gdp_jax as gdp
from experiments.problems.scalar import SMALL, lens, lens_images
from gdp_jax import pure


def quartic(p, tilt):
    return p["x"] ** 4 / 4 - p["x"] ** 2 / 2 + tilt * p["x"] + (p["y"] - tilt * p["fixed"]) ** 2


def test_a_catalogue_with_everything_traced_and_its_derivatives():
    def search(tilt, top, key):
        lower, upper = {"x": -2, "y": -9, "fixed": 3.0}, {"x": top, "y": 9, "fixed": 3.0}
        found = pure.find(quartic, lower, upper, args=(tilt,), key=key, capacity=4)
        return (found.x, found.fun), found

    tilts, tops = jnp.array([0.1, 0.6, 0.1, 0.1]), jnp.array([2.0, 2.0, 0.5, -3.0])
    slopes, found = jax.jit(jax.vmap(jax.jacrev(search, has_aux=True)))(tilts, tops, jnp.arange(4))
    assert found.count.tolist() == [3, 1, 2, 0] and not found.overflow.any()
    assert found.index.tolist() == [[0, 0, 1, -1], [0, -1, -1, -1], [0, 1, -1, -1], [-1] * 4]
    assert all(
        np.isfinite(leaf).all() for leaf in jax.tree.leaves((slopes, found.x, found.fun[:3]))
    )
    for row, (tilt, top) in enumerate(zip(tilts[:3], tops, strict=False)):
        roots = np.roots([1, 0, -1, tilt])
        roots = roots.real[(roots.imag == 0) & (roots.real < top)]
        roots, valid = (
            roots[np.argsort(roots**4 / 4 - roots**2 / 2 + tilt * roots)],
            found.valid[row],
        )
        np.testing.assert_allclose(found.x["x"][row][valid], roots, rtol=1e-12)
        np.testing.assert_allclose(slopes[0]["x"][row][valid], -1 / (3 * roots**2 - 1))
        np.testing.assert_allclose(slopes[0]["y"][row][valid], 3)
        np.testing.assert_allclose(slopes[1][row][valid], roots)
    assert not np.any([leaf[~found.valid] for leaf in jax.tree.leaves(slopes)])


def test_no_point_and_an_undefined_centre_leave_a_gradient_finite():
    def total(a):
        found = pure.find(lambda x: a * jnp.sqrt(x - 1) + x, 0, 2, capacity=2, runs=8)
        return found.fun.sum() + found.x.sum(), found.count

    slope, count = jax.jit(jax.grad(total, has_aux=True))(1.0)
    assert slope == 0 and count == 0


@pytest.mark.parametrize("name", ["Muller-Brown", "Rastrigin 2"])
def test_known_catalogues(name):
    case = SMALL[name]()
    found = pure.find(case.f, case.lower, case.upper, capacity=len(case.points))
    distance, which = case.nearest(found.x)
    assert found.valid.all() and not found.overflow and (np.diff(found.fun) >= -1e-12).all()
    assert distance.max() < 1e-12 and len(set(which)) == len(which)
    np.testing.assert_array_equal(found.index, case.indices[which])


def test_it_goes_on_while_the_indices_contradict_the_faces():
    """The central image has a small basin. Few runs in a round make it rarer still."""
    sources = np.vstack([[0.44, -0.44], np.random.default_rng(0).uniform(-1, 1, (15, 2))])
    found = jax.vmap(
        lambda s: pure.find(
            lens, [-3, -3], [3, 3], args=(s,), capacity=6, runs=16, rounds=400, patience=6
        )
    )(sources)
    for source, x, valid in zip(sources, found.x, found.valid, strict=True):
        np.testing.assert_allclose(np.sort(x[valid], 0), np.sort(lens_images(source), 0), atol=1e-8)


def test_a_full_catalogue_keeps_the_best_in_float32_under_strict_settings():
    key = jax.random.key(3)
    with (
        jax.enable_x64(False),
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
    ):
        found = pure.find(lambda x: jnp.sin(x) + x / 100, 0, 40, "maximum", key=key, capacity=3)
    assert found.overflow and found.count == 3 and found.x.dtype == np.float32
    np.testing.assert_allclose(found.x, np.arccos(-0.01) + 2 * np.pi * np.array([6, 5, 4]), 1e-6)


def test_tails_kinks_and_walls_are_no_points():
    found = pure.find(lambda x: jnp.exp(-(x**2)) + jnp.maximum(-x - 50, 0), -60, 60, capacity=4)
    assert found.count == 1 and abs(found.x[0]) < 1e-12 and found.index[0] == 1


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"kind": "degenerate"}, "regular points only"),
        ({"capacity": 0}, "capacity must be at least 1"),
        ({"upper": -1}, "reversed"),
        ({"args": 3}, "must be a tuple"),
        ({"key": 0.5}, "key must be"),
        ({"f": lambda x: jnp.stack([x, x])}, "must return a scalar"),
    ],
)
def test_bad_input(change, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        pure.find(**{"f": jnp.sin, "lower": 0, "upper": 1} | change)


@pytest.mark.slow
def test_the_papers_algorithm_as_one_program():
    options = gdp.paper.Options(samples=4000, chains=2000, burn_in=60, stages=4, length_scales=2.0)

    def run(shift):
        run = pure.optimize(lambda x, s: jnp.sin(x - s), -3, 6, args=(shift,), options=options)
        return run.best, run

    slope, run = jax.jit(jax.vmap(jax.grad(run, has_aux=True)))(jnp.array([0.0, 0.3]))
    np.testing.assert_allclose(slope, 1)
    np.testing.assert_allclose(run.fun, -1, atol=1e-5)
    assert run.samples.shape == run.log_weights.shape == (2, 4000) and run.valid.all()
    assert (
        (run.stage == 4).all()
        and run.passed.all()
        and (run.samples > 1).mean() == pytest.approx(0.5, abs=0.1)
    )
    heights = np.sin(run.samples - np.array([[0.0], [0.3]]))
    np.testing.assert_allclose(run.values, heights, atol=1e-12)
    assert heights.max() < 0  # The prior allows only where f curves upward.

    # The weights telescope to the last posterior over the first.
    x, data = run.vectors[1], jax.tree.map(lambda a: a[1], run.data)
    first, last = (
        jax.vmap(gdp.gp.condition(part, 2.0, prior=gdp.gp.Prior()).log_density_printed)(x)
        for part in (jax.tree.map(lambda a: a[:10], data), data)
    )
    assert np.isfinite(data.values).sum() == 25
    np.testing.assert_allclose(run.log_weights[1], last - first, atol=1e-3)


def test_steps_can_be_taken_one_by_one_and_an_empty_prior_is_reported():
    options = gdp.paper.Options(samples=64, burn_in=5, stages=2, length_scales=1.0)
    init = jax.jit(lambda low: pure.init(lambda x: x**2, low, 3, options=options))
    step = jax.jit(lambda key, run: pure.step(key, run, options))
    run, empty = init(-3.0), init(2.0)
    assert [int((run := step(key, run)).stage) for key in range(3)] == [1, 2, 2] and run.done
    assert not empty.valid and empty.done and (empty.log_weights == -np.inf).all()


def test_an_empty_catalogue_has_no_value_and_no_derivative():
    def best(a):
        return pure.find(lambda x: (x - a) ** 2 + 5, 0, 4, capacity=2, runs=8).fun[0]

    value, slope = jax.value_and_grad(best)(10.0)
    assert np.isnan(value) and slope == 0


def test_an_optimum_on_a_bound_does_not_move():
    options = gdp.paper.Options(samples=200, burn_in=50, stages=1, length_scales=1.0)

    def best(a):
        run = pure.optimize(lambda x: (x - a) ** 2, 0, 1, options=options)
        return jnp.stack([run.best, run.fun])

    assert jax.jacfwd(best)(1.3) == pytest.approx([0, 0.6], abs=0.05)
