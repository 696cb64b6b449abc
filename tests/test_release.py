"""What the first release offered still works, and what it saved still opens."""

import dataclasses
import importlib
import inspect
import json
import pathlib
import shutil

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import gdp_jax as gdp
import released_program as program
from experiments.problems import SMALL
from gdp_jax import catalogue, cli, gp, plots, refinement, samplers
from gdp_jax.expensive import Campaign
from gdp_jax.scipy import shgo

SAMPLES = pathlib.Path(__file__).parent / "samples" / "2af064d"
SIGNATURES = json.loads((SAMPLES / "signatures.json").read_text())


@pytest.fixture
def saved(tmp_path):
    """A copy of a released checkpoint, and its arrays."""

    def copy(name):
        path = shutil.copy(SAMPLES / f"{name}.npz", tmp_path)
        with np.load(path) as arrays:
            return path, dict(arrays)

    return copy


@pytest.mark.parametrize("module", SIGNATURES)
def test_every_name_takes_its_released_arguments(module):
    for name, released in SIGNATURES[module].items():
        item = importlib.import_module(module)
        for part in name.split("."):
            item = getattr(item, part)
        if released is None:
            continue
        signature = inspect.signature(item)
        positional, keywords, required = released
        assert list(signature.parameters)[: len(positional)] == positional, name
        signature.bind(*positional, **dict.fromkeys(keywords))
        signature.bind(**dict.fromkeys(required))


def test_a_default_search_keeps_its_fields_history_and_plots(tmp_path):
    result = gdp.find(program.himmelblau, *program.BOX, "all", (), 0, None, gdp.Options(), None)
    assert SMALL["Himmelblau"]().faults(result) == {} and result.complete
    assert (result.status, result.method, result.unconfirmed) == ("saturated", "find", 0)
    for name in [
        "fun",
        "grad_norm",
        "kind",
        "index",
        "on_boundary",
        "isolated",
        "hits",
        "confirmed",
    ]:
        assert getattr(result, name).shape == (9,)
    for name in ["x", "vectors", "eigenvalues", "error", "spread"]:
        assert getattr(result, name).shape == (9, 2)
    assert result.names == ("x[0]", "x[1]") and (result.kind_probability == 1).all()
    assert result.n_values >= result.n_gradients >= result.n_hessians > 0
    assert result.chains.shape == (8, 32, 2) and np.ptp(result.chains, axis=1).any()
    refined = [stage for stage in result.stages if stage.name == "refine"]
    assert len(refined) > 3 and refined[-1].tolerance < refined[0].tolerance
    assert all(stage.samples.shape[1] == 2 and 0 < stage.acceptance < 1 for stage in refined)
    number = result.number_posterior
    assert number.mode == 9 and number.support.shape == number.variance.shape
    regions = result.credible_regions(0.9, -1)
    assert isinstance(regions, catalogue.Regions) and (regions.low <= regions.high).all()
    assert len(result.select("minimum").to_pandas()) == result.to_csv().count("minimum") == 4
    assert result.to_arviz().posterior["x[0]"].shape == (8, 32)
    for draw in plots.landscape, plots.traces, plots.regions, plots.discovery, plots.number:
        assert draw(result).has_data()
    plt.close("all")
    result.save(tmp_path / "run.npz")
    assert cli.main(["show", str(tmp_path / "run.npz"), "--kind", "1", "--json"]) == 0


def test_the_other_searches():
    peaks = gdp.maximize(program.himmelblau, *program.BOX)
    assert peaks.x[0].tolist() == [5, 5] and peaks.on_boundary[0]
    assert len(shgo(program.himmelblau, [(-5, 5)] * 2).xl) == 4
    assert gdp.follow(lambda x, a: (x - a) ** 2, 0.0, (2.0,), iterations=5) == pytest.approx(2)
    campaign = Campaign([0], [6], False, "all", 0, model=gp.Exact(), checkpoint=None)
    x = campaign.ask(12)
    campaign.tell(x, np.sin(x))
    np.testing.assert_allclose(campaign.result().x[:, 0], [4.712, 1.571], atol=0.01)


def test_the_layer_below():
    x, key = gp.design("sobol", 16, [0.0], [3.0]), jax.random.key(0)
    data = gp.Observations(x, np.sin(x[:, 0]))
    posterior = gp.condition(data, gp.fit_length_scales(data), prior=gp.Prior())
    assert posterior.gradient([1.0])[0] == pytest.approx([np.cos(1)], abs=1e-3)
    assert plots.derivative(posterior, 0, 3).has_data()
    plt.close("all")
    chains = samplers.run_chains(
        key, lambda x: -x @ x / 2, jnp.zeros((8, 1)), samplers.additive(2.0), 2000
    )
    assert chains.draws.std() == pytest.approx(1, abs=0.1)
    assert samplers.r_hat(chains.draws) < 1.05
    assert refinement.effective_sample_size(np.zeros(5)) == pytest.approx(5)
    assert refinement.has_kind(jnp.eye(2), "minimum") and refinement.Schedule()(1) == 0.01
    assert catalogue.polish(lambda x: jnp.cos(x[0]), [3.0], 2, 4)[0] == pytest.approx([np.pi])
    assert catalogue.NumberPosterior.from_stages([2, 3, 3]).mode == 3


def test_a_released_result_opens_whole():
    result = gdp.load(SAMPLES / "result.npz")
    assert SMALL["Himmelblau"]().faults(result) == {} and result.complete
    with np.load(SAMPLES / "result.npz") as arrays:
        for field in {field.name for field in dataclasses.fields(result)} & set(arrays):
            np.testing.assert_array_equal(getattr(result, field), arrays[field])
        assert [stage.name for stage in result.stages] == arrays["stages.name"].tolist()


@pytest.mark.parametrize(("name", "points"), [("find", 9), ("minimize", 4)])
def test_a_released_search_resumes_with_its_points(saved, name, points):
    path, arrays = saved(name)
    result = getattr(program, name)(path)
    assert len(result) == points and result.complete
    assert set(map(tuple, arrays["ledger.catalogue.points.x"])) <= set(map(tuple, result.x))
    np.testing.assert_array_equal(result.chains, arrays["ledger.chains"])


def test_a_released_count_resumes(saved):
    path, arrays = saved("count")
    number = program.count(path)
    assert number.replicates[:3] == tuple(arrays["count.replicates"][:, 0])
    assert number.low <= 9 <= number.high


def test_released_chains_resume(saved):
    path, arrays = saved("optimize")
    result, drawn = program.optimize(path), arrays["chains.paths.x"]
    np.testing.assert_array_equal(result.chains[:, : drawn.shape[1]], drawn)
    assert drawn.size and result.x == pytest.approx([-np.pi / 2], abs=0.05)


def test_a_released_campaign_resumes(saved):
    calls = []
    result = program.expensive(saved("expensive")[0], f=lambda x: calls.append(x) or np.sin(x[0]))
    assert len(calls) == 4
    np.testing.assert_allclose(result.x[:, 0], [4.712, 1.571], atol=0.01)
