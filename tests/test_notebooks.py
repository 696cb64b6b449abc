"""The notebooks run, and get answers that are known by other means."""

import json
import pathlib

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import ndimage, optimize, signal, special, stats

FOLDER = pathlib.Path(__file__).parents[1] / "notebooks"


def run(name):
    names = {}
    for cell in json.loads((FOLDER / f"{name}.ipynb").read_text(encoding="utf-8"))["cells"]:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), names)
    plt.close("all")
    return names


def test_tour():
    names = run("1-tour")
    assert len(names["result"]) == 9 and names["peaks"].x[0].tolist() == [5, 5]


@pytest.mark.slow
def test_paper():
    names = run("2-paper")
    np.testing.assert_allclose(np.sin(names["passed"]), -1, atol=1e-4)
    np.testing.assert_allclose(
        np.sort(names["result"].x[:, 0]), np.pi * np.array([-2.5, -0.5, 1.5]), atol=0.01
    )


@pytest.mark.usefixtures("optimised")
@pytest.mark.slow
def test_mixture_has_every_mode_that_em_reaches():
    names, random = run("3-mixture"), np.random.default_rng(0)
    y, reached = names["velocities"][:, None], []
    for _ in range(20):
        weights, means, deviations = 0.5, random.choice(y[:, 0], 2), random.uniform(1, 8, 2)
        for _ in range(1000):
            parts = weights * stats.norm.pdf(y, means, deviations)
            shares = parts / parts.sum(axis=1, keepdims=True)
            weights, means = shares.mean(axis=0), (shares * y).sum(axis=0) / shares.sum(axis=0)
            deviations = np.sqrt((shares * (y - means) ** 2).sum(axis=0) / shares.sum(axis=0))
        if deviations.min() > 0.3:
            reached.append(np.log(parts.sum(axis=1)).sum())
    assert np.abs(names["modes"].fun[:, None] - reached).min(axis=0).max() < 1e-4
    best = {name: values[0] for name, values in names["modes"].x.items()}
    parts = stats.norm.pdf(y, best["mean"], best["deviation"])
    assert np.log(parts @ [best["weight"], 1 - best["weight"]]).sum() >= max(reached) - 1e-9


@pytest.mark.slow
def test_energy():
    names = run("4-energy")
    assert np.sort(names["network"].edges).tolist() == [[1, 2], [0, 2]]
    assert names["height"] == pytest.approx(146.700 - 40.665, abs=2e-3)
    assert names["slope"] == pytest.approx(-0.822001559 + 0.558223635, abs=1e-7)


@pytest.mark.usefixtures("optimised")
@pytest.mark.slow
def test_counting():
    names = run("5-counting")
    for number, truth in (names["number"], 21**4), (names["minima"], 11**4):
        assert number.reliable and number.estimate == pytest.approx(truth, rel=0.15)


@pytest.mark.slow
def test_the_ode_fit_has_the_modes_of_the_closed_form():
    names = run("7-ode")
    t, y, modes = names["times"], names["observed"], names["modes"]

    damping, frequency = np.meshgrid(np.linspace(0.02, 0.15, 131), np.linspace(0.5, 4, 3501))
    rate = np.sqrt(frequency**2 - damping**2)[..., None]
    path = np.cos(rate * t) + damping[..., None] / rate * np.sin(rate * t)
    misfit = np.sum((np.exp(-damping[..., None] * t) * path - np.asarray(y)) ** 2, axis=2)
    is_least = misfit == ndimage.minimum_filter(misfit, 5, mode="nearest")
    truth = np.column_stack([damping[is_least], frequency[is_least]])[np.argsort(misfit[is_least])]
    np.testing.assert_allclose(modes.vectors, truth, atol=1e-3)


def test_sunspot_peaks_are_those_of_the_raw_counts():
    names = run("8-noisy")
    raw = signal.find_peaks(names["table"]["sunspots"], prominence=30)[0] + 1700
    np.testing.assert_allclose(np.sort(names["peaks"].x), raw, atol=1.5)
    months = np.sort(names["seasons"].select("maximum").x).astype("datetime64[M]")
    assert months.astype(str).tolist() == [f"{year}-05" for year in range(1984, 1992)]


@pytest.mark.slow
def test_expensive():
    names = run("6-expensive")
    truth = [
        optimize.minimize_scalar(
            lambda x, sign=sign: sign * names["response"]([x]), bounds=bounds
        ).x
        for sign, bounds in [(-1, (0.8, 1.3)), (1, (1.2, 1.7)), (-1, (1.6, 2))]
    ]
    for result in names["result"], names["batched"]:
        np.testing.assert_allclose(np.sort(result.x[:, 0]), truth, atol=0.01)


@pytest.mark.slow
def test_pure_searches_agree_with_bisection():
    names = run("9-pure")

    def magnetisation(t):
        m = np.array(
            [
                optimize.brentq(lambda m: m - np.tanh((m + 0.03) / t), *s)
                for s in ([-1, -0.5], [0.5, 1])
            ]
        )
        return special.softmax(-20 * (m**2 / 2 / t - np.log(np.cosh((m + 0.03) / t)))) @ m

    slope = (magnetisation(0.6001) - magnetisation(0.5999)) / 2e-4
    assert [names["mean"], names["slope"]] == pytest.approx([magnetisation(0.6), slope], rel=1e-5)
    assert names["states"].count[np.array([0, -1])].tolist() == [3, 1]
    grid = np.linspace(-10, 10, 4001)[:, None, None]
    heights = -np.log1p(((np.asarray(names["samples"]) - grid) / 0.7) ** 2).sum(axis=2)
    assert names["boot"].count.tolist() == [len(signal.find_peaks(h)[0]) for h in heights.T]


@pytest.mark.usefixtures("optimised")
@pytest.mark.slow
def test_seven_atoms_have_their_published_network():
    network = run("10-clusters")["network"]
    np.testing.assert_allclose(
        network.minima.fun, [-16.505384, -15.935043, -15.593211, -15.533060], atol=1e-6
    )
    assert len(network.saddles) == 12 and network.minima.order.tolist() == [20, 6, 6, 2]
    assert all(len(network.lowest_path(0, end).saddles) for end in (1, 2, 3))


@pytest.mark.usefixtures("optimised")
@pytest.mark.slow
def test_the_numpyro_mixture_has_its_published_evidence():
    names = run("11-posterior")
    assert names["posterior"].log_evidence == pytest.approx(-239.77, abs=0.05)
    assert names["share"] == pytest.approx(0.5, abs=0.03) and names["means"].shape == (4, 1000, 2)


@pytest.mark.slow
def test_the_reactors_isola_ends_where_its_discriminant_vanishes():
    names = run("12-equilibria")
    np.testing.assert_allclose(names["reactor"].folds.parameter, np.sort(np.roots([4, -0.6, 0.01])))
    assert names["reactor"].proved and len(names["reactor"].curves) == 2
    assert (
        names["states"].kind.tolist() == ["stable", "saddle", "unstable"] and names["flows"].proved
    )


@pytest.mark.usefixtures("optimised")
@pytest.mark.slow
def test_the_variant_finds_more_points_than_its_rivals():
    names = run("13-variants")
    means = {name: score.mean() for name, score in names["scores"].items()}
    assert max(means, key=means.get) == "The variant" and names["losses"][-1] < names["losses"][0]
    np.testing.assert_allclose(names["run"].best[0], [-0.558223635, 1.441725842], atol=0.03)


def test_the_fits_are_scipys_and_a_grids():
    names = run("14-fits")
    t, y, fit = names["hours"], names["seen"], names["fit"]

    def curve(t, into, out, scale):
        into, out, scale = np.exp([into, out, scale])
        return scale * (np.exp(-out * t) - np.exp(-into * t)) / (into - out)

    estimate, covariance = optimize.curve_fit(curve, t, y, [0, -2, 3])
    row = fit.x["log_in"].argmax()
    np.testing.assert_allclose(fit.vectors[row], estimate, rtol=1e-5)
    np.testing.assert_allclose(fit.covariance[row], covariance, rtol=1e-3)
    assert len(fit) == 2 and fit.is_global and names["profile"].proved
    grid = np.linspace(-10, 10, 20_001)
    heights = np.log1p(((names["sample"] - grid[:, None]) / 0.5) ** 2).sum(axis=1)
    ends = grid[1:][np.diff(heights <= heights.min() + stats.chi2.ppf(0.99, 1) / 2)]
    np.testing.assert_allclose(names["locations"].intervals[0].ravel(), ends, atol=2e-3)
