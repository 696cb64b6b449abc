"""The Newton step and the pool of lanes."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import gdp_jax as gdp
from experiments.problems.scalar import SMALL, himmelblau
from gdp_jax._src.points.solvers import newton, pool
from gdp_jax._src.search.pure.traced import Traced
from helpers import QUICK

BOX = ([-5, -5], [5, 5])


def test_a_run_that_begins_on_a_point_of_another_index_stays_there():
    problem, case = Traced(himmelblau, *BOX, ()), SMALL["Himmelblau"]()
    x = gdp.find(himmelblau, *BOX, options=QUICK).x + 1e-11
    starts = pool.table_of(jnp.asarray(x), np.ones(9), np.ones(9), np.full(9, 0.1))
    ends = pool.run_starts(starts, problem.evaluate, problem.frame, 9, 50)
    assert case.nearest(np.asarray(ends.x))[0].max() < 1e-14


def test_only_a_slope_across_a_wall_holds_a_run():
    problem = Traced(lambda x: (x[0] - 1) ** 2 + x[1] ** 2 * (x[1] - 1) ** 2, [1, 0], [2, 2], ())
    beyond = Traced(lambda x: (x[0] - 0.99) ** 2 + (x[1] - 1) ** 2, [1, 0], [2, 2], ())
    starts = pool.table_of(jnp.array([[1.5, 0.1], [1.5, 1.1]]), *np.outer([0, 1, 0.1], [1, 1]))
    for each in problem, beyond:
        ends = pool.run_starts(starts, each.evaluate, each.frame, 2, 50)
        assert ends.promising.all() and (ends.is_held == (each is beyond)).all()


def test_a_pool_gives_each_run_its_own_end_whatever_the_lanes_and_pauses():
    problem, count = Traced(himmelblau, *BOX, ()), 37
    x = np.random.default_rng(0).uniform(-5, 5, (count, 2))
    starts = pool.table_of(x, np.arange(count) % 3 - 1, np.ones(count), np.full(count, 0.1))
    queue = pool.Queue(jnp.asarray(starts), np.int32(count), np.int32(50))
    drain = jax.jit(
        functools.partial(pool.drain, queue=queue, evaluate=problem.evaluate, frame=problem.frame)
    )
    whole = drain(pool.open_pool(starts, 5), limits=pool.Limits())
    ends = pool.read_ends(np.asarray(whole.ends))
    assert (SMALL["Himmelblau"]().nearest(ends.x)[0] < 1e-12).mean() > 0.9
    np.testing.assert_allclose(ends.value, himmelblau(ends.x.T), atol=1e-9)
    assert not ends.unfinished.any() and whole.spent > 0.85 * 5 * whole.steps

    state, spent = pool.open_pool(starts, 16), 0
    while pool.unfinished(state, queue):
        state = drain(state, limits=pool.Limits(evaluations=40))
        assert 0 < state.spent <= 40
        spent += state.spent
    np.testing.assert_allclose(state.ends, whole.ends, atol=1e-12)
    assert spent == whole.spent


def test_a_step_keeps_the_shapes_and_types_of_its_state():
    problem = Traced(himmelblau, *BOX, ())
    run = pool.open_pool(jnp.ones((7, 5)), 7).runs
    onward = jax.eval_shape(lambda run: newton.iterate(run, problem.evaluate, problem.frame), run)
    assert jax.tree.map(lambda a, b: (a.shape, a.dtype) == (b.shape, b.dtype), run, onward) == (
        jax.tree.map(lambda _: True, run)
    )
    for name, shape in newton.QuadraticModel.__annotations__.items():
        assert isinstance(getattr(run.here, name), shape)
