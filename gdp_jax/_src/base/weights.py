"""Importance weights in log space: pure functions of NumPy or JAX arrays.

Reference: Chopin and Papaspiliopoulos, An Introduction to Sequential Monte Carlo (2020), chapters 8 and 9.
"""

import chex
import jax
import jax.numpy as jnp
import numpy as np

from gdp_jax._src.base.numerics import real_type
from gdp_jax._src.base.shapes import Numbers


def log_moments(log_weights: Numbers) -> tuple[Numbers, Numbers]:
    """ln Σ w and ln Σ w² over the first axis; -inf if there is no weight."""
    xp = log_weights.__array_namespace__()
    peak = xp.max(log_weights, axis=0, initial=-np.inf)
    peak = xp.where(xp.isfinite(peak), peak, 0)
    weights = xp.exp(log_weights - peak)
    with np.errstate(divide="ignore"):
        return peak + xp.log(weights.sum(axis=0)), 2 * peak + xp.log((weights**2).sum(axis=0))


def log_sum(log_weights: Numbers) -> Numbers:
    """The first of `log_moments`."""
    return log_moments(log_weights)[0]


def reweight(log_weights: Numbers, new: Numbers, old: Numbers) -> Numbers:
    """The paper's recursion wₖ = wₖ₋₁ · new / old, on `log_weights` and two log densities.

    An undefined ratio gives a weight of 0.
    """
    xp = log_weights.__array_namespace__()
    with np.errstate(invalid="ignore"):
        updated = log_weights + (new - old)
    return xp.where(xp.isfinite(updated), updated, -np.inf)


def normalise(log_weights: Numbers) -> Numbers:
    """`log_weights`, shifted so that the weights along the first axis sum to one."""
    return log_weights - log_sum(log_weights)


def effective_sample_size(log_weights: Numbers) -> Numbers:
    """(Σ w)² / Σ w², over the first axis of `log_weights`."""
    return log_weights.__array_namespace__().exp(-log_sum(2 * normalise(log_weights)))


def size_from_moments(first: Numbers, second: Numbers) -> Numbers:
    """The same from `log_moments`; 0 if there is no weight."""
    xp = first.__array_namespace__()
    with np.errstate(invalid="ignore"):
        return xp.where(first > -np.inf, xp.exp(2 * first - second), 0)


def places_filled(cumulative: Numbers, total: int, offset: Numbers) -> Numbers:
    """Systematic resampling: how many of `total` places the particles up to each one fill.

    `cumulative` is their share of all the weight, and `offset` is one uniform number.
    """
    xp = cumulative.__array_namespace__()
    return xp.minimum(xp.floor(cumulative * total + offset), total).astype(int)


def systematic_resample(weights: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
    """`count` indices in order, each of which comes as often as its weight says, give or take one."""
    cumulative = np.cumsum(weights, dtype=float)
    filled = places_filled(cumulative / cumulative[-1], count, random.random())
    return np.repeat(np.arange(len(weights)), np.diff(filled, prepend=0))


def race(log_weights: Numbers, uniforms: Numbers) -> Numbers:
    """Scores whose order is that of draws without replacement: the log weights plus Gumbel noise."""
    xp = log_weights.__array_namespace__()
    with np.errstate(divide="ignore"):
        return log_weights - xp.log(-xp.log(uniforms))


def resample_without_replacement(key: chex.PRNGKey, log_weights: Numbers, count: int) -> jax.Array:
    """`count` different indices, drawn with `key` one after another, by their `log_weights`."""
    log_weights = jnp.asarray(log_weights)
    uniforms = jax.random.uniform(key, log_weights.shape, minval=jnp.finfo(real_type()).tiny)
    return jax.lax.top_k(race(log_weights, uniforms), count)[1]
