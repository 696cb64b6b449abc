"""Whole functions drawn from a posterior, by Matheron's rule.

A function from the prior is corrected by what the posterior would have learnt from it. The rule
needs only the posterior's own basis, so its cost does not grow with the data.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import stats

from gdp_jax.gp.bases import FourierBasis, KernelBasis, design_matrix
from gdp_jax.gp.designs import unit_design
from gdp_jax.gp.kernels import Kernel
from gdp_jax.gp.posterior import Posterior


class Waves(NamedTuple):
    """Frequencies for length scales of 1, and amplitudes that make them stand for a kernel."""

    frequencies: np.ndarray
    amplitudes: np.ndarray

    @classmethod
    def of(cls, kernel: Kernel, count: int, dimension: int, random: np.random.Generator) -> "Waves":
        """High frequencies are drawn more often than their due, as the data leave the doubt there."""
        wider = 1 + 0.8 / dimension
        normal = stats.norm.ppf(
            unit_design("sobol", count, dimension + 1, random).clip(1e-6, 1 - 1e-6)
        )
        weights = np.exp((1 - wider**2) * np.sum(normal[:, :-1] ** 2, axis=1) / 2)
        normal[:, :-1] *= wider
        uniform = stats.norm.cdf(normal).clip(1e-15, 1 - 1e-15)
        return cls(kernel.frequencies(uniform), np.sqrt(weights / weights.mean()))


class Draws(NamedTuple):
    """Functions, each a column of coefficients on the posterior's basis and on waves."""

    posterior: Posterior
    waves: FourierBasis | None
    coefficients: Array

    def slopes(self, x: Array) -> Array:
        """(d, m): the gradient at x of each function that the coefficients multiply."""
        bases = [self.posterior.basis] + ([self.waves] if self.waves else [])
        return jnp.hstack([self.posterior.prior.mean[1:, None], *(b.features(x)[1] for b in bases)])


def draw_functions(key: Array, posterior: Posterior, waves: Waves, count: int) -> Draws:
    """`count` independent draws."""
    keys, basis, whitener = jax.random.split(key, 3), posterior.basis, posterior.whitener
    if isinstance(basis, KernelBasis):
        trend = jnp.linalg.cholesky(posterior.prior.covariance)
        extra = FourierBasis(waves.frequencies / basis.length_scales, trend)
        sizes = jnp.concatenate([waves.amplitudes, waves.amplitudes, jnp.ones(len(trend))])
        prior = sizes[:, None] * jax.random.normal(keys[0], (len(sizes), count))
        seen = design_matrix(extra, basis.centres, basis.with_gradients) @ prior
        gram = design_matrix(basis, basis.centres, basis.with_gradients)
    else:
        extra, gram = None, jnp.eye(len(posterior.weights))
        seen = prior = jax.random.normal(keys[0], (len(gram), count))
    # In whitened terms the data have variance 1. What the function does not account for is noise.
    variances, axes = jnp.linalg.eigh(jnp.eye(len(whitener)) - whitener @ gram @ whitener.T)
    noise = axes * jnp.sqrt(variances.clip(0, 1)) @ jax.random.normal(keys[1], (len(axes), count))
    learnt = whitener.T @ (whitener @ seen + noise)

    half = posterior.degrees_of_freedom / 2
    size = jnp.exp(posterior.log_amplitude) * jnp.sqrt(
        half / jax.random.gamma(keys[2], half, (count,))
    )
    mean = (posterior.scale * posterior.weights)[:, None]
    parts = [mean - size * learnt, size * prior] if extra else [mean + size * (prior - learnt)]
    return Draws(posterior, extra, jnp.vstack([jnp.ones((1, count)), *parts]))
