"""What is read from the rows with no model: their noise, their bumps and their turns."""

import numpy as np
import pytest
from scipy import linalg, signal

from gdp_jax._src.bayes.multiscale import colours, noise, turns
from gdp_jax._src.bayes.multiscale.regression import Rows
from gdp_jax._src.bayes.multiscale.scans import Scan, steepest_edge

X = np.linspace(0, 1, 2000)
ONES = np.ones(2000)


def normal(seed=0):
    return np.random.default_rng(seed).normal(size=len(X))


def line(centre, width):
    return np.exp(-(((X - centre) / width) ** 2) / 2)


@pytest.mark.parametrize("level", [0.5 * ONES, 0.3 + 2 * X, np.where(X < 0.4, 0.2, 2)])
def test_the_noise_is_found_under_a_curve_that_was_not_fitted(level):
    found = noise.deviations(X, 50 * np.sin(40 * X) + level * normal(), 0 * X, 1e-6)
    assert np.median(found / level) == pytest.approx(1, abs=0.12) and (found / level).min() > 0.6
    assert (np.ptp(found) == 0) == (np.ptp(level) == 0)


def test_the_noise_of_rows_that_share_their_x():
    found = noise.deviations(np.round(X, 2), np.sin(9 * X.round(2)) + normal(), 0 * X, 1e-6)
    np.testing.assert_allclose(found, 1, rtol=0.08)


@pytest.mark.parametrize("seed", range(3))
def test_even_noise_under_a_wave_is_not_taken_to_follow_its_height(seed):
    x, y = np.linspace(0, 1, 10_000), np.random.default_rng(seed).normal(size=10_000)
    assert np.ptp(noise.deviations(x, y, np.sin(20 * x), 1e-6)) == 0


@pytest.mark.parametrize(("taps", "time"), [(np.ones(5), 5), (0.6 ** np.arange(40), 4), ([1], 1)])
def test_the_colour_of_noise_and_its_likelihood(taps, time):
    y = signal.lfilter(taps, 1, normal()) / np.linalg.norm(taps)
    found = colours.likeliest(y, ONES)
    assert found.colour.time == pytest.approx(time, rel=0.2)
    assert found.deviations[0] == pytest.approx(1, abs=0.1)
    factor = np.linalg.cholesky(linalg.toeplitz(found.colour.correlations[:60]))
    np.testing.assert_allclose(
        found.colour.whitened(y)[:60], np.linalg.solve(factor, y[:60]), atol=1e-6
    )
    assert (
        np.abs(np.corrcoef(*[found.colour.whitened(y)[k : k + 1990] for k in (0, 1)])[0, 1]) < 0.1
    )


def test_a_lone_row_is_an_outlier_and_a_narrow_line_is_not():
    y = normal() + 30 * line(0.3, 0.0006) + 12 * (np.arange(2000) == 1500)
    assert np.flatnonzero(noise.outliers(Rows(X, y, ONES))).tolist() == [1500]


def test_bumps_have_their_places_widths_and_heights():
    bumps = Scan(Rows(X, 8 * line(0.3, 0.002) - 2 * line(0.7, 0.02) + normal(), ONES)).bumps(5)
    order = np.argsort(bumps.centre)
    np.testing.assert_allclose(bumps.centre[order], [0.3, 0.7], atol=0.004)
    np.testing.assert_allclose(bumps.width[order], [0.002, 0.02], rtol=0.35)
    np.testing.assert_allclose(bumps.height[order], [8, 2], rtol=0.35)


def test_an_edge_is_a_change_that_lasts():
    peak = 5 * line(0.2, 0.005)
    assert steepest_edge(X, peak + X**2, []) is None
    centre, _, height = steepest_edge(X, peak + np.tanh((X - 0.6) / 0.01), [])
    assert centre == pytest.approx(0.6, abs=0.001) and height == pytest.approx(2, rel=0.1)


def test_turns_of_every_width_are_found_in_order():
    y = 6 * line(0.1, 0.002) + 2 * line(0.6, 0.1) + normal()
    found = turns.of_data(Rows(X, y, ONES))
    assert found.index.tolist() == [1, 0, 1]
    assert (found.low[::2] < [0.1, 0.6]).all() and (found.high[::2] > [0.1, 0.6]).all()


@pytest.mark.parametrize("curve", [0 * X, 5 * X, 20 * X**4])
def test_monotone_rows_seldom_turn(curve):
    level = 0.3 + 3 * X
    rows = (Rows(X, curve + level * normal(seed), level**-2) for seed in range(200))
    assert sum(len(turns.of_data(each).low) > 0 for each in rows) <= 6
