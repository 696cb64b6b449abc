"""Saving, exporting and resuming."""

import csv
import functools
import io
import pathlib
import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pytest

import gdp_jax as gdp
from experiments.problems import SMALL, himmelblau
from gdp_jax.results import archive
from gdp_jax.search import counter
from helpers import assert_same, interrupt_at

SAMPLES = pathlib.Path(__file__).parent / "samples"
BOX = ([-5, -5], [5, 5])


def test_a_result_of_format_1_opens_and_round_trips(tmp_path):
    result = gdp.load(SAMPLES / "result-v1.npz")
    np.testing.assert_allclose(result.x["=a"], [0.5])
    assert result.x["<b>"].shape == (1, 2) and result.index.tolist() == [2] and result.complete
    assert not (result.proved or result.unique.any()) and result.bound == -np.inf
    result.save(tmp_path / "again")
    assert_same(result, gdp.load(tmp_path / "again"))
    assert "<b>[0]" not in result._repr_html_() and "&lt;b&gt;[0]" in result._repr_html_()
    (row,) = csv.DictReader(io.StringIO(result.to_csv()))
    assert float(row["'=a"]) == result.to_pandas()["=a"][0] == result.x["=a"][0]
    assert result.to_arviz().posterior["=a"].shape == result.chains.shape[:2]


def test_files_of_format_2_open(tmp_path):
    result = gdp.load(SAMPLES / "result-v2.npz")
    assert result.unique.tolist() == [True, False] and result.unresolved.shape == (1, 2, 1)
    assert not result.proved and result.fun[0] - 1e-9 < result.bound <= result.fun[0]
    result.save(tmp_path / "again")
    assert_same(result, gdp.load(tmp_path / "again"))
    path = tmp_path / "checkpoint.npz"
    path.write_bytes((SAMPLES / "checkpoint-v2.npz").read_bytes())
    result = gdp.find(himmelblau, *BOX, checkpoint=path)
    assert SMALL["Himmelblau"]().faults(result) == {} and result.proved


@pytest.mark.parametrize("names_no_gp", [False, True])
def test_a_checkpoint_of_format_1_resumes(tmp_path, names_no_gp):
    path = tmp_path / "checkpoint.npz"
    path.write_bytes((SAMPLES / "checkpoint-v1.npz").read_bytes())
    if names_no_gp:
        header, arrays = archive.read(path, "checkpoint")
        search = header["search"] | {"options.gp": "None"}
        archive.write(path, "checkpoint", {"search": search}, arrays)
    result = gdp.find(himmelblau, *BOX, checkpoint=path)
    assert SMALL["Himmelblau"]().faults(result) == {} and result.complete


@pytest.mark.parametrize(("rounds", "proof"), [(1, None), (2, None), (3, False)])
def test_an_interrupted_search_keeps_its_points_and_resumes(tmp_path, monkeypatch, rounds, proof):
    path = tmp_path / "checkpoint.npz"
    search = functools.partial(gdp.find, himmelblau, *BOX, options=gdp.Options(proof=proof))
    interrupt_at(rounds, monkeypatch)
    partial = search(checkpoint=path)
    assert partial.status == "interrupted" and len(partial) and not partial.complete
    resumed = search(checkpoint=path)
    assert_same(resumed, search())
    resumed.save(tmp_path / "result.npz")
    assert_same(resumed, gdp.load(tmp_path / "result.npz"))


def test_the_papers_chains_resume(tmp_path, monkeypatch):
    options = gdp.paper.Options(samples=2000, chains=2, burn_in=500, thin=2, stages=2)
    run = functools.partial(gdp.paper.optimize, jnp.sin, -3, 3, options=options)
    saves = interrupt_at(3, monkeypatch)
    partial = run(checkpoint=tmp_path / "c.npz")
    assert partial.status == "interrupted" and partial.x == pytest.approx([-np.pi / 2], abs=0.05)
    resumed = run(checkpoint=tmp_path / "c.npz")
    assert len(saves) == 5
    assert_same(resumed, run())


def test_wrong_files_are_refused_and_left_untouched(tmp_path, monkeypatch):
    path, good = tmp_path / "file.npz", (SAMPLES / "checkpoint-v1.npz").read_bytes()
    np.savez(path, x=[1])
    foreign = path.read_bytes()
    with monkeypatch.context() as patch:
        patch.setattr(archive, "VERSION", 99)
        archive.write(path, "checkpoint", {}, {})
    for content, change, cause in [
        (path.read_bytes(), {}, "newer"),
        (good[:999], {}, "truncated"),
        (b"notes", {}, "not a gdp_jax file"),
        (foreign, {}, "not a gdp_jax file"),
        ((SAMPLES / "result-v1.npz").read_bytes(), {}, "holds a result"),
        (good, {"key": 1}, "differs in key"),
        (good, {"f": lambda x: x @ x}, "differs in f"),
    ]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=cause):
            gdp.find(
                **{"f": himmelblau, "lower": BOX[0], "upper": BOX[1]} | change, checkpoint=path
            )
        assert path.read_bytes() == content


def test_a_killed_search_resumes(tmp_path):
    path = tmp_path / "checkpoint.npz"
    job = f"""
import jax, gdp_jax, os, signal
from experiments.problems import himmelblau
jax.config.update("jax_enable_x64", True)
os.fsync = lambda _: os.path.exists({str(path)!r}) and os.kill(os.getpid(), signal.SIGKILL)
gdp_jax.find(himmelblau, *{BOX}, checkpoint={str(path)!r})
"""
    assert subprocess.run([sys.executable, "-c", job], cwd=SAMPLES.parents[1]).returncode == -9
    assert_same(gdp.find(himmelblau, *BOX, checkpoint=path), gdp.find(himmelblau, *BOX))


def test_scattered_counts_begin_again_with_more_moves_and_resume(tmp_path, monkeypatch):
    def replicate(self, number):
        moves = self._population.keywords["moves"]
        return [moves * (1 + (moves == 16) * (number % 2)), True, False, False, False]

    monkeypatch.setattr(counter._Counter, "replicate", replicate)
    run = functools.partial(gdp.count, himmelblau, *BOX, checkpoint=tmp_path / "c.npz")
    interrupt_at(8, monkeypatch)
    assert run().replicates == (16, 32) * 3
    assert run().replicates == (64,) * 6


def test_a_count_resumes(tmp_path, monkeypatch):
    run = functools.partial(
        gdp.count, himmelblau, *BOX, options=gdp.Options(particles=128, moves=4)
    )
    interrupt_at(2, monkeypatch)
    assert len(run(checkpoint=tmp_path / "c.npz").replicates) == 2
    assert run(checkpoint=tmp_path / "c.npz").replicates == run().replicates
