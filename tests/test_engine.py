"""The parts of the engine, each against plain NumPy, and how they use devices."""

import functools
import json
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from beartype import beartype
from jaxtyping import jaxtyped

import gdp_jax as gdp
from experiments.problems import SMALL, example_2, himmelblau
from gdp_jax import pure
from gdp_jax.catalogue.goals import Goal
from gdp_jax.driver.endings import Ending
from gdp_jax.driver.loop import running
from gdp_jax.driver.task import Call, set_up
from gdp_jax.numerics import own_settings
from gdp_jax.parallel import RowMap, workers
from gdp_jax.problem import Problem
from gdp_jax.pure.traced import Traced
from gdp_jax.refinement import population
from gdp_jax.solvers import linalg, newton, pool
from helpers import QUICK, assert_same, compilations

BOX = ([-5, -5], [5, 5])
SHORT = gdp.paper.Options(samples=200, burn_in=10, stages=2, length_scales=2.0)


@pytest.mark.parametrize("order", [1, 2, 3, 6, 9])
def test_eigenvectors_of_every_lane(order):
    random = np.random.default_rng(order)
    matrices = random.normal(size=(12, order, order))
    matrices = (matrices + matrices.mT) * 10.0 ** random.integers(-200, 200, (12, 1, 1))
    matrices[0], matrices[1], matrices[2] = 0, np.eye(order), 1 - np.eye(order)
    eigh = jax.jit(jaxtyped(linalg.eigh, typechecker=beartype))
    values, vectors = (np.moveaxis(a, -1, 0) for a in eigh(np.moveaxis(matrices, 0, -1)))
    size = np.maximum(np.abs(matrices).max(axis=(1, 2), keepdims=True), 1e-300)
    np.testing.assert_allclose(
        np.sort(values) / size[:, 0], np.linalg.eigvalsh(matrices / size), atol=1e-7
    )
    np.testing.assert_allclose(
        matrices @ vectors / size, vectors * values[:, None] / size, atol=1e-7
    )
    np.testing.assert_allclose(vectors.mT @ vectors - np.eye(order), 0, atol=1e-12)


def test_lanes_that_follow_a_guess_catch_up_and_leave_the_others_exact():
    matrices = np.random.default_rng(0).normal(size=(6, 6, 8))
    matrices, follows = matrices + matrices.swapaxes(0, 1), np.arange(8) > 0
    true, eigh = np.linalg.eigvalsh(matrices.T), jax.jit(linalg.eigh)
    errors, vectors = [], np.eye(6)[..., None] * np.ones(8)
    for _ in range(3):
        values, vectors = eigh(matrices, linalg.Guess(vectors, follows))
        errors.append(np.abs(np.sort(values.T) - true).max(axis=1))
    assert errors[0][0] < 1e-12 < 1e-4 < errors[0][1:].max() and errors[-1].max() < 1e-12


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


@pytest.mark.parametrize("count", [0, 1, 8, 9, 1000])
def test_rows_come_back_in_order_from_any_number_of_threads(count, monkeypatch):
    monkeypatch.setenv("GDP_JAX_WIDTH", "8")
    rows, kernel = np.arange(3.0 * count).reshape(count, 3), RowMap.of(jnp.dot, 8)
    for threads in 1, 3:
        np.testing.assert_array_equal(kernel(np.ones(3), rows, threads), rows.sum(axis=1))


def test_kernels_that_could_block_each_other_keep_to_one_thread():
    def is_safe(function):
        return workers._is_safe_in_threads(jax.make_jaxpr(function)(np.ones((9, 9, 4))))

    assert is_safe(linalg.eigh) and is_safe(jnp.sin)
    assert not is_safe(jax.jit(lambda a: jnp.linalg.cholesky(a.T))) and not is_safe(jnp.fft.fft)


def test_the_result_does_not_depend_on_the_cores(monkeypatch):
    results = []
    for cores in 1, 3:
        monkeypatch.setattr(Problem, "workers", cores)
        results.append(gdp.find(himmelblau, *BOX, options=QUICK))
    assert_same(*results)


def test_a_kernel_that_was_compiled_ahead_is_not_compiled_again(monkeypatch):
    workers.ShareMap(jnp.add)  # The first of them compiles a trial of XLA's options.
    counts = []
    for cores in 1, 2:
        monkeypatch.setattr(workers, "cores", lambda cores=cores: cores)
        problem = Problem.create(lambda x, power=cores + 4: x**power, -1, 1)
        with own_settings(), compilations() as names:
            population.compile_ahead(problem)
            settings = {"guide": None, "hessians": True, "determinant": True}
            population.Population(
                problem, Goal("all", 1), size=20, moves=1, scale=np.ones(1), **settings
            )
        counts.append(len(names))
    assert counts == [1, 1]


def test_wide_devices_share_the_work_and_keep_their_lanes_full():
    script = """
import json, jax, gdp_jax as gdp
from experiments.problems import vincent_problem
from gdp_jax.parallel.workers import usage
jax.config.update("jax_enable_x64", True)
case = vincent_problem(2)
result = gdp.find(case.f, case.lower, case.upper, options=gdp.Options(proof=False, particles=101))
sizes = [stage.effective_size for stage in result.stages if stage.name == "refine"]
print(json.dumps([case.faults(result), usage.work.tolist(), usage.lanes, usage.visits, sizes]))
"""
    flags = {"XLA_FLAGS": "--xla_force_host_platform_device_count=3", "GDP_JAX_WIDTH": "8"}
    root = os.path.dirname(os.path.dirname(__file__))
    output = subprocess.check_output(
        [sys.executable, "-c", script], env=os.environ | flags, cwd=root
    )
    faults, work, spent, visits, sizes = json.loads(output)
    assert faults == {} and min(work) > 0.95 * max(work) and sum(work) > 0.6 * spent
    assert visits <= 40 and len(sizes) > 5 and min(sizes) > 101 / 2.01


def test_the_driver_saves_only_whole_steps(tmp_path):
    task = set_up("find", Call(himmelblau, *BOX, checkpoint=tmp_path / "c.npz"), None, QUICK)

    def steps():
        yield from (1, 2)
        task.problem.meter.deadline = 0
        yield 3

    with running(task, "test") as driver:
        assert driver.drive(0, steps(), lambda n: {"n": np.array(n)}) == (3, 2, Ending.SECONDS)
    assert np.load(tmp_path / "c.npz")["n"] == 2


def assert_lowers(function, *arguments):
    for platform in "cuda", "tpu":
        text = jax.jit(function).trace(*arguments).lower(lowering_platforms=(platform,)).as_text()
        products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
        assert "callback" not in text and all("HIGHEST" in line for line in products)


def test_every_kernel_lowers_for_accelerators(monkeypatch):
    calls, call = {}, workers.ShareMap.__call__

    def spy(self, shared, shares, threads=1):
        calls[self] = shared, shares[0]
        return call(self, shared, shares, threads)

    monkeypatch.setattr(workers.ShareMap, "__call__", spy)
    monkeypatch.setattr(gdp.proof.bounding.BoxBounds, "repays_compiling", lambda *_: True)
    gdp.connect(himmelblau, gdp.find(himmelblau, *BOX, options=gdp.Options(gp=gdp.gp.Exact())))
    gdp.paper.optimize(example_2, [-10], [10], options=SHORT)
    monkeypatch.setattr(gdp.refinement.resident, "suits", lambda _: True)
    gdp.find(himmelblau, *BOX, options=gdp.Options(proof=False))
    assert len(calls) >= 11
    for kernel, arguments in calls.items():
        assert_lowers(kernel.function, *arguments)

    # These are only traced, which is all that lowering needs.
    cluster = Call(
        lambda x: jnp.sum(jnp.sin((x[1:] - x[:-1]) ** 2 @ jnp.ones(3))),
        *np.multiply.outer([-1, 1], np.ones((3, 3))),
        symmetry=gdp.symmetry.Rigid(),
        constraint=lambda x: jnp.sum((x[0] - x[2]) ** 2) - 1,
    )
    problem = set_up("find", cluster, None, QUICK).problem
    starts, frame = np.ones((4, 12)), problem.frame
    share = pool.open_pool(starts, 4), pool.Queue(starts, np.int32(4), np.int32(9)), pool.Limits()
    for kernel, row in (
        (gdp.solvers.runs._drain, share),
        (gdp.solvers.runs._descend, (starts[0, :9], 1.0, 0.1)),
    ):
        assert_lowers(workers.ShareMap(problem.objective.of_row(kernel)).function, (frame, 5), row)


def test_the_pure_searches_lower_for_accelerators():
    assert_lowers(lambda key: pure.find(himmelblau, *BOX, key=key), 0)
    options = gdp.paper.Options(samples=200, burn_in=10, stages=2)
    assert_lowers(lambda key: pure.optimize(himmelblau, *BOX, key=key, options=options), 0)
