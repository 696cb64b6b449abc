"""Rows and kernels on threads and devices."""

import json
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gdp_jax as gdp
from experiments.problems.scalar import himmelblau
from gdp_jax._src.base.hardware import Hardware
from gdp_jax._src.base.numerics import own_settings
from gdp_jax._src.base.parallel import RowMap, workers
from gdp_jax._src.model.problem import Problem
from gdp_jax._src.points.solvers import linalg
from helpers import QUICK, TESTS, assert_same, compilations, with_devices

BOX = ([-5, -5], [5, 5])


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
    monkeypatch.setattr(Hardware, "cores", 2)
    kernel, x = workers.ShareMap(lambda a, b: a * b**5).on_first_device(), np.arange(3.0)
    with own_settings(), compilations() as names:
        kernel.compile_ahead(x, x)
        assert kernel.one(x, x).tolist() == [0, 1, 64]
    assert len(names) == 1


def test_wide_devices_share_the_work_and_keep_their_lanes_full():
    script = """
import json, jax, gdp_jax as gdp
from experiments.problems.scalar import vincent_problem
from gdp_jax._src.base.parallel.workers import usage
jax.config.update("jax_enable_x64", True)
case = vincent_problem(2)
result = gdp.find(case.f, case.lower, case.upper, options=gdp.Options(proof=False, particles=101))
sizes = [stage.effective_size for stage in result.stages if stage.name == "refine"]
print(json.dumps([case.faults(result), usage.work.tolist(), usage.lanes, usage.visits, sizes]))
"""
    flags = {"GDP_JAX_WIDTH": "8"}
    root = TESTS.parent
    output = subprocess.check_output(
        [sys.executable, "-c", script], env=with_devices(3) | flags, cwd=root
    )
    faults, work, spent, visits, sizes = json.loads(output)
    assert faults == {} and min(work) > 0.95 * max(work) and sum(work) > 0.6 * spent
    assert visits <= 40 and len(sizes) > 5 and min(sizes) > 101 / 2.01


def test_an_option_that_xla_lacks_is_left_out():
    known = ("xla_backend_optimization_level", 1)
    assert workers._known_to_xla((("xla_unheard_of", True), known)) == dict([known])


def test_a_hessian_computes_each_sine_once():
    problem = Problem.create(lambda x: jnp.sin(np.tri(6) @ x).sum() ** 2, [0] * 6, [1] * 6)
    kernel = problem.evaluator.compiled(problem.frame, 2)[0].calls.on_first_device()
    lowered = kernel._compiled.lower(problem.frame, (np.zeros((512, 14)), np.int32(1)))
    written = sum(step.name == "sin" for step in problem.objective.highest.program.block.walk())
    assert 1 <= lowered.compile().as_text().count(" sine(") <= written
