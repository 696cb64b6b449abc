"""Stationary points of noisy data. Most tests have 96 rows, so that they share compiled code."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import gdp_jax as gdp
from experiments.benchmarks import noisy
from gdp_jax import gp
from gdp_jax._src.analyses.inference import bumps
from gdp_jax._src.bayes.gp.draws import Chance, draw_functions
from helpers import assert_same

X = np.linspace(0, 10, 96)
TURNS = np.pi * np.array([0.5, 1.5, 2.5])


def waves(seed=0, noise=0.15, x=X):
    return np.sin(x) + noise * np.random.default_rng(seed).normal(size=len(x))


def assert_has_the_turns(result, tolerance=0.25):
    np.testing.assert_allclose(np.sort(result.vectors[:, 0]), TURNS, atol=tolerance)
    assert sorted(result.kind) == ["maximum", "maximum", "minimum"]


def test_a_noisy_posterior_is_the_textbook_one():
    x, y, noise = X[::8] / 10, waves()[::8], np.linspace(0.01, 0.2, 12)
    posterior = gp.condition(
        gp.Observations(x[:, None], y), 0.2, prior=gp.Prior(), jitter=0, noise=noise
    )
    gram = np.exp(-((x[:, None] - x) ** 2) / 0.08) + 1 + np.outer(x, x) + np.diag(noise)
    slopes = -(0.3 - x) / 0.04 * np.exp(-((0.3 - x) ** 2) / 0.08) + x
    mean, variance = posterior.gradient([0.3])
    assert mean[0] == pytest.approx(slopes @ np.linalg.solve(gram, y))
    assert variance[0, 0] == pytest.approx(26 - slopes @ np.linalg.solve(gram, slopes))


@pytest.mark.parametrize(
    "model", [gp.Exact(), gp.FITC(inducing_points=8), gp.FourierFeatures(features=32)]
)
def test_drawn_functions_have_the_posteriors_slopes(model):
    data = gp.Observations(X[::4, None] / 10, waves()[::4])
    posterior = gp.condition(data, 0.2, model=model, jitter=1e-9, noise=0.02)
    chance = Chance.of(posterior, model.kernel, 4000, np.random.default_rng(0))
    draws = draw_functions(posterior, chance)
    for x in np.array([[0.02], [0.5], [1.2]]):
        slopes, (mean, variance) = draws.slopes(x)[0] @ draws.coefficients, posterior.gradient(x)
        dof = posterior.degrees_of_freedom
        deviation = np.exp(posterior.log_amplitude) * np.sqrt(variance[0, 0] * dof / (dof - 2))
        assert abs(slopes.mean() - mean[0]) < 0.07 * deviation
        assert slopes.std() == pytest.approx(deviation, rel=0.06)


@pytest.mark.usefixtures("optimised")
@pytest.mark.parametrize("model", [None, gp.Exact()])
def test_regions_hold_the_truth_about_as_often_as_they_say(model):
    results = [gdp.infer(X, waves(seed), key=seed, model=model) for seed in range(12)]
    truth = TURNS[:, None], np.array([1, 0, 1])
    held = np.concatenate([noisy.covered(result, truth) for result in results])
    widths = np.array([r.high - r.low for r in (each.credible_regions(0.9) for each in results)])
    # The errors of place have a standard deviation of 0.06, for which a 90% region is 0.2 wide.
    assert len(held) == 36 and held.mean() > 0.75 and widths.mean() == pytest.approx(0.2, rel=0.15)
    assert model is None or widths[0].max() < 0.4
    assert all(result.number_posterior.mode == 3 for result in results)
    assert np.median([result.fit.noise for result in results]) == pytest.approx(0.15, rel=0.1)
    assert all(result.fit.r_hat < 1.2 and "noise is un" not in result.message for result in results)


def test_monotone_curves_and_pure_noise_have_no_points():
    for seed, curve in enumerate([np.tanh(X - 5), np.sqrt(X), 0 * X]):
        assert len(gdp.infer(X, curve + waves(seed) - np.sin(X))) == 0


def test_a_shoulder_is_a_weak_candidate():
    result = gdp.infer(X, np.sin(X - 2) * 0.4 + 0.4 * X + waves(3, 0.1) - np.sin(X))
    weak = result.fit.candidates
    assert len(result) == 0 and not result.complete and "weaker candidate" in result.message
    assert ((np.abs(weak.x[:, 0] - 2 - np.pi) < 1) & (weak.probability > 0.1)).any()


def test_pandas_columns_in_any_order_with_repeats_and_gaps(tmp_path):
    x = np.repeat(X[::2], 2)
    table = pd.DataFrame(
        {"time": [*x, 1.0, None], "signal": [*waves(x=x), None, 2.0]}
    ).convert_dtypes()
    result = gdp.infer(table["time"], table["signal"])
    assert_has_the_turns(result)
    assert result.names == ("time",) and result.x.shape == (3,) and "2 row(s)" in result.message
    shuffled = table.sample(frac=1, random_state=0)
    np.testing.assert_array_equal(
        gdp.infer(shuffled[["time"]], shuffled["signal"]).x[:, 0], result.x
    )
    result.save(tmp_path / "result.npz")
    again = gdp.load(tmp_path / "result.npz")
    assert_same(result, again)
    chains = again.to_arviz().posterior["length_scale.time"]
    np.testing.assert_array_equal(chains, result.fit.length_scales[..., 0])
    ax = again.plot()
    assert ax.get_ylabel() == "signal" and ax.child_axes[0].get_xlabel() == "time"
    plt.close("all")


def test_units_a_box_a_kind_and_known_noise():
    noise = np.where(X < 5, 0.02, 0.3)
    y = 1e9 + 1e3 * waves(noise=noise)
    result = gdp.infer((1e-6 * X).tolist(), y, 0, 9e-6, "maximum", noise=1e3 * noise)
    np.testing.assert_allclose(np.sort(result.x) * 1e6, TURNS[::2], atol=0.25)
    assert result.error[np.argmin(result.x)] < result.error[np.argmax(result.x)] / 3
    assert result.complete and result.fun == pytest.approx([1e9 + 1e3] * 2, abs=200)
    assert len(gdp.infer(X, waves(), upper=6)) == 2


def test_exact_values_give_sharp_points():
    assert_has_the_turns(gdp.infer(X, np.sin(X)), 1e-3)


def test_gradients_narrow_the_regions():
    x, random = X[::3], np.random.default_rng(1)
    slopes = np.where(np.arange(32) == 5, np.nan, np.cos(x) + random.normal(0, 0.01, 32))
    result = gdp.infer(x, waves(x=x, noise=0.3), gradients=slopes)
    assert_has_the_turns(result, 0.03)
    assert result.error.max() < 0.02


@pytest.mark.parametrize("has_gradients", [False, True])
def test_many_rows_take_a_sparse_model_only_with_gradients(has_gradients):
    x = np.random.default_rng(2).uniform(0, 10, 6000)
    slopes = np.cos(x) + np.random.default_rng(3).normal(0, 2, 6000) if has_gradients else None
    result = gdp.infer(x, waves(x=x, noise=0.5), gradients=slopes)
    assert_has_the_turns(result, 0.08)
    assert ("sparse" in result.message) == has_gradients
    assert result.fit.noise == pytest.approx(0.5, rel=0.03)


def test_a_surface():
    f, _, noise, _ = noisy.FIXED["Two hills"]
    random = np.random.default_rng(0)
    x = random.random((96, 2))
    result = gdp.infer(pd.DataFrame(x, columns=["u", "v"]), f(x) + noise * random.normal(size=96))
    points, indices = noisy.true_points(f, 2)
    np.testing.assert_allclose(np.sort(result.x, axis=0), np.sort(points, axis=0), atol=0.04)
    assert sorted(result.index) == sorted(indices) and result.plot().get_ylabel() == "v"
    plt.close("all")


def drifting(seed):
    steps = np.random.default_rng(seed).normal(0, 0.1, 96)
    return np.array([steps[: i + 1] @ 0.85 ** np.arange(i, -1, -1) for i in range(96)])


BROKEN = {
    "outliers": {"y": waves() + 3 * (np.arange(96) == 40)},
    "unequal": {"y": waves(noise=np.where(X < 5, 0.03, 0.3)), "model": gp.Exact()},
    "correlated": {"y": np.sin(X) + drifting(0)},
    "times the noise that was given": {"y": waves(noise=0.2), "noise": 0.12},
    "times the noise of Poisson": {"y": np.round(400 + 200 * waves(noise=0.2)), "noise": "counts"},
}


@pytest.mark.parametrize("fault", BROKEN)
def test_residuals_that_break_the_model_are_named(fault):
    result = gdp.infer(X, **BROKEN[fault])
    assert fault in result.message and not result.complete


def test_an_understated_noise_makes_no_false_points():
    result = gdp.infer(X, waves(noise=0.2), noise=0.02)
    assert_has_the_turns(result, 0.3)
    assert result.fit.noise == pytest.approx(0.2, rel=0.25) and not result.complete


def test_a_narrow_bump_shows_in_the_residuals_and_noise_does_not():
    random = np.random.default_rng(0)
    x = random.random((1500, 2))
    assert sum(bool(bumps.strongest(x, random.normal(size=1500))) for _ in range(100)) <= 3
    place, _ = bumps.strongest(x, random.normal(size=1500) + 6 * noisy.bump(x, [0.3, 0.6], 0.025))
    assert place == pytest.approx([0.3, 0.6], abs=0.02)


@pytest.mark.slow
def test_a_narrow_bump_on_a_plane():
    random = np.random.default_rng(0)
    x = random.random((1500, 2))
    y = 5 * x[:, 0] + 3 * np.sin(2 * x[:, 1]) + 3 * noisy.bump(x, [0.3, 0.6], 0.02)
    result = gdp.infer(x, y + random.normal(0, 0.3, 1500), kind="maximum")
    np.testing.assert_allclose(result.x, [[0.3, 0.6]], atol=0.01)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"y": waves()[1:]}, "differ in length"),
        ({"x": [1, 2, 3], "y": [1, 2, 1]}, "too few rows"),
        ({"y": np.full(96, np.nan)}, "too few rows: 0 of 96"),
        ({"y": 0 * X + 0.1}, "y is constant"),
        ({"x": np.column_stack([X, 0 * X])}, "column 1 of x is constant"),
        ({"y": pd.date_range("2020", periods=96)}, "dates"),
        ({"x": pd.DataFrame({"t": pd.date_range("2020", periods=96, tz="UTC"), "u": X})}, "dates"),
        ({"x": pd.date_range("2020", periods=96), "lower": 3}, "lower must hold dates"),
        ({"x": pd.date_range("2020", periods=96, freq="ns")}, "less than a microsecond"),
        ({"noise": "poisson"}, "'counts'"),
        ({"noise": "counts"}, "row 0 of y is 0.0188"),
        ({"options": {"max_seconds": 1}}, "options"),
        ({"x": ["a"] * 96}, "real numbers"),
        ({"x": pd.Series(X), "y": pd.Series(waves())[::-1]}, "align"),
        ({"noise": -1}, "noise"),
        ({"noise": [1, 2]}, "noise"),
        ({"gradients": X[1:]}, "gradients"),
        ({"lower": 11}, "reversed"),
        ({"kind": "degenerate"}, "degenerate"),
        ({"model": "exact"}, "model"),
    ],
)
def test_bad_input_names_the_cause(change, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        gdp.infer(**{"x": X, "y": waves()} | change)
