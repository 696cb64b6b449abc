"""Saving, resuming, exports and the other interfaces."""

import csv
import dataclasses
import functools
import io
import json
import pathlib
import signal

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.optimize import Bounds

import gdp_jax as gdp
from experiments.problems import SMALL, himmelblau, himmelblau_gradient
from gdp_jax import cli, gp, plots
from gdp_jax.expensive import Campaign
from gdp_jax.results import archive
from gdp_jax.results.checkpoint import Checkpoint
from gdp_jax.scipy import shgo

SAMPLES = pathlib.Path(__file__).parent / "samples"
BOX = ([-5, -5], [5, 5])


def assert_same(a, b):
    def parts(result):
        records = [result, result.number_posterior, *result.stages]
        skipped = ("landscape", "stages", "number_posterior")
        return [
            {f.name: getattr(r, f.name) for f in dataclasses.fields(r) if f.name not in skipped}
            for r in records
        ]

    np.testing.assert_equal(parts(a), parts(b))


def test_a_result_of_format_1_opens_and_round_trips(tmp_path):
    result = gdp.load(SAMPLES / "result-v1.npz")
    np.testing.assert_allclose(result.x["=a"], [0.5])
    assert result.x["<b>"].shape == (1, 2) and result.index.tolist() == [2] and result.complete
    result.save(tmp_path / "again")
    assert_same(result, gdp.load(tmp_path / "again"))
    assert "<b>[0]" not in result._repr_html_() and "&lt;b&gt;[0]" in result._repr_html_()
    (row,) = csv.DictReader(io.StringIO(result.to_csv()))
    assert float(row["'=a"]) == result.to_pandas()["=a"][0] == result.x["=a"][0]
    assert result.to_arviz().posterior["=a"].shape == result.chains.shape[:2]


def test_a_checkpoint_of_format_1_resumes(tmp_path):
    path = tmp_path / "checkpoint.npz"
    path.write_bytes((SAMPLES / "checkpoint-v1.npz").read_bytes())
    result = gdp.find(himmelblau, *BOX, checkpoint=path)
    assert SMALL["Himmelblau"]().faults(result) == {} and result.complete


@pytest.mark.parametrize("rounds", [1, 2, 3])
def test_an_interrupted_search_keeps_its_points_and_resumes(tmp_path, monkeypatch, rounds):
    path, save, saves = tmp_path / "checkpoint.npz", Checkpoint.save, []

    def interrupt(self, state, now=False):
        save(self, state, now=True)
        saves.append(now)
        if len(saves) == rounds:
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(Checkpoint, "save", interrupt)
    partial = gdp.find(himmelblau, *BOX, checkpoint=path)
    assert partial.status == "interrupted" and len(partial) and not partial.complete
    resumed = gdp.find(himmelblau, *BOX, checkpoint=path)
    assert_same(resumed, gdp.find(himmelblau, *BOX))
    resumed.save(tmp_path / "result.npz")
    assert_same(resumed, gdp.load(tmp_path / "result.npz"))


def test_the_papers_chains_resume(tmp_path, monkeypatch):
    options = gdp.paper.Options(samples=2000, chains=2, burn_in=500, thin=2, stages=2)
    run, save, saves = (
        functools.partial(gdp.paper.optimize, jnp.sin, -3, 3, options=options),
        Checkpoint.save,
        [],
    )

    def interrupt(self, state, now=False):
        save(self, state, now=True)
        saves.append(now)
        if len(saves) == 3:
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(Checkpoint, "save", interrupt)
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


def test_plots():
    result = gdp.find(himmelblau, *BOX)
    assert [text.get_text() for text in result.plot().get_legend().texts] == [
        "minimum (4)",
        "maximum (1)",
        "saddle (4)",
    ]
    x = np.arange(6.0)[:, None]
    drawn = [draw(result) for draw in (plots.traces, plots.regions, plots.discovery, plots.number)]
    for ax in [
        *drawn,
        plots.derivative(gp.condition(gp.Observations(x, np.sin(x[:, 0])), 1.0), 0, 5),
    ]:
        assert ax.has_data() and ax.get_xlabel() and ax.get_ylabel()
    plt.close("all")


def test_follow_gives_the_gradient_of_a_barrier():
    def well(x, tilt):
        return (x**2 - 1) ** 2 + tilt * x

    @jax.jit
    def barrier(tilt):
        return well(gdp.follow(well, 0.0, (tilt,)), tilt) - well(
            gdp.follow(well, 1.0, (tilt,)), tilt
        )

    _, top, bottom = np.sort(np.roots([4, 0, -4, 0.3]))
    assert jax.grad(barrier)(0.3) == pytest.approx(top - bottom)
    x = jax.vmap(lambda tilt: gdp.follow(well, 1.0, (tilt,)))(
        jnp.array([0.3 - 1e-5, 0.3 + 1e-5, 2.0])
    )
    assert jax.grad(lambda tilt: gdp.follow(well, 1.0, (tilt,)))(0.3) == pytest.approx(
        (x[1] - x[0]) / 2e-5
    )
    assert np.isnan(x[2])


def test_scipy_adapter():
    result = shgo(himmelblau, Bounds(*BOX))
    assert (
        result.success
        and result.xl.shape == (4, 2)
        and result.funl.max() < 1e-20
        and result.nfev > 0
    )
    with pytest.raises(ValueError, match="constraints, options\\['f_min'\\]"):
        shgo(himmelblau, Bounds(*BOX), constraints={"type": "eq"}, options={"f_min": 0})


def test_command_line_shows_a_file_and_reports_mistakes(capsys):
    assert cli.main(["show", str(SAMPLES / "result-v1.npz"), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["kind"] == ["saddle"]
    assert cli.main(["show", __file__]) == 2
    assert capsys.readouterr().err.count("\n") == 1


def test_expensive_search_survives_failures_and_repeats_nothing(tmp_path):
    calls = []

    def simulate(x):
        calls.append(tuple(x))
        if len(calls) == 3:
            raise OSError("the queue is down")
        return himmelblau(x), himmelblau_gradient(x)

    gdp.find_expensive(simulate, *BOX, 5, jac=True, checkpoint=tmp_path / "c.npz")
    result = gdp.find_expensive(simulate, *BOX, 40, jac=True, checkpoint=tmp_path / "c.npz")
    assert len(set(calls)) == len(calls) == result.n_values == 40 and "1 failed" in result.message
    assert SMALL["Himmelblau"]().faults(result, 1e-3) == {}, result


def test_ask_gives_distinct_batches_and_total_failure_raises():
    campaign = Campaign(*BOX)
    assert len(np.unique(np.vstack([campaign.ask(4), campaign.ask(4)]), axis=0)) == 8
    with pytest.raises(ZeroDivisionError):
        gdp.find_expensive(lambda x: 1 // 0, *BOX, 4)
