"""Real `mpiexec` jobs on this machine, with virtual CPU devices."""

import json
import os
import pathlib
import subprocess
import sys

import numpy as np
import pytest

import gdp_jax as gdp

HERE = pathlib.Path(__file__).parent


def launch(ranks, devices, *arguments, **environment):
    flags = f"--xla_force_host_platform_device_count={devices}"
    return subprocess.run(
        [
            pathlib.Path(sys.executable).with_name("mpiexec"),
            "-n",
            str(ranks),
            sys.executable,
            *map(str, arguments),
        ],
        env=os.environ | {"XLA_FLAGS": flags, "PYTHONPATH": str(HERE.parent)} | environment,
        capture_output=True,
        text=True,
        timeout=400,
    )


def test_every_layout_gives_the_one_device_result(tmp_path):
    first = {}
    for ranks, devices, length in [
        (1, 1, "all"),
        (1, 2, "short"),
        (2, 1, "short"),
        (2, 2, "short"),
        (3, 1, "all"),
    ]:
        folder = tmp_path / f"{ranks}x{devices}" / length
        folder.mkdir(parents=True)
        job = launch(ranks, devices, HERE / "mpi_job.py", "agree", folder)
        assert job.returncode == 0, job.stderr
        own, *others = (dict(np.load(folder / f"{rank}.npz")) for rank in range(ranks))
        for other in others:
            np.testing.assert_equal(other, own)
        first = first or own
        for name in own:
            # The GP's solve amplifies rounding.
            tolerance = 1e-6 if name in ("guided", "inferred") else 1e-9
            np.testing.assert_allclose(
                own[name], first[name], rtol=tolerance, err_msg=f"{name} {ranks}x{devices}"
            )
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
        ("different", "differ in key"),
        ("absent", "did not reach"),
    ],
)
def test_a_failure_ends_the_job(scenario, message):
    job = launch(
        2,
        1,
        HERE / "mpi_job.py",
        scenario,
        "",
        GDP_JAX_WAIT_SECONDS="3" if scenario == "absent" else "60",
    )
    assert job.returncode != 0 and message in job.stdout + job.stderr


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
        f"{HERE / 'mpi_job.py'}:wells",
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
