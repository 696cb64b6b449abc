"""The command line."""

import json
import os
import signal
import subprocess
import sys

import numpy as np
import pytest

import gdp_jax as gdp
from gdp_jax._src.front import cli
from helpers import TESTS, interrupt_at

SAMPLES = TESTS / "samples"


def test_command_line_shows_a_file_and_reports_mistakes(capsys):
    assert cli.main(["show", str(SAMPLES / "result-v1.npz"), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["kind"] == ["saddle"]
    assert cli.main(["show", __file__]) == 2
    assert capsys.readouterr().err.count("\n") == 1


@pytest.mark.parametrize(
    ("objective", "bounds", "cause"),
    [
        ("absent.py:f", "--lower 0 --upper 1", "a file that exists"),
        ("model.py:g", "--lower 0 --upper 1", "no function named"),
        ("model.py:f", "--lower 0 0 --upper 1", "differ in shape"),
        ("model.py:f", "--lower 0 --upper 1 --out no/run.npz", "does not exist"),
        ("model.py:f", "--lower 0 --upper 1 --plot map.pgn", "--plot"),
        ("model.py:f", "--lower 0 --upper 1", "find_expensive"),
    ],
)
def test_the_command_names_a_mistake_in_one_line(
    tmp_path, monkeypatch, capsys, objective, bounds, cause
):
    (tmp_path / "model.py").write_text("import math\nf = lambda x: math.sin(x[0])\n", "utf-8-sig")
    monkeypatch.chdir(tmp_path)
    assert cli.main(["find", objective, *bounds.split()]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line


CUBIC = [
    f"{SAMPLES.parents[1] / 'experiments/problems/scalar.py'}:example_1",
    "--lower",
    "-3",
    "--upper",
    "3",
]


@pytest.mark.parametrize(("command", "places"), [("minimize", [-3, 2]), ("maximize", [-1, 3])])
def test_the_command_finds_optima(command, places, capsys):
    assert cli.main([command, *CUBIC, "--json"]) == 0
    assert np.ravel(json.loads(capsys.readouterr().out)["x"]) == pytest.approx(places)


def test_the_command_saves_what_it_has_at_sigterm(tmp_path, monkeypatch):
    interrupt_at(1, monkeypatch, signal.SIGTERM)
    assert cli.main(["find", *CUBIC, "--out", str(tmp_path / "run.npz")]) == 143
    result = gdp.load(tmp_path / "run.npz")
    assert result.proved and len(result) == 2


def test_the_command_mends_its_cache_and_minds_no_closed_pipe(tmp_path):
    own = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    own |= {"XDG_CACHE_HOME": "", "HOME": str(tmp_path)}
    command = [sys.executable, "-m", "gdp_jax", "find", *CUBIC, "--max-evaluations", "500"]
    subprocess.run(command, env=own, cwd=tmp_path, check=True, capture_output=True)
    entries = list((tmp_path / ".cache" / "gdp_jax").glob("*-cache"))
    assert entries and [path.name for path in tmp_path.iterdir()] == [".cache"]
    for entry in entries:
        entry.write_bytes(entry.read_bytes()[:20])
    reader, writer = os.pipe()
    os.close(reader)
    again = subprocess.run(command, env=own, stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert again.returncode == 0 and again.stderr == b""
    assert all(entry.stat().st_size > 20 for entry in entries if entry.exists())


def test_the_benchmark_report(tmp_path):
    assert cli.main(["benchmark", "--larger", "-2", "--out", str(tmp_path / "report.md")]) == 0
    report = (tmp_path / "report.md").read_text()
    assert "1 rank(s)" in report and "| Vincent 1 | closed | 11 of 11 |" in report


def test_roots_branches_and_inequalities_by_command(tmp_path, monkeypatch, capsys):
    (tmp_path / "m.py").write_text("def f(x, p=1.0):\n    return p - x**2\n")
    monkeypatch.chdir(tmp_path)

    def run(words):
        assert cli.main([*words.split(), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    box = "m.py:f --lower -2 --upper 3"
    np.testing.assert_allclose(run(f"roots {box} --kind stable")["eigenvalues"], [[[-2, 0]]])
    diagram = run(f"branches {box} --interval -1 1 --out d.npz")
    assert diagram == run("show d.npz") and diagram["folds"]["parameter"] == pytest.approx([0])
    best = run(f"maximize {box} --inequality m.py:f")
    assert best["kind"] == ["maximum"] * 2 and best["active"] == [[True]] * 2
