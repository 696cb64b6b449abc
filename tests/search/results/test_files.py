"""Saving, exporting and resuming."""

import csv
import dataclasses
import functools
import io
import os
import signal
import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pytest

import gdp_jax as gdp
import released_program
from experiments.problems.scalar import SMALL, himmelblau
from gdp_jax._src.analyses.counting import counter
from gdp_jax._src.search.results import archive
from helpers import REFINED, TESTS, assert_same, interrupt_at, interrupted

SAMPLES = TESTS / "samples"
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
    with pytest.warns(UserWarning, match="particles"):
        assert result.to_arviz().particles["=a"].shape == result.chains.shape[:2]


def test_files_of_format_2_open(tmp_path):
    result = gdp.load(SAMPLES / "result-v2.npz")
    assert result.unique.tolist() == [True, False] and result.unresolved.shape == (1, 2, 1)
    assert not result.proved and result.fun[0] - 1e-9 < result.bound <= result.fun[0]
    result.save(tmp_path / "again")
    assert_same(result, gdp.load(tmp_path / "again"))
    network = gdp.load(SAMPLES / "network-v2.npz")
    assert network.minima.multiplicity.tolist() == [504, 1680, 1680, 5040]
    assert network.edges.shape == (len(network.paths), 2) == (12, 2)
    assert network.saddles.symmetry[1] == gdp.symmetry.Rigid()
    path = tmp_path / "checkpoint.npz"
    path.write_bytes((SAMPLES / "checkpoint-v2.npz").read_bytes())
    result = gdp.find(himmelblau, *BOX, checkpoint=path)
    assert SMALL["Himmelblau"]().faults(result) == {} and result.proved


def test_files_of_format_3_open(tmp_path):
    result = gdp.load(SAMPLES / "result-v3.npz")
    assert result.x.strftime("%F %Z").tolist() == ["2020-01-16 CET"]
    assert result.prominence == pytest.approx([1], abs=3 * result.prominence_error[0])
    result.save(tmp_path / "again")
    assert_same(result, gdp.load(tmp_path / "again"))
    assert np.sort(gdp.load(SAMPLES / "network-v3.npz").edges).tolist() == [[0, 1]]
    path = tmp_path / "checkpoint.npz"
    path.write_bytes((SAMPLES / "checkpoint-v3.npz").read_bytes())
    result = gdp.find(himmelblau, *BOX, checkpoint=path)
    assert SMALL["Himmelblau"]().faults(result) == {} and result.proved


def test_a_checkpoint_of_format_4_resumes(tmp_path):
    path = tmp_path / "checkpoint.npz"
    path.write_bytes((SAMPLES / "checkpoint-v4.npz").read_bytes())
    assert gdp.find(himmelblau, *BOX, checkpoint=path).proved


def test_the_files_of_format_5_open_and_resume(tmp_path):
    result, diagram = (gdp.load(SAMPLES / f"{name}-v5.npz") for name in ("result", "diagram"))
    assert (
        SMALL["Himmelblau"]().faults(result) == {}
        and result.proof_version == diagram.proof_version == 4
    )
    assert diagram.folds.parameter == pytest.approx([-2 / 3, 2 / 3])
    fit, profile = (gdp.load(SAMPLES / f"{name}-v5.npz") for name in ("fit", "profile"))
    # The line through 1, 3, 2 and 5 has a slope of 1.1, and a sum of squares of 2.7.
    assert fit.best.fun == pytest.approx(2.7) and fit.standard_errors[0, 1] == pytest.approx(
        0.27**0.5
    )
    assert profile.proved and profile.intervals[1].mean() == pytest.approx(1.1)
    posterior = gdp.load(SAMPLES / "posterior-v5.npz")
    assert posterior.model_names == ("sigma",)
    assert posterior.model_vectors == pytest.approx(np.exp(posterior.vectors))
    for name in "checkpoint", "campaign":
        (tmp_path / name).write_bytes((SAMPLES / f"{name}-v5.npz").read_bytes())
    assert gdp.find(himmelblau, *BOX, checkpoint=tmp_path / "checkpoint").proved
    assert len(gdp.expensive.Campaign([0], [6], checkpoint=tmp_path / "campaign", args=(1,)).x) == 6
    with pytest.raises(ValueError, match="differs in args"):
        gdp.expensive.Campaign([0], [6], checkpoint=tmp_path / "campaign", args=(4,))


def test_a_proof_that_a_budget_ended_goes_on_under_a_larger_one(tmp_path):
    path, options = tmp_path / "checkpoint.npz", gdp.Options(max_evaluations=100)
    assert not gdp.find(himmelblau, *BOX, checkpoint=path, options=options).proved
    assert gdp.find(himmelblau, *BOX, checkpoint=path).proved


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


@pytest.mark.parametrize(("rounds", "proof"), [(1, None), (2, None), (2, False)])
def test_an_interrupted_search_keeps_its_points_and_resumes(tmp_path, monkeypatch, rounds, proof):
    path = tmp_path / "checkpoint.npz"
    search = functools.partial(
        gdp.find, himmelblau, *BOX, options=gdp.Options(proof=proof, refinement=True)
    )
    interrupt_at(rounds, monkeypatch)
    partial = interrupted(search, checkpoint=path)
    assert partial.status == "interrupted" and len(partial)
    assert partial.complete == partial.proved == (proof is None)
    resumed = search(checkpoint=path)
    assert_same(resumed, search())
    resumed.save(tmp_path / "result.npz")
    assert_same(resumed, gdp.load(tmp_path / "result.npz"))


def test_the_papers_chains_resume(tmp_path, monkeypatch):
    options = gdp.paper.Options(samples=2000, chains=2, burn_in=500, thin=2, stages=2)
    run = functools.partial(gdp.paper.optimize, jnp.sin, -3, 3, options=options)
    saves = interrupt_at(3, monkeypatch)
    partial = interrupted(run, checkpoint=tmp_path / "c.npz")
    assert partial.status == "interrupted" and partial.x == pytest.approx([-np.pi / 2], abs=0.05)
    resumed = run(checkpoint=tmp_path / "c.npz")
    assert len(saves) == 5
    assert_same(resumed, run())


def test_wrong_files_are_refused_and_left_untouched(tmp_path, monkeypatch):
    path, good = tmp_path / "file.npz", (SAMPLES / "checkpoint-v1.npz").read_bytes()
    np.savez(path, x=[1])
    foreign = path.read_bytes()
    path.unlink()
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


@pytest.mark.parametrize(
    "trigger",
    [
        "os.fsync = lambda _: os.path.exists(path) and kill()",
        "gdp_jax._src.search.default.refining.polish_population = kill",
        "sweeps.Prover._certify = kill_once_saved(sweeps.Prover._certify)",
    ],
    ids=["while saving", "in the refinement", "in the proof"],
)
def test_a_killed_search_resumes(tmp_path, trigger):
    path = tmp_path / "checkpoint.npz"
    job = f"""
import jax, gdp_jax, os, signal
from experiments.problems.scalar import himmelblau
from gdp_jax._src.proof.prover import sweeps
jax.config.update("jax_enable_x64", True)
path, kill = {str(path)!r}, lambda *_: os.kill(os.getpid(), signal.SIGKILL)
kill_once_saved = lambda true: lambda *given: kill() if os.path.exists(path) else true(*given)
{trigger}
gdp_jax.minimize(himmelblau, *{BOX}, checkpoint=path, options=gdp_jax.Options(refinement=True))
"""
    assert subprocess.run([sys.executable, "-c", job], cwd=SAMPLES.parents[1]).returncode == -9
    assert path.exists()
    search = functools.partial(gdp.minimize, himmelblau, *BOX, options=REFINED)
    assert_same(search(checkpoint=path), search())


@pytest.mark.parametrize("name", ["find", "minimize", "count", "optimize", "expensive"])
def test_sigterm_winds_up_a_search_and_the_users_handler_is_put_back(name, tmp_path, monkeypatch):
    heard = []

    def handler(number, _):
        heard.append(number)

    before = signal.signal(signal.SIGTERM, handler)
    try:
        interrupt_at(1, monkeypatch, signal.SIGTERM)
        message = interrupted(getattr(released_program, name), tmp_path / "c.npz").message
        # One round is all that the proof of `find` takes.
        assert ("Proved" if name == "find" else "was interrupted") in message
        assert signal.getsignal(signal.SIGTERM) is handler and heard == [signal.SIGTERM]
    finally:
        signal.signal(signal.SIGTERM, before)


def test_saving_keeps_the_mode_refuses_a_pipe_and_takes_a_long_name(tmp_path):
    result, private, long = (
        gdp.load(SAMPLES / "result-v1.npz"),
        tmp_path / "a",
        tmp_path / ("n" * 249),
    )
    private.touch(0o600)
    for path in private, long:
        result.save(path)
        assert_same(gdp.load(path), result)
    assert private.stat().st_mode & 0o777 == 0o600
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(ValueError, match="pipe"):
        result.save(tmp_path / "pipe")
    assert (tmp_path / "pipe").is_fifo()


def test_exports_keep_every_column_whatever_its_name():
    result = gdp.load(SAMPLES / "2af064d" / "result.npz")
    for names in ("draw", "chain"), ("fun", "x.fun"), ("a.b", "a.b"):
        named = dataclasses.replace(result, layout=dataclasses.replace(result.layout, labels=names))
        np.testing.assert_array_equal(named.to_pandas().iloc[:, -2:], result.x)
        assert named.to_pandas()["fun"].tolist() == result.fun.tolist()
        with pytest.warns(UserWarning, match="particles"):
            assert len(named.to_arviz().particles.data_vars) == 2


def test_scattered_counts_begin_again_with_more_moves_and_resume(tmp_path, monkeypatch):
    def replicate(self, number):
        moves = self._population.keywords["moves"]
        return [moves * (1 + (moves == 16) * (number % 2)), True, False, False, False]

    monkeypatch.setattr(counter._Counter, "replicate", replicate)
    run = functools.partial(gdp.count, himmelblau, *BOX, checkpoint=tmp_path / "c.npz")
    interrupt_at(8, monkeypatch)
    assert interrupted(run).replicates == (16, 32) * 3
    assert run().replicates == (64,) * 6


def test_a_count_resumes(tmp_path, monkeypatch):
    run = functools.partial(
        gdp.count, himmelblau, *BOX, options=gdp.Options(particles=128, moves=4)
    )
    interrupt_at(2, monkeypatch)
    assert len(interrupted(run, checkpoint=tmp_path / "c.npz").replicates) == 2
    assert run(checkpoint=tmp_path / "c.npz").replicates == run().replicates
