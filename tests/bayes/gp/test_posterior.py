"""The GP against the paper's formulas in 60 digits, and its approximations against the exact one."""

import jax
import mpmath as mp
import numpy as np
import pytest
from scipy import stats

from gdp_jax import gp
from gdp_jax._src.base.designs import shifted_sobol


@mp.workdps(60)
def reference(inputs, values, scales, prior, x):
    """The paper's section 2, term by term."""
    n, d = inputs.shape
    m, lam, a = mp.matrix, scales**2, mp.mpf(prior.shape)

    def c(u, v):
        return mp.exp(-sum((mp.mpf(p) - q) ** 2 / w for p, q, w in zip(u, v, lam, strict=True)) / 2)

    s22, h = (
        m([[c(u, v) for v in inputs] for u in inputs]),
        m(np.column_stack([np.ones(n), inputs])),
    )
    s12 = m([[-(mp.mpf(x[i]) - u[i]) / lam[i] * c(x, u) for u in inputs] for i in range(d)])
    pick, f, b0, s0 = m(np.eye(d + 1)[1:]), m(values), m(prior.mean), m(prior.covariance)
    p = (h.T * s22**-1 * h + s0**-1) ** -1
    beta, q = p * (h.T * s22**-1 * f + s0**-1 * b0), pick - s12 * s22**-1 * h
    mean = pick * beta + s12 * s22**-1 * (f - h * beta)
    covariance = mp.diag(1 / lam) - s12 * s22**-1 * s12.T + q * p * q.T
    s = 2 * prior.rate + ((f - h * b0).T * (h * s0 * h.T + s22) ** -1 * (f - h * b0))[0]
    term, nu = mp.log(1 + (mean.T * covariance**-1 * mean)[0] / s), 2 * a + n
    exact = mp.loggamma((nu + d) / 2) - mp.loggamma(nu / 2) - d * mp.log(mp.pi * s) / 2
    exact -= mp.log(mp.det(covariance)) / 2 + (nu + d) / 2 * term
    return (
        np.array(mean.tolist(), float)[:, 0],
        np.array(covariance.tolist(), float),
        float(exact),
        float(-(a + d) * term),
    )


@pytest.mark.parametrize(("n", "d", "size"), [(8, 1, 1), (12, 3, 1), (6, 9, 1), (7, 2, 1e260)])
def test_posterior_matches_the_formulas(n, d, size):
    random = np.random.default_rng(n)
    inputs, values, x = (
        gp.design("latin", n, [-4] * d, [4] * d),
        size * random.normal(size=n),
        random.normal(size=d),
    )
    root, scales = random.normal(size=(d + 1, d + 1)), random.uniform(0.6, 1, d) * d**0.5
    prior = gp.Prior(2.0, 0.5, random.normal(size=d + 1), root @ root.T / d + np.eye(d + 1))
    posterior = gp.condition(gp.Observations(inputs, values), scales, prior=prior, jitter=0.0)
    ours = (*posterior.gradient(x), posterior.log_density(x), posterior.log_density_printed(x))
    for got, wanted in zip(ours, reference(inputs, values, scales, prior, x), strict=True):
        np.testing.assert_allclose(got, wanted, rtol=1e-8)


def wave(n, gradients=False):
    x = gp.design("sobol", n, [0, 0], [3, 3])
    slopes = np.column_stack([np.cos(x[:, 0]), -2 * np.sin(2 * x[:, 1])])
    return gp.Observations(x, np.sin(x[:, 0]) + np.cos(2 * x[:, 1]), slopes if gradients else None)


def predict(posterior):
    x = wave(16).inputs * 0.8 + 0.31
    return (
        x,
        np.asarray(jax.jit(jax.vmap(posterior.value))(x)[0]),
        *map(np.asarray, jax.jit(jax.vmap(posterior.gradient))(x)),
    )


@pytest.mark.parametrize(
    ("kernel", "gradients"),
    [(gp.SquaredExponential(), False), (gp.Matern52(), True), (gp.Additive(), True)],
)
def test_predictions_converge_as_the_design_fills_in(kernel, gradients):
    errors, model = [], gp.Exact(kernel)
    for n in (6, 64):
        x, value, slope, _ = predict(gp.condition(wave(n, gradients), 1.2, model=model))
        errors.append(
            [
                np.abs(value - np.sin(x[:, 0]) - np.cos(2 * x[:, 1])).max(),
                np.abs(slope[:, 0] - np.cos(x[:, 0])).max(),
            ]
        )
    assert (np.array(errors[1]) < np.minimum(np.array(errors[0]) / 5, 0.03)).all(), errors


@pytest.mark.parametrize(
    "models",
    [
        [gp.FITC(inducing_points=m) for m in (5, 20)],
        [gp.FourierFeatures(features=m) for m in (16, 1024)],
    ],
)
def test_approximations_approach_the_exact_posterior(models):
    exact, *others = (
        predict(gp.condition(wave(20), 0.7, model=model)) for model in [gp.Exact(), *models]
    )
    for part in (2, 3):
        coarse, fine = (np.abs(other[part] - exact[part]).max() for other in others)
        assert fine < min(coarse / 4, 0.1)


def test_factorised_density_is_exact_in_one_dimension():
    data = gp.Observations(np.arange(6.0)[:, None], np.sin(np.arange(6.0)))
    exact, factorised = (
        gp.condition(data, 1.0, model=m).log_density(np.array([1.4]))
        for m in (gp.Exact(), gp.Factorised())
    )
    assert float(factorised) == pytest.approx(float(exact), rel=1e-9)


def test_fit_reaches_the_greatest_marginal_likelihood():
    x = np.linspace(0, 9, 14)[:, None]
    y = np.random.default_rng(0).multivariate_normal(np.zeros(14), np.exp(-((x - x.T) ** 2) / 2))

    def evidence(scale):
        shape = np.exp(-((x - x.T) ** 2) / 2 / scale**2) + 1 + stats.zscore(x) * stats.zscore(x).T
        return stats.multivariate_t(y.mean() + 0 * y, y.var() * shape, df=0.2).logpdf(y)

    data = gp.Observations(x, y)
    assert gp.log_marginal_likelihood(data, 0.8) == pytest.approx(evidence(0.8))
    assert (
        evidence(float(gp.fit_length_scales(data)[0]))
        > max(map(evidence, np.linspace(0.3, 1.3, 50))) - 0.02
    )


def test_fit_does_not_take_jitter_for_noise():
    x = np.linspace(0, 1, 20)[:, None]
    covariance = np.exp(-((x - x.T) ** 2) / 2 / 0.06**2)
    for y in np.random.default_rng(0).multivariate_normal(np.zeros(20), covariance, 5):
        assert 0.04 < gp.fit_length_scales(gp.Observations(x, y), jitter=1e-11)[0] < 0.08


def test_repeated_inputs_get_jitter_or_an_error():
    x = np.linspace(0, 1, 200)
    x = np.concatenate([x, x[:5], x[5:10] + 1e-12])[:, None]
    data = gp.Observations(x, np.sin(x[:, 0]))
    posterior = gp.condition(data, 0.5)
    mean, variance = jax.vmap(posterior.gradient)(x)
    np.testing.assert_allclose(mean, np.cos(x), atol=1e-3)
    assert (variance >= 0).all() and 0 < posterior.jitter < 1e-6
    assert np.isfinite(jax.vmap(posterior.log_density)(x)).all()
    with pytest.raises(ValueError, match="singular"):
        gp.condition(data, 0.5, jitter=0.0)
    with pytest.raises(ValueError, match="limit"):
        gp.condition(gp.Observations(np.zeros((9000, 1)), np.zeros(9000)), 1.0)


@pytest.mark.parametrize("name", ["latin", "sobol", "diagonal"])
def test_designs_fill_every_stratum(name):
    assert (
        np.arange(16) == np.sort(np.floor(gp.design(name, 16, [0, 0], [16, 16])), axis=0).T
    ).all()


def test_a_shifted_sobol_design_has_one_point_in_each_cell():
    first, second = (shifted_sobol(64, 2, np.random.default_rng(seed)) for seed in (0, 1))
    assert len(np.unique((8 * first).astype(int), axis=0)) == 64 and (first != second).all()
