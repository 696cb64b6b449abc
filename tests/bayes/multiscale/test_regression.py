"""The linear-time posterior, against dense algebra on SciPy's B-splines."""

import jax
import numpy as np
import pytest
from scipy import interpolate, linalg, stats

from gdp_jax._src.bayes.multiscale import components, tuning
from gdp_jax._src.bayes.multiscale.evidence import FreeParameters
from gdp_jax._src.bayes.multiscale.regression import Parameters, Regression, Rows


def dense(parts, x):
    """The design matrix and the prior covariance of the coefficients."""
    designs, covariances = [], []
    for each in parts:
        for j in range(each.size):
            knots = each.knots[j : j + 7]
            spline = interpolate.BSpline.basis_element(knots, extrapolate=False)
            taper = np.exp(-(((knots[3] - each.centre) / each.taper) ** 2) / 2)
            shifts = each.spacing * np.arange(int(1.5 / each.spacing) if each.is_edge else 1)
            designs.append(taper * np.nan_to_num(spline(x - shifts[:, None])).sum(axis=0))
        second = 2 * np.eye(each.size) - np.eye(each.size, k=1) - np.eye(each.size, k=-1)
        series = components.series(np.log(each.amplitude), np.log(each.length / each.spacing))
        powers = [np.linalg.matrix_power(second, p) for p in range(6)]
        covariances.append(np.linalg.inv(np.tensordot(series, powers, 1)))
    return np.transpose(designs), linalg.block_diag(*covariances)


def problem(seed):
    random = np.random.default_rng(seed)
    x = np.sort(random.random(150))
    rows = Rows(x, np.sin(9 * x) + random.normal(0, 0.3, 150), random.uniform(4, 20, 150))
    parts = [components.trend(), components.everywhere(1, 0.2, 0)]
    parts += [components.everywhere(0.3, 0.03, 0)] * (seed % 2)
    parts += [components.edge(random.random(), 0.03, 1) for _ in range(seed // 2)]
    parts += [components.line(random.random(), random.uniform(0.004, 0.1), 1) for _ in range(seed)]
    return parts, rows


def dense_evidence(parts, rows, noise=0.0):
    design, prior = dense(parts, rows.x)
    errors = linalg.toeplitz(rows.correlation ** np.arange(len(rows.x)))
    covariance = design @ prior @ design.T + np.exp(2 * noise) * errors / np.outer(
        *[rows.weights**0.5] * 2
    )
    return stats.multivariate_normal(cov=covariance).logpdf(rows.y)


@pytest.mark.parametrize("seed", range(6))
def test_the_posterior_is_the_dense_one(seed):
    parts, rows = problem(seed)
    regression, (design, prior) = Regression(parts, rows), dense(parts, rows.x)
    factor, evidence = regression.condition(Parameters.of(parts, 0.0))
    assert evidence == pytest.approx(dense_evidence(parts, rows), abs=1e-4)
    covariance = np.linalg.inv(np.linalg.inv(prior) + design.T * rows.weights @ design)
    mean = design @ covariance @ design.T @ (rows.weights * rows.y)
    function = regression.basis.function
    np.testing.assert_allclose(function(factor.mean())(rows.x), mean, atol=1e-6)
    draws = function(factor.draws(4000, np.random.default_rng(0)))(rows.x)
    np.testing.assert_allclose(draws.var(1), np.diag(design @ covariance @ design.T), rtol=0.12)


@pytest.mark.parametrize("seed", range(6))
def test_correlated_rows_have_the_dense_evidence(seed):
    parts, rows = problem(seed)
    is_used = (np.abs(rows.x - 0.5) > 0.1) & (np.arange(150) % 20 > 0)
    rows = rows._replace(correlation=0.7, weights=rows.weights * is_used)
    evidence = Regression(parts, rows).condition(Parameters.of(parts, 0.1))[1]
    assert evidence == pytest.approx(dense_evidence(parts, rows.part(is_used), 0.1), abs=1e-4)


@pytest.mark.parametrize("seed", [2, 5])
def test_the_gradient_and_the_gains_are_differences_of_evidence(seed):
    parts, rows = problem(seed)
    regression, at = Regression(parts, rows), Parameters.of(parts, 0.2)
    gradient = regression.evidence_and_gradient(at)[1]
    way = Parameters(*np.random.default_rng(0).normal(size=(2, len(parts))), 0.7)
    up, down = (
        regression.condition(Parameters(*(a + h * w for a, w in zip(at, way, strict=True))))[1]
        for h in (1e-4, -1e-4)
    )
    assert np.hstack(gradient) @ np.hstack(way) == pytest.approx((up - down) / 2e-4, abs=1e-3)
    lost = dense_evidence(parts, rows, 0.2) - dense_evidence(parts[:-1], rows, 0.2)
    assert regression.gains(at)[-1] == pytest.approx(lost, abs=1e-4)


@pytest.mark.parametrize("seed", [0, 5])
def test_the_chains_density_is_the_dense_one(seed):
    parts, rows = problem(seed)
    regression = Regression(parts, rows)
    free, prior = FreeParameters(regression, 0.1, True), tuning.Prior.of(regression)
    evidence, gaps = jax.tree.map(jax.numpy.asarray, free.evidence()), []
    for z in np.random.default_rng(0).normal(0, 0.2, (3, 3)):
        at = free.parameters(z)
        wanted = dense_evidence(at.applied_to(parts), rows, at.noise)
        gaps.append(evidence.log_posterior(z) - wanted - prior.log_density(np.hstack(at)))
    assert np.ptp(gaps) < 1e-4


def test_a_global_component_is_nearly_a_squared_exponential():
    part, x = components.everywhere(2, 0.1, 0), np.linspace(0.3, 0.7, 41)
    design, prior = dense([part], x)
    wanted = 4 * np.exp(-((x[:, None] - x) ** 2) / (2 * (0.1**2 + part.spacing**2)))
    np.testing.assert_allclose(design @ prior @ design.T, wanted, atol=0.12)
