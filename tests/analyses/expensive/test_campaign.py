"""Searches that see f only through a few calls."""

import numpy as np
import pytest

import gdp_jax as gdp
from experiments.problems.scalar import SMALL, himmelblau, himmelblau_gradient
from gdp_jax import gp
from gdp_jax.expensive import Campaign

BOX = ([-5, -5], [5, 5])


@pytest.mark.usefixtures("optimised")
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


def wave(x):
    return np.sin(3 * x[0]) + x[0]


ROOTS = np.sort((np.arccos(-1 / 3) * np.array([1, -1, 1]) + 2 * np.pi * np.array([0, 1, 1])) / 3)


@pytest.mark.parametrize(
    "model",
    [
        pytest.param(gp.Exact(gp.Matern52()), marks=pytest.mark.slow),
        pytest.param(gp.FITC(inducing_points=24), marks=pytest.mark.slow),
        gp.FourierFeatures(features=64),
    ],
)
def test_earlier_evaluations_and_other_models(model):
    campaign, x = Campaign([0], [3], model=model), np.linspace(0, 3, 20)[:, None]
    campaign.tell(x, [wave(row) for row in x])
    result = campaign.result()
    np.testing.assert_allclose(np.sort(result.x[:, 0]), ROOTS, atol=0.01)
    assert sorted(result.kind) == ["maximum", "maximum", "minimum"]
    assert result.number_posterior.mode == 3 and (result.kind_probability > 0.9).all()
    regions = result.credible_regions(0.9999)
    assert ((regions.low <= ROOTS) & (regions.high >= ROOTS)).any(axis=1).all()


def test_noise_is_modelled_whether_or_not_it_is_declared():
    x = np.linspace(0, 3, 60)[:, None]
    values = [wave(row) for row in x] + np.random.default_rng(0).normal(0, 0.05, 60)
    for noise in False, True, 0.05:
        campaign = Campaign([0], [3], noise=noise)
        campaign.tell(x, values)
        assert campaign.ask(2).shape == (2, 1)
        result = campaign.result()
        assert "modelled with noise" in result.message
        np.testing.assert_allclose(np.sort(result.x[:, 0]), ROOTS, atol=0.04)
        regions = result.credible_regions(0.99)
        assert ((regions.low <= ROOTS) & (regions.high >= ROOTS)).any(axis=1).all()
    with pytest.raises(ValueError, match="noise"):
        Campaign([0], [3], noise=-1)
