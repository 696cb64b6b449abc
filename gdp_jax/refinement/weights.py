"""Importance weights in log space: pure functions of NumPy or JAX arrays."""

from typing import Any

import chex
import jax
import numpy as np


def log_sum(log_weights: Any) -> Any:
    """ln Σ w over the first axis; -inf if there is no weight."""
    xp = log_weights.__array_namespace__()
    peak = xp.max(log_weights, axis=0, initial=-np.inf)
    peak = xp.where(xp.isfinite(peak), peak, 0)
    with np.errstate(divide="ignore"):
        return peak + xp.log(xp.sum(xp.exp(log_weights - peak), axis=0))


def reweight(log_weights: Any, new: Any, old: Any) -> Any:
    """The paper's recursion wₖ = wₖ₋₁ · new / old, from log densities. Undefined ratios give 0."""
    xp = log_weights.__array_namespace__()
    with np.errstate(invalid="ignore"):
        updated = log_weights + (new - old)
    return xp.where(xp.isfinite(updated), updated, -np.inf)


def normalise(log_weights: Any) -> Any:
    """Log weights that sum to one."""
    return log_weights - log_sum(log_weights)


def effective_sample_size(log_weights: Any) -> Any:
    """(Σ w)² / Σ w²."""
    return log_weights.__array_namespace__().exp(-log_sum(2 * normalise(log_weights)))


def resample_without_replacement(key: chex.PRNGKey, log_weights: Any, count: int) -> jax.Array:
    """`count` different indices, drawn one after another in proportion to their weights.

    The largest log weights after adding Gumbel noise have just that law.
    """
    return jax.lax.top_k(log_weights + jax.random.gumbel(key, log_weights.shape), count)[1]
