"""`infer` on noise that is correlated, and on few counts."""

import numpy as np
import pytest
from scipy import ndimage

import gdp_jax as gdp
from experiments.benchmarks.raw_signals import X, coloured, line

pytestmark = pytest.mark.usefixtures("optimised")
WHITE = np.random.default_rng(0).normal(size=1000)


@pytest.mark.parametrize("name", ["AR(1), ρ = 0.5", "AR(1), ρ = 0.8", "Moving average of 5"])
def test_correlated_noise_has_no_peak_and_hides_no_line(name):
    alone = gdp.infer(X, coloured(name, 0), kind="maximum")
    assert len(alone) == 0 and "noise is correlated" in alone.message
    assert alone.fit.noise == pytest.approx(1, abs=0.15)
    result = gdp.infer(X, coloured(name, 1) + 8 * line(400, 5), kind="maximum")
    assert result.x == pytest.approx([400], abs=3)


def test_correlated_noise_of_a_given_size_under_a_cycle():
    y = 4 * np.sin(2 * np.pi * X / 100) + coloured("AR(1), ρ = 0.5", 2)
    for noise in None, 1.0:
        result = gdp.infer(X, y, kind="maximum", noise=noise)
        assert np.sort(result.x) == pytest.approx(25 + 100 * np.arange(10), abs=8)


def test_smooth_noise_may_be_signal_until_the_noise_is_given():
    ripples = ndimage.gaussian_filter1d(np.random.default_rng(1).normal(size=1000), 3)
    y = ripples / ripples.std() + 0.1 * WHITE
    result = gdp.infer(X, y, kind="maximum")
    assert len(result) == 0 and not result.complete and "may be signal" in result.message
    assert 0.4 < np.median(result.fit.candidates.probability[:30]) < 0.8
    assert len(gdp.infer(X, y, kind="maximum", noise=0.1)) > 30


def test_a_fast_cycle_is_not_noise():
    result = gdp.infer(
        X[:400], np.sin(2 * np.pi * X[:400] / 10) + 0.1 * WHITE[:400], kind="maximum"
    )
    assert len(result) >= 39


def test_a_fit_that_is_cut_short_lists_no_ripples():
    options = gdp.Options(max_seconds=1e-9)
    result = gdp.infer(X, coloured("Moving average of 5", 0), options=options)
    assert len(result) == 0 and result.status == "seconds"


def test_a_faint_source_in_few_counts():
    rate = 0.05 + 0.5 * line(500, 10)
    results = [
        gdp.infer(X, np.random.default_rng(seed).poisson(rate), kind="maximum", noise="counts")
        for seed in range(4)
    ]
    assert sum(len(r) == 1 and abs(r.x[0] - 500) < 15 for r in results) >= 3
    backgrounds = [np.median(r.fit.curve.value) for r in results]
    assert np.mean(backgrounds) == pytest.approx(0.05, abs=0.012)


def test_a_strong_line_over_no_counts_has_its_height():
    counts = np.random.default_rng(0).poisson(2000 * line(300, 4))
    result = gdp.infer(X, counts, kind="maximum", noise="counts")
    assert result.x == pytest.approx([300], abs=0.3) and result.fun == pytest.approx(
        [2000], rel=0.05
    )


def test_a_notch_one_row_wide_between_two_lines_is_no_outlier():
    y = 5500 * line(60, 1.7) + 3800 * line(65, 1.6) - 700 * (X == 63) + 10 * WHITE
    result = gdp.infer(X[:150], y[:150], kind="maximum")
    assert np.sort(result.x) == pytest.approx([60, 64.7], abs=0.6)
