"""JAX's default settings, chosen devices, and backends that this machine lacks."""

import dataclasses
import os
import subprocess
import sys

import default_settings
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gdp_jax as gdp
from gdp_jax._src.base import hardware
from gdp_jax._src.base.hardware import Hardware
from gdp_jax._src.base.parallel import Team
from gdp_jax._src.bayes import gp
from gdp_jax._src.search.driver.task import Call, set_up
from helpers import TESTS, accelerator, mostly_slow, with_devices

BRIEF = gdp.Options(refinement=False)


@pytest.mark.parametrize("part", default_settings.OTHERS)
def test_entry_points_with_jax_in_float32(part):
    jax.config.update("jax_enable_x64", False)
    try:
        part()
    finally:
        jax.config.update("jax_enable_x64", True)


@pytest.mark.parametrize("extent", mostly_slow(["searches", "all"], "searches"))
def test_entry_points_under_all_of_jaxs_default_settings(tmp_path, extent):
    own = {
        name: value for name, value in os.environ.items() if not name.startswith(("JAX_", "XLA_"))
    }
    own |= {"MPLBACKEND": "Agg", "XDG_CACHE_HOME": str(tmp_path)}
    script = TESTS / "default_settings.py"
    job = subprocess.run(
        [sys.executable, script, tmp_path, extent], env=own, capture_output=True, text=True
    )
    assert job.returncode == 0, job.stderr


def test_two_devices_call_numpy_in_turn_and_a_chosen_one_works_alone():
    script = """
import threading, time, jax, numpy as np, gdp_jax as gdp
from gdp_jax._src.base.parallel.workers import usage
jax.config.update("jax_enable_x64", True)
options, busy, overlaps = gdp.Options(refinement=False, proof=False, max_evaluations=3000), [], []
def f(x):
    overlaps.extend(busy)
    busy.append(x)
    time.sleep(1e-5)
    return np.sin(busy.pop())
assert len(gdp.find(gdp.from_numpy(f), 0, 7, options=options)) == 2 and not overlaps
for device, used in (None, [True, True]), (jax.devices()[1], [True, False]), (None, [True, True]):
    usage.reset()
    with jax.default_device(device):
        result = gdp.find(jax.numpy.sin, 0, 7, options=options)
    assert len(result) == 2 and (usage.work > 0).tolist() == used, usage
"""
    job = subprocess.run([sys.executable, "-c", script], env=with_devices(2), capture_output=True)
    assert job.returncode == 0, job.stderr.decode()


@pytest.fixture
def tpu():
    with accelerator("tpu", width=1).assumed():
        yield


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_the_proof_runs_on_the_host_beside_a_tpu(tpu, dtype):
    result = gdp.minimize(jnp.sin, 0, 7, options=gdp.Options(refinement=False, dtype=dtype))
    assert result.x == pytest.approx([1.5 * np.pi, 0]) and result.proved
    assert -1 - 1e-5 < result.bound <= -1


def test_a_gps_algebra_leaves_a_tpu_for_the_host(tpu, monkeypatch):
    backends, condition = [], gp.condition
    monkeypatch.setattr(
        gp,
        "condition",
        lambda *a, **k: backends.append(Hardware.current().backend) or condition(*a, **k),
    )
    assert len(gdp.find_expensive(lambda x: np.sin(x[0]), [0], [6], 12)) == 2
    assert set(backends) == {"cpu"} and Hardware.current().backend == "tpu"


def test_ranks_without_the_cpu_backend_are_told_what_to_set(monkeypatch):
    mpi = pytest.importorskip("mpi4py.MPI")

    def only_cuda(backend):
        raise RuntimeError(f"Unknown backend {backend}")

    monkeypatch.setattr(hardware.jax, "local_devices", only_cuda)
    with pytest.raises(RuntimeError, match="JAX_PLATFORMS=.*,cpu"):
        gdp.find(jnp.sin, 0, 7, comm=mpi.COMM_SELF)


@pytest.mark.parametrize(
    "checks",
    mostly_slow(
        ["layouts the_core_under_shard_map other_calls_under_shard_map", "runs_of_their_own"],
        "layouts the_core_under_shard_map other_calls_under_shard_map",
    ),
)
def test_on_four_devices(checks):
    command = [sys.executable, TESTS / "devices_job.py", *checks.split()]
    job = subprocess.run(command, env=with_devices(4), capture_output=True, text=True, timeout=500)
    assert job.returncode == 0, job.stderr


def test_a_small_problem_stays_on_the_host_unless_the_device_was_asked_for():
    def backend(rows, is_chosen):
        call = Call(lambda x, y: jnp.sin(x * y).sum(), 0, 1, (np.arange(rows),))
        with dataclasses.replace(accelerator(), is_chosen=is_chosen).assumed():
            problem = set_up("find", call, None, BRIEF).problem
            with problem.settings():
                return Hardware.current().backend

    assert [backend(10, False), backend(20_000, False), backend(10, True)] == ["cpu", "gpu", "gpu"]


def test_ranks_of_a_node_share_its_accelerators_out(monkeypatch):
    def share(rank, hosts):
        team = Team()
        team._link, team.rank = True, rank
        monkeypatch.setattr(team, "all_gather", lambda view: [(host, view[1]) for host in hosts])
        with dataclasses.replace(accelerator(), devices=(0, 1, 2, 3)).assumed():
            return team.hardware().devices

    assert [share(rank, "aba") for rank in range(3)] == [(0, 2), (0, 1, 2, 3), (1, 3)]
    assert [share(rank, "aaaaa") for rank in range(5)] == [(0,), (1,), (2,), (3,), (0,)]


@pytest.mark.parametrize("cases", mostly_slow(["bounds gp", "all"], "bounds gp"))
def test_the_accelerator_report_on_virtual_devices(cases):
    command = [sys.executable, "-m", "experiments.accelerator", "--cases", *cases.split()]
    job = subprocess.run(
        command, env=with_devices(2), cwd=TESTS.parent, capture_output=True, text=True
    )
    assert job.returncode == 0, job.stdout + job.stderr
    assert (
        "2 × cpu" in job.stdout
        and "| bounds | right |" in job.stdout
        and "| gp | right |" in job.stdout
    )
