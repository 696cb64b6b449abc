"""Rows and kernels on threads and devices."""

import json
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gdp_jax as gdp
from experiments.problems import himmelblau
from gdp_jax.hardware import Hardware
from gdp_jax.numerics import own_settings
from gdp_jax.parallel import RowMap, workers
from gdp_jax.problem import Problem
from gdp_jax.solvers import linalg
from helpers import QUICK, TESTS, assert_same, compilations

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
from experiments.problems import vincent_problem
from gdp_jax.parallel.workers import usage
jax.config.update("jax_enable_x64", True)
case = vincent_problem(2)
result = gdp.find(case.f, case.lower, case.upper, options=gdp.Options(proof=False, particles=101))
sizes = [stage.effective_size for stage in result.stages if stage.name == "refine"]
print(json.dumps([case.faults(result), usage.work.tolist(), usage.lanes, usage.visits, sizes]))
"""
    flags = {"XLA_FLAGS": "--xla_force_host_platform_device_count=3", "GDP_JAX_WIDTH": "8"}
    root = TESTS.parent
    output = subprocess.check_output(
        [sys.executable, "-c", script], env=os.environ | flags, cwd=root
    )
    faults, work, spent, visits, sizes = json.loads(output)
    assert faults == {} and min(work) > 0.95 * max(work) and sum(work) > 0.6 * spent
    assert visits <= 40 and len(sizes) > 5 and min(sizes) > 101 / 2.01
