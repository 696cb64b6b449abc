"""The mixture that the annealing starts from."""

import numpy as np
import pytest
from scipy import special, stats

from gdp_jax._src.analyses.posterior import mixture
from gdp_jax._src.analyses.posterior.mixture import Mixture


def test_the_density_is_that_of_normal_and_t_laws():
    random = np.random.default_rng(0)
    means, covariances = random.normal(size=(3, 4)), stats.wishart(6, np.eye(4)).rvs(3, random)
    fit, u = (
        Mixture.of(np.array([0.2, 0.3, 0.5]), means, covariances, np.arange(3)),
        random.normal(0, 5, (9, 4)),
    )
    wanted = sum(
        weight
        * (
            0.9 * stats.multivariate_normal.pdf(u, m, c)
            + 0.1 * stats.multivariate_t.pdf(u, m, c, 3)
        )
        for weight, m, c in zip([0.2, 0.3, 0.5], means, covariances, strict=True)
    )
    for each in fit, fit.padded(8):
        np.testing.assert_allclose(np.exp(each.log_parts(u)).sum(axis=1), wanted)


def test_a_bent_ridge_gets_many_components_and_a_normal_law_one():
    z = np.random.default_rng(0).normal(size=(4000, 5))
    assert len(mixture.fit_mode(z, np.zeros(4000), 0, 8).means) == 1
    bent = z + 2 * z[:, [3]] ** 2 * np.eye(5)[1]
    fit = mixture.fit_mode(bent, np.zeros(4000), 0, 8)
    gaps = stats.norm.logpdf(z).sum(axis=1) - special.logsumexp(fit.log_parts(bent), 1)
    assert len(fit.means) >= 4 and 0 < gaps.mean() < 0.2


def test_a_fit_follows_the_weights():
    u = np.random.default_rng(0).normal(size=(20_000, 1))
    fit = mixture.fit_mode(u, u[:, 0], 0, 1)
    assert [fit.means.item(), fit.roots.item()] == pytest.approx([1, 1], abs=0.05)
