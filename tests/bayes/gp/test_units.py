"""The default prior in any units, and derivatives by all that a GP is given."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from gdp_jax import gp
from helpers import mostly_slow

U = np.linspace(0, 1, 30)[:, None]
SINE = np.sin(2 * np.pi * U[:, 0])


@pytest.mark.parametrize("is_double", [True, False])
@pytest.mark.parametrize(("start", "span"), [(1.7e9, 86400), (0, 2e7), (1.7e9, 1), (0, 1e-9)])
def test_a_slope_on_any_axis(start, span, is_double):
    with jax.enable_x64(is_double):
        posterior = gp.condition(gp.Observations(start + span * U, 1e6 + SINE), span / 4)
        slope = posterior.gradient([start + span / 2])[0]
    assert_allclose(slope, -2 * np.pi / span, rtol=1e-5 if is_double else 3e-3)


def test_float32_has_its_own_jitter_so_that_rounding_moves_no_slope():
    with jax.enable_x64(False):
        for size in 1, 3, 7:
            data = gp.Observations(U, size * SINE)
            posterior = gp.condition(data, gp.fit_length_scales(data))
            slope, variance = posterior.gradient([0.5])
            assert posterior.jitter > np.finfo(np.float32).eps and variance > 0
            assert_allclose(slope / size, -2 * np.pi, rtol=3e-3)


def test_microvolts_have_the_length_scale_of_volts():
    y = np.sin(6 * np.pi * U[:, 0])
    small, usual = (gp.fit_length_scales(gp.Observations(U, size * y)) for size in (1e-6, 1))
    assert_allclose(small, usual, rtol=1e-3)
    assert_allclose(small, 0.15, atol=0.02)


@pytest.mark.parametrize(
    "model",
    [gp.Exact(), *mostly_slow([gp.FITC(inducing_points=8)]), gp.FourierFeatures(features=32)],
)
def test_units_change_nothing_else_with_gradients_noise_and_gaps(model):
    u, at = gp.design("sobol", 12, [0, 0], [1, 1]), np.array([0.4, 0.7])
    y, slopes = np.sin(3 * u).sum(axis=1), 3 * np.cos(3 * u)
    y[3] = slopes[5, 0] = np.nan

    def seen(shift, unit, level, size):
        data = gp.Observations(shift + unit * u, level + size * y, size * slopes / unit)
        given = {"model": model, "noise": 1e-4 * np.append(np.ones(12), np.tile(unit**-2, 12))}
        posterior, x = gp.condition(data, 0.5 * unit, **given), shift + unit * at
        (value, variance), (slope, covariance) = posterior.value(x), posterior.gradient(x)
        evidence = gp.log_marginal_likelihood(data, 0.5 * unit, jitter=1e-9, **given)
        return (
            (value - level) / size,
            variance * np.exp(2 * posterior.log_amplitude) / size**2,
            slope * unit / size,
            covariance * np.outer(unit, unit),
            posterior.hessian(x) * np.outer(unit, unit) / size,
            posterior.log_density(x) + np.log(size / unit).sum(),
            evidence + 32 * np.log(size) - np.log(unit) @ [10, 11],
        )

    plain, other = seen(0, np.ones(2), 0, 1), seen([1, -3e9], np.array([4e-3, 4e6]), 1e-15, 1e-20)
    for one, two in zip(plain, other, strict=True):
        assert_allclose(one, two, rtol=1e-5, atol=1e-8)


@dataclasses.dataclass(frozen=True)
class Stretched(gp.SquaredExponential):
    """Its own parameter does what a length scale does."""

    factor: float = 1.0

    def blocks(self, offset):
        value, slope, curvature = super().blocks(offset * self.factor)
        return value, slope * self.factor, curvature * self.factor**2


@pytest.mark.parametrize(
    "output",
    [
        lambda *given, **more: gp.condition(*given, **more).gradient(jnp.array([0.3]))[0][0],
        gp.log_marginal_likelihood,
    ],
)
def test_derivatives_by_the_data_the_scale_and_a_kernels_own_parameter(output):
    @jax.jit
    def f(z):
        data = gp.Observations(U[::4] ** z[0], SINE[::4] + z[1] * U[::4, 0] ** 2)
        return output(data, z[2], model=gp.Exact(gp.Additive(Stretched(z[3]))), noise=1e-3)

    z = np.array([1.0, 0.5, 0.2, 1.0])
    gradient = jax.grad(f)(z)
    assert_allclose(gradient, [(f(z + h) - f(z - h)) / 2e-6 for h in 1e-6 * np.eye(4)], rtol=1e-5)
    assert_allclose(gradient[3], -0.2 * gradient[2])


def test_one_point_and_constant_values():
    one = gp.condition(gp.Observations([[1e9]], [3.0], [[2e-6]]), 1e6)
    assert_allclose(one.gradient([1e9])[0], 2e-6)
    assert gp.condition(gp.Observations(U, 7 + 0 * SINE), 0.2).value([0.3])[0] == 7
