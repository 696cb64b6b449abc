"""NumPyro models, whose evidence and posterior are known because their priors are conjugate."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import gdp_jax as gdp
from helpers import QUICK

COUNTS, WAITS = np.array([12, 3, 25]), np.array([[0.5, 3.0], [1.5, 7.0], [0.2, 4.0]])


def conjugate(counts, waits):
    shares = numpyro.sample("shares", dist.Dirichlet(np.ones(3)))
    numpyro.sample("counts", dist.Multinomial(40, shares), obs=counts)
    with numpyro.plate("queues", 2):
        rate = numpyro.sample("rate", dist.Gamma(2, 1))
        numpyro.sample("waits", dist.Exponential(rate), obs=waits)
    numpyro.deterministic("mean wait", 1 / rate)


@pytest.mark.usefixtures("optimised")
def test_simplex_vector_and_positive_sites_from_model_to_nuts():
    model = gdp.from_numpyro(conjugate, COUNTS, waits=WAITS)
    modes = gdp.maximize(model.log_density, model.lower, model.upper, options=QUICK)
    found, totals = gdp.sample(model.log_density, modes), 1 + WAITS.sum(axis=0)
    evidence = np.log(special.gamma(5) / totals**5).sum() - np.log(special.comb(42, 2))
    assert found.reliable and found.log_evidence == pytest.approx(evidence, abs=0.02)
    assert "widen" not in modes.message
    own = model.constrain(found.draws)
    np.testing.assert_allclose(own["shares"].mean(axis=0), (COUNTS + 1) / 43, atol=0.005)
    assert stats.kstest(own["rate"][:, 1], stats.gamma(5, scale=1 / totals[1]).cdf).pvalue > 1e-3
    np.testing.assert_allclose(model.constrain(modes.x)["mean wait"][0], totals / 5)
    assert found.plot().has_data() and modes.plot().has_data()

    chain = numpyro.infer.MCMC(
        numpyro.infer.NUTS(conjugate), num_warmup=0, num_samples=1, progress_bar=False
    )
    start = jax.tree.map(lambda a: a[0], found.draws)
    state = chain.sampler.init(jax.random.key(0), 0, start, (COUNTS, WAITS), {})
    np.testing.assert_array_equal(state.z["rate"], start["rate"])


def test_a_guessed_box_follows_the_data_and_a_chosen_face_stays():
    def surprised():
        numpyro.sample("y", dist.Normal(numpyro.sample("level", dist.Normal()), 0.1), obs=20.0)

    model = gdp.from_numpyro(surprised)
    modes = gdp.maximize(model.log_density, model.lower, model.upper, options=QUICK)
    found = gdp.sample(model.log_density, modes)
    assert modes.x["level"] == pytest.approx([20 / 1.01]) and found.reliable
    own = gdp.maximize(model.log_density, model.lower, {"level": 10}, options=QUICK)
    assert own.on_boundary.all() and "widen" not in own.message
    assert gdp.sample(model.log_density, own).draws["level"].max() <= 10


@pytest.mark.slow
def test_a_mode_on_the_guessed_box_says_to_widen_it():
    def endless():
        level = numpyro.sample("level", dist.ImproperUniform(dist.constraints.real, (), ()))
        numpyro.factor("rise", jnp.log1p(level**2) / 4 + jnp.tanh(level))

    model = gdp.from_numpyro(endless)
    modes = gdp.maximize(model.log_density, model.lower, model.upper, options=QUICK)
    found = gdp.sample(model.log_density, modes)
    assert "in level: widen" in modes.message and "widen" in found.message and not found.reliable


def test_an_improper_prior_gets_a_box_and_alike_entries_one_range():
    def flat():
        numpyro.sample("scale", dist.ImproperUniform(dist.constraints.positive, (), ()))
        numpyro.sample("means", dist.Normal(0, np.array([1.0, 1.0])))
        numpyro.sample("unlike", dist.Normal(0, np.array([1.0, 100.0])))

    model = gdp.from_numpyro(flat)
    assert 10 < model.upper["scale"] < 20 and np.ptp(model.upper["means"]) == 0
    assert model.upper["unlike"] == pytest.approx([4.2, 420], rel=0.15)


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (lambda: numpyro.sample("label", dist.Bernoulli(0.5)), "'label' is discrete"),
        (lambda: numpyro.sample("y", dist.Normal(), obs=1.0), "no latent site"),
        (lambda: numpyro.param("weight", 1.0), "give it a prior"),
        (3, "must be a function"),
    ],
)
def test_a_model_that_has_no_density_is_refused(model, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        gdp.from_numpyro(model)
