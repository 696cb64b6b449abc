"""The samplers and their weights, against known distributions."""

import arviz
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal, stats

from gdp_jax import refinement, samplers
from gdp_jax._src.base.weights import systematic_resample

MEAN = np.array([0.7, -0.4])
KEY = jax.random.key(0)
MOVES = {
    "additive": samplers.additive(1.0),
    "multiplicative": samplers.multiplicative(),
    "mixture, first step": samplers.mixture(1.0)[:1],
    "mixture, second step": samplers.mixture(1.0)[1:],
    "mixture": samplers.mixture(1.0),
}


def normal(x):
    return -jnp.sum((x - MEAN) ** 2) / 2


def error_in_standard_errors(sweep):
    """Chains that start in the target must move, and stay in it."""
    starts = MEAN + np.random.default_rng(0).normal(size=(4000, 2))
    chains = samplers.run_chains(KEY, normal, starts, sweep, 1, thin=60)
    assert 0.1 < chains.acceptance.mean() < 0.9
    z = np.asarray(chains.draws[:, 0]) - MEAN
    return (
        max(np.abs(z.mean(axis=0)).max(), np.abs((z**2).mean(axis=0) - 1).max() / 2**0.5)
        * 4000**0.5
    )


@pytest.mark.parametrize("name", MOVES)
def test_moves_keep_the_target_and_need_their_jacobian(name):
    assert error_in_standard_errors(MOVES[name]) < 4
    if name != "additive":
        dropped = tuple(lambda u, x, move=move: (move(u, x)[0], 0.0) for move in MOVES[name])
        assert error_in_standard_errors(dropped) > 8


def test_diagnostics_of_an_autoregression():
    draws = signal.lfilter(
        [1], [1, -0.8], np.random.default_rng(0).normal(size=(4, 20_000, 1)), axis=1
    )
    assert samplers.effective_sample_size(draws)[0] == pytest.approx(80_000 / 9, rel=0.1)
    assert (
        samplers.r_hat(draws)[0]
        < 1.01
        < 1.2
        < samplers.r_hat(draws + 2 * np.arange(4)[:, None, None])[0]
    )


def test_iid_draws_follow_a_mixture_without_autocorrelation():
    def mixture(x):
        return (
            jnp.log(
                0.3 * jax.scipy.stats.norm.pdf(x[0], -2, 0.5)
                + 0.7 * jax.scipy.stats.norm.pdf(x[0], 2)
            )
            - x[1] ** 2 / 2
        )

    shells = samplers.build_shells(KEY, mixture, [[-2, 0], [2, 0]], shells=24, probes=4096)
    x, y = np.asarray(samplers.draw_iid(jax.random.key(1), mixture, shells, 4000).draws).T
    assert (
        stats.kstest(
            x, lambda t: 0.3 * stats.norm.cdf(t, -2, 0.5) + 0.7 * stats.norm.cdf(t, 2)
        ).pvalue
        > 0.005
    )
    assert stats.kstest(y, "norm").pvalue > 0.005
    assert abs(np.corrcoef(x[1:], x[:-1])[0, 1]) < 4 / 4000**0.5


def test_iid_draws_follow_a_skewed_correlated_law():
    mix = np.array([[1, 0.8, 0], [0, 1, -0.5], [0.3, 0, 2]])

    def log_gammas(x):
        return jnp.sum(5 * mix @ x - jnp.exp(mix @ x))

    shells = samplers.build_shells(
        KEY, log_gammas, [np.linalg.solve(mix, np.log([5] * 3))], shells=48, least_ratio=0.005
    )
    draws = np.asarray(samplers.draw_iid(jax.random.key(1), log_gammas, shells, 2000).draws)
    assert (stats.kstest(np.exp(draws @ mix.T), stats.gamma(5).cdf).pvalue > 0.003).all()
    assert shells.edge_mass < 1e-3


def test_resampling_without_replacement_has_the_sequential_law():
    p = np.array([0.6, 0.3, 0.1])
    drawn = jax.vmap(lambda k: refinement.resample_without_replacement(k, jnp.log(p), 2))(
        jax.random.split(KEY, 20_000)
    )
    pairs = np.bincount(3 * drawn[:, 0] + drawn[:, 1], minlength=9).reshape(3, 3) / 20_000
    np.testing.assert_allclose(pairs, np.outer(p / (1 - p), p) * (1 - np.eye(3)), atol=0.012)


def test_weights_stay_in_log_space():
    weights = refinement.reweight(np.zeros(3), np.log([1, 3, np.nan]) - 5000, np.full(3, 2000.0))
    np.testing.assert_allclose(np.exp(refinement.normalise(weights)), [0.25, 0.75, 0])
    assert jax.jit(refinement.effective_sample_size)(weights) == pytest.approx(1.6)


def test_systematic_resampling_is_within_one_of_each_weight_and_right_on_average():
    random = np.random.default_rng(0)
    weights = random.random(9) * (np.arange(9) % 4 > 0)
    counts = [
        np.bincount(systematic_resample(weights, 20, random), minlength=9) for _ in range(400)
    ]
    errors = np.array(counts) - 20 * weights / weights.sum()
    assert np.abs(errors).max() < 1 and np.abs(errors.mean(axis=0)).max() < 0.08


@pytest.mark.parametrize("length", [4, 7, 50, 1001])
def test_diagnostics_are_those_of_arviz(length):
    random = np.random.default_rng(length)
    steps = random.normal(size=(4, length))
    columns = [signal.lfilter([1], [1, -rho], steps) for rho in (0, 0.9, -0.7, 1)]
    columns += [steps * [[1], [1], [1], [5]], steps.round(), random.standard_cauchy((4, length))]
    draws = np.stack(columns, axis=2)
    np.testing.assert_allclose(samplers.r_hat(draws), [arviz.rhat(each) for each in columns])
    np.testing.assert_allclose(
        samplers.effective_sample_size(draws), [arviz.ess(each) for each in columns]
    )


def test_chains_that_never_moved_have_no_diagnostics():
    draws = np.full((4, 2000, 1), 0.3)
    assert np.isnan([samplers.r_hat(draws), samplers.effective_sample_size(draws)]).all()
