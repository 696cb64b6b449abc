"""Importance weights in log space: pure functions of NumPy or JAX arrays."""

import chex
import jax
import numpy as np

from gdp_jax.shapes import Numbers


def log_sum(log_weights: Numbers) -> Numbers:
    """ln Σ w over the first axis; -inf if there is no weight."""
    xp = log_weights.__array_namespace__()
    peak = xp.max(log_weights, axis=0, initial=-np.inf)
    peak = xp.where(xp.isfinite(peak), peak, 0)
    with np.errstate(divide="ignore"):
        return peak + xp.log(xp.sum(xp.exp(log_weights - peak), axis=0))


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


def resample_without_replacement(key: chex.PRNGKey, log_weights: Numbers, count: int) -> jax.Array:
    """`count` different indices, drawn with `key` one after another, by their `log_weights`.

    The largest log weights after adding Gumbel noise have just that law.
    """
    return jax.lax.top_k(log_weights + jax.random.gumbel(key, log_weights.shape), count)[1]
