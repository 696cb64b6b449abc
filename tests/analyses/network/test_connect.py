"""Networks, against an accurate integration of the flow, and their files, against other readers."""

import json

import ase.io
import jax.numpy as jnp
import matplotlib.pyplot as plt
import networkx
import numpy as np
import pytest
from scipy import integrate, optimize, spatial

import gdp_jax as gdp
from experiments.problems.landscapes import LANDSCAPES, lennard_jones
from experiments.problems.scalar import SMALL, muller_brown, muller_brown_gradient
from gdp_jax import plots
from gdp_jax import symmetry as sym
from gdp_jax._src.front import cli
from helpers import QUICK, TESTS, assert_same, interrupt_at, interrupted


def test_muller_brown_follows_the_gradient_flow(tmp_path, monkeypatch):
    case = SMALL["Muller-Brown"]()
    result = gdp.find(muller_brown, case.lower, case.upper, options=QUICK)
    network = gdp.connect(muller_brown, result)
    assert np.sort(network.edges).tolist() == [[1, 2], [0, 2]] and network.minima.complete
    for saddle, path, ends in zip(network.saddles.x, network.paths, network.edges, strict=True):
        np.testing.assert_allclose(path[[0, -1]], network.minima.x[ends], atol=1e-5)
        way = np.linalg.eigh(optimize.approx_fprime(saddle, muller_brown_gradient))[1][:, 0]
        flows = [
            integrate.solve_ivp(
                lambda _, x: -muller_brown_gradient(x), (0, 0.15), saddle + side * 1e-7 * way,
                "LSODA", np.linspace(0, 0.15, 300_000), rtol=1e-11, atol=1e-13,
            ).y.T
            for side in (-1, 1)
        ]  # fmt: skip
        assert spatial.KDTree(np.vstack(flows)).query(path)[0].max() < 2e-4
    route = network.lowest_path(0, 1)
    assert (route.minima.tolist(), route.saddles.tolist()) == ([0, 2, 1], [1, 0])
    assert route.barrier == pytest.approx(146.700 - 40.665, abs=2e-3)
    assert network.plot().has_data() and plots.disconnectivity(network).has_data()
    plt.close("all")

    interrupt_at(2, monkeypatch)
    partial = interrupted(gdp.connect, muller_brown, result, checkpoint=tmp_path / "c.npz")
    assert (partial.edges == -1).any() and "interrupted" in partial.message
    resumed = gdp.connect(muller_brown, result, checkpoint=tmp_path / "c.npz")
    resumed.save(tmp_path / "network.npz")
    again = gdp.load(tmp_path / "network.npz")
    np.testing.assert_equal((again.edges, again.paths), (network.edges, network.paths))
    assert_same(again.saddles, network.saddles)
    with pytest.raises(ValueError, match="not those of the result"):
        gdp.connect(lambda x: muller_brown(x) + x[0] / 10, result)


def test_a_path_that_leaves_the_box_has_no_minimum():
    result = gdp.find(muller_brown, [-1.5, -0.2], [0.4, 2], kind=1, options=QUICK)
    network = gdp.connect(muller_brown, result)
    assert (
        np.sort(network.edges).tolist() == [[-1, 1], [0, 1]] and "leave the box" in network.message
    )
    assert np.isnan(network.barriers).sum() == 1 and network.to_networkx().number_of_edges() == 1
    assert len(network.minima) == 2 and not network.minima.complete


def test_two_saddles_join_one_pair_round_a_period_and_a_ridge_is_left():
    def f(x):
        return jnp.cos(2 * x[0]) + jnp.sin(x[0]) / 3 + jnp.cos(x[0]) / 5 + x[1] ** 2

    symmetry = sym.Periodic(where=[True, False])
    network = gdp.connect(f, gdp.find(f, [0, -1], [2 * np.pi, 1], symmetry=symmetry, options=QUICK))
    assert np.sort(network.edges).tolist() == [[0, 1]] * 2 and network.lowest_path(
        1, 0
    ).saddles == [0]
    assert (
        networkx.is_connected(graph := network.to_networkx()) and graph.number_of_edges(0, 1) == 2
    )
    assert network.plot().has_data()
    plt.close("all")

    def forked(x):
        """From the origin, symmetry leads along y = 0 to the saddles at x = ±1."""
        return (x[0] ** 2 - 1) ** 2 + (0.5 - x[0] ** 2) * x[1] ** 2 + x[1] ** 4

    network = gdp.connect(forked, gdp.find(forked, [-2, -2], [2, 2], options=QUICK))
    assert (network.edges >= 0).all() and len(network.minima) == 4


def test_a_cluster_and_its_files(tmp_path):
    network = gdp.connect(lennard_jones, LANDSCAPES["LJ5"].search(kind=1))
    assert network.edges.tolist() == [[0, 0], [0, 0]]
    network.to_xyz(tmp_path / "all.xyz", "Ar")
    frames = ase.io.read(tmp_path / "all.xyz", ":")
    assert [frame.info["kind"] for frame in frames] == ["minimum", "saddle", "saddle"]
    for frame in frames:
        assert frame.get_potential_energy() == pytest.approx(lennard_jones(frame.positions))
    network.to_pathsample(tmp_path / "database")
    low, high = (
        np.loadtxt(tmp_path / "database" / name, ndmin=2) for name in ("min.data", "ts.data")
    )
    assert low[0, 2] == 12 and high[:, 2:5].tolist() == [[8, 1, 1], [4, 1, 1]]
    np.testing.assert_allclose(
        low[0, 3:], frames[0].get_moments_of_inertia() / frames[0].get_masses()[0]
    )
    x = np.fromfile(tmp_path / "database" / "points.min")
    steps = 1e-4 * np.eye(15)
    energy = np.vectorize(lambda y: lennard_jones(y.reshape(5, 3)), signature="(d)->()")
    hessian = (
        sum(a * b * energy(x + a * steps[:, None] + b * steps) for a in (-1, 1) for b in (-1, 1))
        / 4e-8
    )
    assert low[0, 1] == pytest.approx(np.log(np.linalg.eigvalsh(hessian)[6:]).sum(), abs=1e-4)


def test_a_planar_mixture_in_other_programs_formats(tmp_path):
    kinds = [sym.Permutation(species=list("ABB")), sym.Rigid()]
    result = gdp.find(
        lennard_jones, np.full((3, 2), -1.5), np.full((3, 2), 1.5), symmetry=kinds, options=QUICK
    )
    network = gdp.connect(lennard_jones, result)
    network.to_xyz(tmp_path / "all.xyz")
    for frame in ase.io.read(tmp_path / "all.xyz", ":"):
        assert (
            frame.get_chemical_symbols() == ["H", "He", "He"]
            and "".join(frame.arrays["label"]) == "ABB"
        )
    network.to_pathsample(tmp_path)
    for name, points in ("min", network.minima), ("ts", network.saddles):
        records = np.fromfile(tmp_path / f"points.{name}").reshape(-1, 3, 3)
        np.testing.assert_array_equal(records, np.pad(points.x, [(0, 0), (0, 0), (0, 1)]))


def test_end_sets_and_graph_files(tmp_path):
    network = gdp.load(TESTS / "samples" / "network-v2.npz")
    for chosen, b in ({}, "1 2"), ({"b": [2, 3]}, "2 3 4"), ({}, "2 3 4"):
        for name in "min.data", "ts.data", "points.min", "points.ts":
            (tmp_path / name).unlink(missing_ok=True)
        network.to_pathsample(tmp_path, **chosen)
        assert [(tmp_path / f"min.{n}").read_text().split() for n in "AB"] == [
            ["1", "1"],
            b.split(),
        ]
    with pytest.raises(ValueError, match="a is 4"):
        network.to_pathsample(tmp_path, a=4)

    graph = network.to_networkx()
    for write in networkx.write_gml, networkx.write_gexf, networkx.write_graphml:
        write(graph, tmp_path / "graph")
    again = networkx.read_graphml(tmp_path / "graph", int, force_multigraph=True)
    assert again.number_of_edges() == 12 and again.nodes[2]["x_20"] == network.minima.vectors[2, 20]
    places = networkx.get_node_attributes(graph.copy(), "x")
    np.testing.assert_array_equal(list(places.values()), network.minima.vectors)
    for a, b, row, barriers in graph.edges(keys=True, data="barriers"):
        assert barriers == {
            end: network.saddles.fun[row] - network.minima.fun[end] for end in (a, b)
        }


def test_an_unused_coordinate_is_named():
    def f(x):
        return (x[0] ** 2 - 1) ** 2 + 2 * x[1] ** 2

    message = gdp.connect(f, gdp.find(f, [-2] * 3, [2] * 3, options=QUICK)).message
    assert "f does not depend on x[2]: fix" in message and "no saddle" not in message


def test_the_command(tmp_path, capsys, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    model, run = tmp_path / "model.py", str(tmp_path / "run.npz")
    model.write_text(
        "def f(x): return (x**4).sum() + x.sum() / 9\ndef ring(x): return (x**2).sum() - 1\n"
    )
    shared = [f"{model}:f", "--constraint", f"{model}:ring"]
    box = ["--lower", "-2", "--upper", "2", "--shape", "2"]
    assert cli.main(["find", *shared, *box, "--symmetry", "permutation", "--out", run]) == 0
    assert gdp.load(run).multiplicity.tolist() == [1, 2, 1, 2, 2]
    capsys.readouterr()
    assert cli.main(["connect", shared[0], run, *shared[1:], "--json"]) == 0
    assert np.sort(json.loads(capsys.readouterr().out)["edges"]).tolist() == [[0, 1], [1, 2]]
    assert cli.main(["find", *shared, *box, "--symmetry", "cubic"]) == 2
