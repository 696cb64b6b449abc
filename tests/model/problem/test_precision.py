"""A search works in float64 whatever JAX's setting. In float32, an answer is right or is not claimed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gdp_jax as gdp

BRIEF, SINGLE = gdp.Options(refinement=False), gdp.Options(refinement=False, dtype="float32")
YEARS = np.arange(2000.0, 2025)
LEVELS = 0.5 * (YEARS - 2000) + 3 + np.sin(YEARS)


@pytest.fixture(autouse=True)
def jax_in_its_default():
    with jax.enable_x64(False):
        yield
        assert not jax.config.jax_enable_x64


def offset(x):
    return (x**2 - 1) ** 2 - 0.1 * x + 1e7


def cycle(t):
    return jnp.sin(2 * np.pi * (t - 2460000) / 3)


def test_a_trend_over_years_has_one_best_fit():
    t, z = jnp.asarray(YEARS), jnp.asarray(LEVELS)
    result = gdp.minimize(
        lambda p: jnp.sum((p[0] * t + p[1] - z) ** 2), [-5, -5000], [5, 5000], options=BRIEF
    )
    assert result.x == pytest.approx(np.polyfit(YEARS, LEVELS, 1)[None], rel=1e-6)
    assert result.is_global and result.fun - result.bound < 1e-6 and result.x.dtype == np.float64


def test_dates_offsets_and_si_units_keep_their_digits():
    assert len(gdp.find(cycle, 2460000, 2460030, options=BRIEF)) == 20
    assert gdp.minimize(offset, -2, 2, options=BRIEF).x[0] == pytest.approx(1.012, abs=1e-3)

    def planck(length, h=6.626e-34, c=3e8, heat=1.38e-23 * 5778):
        return 2 * h * c**2 / length**5 / jnp.expm1(h * c / (length * heat))

    peak = gdp.maximize(planck, 1e-7, 3e-6, options=BRIEF)
    assert peak.x * 1.38e-23 * 5778 / (6.626e-34 * 3e8) == pytest.approx([1 / 4.965114])
    assert peak.plot().has_data()


def test_float32_claims_nothing_that_it_cannot_see():
    dates = gdp.find(cycle, 2460000, 2460030, options=SINGLE)
    assert (
        dates.x.dtype == np.float32 and not dates.complete and "values in the box" in dates.message
    )
    wells = gdp.minimize(offset, -2, 2, options=SINGLE)
    assert len(wells) == 2 and not wells.is_global and "symmetr" not in wells.message
    wide = gdp.find(lambda x: (x**2 - 1) ** 2 + 0.3 * x, -1e4, 1e4, options=SINGLE)
    assert np.sort(wide.x) == pytest.approx(np.sort(np.roots([4, 0, -4, 0.3])), abs=1e-5)


def test_a_loop_that_carries_float32_is_searched_in_float32():
    start = jnp.zeros(())

    def f(x):
        return jax.lax.scan(
            lambda total, c: (total + (x - c) ** 2, None), start.astype("float32"), jnp.arange(3)
        )[0]

    result = gdp.minimize(f, -5, 5, options=BRIEF)
    assert result.x.dtype == np.float32 and result.x == pytest.approx([1])


def test_diagrams_and_posteriors_work_in_float64_too():
    diagram = gdp.branches(lambda x, p: p + x - x**3 / 3, -3, 3, (-1, 1))
    assert diagram.folds.parameter == pytest.approx([-2 / 3, 2 / 3], abs=1e-12)

    def log_density(x):
        return jax.scipy.stats.norm.logpdf(x, 0.3, 1e-3)

    posterior = gdp.sample(log_density, gdp.maximize(log_density, -1e4, 1e4, options=SINGLE))
    assert posterior.reliable and abs(posterior.log_evidence) < 0.02


def test_another_type_is_refused():
    with pytest.raises(ValueError, match="dtype must be"):
        gdp.Options(dtype="float16")
