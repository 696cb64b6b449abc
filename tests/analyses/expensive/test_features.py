"""Campaigns on functions that one stationary GP cannot hold."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import gdp_jax as gdp
from experiments.soundness import features
from gdp_jax import gp
from gdp_jax._src.analyses.expensive import gaps
from gdp_jax._src.analyses.expensive.validation import PRIOR, Validation
from gdp_jax._src.analyses.expensive.warps import warps_for
from gdp_jax.expensive import Campaign
from helpers import mostly_slow

pytestmark = pytest.mark.usefixtures("optimised")
FOOT = np.log(30) ** 0.5
AWKWARD = {
    "a hump": (lambda x: x**2 + 30 * np.exp(-(x**2)), (-100, 130), [-FOOT, 0, FOOT], [0, 1, 0]),
    "a dip": (lambda x: 1 - x - np.exp(-(((x - 0.485) / 0.015) ** 2)), (0, 1), [0.4851, 0.521], [0, 1]),
    "a penalty": (lambda x: 1e3 if x < 0.2 else (x - 0.6) ** 2, (0, 1), [0.6], [0]),
    "a sloping penalty": (lambda x: 1e9 * x if x > 0.4 else np.cos(15 * x), (0, 1), [np.pi / 15], [0]),
    "a failed region": (lambda x: np.nan if x < 0.3 else np.sin(9 * x), (0, 1), np.pi * np.array([3, 5]) / 18, [0, 1]),
    "a peak on nothing": (lambda x: np.exp(-(((x - 0.4) / 0.03) ** 2)), (0, 1), [0.4], [1]),
}  # fmt: skip


@pytest.mark.parametrize(
    "name", mostly_slow(AWKWARD, "a hump", "a sloping penalty", "a failed region")
)
def test_a_feature_spoils_only_its_own_part(name):
    f, (lower, upper), points, indices = AWKWARD[name]
    result = gdp.find_expensive(lambda x: f(x[0]), [lower], [upper])
    order = np.argsort(result.x[:, 0])
    assert_allclose(result.x[order, 0], points, atol=2e-3)
    assert_allclose(result.fun[order], [f(x) for x in points], atol=0.01)
    assert result.index[order].tolist() == indices and result.confirmed.all()
    assert "parts" in result.message and not result.complete


@pytest.mark.parametrize("seed", mostly_slow([1003, 1008], 1008))
def test_no_false_point_beside_a_random_feature(seed):
    counts = features.run(seed)[1]
    assert counts["False, confirmed"] == counts["Wrongly so"] == 0 < counts["Confirmed"]


def test_a_point_that_the_calls_only_lead_towards_is_not_confirmed():
    """Here they all lie on one side of a maximum at the top of a wall. Whether it is listed at all varies with the CPU."""
    result, counts = features.run(122)
    assert not result.complete and counts["False, confirmed"] == 0


def test_noise_on_a_slope_makes_no_point():
    random = np.random.default_rng(0)
    result = gdp.find_expensive(lambda x: x[0] + 0.3 * random.normal(), [0], [1], 30)
    assert len(result) == 0 and "modelled with noise" in result.message


def test_a_kink_is_not_taken_for_noise():
    result = gdp.find_expensive(lambda x: abs(x[0] - 0.3), [0], [1], 30)
    assert "noise" not in result.message and "kink" in result.message and not result.complete


def test_a_constant_is_named():
    result = gdp.find_expensive(lambda x: 3.0, [0], [1], 20)
    assert len(result) == 0 and not result.complete
    assert "f is constant" in result.message and "raise" not in result.message


def test_complete_needs_the_box_to_be_covered():
    campaign, x = Campaign([0], [10]), np.append(np.linspace(0, 4, 21), 10)
    campaign.tell(x[:, None], (x - 2) ** 2)
    result = campaign.result()
    assert result.confirmed.tolist() == [True] and not result.complete
    assert float(re.search(r"up to ([\d.]+)%", result.message)[1]) == pytest.approx(60.2, abs=0.2)
    campaign.tell((x := np.arange(5.0, 10))[:, None], (x - 2) ** 2)
    assert campaign.result().complete


def test_a_resumed_campaign_asks_for_the_same_place():
    first, second = Campaign([0], [1]), Campaign([0], [1])
    for _ in range(24):
        first.tell(x := first.ask(), AWKWARD["a dip"][0](x))
    second.tell(first.x, first.values)
    assert (first.ask(3) == second.ask(3)).all()


def test_the_widest_gap_of_a_grid_is_its_diagonal():
    grid = np.indices((5, 5)).reshape(2, -1).T / 4
    assert 2**0.5 / 4 <= gaps.widest(grid, np.random.default_rng(0)) < 1.02 * 2**0.5 / 4


@pytest.mark.parametrize("has_gradients", [False, True])
def test_forecasts_are_those_of_the_posterior_without_the_call(has_gradients):
    x = gp.design("sobol", 12, [0, 0], [1, 1])
    data = gp.Observations(
        x, np.sin(5 * x).sum(axis=1), 5 * np.cos(5 * x) if has_gradients else None
    )
    warp, scales, is_kept = warps_for(data.values)[0], np.array([0.2, 0.3]), np.arange(12) > 2
    seen = Validation(data, warp, gp.SquaredExponential(), scales).forecasts(1e-12, is_kept)
    warped = warp.observations(data)
    for call in 0, 5:
        mask = np.pad(is_kept & (np.arange(12) != call), (0, len(warped.values) - 12))
        posterior = gp.condition(warped._replace(mask=mask), scales, prior=PRIOR, jitter=1e-12)
        mean, variance = posterior.value(x[call])
        assert_allclose(seen.errors[call], warped.values[call] - mean, rtol=1e-5)
        if not has_gradients:
            law = stats.t(
                posterior.degrees_of_freedom, mean, np.exp(posterior.log_amplitude) * variance**0.5
            )
            density = law.pdf(warped.values[call]) * warp.slope(data.values[call])
            assert_allclose(seen.log_densities[call], np.log(density), rtol=1e-5)
