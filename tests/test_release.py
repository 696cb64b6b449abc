"""What each release offered still works, and what it saved still opens."""

import dataclasses
import operator
import pathlib
import shutil

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import fourth_program as fourth
import gdp_jax as gdp
import released_program as program
import second_program as second
from experiments.problems.scalar import SMALL
from gdp_jax import catalogue, gp, plots, refinement, samplers
from gdp_jax._src.front import cli
from gdp_jax.expensive import Campaign
from gdp_jax.scipy import shgo
from helpers import REFINED

SAMPLES = pathlib.Path(__file__).parent / "samples" / "2af064d"
SECOND = SAMPLES.with_name("166b69b")


@pytest.fixture
def saved(tmp_path):
    """A copy of a released checkpoint, and its arrays."""

    def copy(name, release=SAMPLES):
        path = shutil.copy(release / f"{name}.npz", tmp_path)
        with np.load(path) as arrays:
            return path, dict(arrays)

    return copy


def test_a_default_search_keeps_its_fields_history_and_plots(tmp_path):
    result = gdp.find(program.himmelblau, *program.BOX, "all", (), 0, None, REFINED, None)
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
    with pytest.warns(UserWarning, match="use gdp_jax.sample"):
        exported = result.to_arviz()
    assert exported.particles["x[0]"].shape == (8, 32) and not hasattr(exported, "posterior")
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


def assert_whole(result, path, prefix=""):
    """Every array that the file holds of a result is in the field of that name."""
    with np.load(path) as file:
        arrays = {name.removeprefix(prefix): file[name] for name in file if name.startswith(prefix)}
    for field in {field.name for field in dataclasses.fields(result)} & set(arrays):
        np.testing.assert_array_equal(getattr(result, field), arrays[field])
    for name in (name for name in arrays if name.startswith("fit.")):
        np.testing.assert_array_equal(operator.attrgetter(name)(result), arrays[name])
    assert [stage.name for stage in result.stages] == arrays["stages.name"].tolist()


def test_a_released_result_opens_whole():
    result = gdp.load(SAMPLES / "result.npz")
    assert SMALL["Himmelblau"]().faults(result) == {} and result.complete
    assert_whole(result, SAMPLES / "result.npz")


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


def test_the_second_releases_results_and_network_open_whole():
    symmetric, inferred = (gdp.load(SECOND / f"{n}-result.npz") for n in ("symmetric", "inferred"))
    assert_whole(symmetric, SECOND / "symmetric-result.npz")
    assert symmetric.proved and symmetric.multiplicity.tolist() == [1, 3, 3, 1]
    assert [type(each).__name__ for each in symmetric.symmetry] == ["Periodic", "Permutation"]
    assert_whole(inferred, SECOND / "inferred-result.npz")
    regions = inferred.credible_regions(0.99)
    turns = np.pi * (np.floor(inferred.vectors / np.pi) + 0.5)
    assert len(turns) == 3 and ((regions.low < turns) & (turns < regions.high)).all()
    network = gdp.load(SECOND / "network.npz")
    for part in "minima", "saddles":
        assert_whole(getattr(network, part), SECOND / "network.npz", f"{part}.")
    assert inferred.plot().has_data() and network.plot().has_data()
    plt.close("all")
    graph, barriers = network.to_networkx(), network.barriers[0, np.argsort(network.edges[0])]
    np.testing.assert_array_equal(graph.nodes[1]["x"], network.minima.vectors[1])
    assert graph.edges[0, 1, 0]["barriers"] == dict(enumerate(barriers))
    assert network.lowest_path(1, 0).barrier == barriers[1]


TURNS = np.sort(np.roots([4, 0, -4, 0.25]))


@pytest.mark.parametrize(("name", "rows"), [("find", [0, 2, 1]), ("minimize", [0, 2])])
def test_a_search_of_the_second_release_resumes_to_its_proof(saved, name, rows):
    path, arrays = saved(name, SECOND)
    result = getattr(second, name)(path)
    np.testing.assert_allclose([result.x["x"], 2 * result.x["y"]], [TURNS[rows]] * 2, rtol=1e-12)
    assert result.proved and result.unique.all() and not len(result.unresolved)
    earlier = arrays["stages.name"].tolist()
    assert [stage.name for stage in result.stages] == [*earlier, "prove"]
    np.testing.assert_array_equal(result.chains, arrays["ledger.chains"])


def test_its_searches_under_symmetries_and_constraints_resume(saved):
    result = second.symmetric(saved("symmetric", SECOND)[0])
    assert result.proved and result.fun == pytest.approx([-3, -1, 1, 3])
    result = second.constrained(saved("constrained", SECOND)[0])
    assert result.complete and np.abs(result.x[0]) == pytest.approx([1, 1])
    assert result.multiplicity.tolist() == [2] and result.multipliers[0] == pytest.approx([0.5])


def test_its_other_checkpoints_resume(saved):
    path, arrays = saved("count", SECOND)
    number, earlier = second.count(path), tuple(arrays["count.replicates"][:, 0])
    assert earlier and number.replicates[: len(earlier)] == earlier
    assert number.low <= 3 <= number.high

    path, arrays = saved("optimize", SECOND)
    drawn = arrays["chains.paths.x"]
    np.testing.assert_array_equal(second.optimize(path).chains[:, : drawn.shape[1]], drawn)

    calls = []
    path = saved("expensive", SECOND)[0]
    result = second.expensive(path, f=lambda x: calls.append(x) or (np.sin(x[0]), np.cos(x)))
    assert len(calls) == 4 and result.x[:, 0] == pytest.approx([4.712, 1.571], abs=0.01)

    path, arrays = saved("connect", SECOND)
    network = second.connect(path, gdp.load(SECOND / "valley-result.npz"))
    assert not arrays["paths.heads.fate"].any() and sorted(network.edges[0]) == [0, 1]
    assert network.minima.x[:, 0] == pytest.approx(TURNS[::2])


def test_the_calls_that_the_second_release_added():
    assert np.sort(second.infer().x) == pytest.approx(np.pi * np.array([0.5, 1.5, 2.5]), abs=0.15)
    found = gdp.pure.find(jnp.sin, 0, 7, "all", (), 0, 4, runs=8, rounds=4, patience=2)
    assert found.count == 2 and found.index.tolist() == [0, 1, -1, -1] and not found.overflow
    bounds = gdp.intervals.enclose(jnp.exp, 0.0, (), order=1)(0.0, 1.0)
    assert bounds.smooth and np.ravel(bounds.gradient) == pytest.approx([1, np.e])
    foreign = gdp.from_numpy(lambda x: np.sin(x), np.cos, None)
    assert gdp.maximize(foreign, 1, 3, options=second.BRIEF).x == pytest.approx([np.pi / 2])


FOURTH = SAMPLES.with_name("0d9b940")


@pytest.mark.parametrize("name", ["roots", "constrained", "hills"])
def test_a_result_of_the_fourth_release_opens_whole(name):
    assert_whole(gdp.load(path := FOURTH / f"{name}-result.npz"), path)


def test_its_network_posterior_and_diagram_open_whole():
    assert_whole(gdp.load(path := FOURTH / "network.npz").saddles, path, "saddles.")
    posterior, diagram = gdp.load(FOURTH / "posterior.npz"), gdp.load(FOURTH / "diagram.npz")
    assert_whole(posterior.modes, FOURTH / "posterior.npz", "modes.")
    assert posterior.draws.shape == (100,) and posterior.reliable
    assert diagram.folds.parameter == pytest.approx([2.7008, 3.5424], abs=1e-4)
    assert diagram.proved and "an earlier release's" in str(diagram)


@pytest.mark.parametrize("path", [SECOND / "cubic-result.npz", FOURTH / "hills-result.npz"])
def test_a_false_proof_opens_as_stored_and_is_said_to_be_an_earlier_one(path, tmp_path):
    gdp.load(path).save(tmp_path / "again.npz")
    for result in map(gdp.load, (path, tmp_path / "again.npz")):
        assert result.proved and "an earlier release's" in str(result).splitlines()[0]


@pytest.mark.parametrize(
    ("name", "points"), [("find", 49), ("roots", 49), ("minimize", 25), ("single", 49)]
)
def test_a_checkpoint_cut_within_a_proof_keeps_its_points_and_is_proved_again(saved, name, points):
    path, arrays = saved(name, FOURTH)
    result, earlier = getattr(fourth, name)(path), arrays["ledger.catalogue.points.x"]
    assert result.proved and len(result) == points and result.x.dtype == earlier.dtype
    assert (np.abs(earlier[:, None] - result.x).max(axis=2).min(axis=1) < 1e-5).all()
    assert "earlier" not in str(result)


def test_its_constrained_checkpoints_resume_and_lose_their_false_proof(saved):
    result = fourth.constrained(saved("constrained", FOURTH)[0])
    assert result.is_global and result.fun == pytest.approx(
        gdp.load(FOURTH / "constrained-result.npz").fun
    )
    result = fourth.hills(saved("hills", FOURTH)[0])
    assert result.is_global and result.x == pytest.approx([1.5, 6], abs=1e-4)


def test_its_campaign_resumes(saved):
    result = fourth.expensive(saved("expensive", FOURTH)[0])
    assert result.n_values == 16 and result.x[:, 0] == pytest.approx([1], abs=0.01)
