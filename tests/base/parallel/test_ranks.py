"""Real `mpiexec` jobs on this machine, with virtual CPU devices."""

import json
import pathlib
import socket
import subprocess
import sys

import mpi_job
import numpy as np
import pytest

import gdp_jax as gdp
from gdp_jax._src.front import cli
from helpers import TESTS, mostly_slow, with_devices


def launch(ranks, devices, *arguments, **environment):
    return subprocess.run(
        [
            pathlib.Path(sys.executable).with_name("mpiexec"),
            "-n",
            str(ranks),
            sys.executable,
            *map(str, arguments),
        ],
        env=with_devices(devices) | {"PYTHONPATH": str(TESTS.parent)} | environment,
        capture_output=True,
        text=True,
        timeout=400,
    )


@pytest.mark.parametrize(
    "layout", mostly_slow(["2x1 all", "2x2 short", "3x2 short"], "2x1 all", "2x2 short")
)
def test_every_layout_gives_the_one_device_result(tmp_path, layout):
    """The long job goes on to the checks of `mpi_job.cluster`."""
    ranks, devices, length = layout.replace("x", " ").split()
    (folder := tmp_path / length).mkdir()
    mpi_job.agree(None, folder)
    first = dict(np.load(folder / "0.npz"))
    (folder / "0.npz").unlink()
    job = launch(ranks, int(devices), TESTS / "mpi_job.py", "agree", folder)
    assert job.returncode == 0, job.stderr
    own, *others = (dict(np.load(folder / f"{rank}.npz")) for rank in range(int(ranks)))
    for other in others:
        np.testing.assert_equal(other, own)
    for name in own:
        # The GP's solve amplifies rounding.
        tolerance = 1e-6 if name in ("guided", "inferred", "posterior") else 1e-9
        np.testing.assert_allclose(own[name], first[name], rtol=tolerance, err_msg=name)
    np.testing.assert_allclose(np.sort(first["x"]), np.sort(np.roots([4, 0, -4, 0.25])))
    assert first["proved"].all()
    weights = np.exp(3 * np.sin(np.arange(1001) / 50))
    np.testing.assert_allclose(
        first["weights"], [np.log(weights.sum()), weights.sum() ** 2 / (weights**2).sum()]
    )
    assert (
        np.abs(
            np.bincount(first["resampled"], minlength=1001) - 1001 * weights / weights.sum()
        ).max()
        < 1
    )


@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        ("raises", "ZeroDivisionError"),
        ("killed", "Killed"),
        ("absent", "did not reach"),
    ],
)
def test_a_failure_ends_the_job(scenario, message):
    job = launch(
        2,
        1,
        TESTS / "mpi_job.py",
        scenario,
        "",
        GDP_JAX_WAIT_SECONDS="3" if scenario == "absent" else "60",
    )
    assert job.returncode != 0 and message in job.stdout + job.stderr


def test_tasks_that_are_each_a_world_of_their_own_are_refused(monkeypatch, capsys):
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "2")
    assert cli.main(["find", f"{TESTS / 'mpi_job.py'}:wells", "--lower", "0", "--upper", "1"])
    assert "srun --mpi" in capsys.readouterr().err


def test_processes_of_jax_distributed_use_their_own_devices():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    script = f"""
import sys, jax, gdp_jax as gdp
number = int(sys.argv[1])
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_cpu_collectives_implementation", None)
jax.distributed.initialize(
    "{address}", 2, number, cluster_detection_method="deactivate", coordinator_bind_address="{address}"
)
assert (jax.device_count(), jax.local_device_count()) == (4, 2)
options = gdp.Options(refinement=bool(number), proof=False)
result = gdp.find(lambda x: jax.numpy.sin(x), 0, 7 + 6 * number, key=number, options=options)
assert len(result) == 2 + 2 * number, result
"""
    flags = {
        name: value
        for name, value in with_devices(2).items()
        if not name.lower().endswith("_proxy")
    }
    jobs = [subprocess.Popen([sys.executable, "-c", script, str(n)], env=flags) for n in range(2)]
    try:
        assert [job.wait(200) for job in jobs] == [0, 0]
    finally:
        for job in jobs:
            job.kill()


def test_the_command_prints_once_under_mpiexec(tmp_path):
    options = [
        "--lower",
        "-2e0",
        "--upper",
        "2",
        "--max-evaluations",
        "3000",
        "--json",
        "--out",
        tmp_path / "run.npz",
        "--checkpoint",
        tmp_path / "c.npz",
    ]
    job = launch(
        2,
        1,
        "-m",
        "gdp_jax",
        "find",
        f"{TESTS / 'mpi_job.py'}:wells",
        *options,
        XDG_CACHE_HOME=str(tmp_path),
    )
    assert job.returncode == 0, job.stderr
    assert (
        json.loads(job.stdout)["kind"]
        == gdp.load(tmp_path / "run.npz").kind.tolist()
        == ["minimum", "minimum", "maximum"]
    )


def test_without_mpi_the_error_gives_the_steps(monkeypatch):
    monkeypatch.setitem(sys.modules, "mpi4jax", None)
    with pytest.raises(ImportError, match="no-build-isolation"):
        gdp.find(abs, 0, 1, comm=object())
