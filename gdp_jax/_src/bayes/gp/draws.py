"""Whole functions drawn from a posterior, by Matheron's rule.

A function from the prior is corrected by what the posterior would have learnt from it. The rule
needs only the posterior's own basis, so its cost does not grow with the data.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from gdp_jax._src.base.designs import unit_design
from gdp_jax._src.bayes.gp.bases import FourierBasis, KernelBasis, design_matrix
from gdp_jax._src.bayes.gp.kernels import Kernel
from gdp_jax._src.bayes.gp.posterior import Posterior

_WAVES = 64
"""For each dimension."""


class Chance(NamedTuple):
    """The random numbers behind some draws. NumPy makes them, as JAX's would be slow to compile."""

    frequencies: np.ndarray
    """Of waves that stand for the kernel, at length scales of 1."""
    prior: np.ndarray
    """(basis, draws): coefficients of functions from the prior."""
    noise: np.ndarray
    sizes: np.ndarray
    """Each draw's σ, over the posterior's estimate of it."""

    @classmethod
    def of(
        cls, posterior: Posterior, kernel: Kernel, count: int, random: np.random.Generator
    ) -> "Chance":
        """High frequencies are drawn more often than their due, as the data leave the doubt there."""
        d, freedom = len(posterior.gradient_whitener), float(posterior.degrees_of_freedom)
        wider, uniform = 1 + 0.8 / d, unit_design("sobol", _WAVES * d, d + 1, random)
        normal = special.ndtri(uniform.clip(1e-6, 1 - 1e-6))
        weights = np.exp((1 - wider**2) * np.sum(normal[:, :-1] ** 2, axis=1) / 2)
        normal[:, :-1] *= wider
        if isinstance(posterior.basis, KernelBasis):
            amplitudes = np.sqrt(np.concatenate([*[weights / weights.mean()] * 2, np.ones(d + 1)]))
        else:
            amplitudes = np.ones(len(posterior.weights))
        return cls(
            kernel.frequencies(special.ndtr(normal).clip(1e-15, 1 - 1e-15)),
            amplitudes[:, None] * random.normal(size=(len(amplitudes), count)),
            random.normal(size=(len(posterior.whitener), count)),
            np.sqrt(freedom / random.chisquare(freedom, count)),
        )


class Draws(NamedTuple):
    """Functions, each a column of coefficients on the posterior's basis and on waves."""

    posterior: Posterior
    waves: FourierBasis | None
    coefficients: Array

    def _features(self, x: Array, order: int) -> list[Array]:
        bases = [self.posterior.basis] + ([self.waves] if self.waves else [])
        return [basis.features(x)[order] for basis in bases]

    def values(self, x: Array) -> Array:
        """(m,): the value at x of each function that the coefficients multiply."""
        trend, x = self.posterior.prior.mean, self.posterior.units.place(x)
        return jnp.hstack([trend[0] + trend[1:] @ x, *self._features(x, 0)])

    def slopes(self, x: Array) -> Array:
        """(d, m): the gradient of each."""
        trend, units = self.posterior.prior.mean, self.posterior.units
        slopes = jnp.hstack([trend[1:, None], *self._features(units.place(x), 1)])
        return slopes / units.spread[:, None]


def draw_functions(posterior: Posterior, chance: Chance) -> Draws:
    """Independent draws, one for each column of `chance`."""
    basis, whitener, prior = posterior.basis, posterior.whitener, chance.prior
    if isinstance(basis, KernelBasis):
        trend = jnp.linalg.cholesky(posterior.prior.covariance)
        waves = FourierBasis(jnp.asarray(chance.frequencies) / basis.length_scales, trend)
        seen = design_matrix(waves, basis.centres, basis.with_gradients) @ prior
        gram = design_matrix(basis, basis.centres, basis.with_gradients)
    else:
        waves, seen, gram = None, jnp.asarray(prior), jnp.eye(len(prior))
    # In whitened terms the data have variance 1. What the function does not account for is noise.
    variances, axes = jnp.linalg.eigh(jnp.eye(len(whitener)) - whitener @ gram @ whitener.T)
    noise = axes * jnp.sqrt(variances.clip(0, 1)) @ (axes.T @ chance.noise)
    learnt = whitener.T @ (whitener @ seen + noise)

    size = jnp.exp(posterior.log_amplitude) * chance.sizes
    mean = (posterior.scale * posterior.weights)[:, None]
    parts = [mean - size * learnt, size * prior] if waves else [mean + size * (prior - learnt)]
    return Draws(posterior, waves, jnp.vstack([jnp.ones((1, len(size))), *parts]))
