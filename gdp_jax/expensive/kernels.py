"""Compiled work on a surrogate in the unit cube: its stationary points, and those of its draws."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from gdp_jax import gp
from gdp_jax.catalogue import polish
from gdp_jax.gp.bases import FourierBasis
from gdp_jax.numerics import full_precision, quadratic_form


def _roots(f: Any, starts: Array, iterations: int) -> tuple[Array, Array, Array]:
    x, error = jax.vmap(lambda start: polish(f, start, 0.0, 1.0, iterations=iterations))(starts)
    return x, error < 1e-5, jax.vmap(jax.hessian(f))(x)


def _mean(posterior: gp.Posterior, x: Array) -> Array:
    return posterior.value(x)[0]


@jax.jit
@full_precision
def mean_roots(posterior: gp.Posterior, starts: Array) -> tuple[Array, ...]:
    """Where Newton on the mean ends, whether it converged, the Hessian, and the deviations of x."""
    x, converged, hessian = _roots(functools.partial(_mean, posterior), starts, 20)
    inverse, covariance = jnp.linalg.inv(hessian), jax.vmap(posterior.gradient)(x)[1]
    variance = jnp.abs(jnp.einsum("nij,njk,nik->ni", inverse, covariance, inverse))
    return x, converged, hessian, jnp.exp(posterior.log_amplitude) * jnp.sqrt(variance)


@jax.jit
def means(posterior: gp.Posterior, x: Array) -> Array:
    """The posterior mean at each row of x."""
    return jax.lax.map(functools.partial(_mean, posterior), x, batch_size=256)


@jax.jit
@full_precision
def promise(posterior: gp.Posterior, x: Array) -> Array:
    """A log score that is high where the gradient is uncertain and might well be zero."""

    def score(point: Array) -> Array:
        mean, covariance = posterior.gradient(point)
        distance, log_det = quadratic_form(covariance, mean / jnp.exp(posterior.log_amplitude))
        # Heavy tails, because a GP of few points is often too sure of itself.
        return jnp.nan_to_num(log_det / (2 * len(point)) - jnp.log1p(distance / 4), nan=-jnp.inf)

    return jax.vmap(score)(x)


@functools.partial(jax.jit, static_argnames="model")
@full_precision
def drawn_roots(
    keys: Array,
    posterior: gp.Posterior,
    data: gp.Observations,
    scales: Array,
    model: gp.Model,
    frequencies: Array,
    starts: Array,
) -> tuple[Array, Array, Array]:
    """As `mean_roots`, for one posterior function a key, drawn by Matheron's rule."""
    basis = FourierBasis(frequencies / scales, jnp.linalg.cholesky(posterior.prior.covariance))
    values, slopes = jax.vmap(basis.features)(data.inputs)

    def one(key: Array) -> tuple[Array, Array, Array]:
        first, second, third, fourth = jax.random.split(key, 4)
        weights, noise = jax.random.normal(first, values.shape[1:]), jnp.sqrt(posterior.jitter)
        gradients = slopes @ weights + noise / scales * jax.random.normal(second, data.inputs.shape)
        seen = data._replace(
            values=values @ weights
            + noise * jax.random.normal(third, data.values.shape)
            + 0 * data.values,
            gradients=None if data.gradients is None else gradients + 0 * data.gradients,
        )
        echo = gp.condition(
            seen, scales, prior=posterior.prior, model=model, jitter=posterior.jitter
        )
        half = posterior.degrees_of_freedom / 2
        size = jnp.exp(posterior.log_amplitude) * jnp.sqrt(half / jax.random.gamma(fourth, half))
        correction = size * echo.scale / posterior.scale * echo.weights
        corrected = dataclasses.replace(posterior, weights=posterior.weights - correction)
        return _roots(
            lambda x: _mean(corrected, x) + size * (basis.features(x)[0] @ weights), starts, 12
        )

    return jax.lax.map(one, keys)
