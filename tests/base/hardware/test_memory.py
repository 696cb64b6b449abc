"""Blocks fit the memory of hardware that this machine lacks."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from gdp_jax._src.base.hardware import Hardware
from gdp_jax._src.model.problem import Problem
from gdp_jax._src.points.solvers import resident
from helpers import accelerator, kernel_calls


def test_widths_are_a_cpus_lanes_times_what_the_device_can_use_and_hold():
    gpu = accelerator(memory=2**30)
    assert gpu.widths(4) == [4, 32, 256] and Hardware.current().widths(4) == [4]
    assert gpu.widths(4, 2**23) == [4, 32, 64] and gpu.widths(4, 2**40) == [1]


def test_a_wrong_width_is_refused(monkeypatch):
    monkeypatch.setenv("GDP_JAX_WIDTH", "0")
    with pytest.raises(ValueError, match="GDP_JAX_WIDTH must be a positive"):
        Hardware.current()


@pytest.mark.parametrize("memory", [2**25, 2**28])
def test_a_block_of_a_regression_fits(monkeypatch, memory):
    rows = np.random.default_rng(0).normal(size=(5_000, 20))
    with accelerator(memory=memory).assumed():
        problem = Problem.create(lambda b: jnp.sum(jnp.logaddexp(0, rows @ b)), [-1] * 20, [1] * 20)
        calls = kernel_calls(monkeypatch)
        problem.evaluate(np.zeros((64, 20)))
        assert max(resident.pool_lanes(problem)) * problem.evaluator.lane_bytes(2) <= memory
        ((kernel, arguments),) = calls.items()
        scratch = jax.jit(kernel.function).lower(*arguments).compile().memory_analysis()
    assert 0 < scratch.temp_size_in_bytes < memory / 2


def test_one_run_ships_only_a_short_queue(monkeypatch):
    with accelerator().assumed():
        problem, calls = Problem.create(jnp.sin, 0, 3), kernel_calls(monkeypatch)
        ends = resident.run(problem, np.array([[1.0, -1, 1, 0.1]]), 50, np.inf)
    shipped = sum(a.nbytes for a in jax.tree.leaves(list(calls.values())))
    assert ends[0, 0] == pytest.approx(np.pi / 2) and shipped < 1e6
