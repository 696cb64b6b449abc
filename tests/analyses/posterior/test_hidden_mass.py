"""Mass that no listed mode shows: under a spike, at an edge, and beyond a box that was guessed."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as laws
import pytest
from jax.scipy.stats import norm
from scipy import integrate, stats

import gdp_jax as gdp
from helpers import QUICK

SCATTERED = np.array([1, 1.2, 99, 99.5, 100, 100.5, 101])


def sampled(log_density, lower, upper):
    return gdp.sample(log_density, gdp.maximize(log_density, lower, upper, options=QUICK))


def test_a_slab_under_a_spike_is_weighed():
    def log_density(x):
        return jnp.logaddexp(
            np.log(0.05) + norm.logpdf(x, 0, 1e-3).sum(), np.log(0.95) + norm.logpdf(x).sum()
        )

    posterior = sampled(log_density, [-6] * 5, [7] * 5)
    assert posterior.reliable and abs(posterior.log_evidence) < 0.02
    assert np.mean(np.abs(posterior.draws).max(axis=1) < 0.01) == pytest.approx(0.05, abs=0.015)


@pytest.mark.parametrize("beyond", [-1e300, -np.inf])
def test_a_density_that_is_cut_off_is_sampled_from_its_edge(beyond):
    posterior = sampled(lambda x: jnp.where(x > 0.5, beyond, -0.5 * ((x - 0.6) / 0.1) ** 2), 0, 1)
    truth = np.log(0.1 * (2 * np.pi) ** 0.5 * stats.norm.cdf(-1))
    assert posterior.reliable and posterior.log_evidence == pytest.approx(truth, abs=0.02)
    assert posterior.modes.unlisted == pytest.approx(0.5) and posterior.draws.max() <= 0.5


def test_a_mode_that_rounding_makes_a_staircase_is_a_doubt():
    posterior = sampled(lambda x: 1e15 - x**2 / 2, -5, 5)
    assert not posterior.reliable and "too coarse" in posterior.message


def test_the_minima_of_the_same_function_are_refused():
    def misfit(x):
        return 50 * jnp.sum((x - 0.3) ** 2)

    with pytest.raises(ValueError, match="minus the function that minimize had"):
        gdp.sample(misfit, gdp.minimize(misfit, [0, 0], [1, 1], options=QUICK))


def test_a_guessed_box_reaches_the_mode_that_the_data_favour():
    def model():
        m = numpyro.sample("m", laws.ImproperUniform(laws.constraints.real, (), ()))
        numpyro.sample("y", laws.Cauchy(m, 1), obs=SCATTERED)

    own = gdp.from_numpyro(model)
    posterior = sampled(own.log_density, own.lower, own.upper)
    assert posterior.modes.x["m"][0] == pytest.approx(99.99, abs=0.01)
    assert "guessed" in posterior.modes.message and posterior.reliable


def test_sample_widens_a_guessed_box_that_cuts_off_mass():
    def model():
        m = numpyro.sample("m", laws.Normal().mask(False))
        numpyro.factor("slab", jnp.logaddexp(norm.logpdf(m), norm.logpdf(m, 0, 8)))

    own = gdp.from_numpyro(model)
    posterior = sampled(own.log_density, own.lower, own.upper)
    assert posterior.log_evidence == pytest.approx(np.log(2), abs=0.03)
    assert posterior.reliable and "widened" in posterior.message


def test_a_vague_prior_gives_its_one_mode():
    y = np.array([0.9, 1.2, 1, 0.7])

    def model():
        tau = numpyro.sample("tau", laws.Gamma(0.001, 0.001))
        numpyro.sample("y", laws.Normal(numpyro.sample("m", laws.Normal(0, tau**-0.5)), 1), obs=y)

    def marginal(log_tau):
        spread, mean = (np.exp(-log_tau) + 1 / 4) ** 0.5, y.mean()
        rest = stats.norm.pdf(y, mean).prod() * (np.pi / 2) ** 0.5
        return (
            stats.loggamma.pdf(log_tau + np.log(0.001), 0.001)
            * stats.norm.pdf(mean, 0, spread)
            * rest
        )

    own = gdp.from_numpyro(model)
    posterior = sampled(own.log_density, own.lower, own.upper)
    assert posterior.modes.fun == pytest.approx([-10.75], abs=0.01)
    assert posterior.log_evidence == pytest.approx(
        np.log(integrate.quad(marginal, -40, 12)[0]), abs=0.04
    )
    with pytest.raises(ValueError, match="'tau' has been given a value"):
        gdp.from_numpyro(numpyro.handlers.substitute(model, {"tau": 1.0}))


def test_arviz_gets_a_site_in_its_own_terms_even_from_a_file(tmp_path):
    own = gdp.from_numpyro(lambda: numpyro.sample("g/sigma", laws.HalfNormal(1)))
    sampled(own.log_density, own.lower, own.upper).save(tmp_path / "draws.npz")
    sigma = gdp.load(tmp_path / "draws.npz").to_arviz().posterior["g.sigma"]
    assert float(sigma.mean()) == pytest.approx((2 / np.pi) ** 0.5, abs=0.04)
