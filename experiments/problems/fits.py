"""Small fits, with simulated data."""

import jax.numpy as jnp
import numpy as np

HOURS = np.array([0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24])
RATES = np.log([0.06, 1.7, 0.02])
"""Of elimination and of absorption, and the clearance. Exchanging the first two gives the same curve."""


def concentration(x):
    """After one dose into one compartment. It is 0/0 where the two rates are equal."""
    out, into, clearance = jnp.exp(x)
    return (
        4
        * out
        * into
        / (clearance * (into - out))
        * (jnp.exp(-out * HOURS) - jnp.exp(-into * HOURS))
    )


def absorption_data(seed):
    return np.asarray(concentration(RATES)) + np.random.default_rng(seed).normal(0, 0.5, len(HOURS))


def absorption(seed=0):
    """The residuals and the box."""
    y = absorption_data(seed)
    return lambda x: concentration(x) - y, np.log([1e-3, 1e-3, 1e-4]), np.log([1e2, 1e2, 10])


def cauchy(p, y):
    """Minus the log likelihood of a location and the logarithm of a scale."""
    return jnp.sum(p[1] + jnp.log1p(((y - p[0]) * jnp.exp(-p[1])) ** 2))
