"""The posterior of f and of its gradient, with β and σ² integrated out.

References: Roy and Bhattacharya, Function Optimization with Posterior Gaussian Derivative Process;
Rasmussen and Williams, Gaussian Processes for Machine Learning (2006), sections 2.7 and 9.4.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from gdp_jax._src.base.mapping import varying
from gdp_jax._src.base.matrices import quadratic_form
from gdp_jax._src.base.numerics import array_module, full_precision, real_type
from gdp_jax._src.base.shapes import Numbers
from gdp_jax._src.bayes.gp.bases import Basis, KernelBasis
from gdp_jax._src.bayes.gp.data import Observations, Prior
from gdp_jax._src.bayes.gp.kernels import Parted
from gdp_jax._src.bayes.gp.models import Exact, Model, assemble, log_sum_of_squares, parted
from gdp_jax._src.bayes.gp.units import Units, in_units

_LEAST_JITTER, _JITTER_STEP, _JITTER_MARGIN = 16, 10, 4
"""Jitter starts at this many rounding units of the matrix, and grows by steps until a part of it would do."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Posterior:
    """A Student-t process. Its methods take one point (d,); `vmap` them for many.

    Variances are in units of σ²: multiply by `exp(log_amplitude)` squared for the t's scale.
    """

    units: Units
    """`basis`, `prior` and `gradient_whitener` speak of `units.place(x)`, which is x itself if a prior was given."""
    basis: Basis
    prior: Prior
    weights: Array
    whitener: Array
    gradient_whitener: Array
    """The inverse Cholesky factor of the gradient's prior covariance."""
    scale: Array
    log_squares: Array
    degrees_of_freedom: Array
    """ν = 2a + n."""
    jitter: Array
    """The share of the kernel's variance that was added as noise."""
    least_eigenvalue: Array
    """A lower bound on that of the data's covariance, by which rounding is amplified."""
    independent: bool = dataclasses.field(metadata={"static": True})
    diagonal: bool = dataclasses.field(default=False, metadata={"static": True})
    """Whether `gradient_whitener` is known to be diagonal."""

    @property
    def log_amplitude(self) -> Array:
        """ln σ, as estimated by √(s / ν)."""
        return (self.log_squares - jnp.log(self.degrees_of_freedom)) / 2

    def _features(self, x: Numbers) -> tuple[Array, Array, Array]:
        x = self.units.place(x)
        return x, *self.basis.features(x)

    @full_precision
    def value(self, x: Numbers) -> tuple[Array, Array]:
        """The mean and the variance of f(x)."""
        x, features, _ = self._features(x)
        trend = self.prior.mean[0] + x @ self.prior.mean[1:]
        variance = self.basis.prior(x)[0] - jnp.sum((self.whitener @ features) ** 2)
        return trend + self.scale * (features @ self.weights), jnp.maximum(variance, 0)

    @full_precision
    def gradient(self, x: Numbers) -> tuple[Array, Array]:
        """The mean μ̂′ (d,) and the covariance Σ̂ (d, d) of the gradient at x."""
        x, _, slopes = self._features(x)
        explained = slopes @ self.whitener.T
        covariance = self.basis.prior(x)[1] - explained @ explained.T
        variances = jnp.diag(jnp.maximum(jnp.diagonal(covariance), 0))
        off_diagonal = ~jnp.eye(len(x), dtype=bool) & (not self.independent)
        mean = self.prior.mean[1:] + self.scale * (slopes @ self.weights)
        covariance, spread = jnp.where(off_diagonal, covariance, variances), self.units.spread
        return mean / spread, covariance / spread / spread[:, None]

    @full_precision
    def hessian(self, x: Numbers) -> Array:
        """The mean of the Hessian at x."""
        slopes = jax.jacfwd(lambda y: self.basis.features(y)[1] @ self.weights)
        spread = self.units.spread
        return self.scale * slopes(self.units.place(x)) / spread / spread[:, None]

    def _whiten(self, rows: Array) -> Array:
        whitener = self.gradient_whitener
        return rows * jnp.diagonal(whitener) if self.diagonal else rows @ whitener.T

    def _distance(self, x: Numbers) -> tuple[Array, Array]:
        """μ̂′ᵀΣ̂⁻¹μ̂′ / s and ln det Σ̂, in the GP's units of x."""
        x, _, slopes = self._features(x)
        half = self.log_squares / 2
        mean = self.prior.mean[1:] * jnp.exp(-half)
        mean += (slopes @ self.weights) * jnp.exp(jnp.log(self.scale) - half)
        # With jitter on, keep back enough of the prior that rounding leaves Σ̂ positive definite.
        least = jax.lax.stop_gradient(self.least_eigenvalue)
        rounding = jnp.finfo(x.dtype).eps * (100 / jnp.sqrt(least) + 0.02 / least)
        prior, keep = self.basis.prior(x)[1], 1 + jnp.where(self.jitter > 0, rounding, 0)
        dimension, rank = len(x), len(self.whitener)
        if self.independent:
            left = keep * jnp.diagonal(prior) - jnp.sum((slopes @ self.whitener.T) ** 2, axis=1)
            return jnp.sum(mean**2 / left), jnp.sum(jnp.log(left))
        if rank >= dimension:
            explained = slopes @ self.whitener.T
            return quadratic_form(keep * prior - explained @ explained.T, mean)
        # Σ̂ is a constant less a matrix of low rank, so Woodbury's identity avoids all d³ work.
        mean, explained = self._whiten(mean), self._whiten(slopes.T).T @ self.whitener.T
        core = keep * jnp.eye(rank) - explained.T @ explained
        quadratic, log_det = quadratic_form(core, mean @ explained)
        log_det += (dimension - rank) * jnp.log(keep)
        log_det -= 2 * jnp.sum(jnp.log(jnp.diagonal(self.gradient_whitener)))
        return (mean @ mean + quadratic) / keep, log_det

    @full_precision
    def log_density(self, x: Numbers) -> Array:
        """The log density of a zero gradient at x: the normalised multivariate t."""
        distance, log_det = self._distance(x)
        nu, d = self.degrees_of_freedom, len(self.gradient_whitener)
        constant = gammaln((nu + d) / 2) - gammaln(nu / 2)
        constant -= d / 2 * (jnp.log(jnp.pi) + self.log_squares)
        constant += jnp.log(self.units.spread).sum()
        return constant - log_det / 2 - (nu + d) / 2 * jnp.log1p(distance)

    @full_precision
    def log_density_printed(self, x: Numbers) -> Array:
        """The paper's form, -(a + d) ln(1 + μ̂′ᵀΣ̂⁻¹μ̂′ / s), which lacks the determinant."""
        return -(self.prior.shape + len(self.gradient_whitener)) * jnp.log1p(self._distance(x)[0])


@jax.jit
@full_precision
def _condition(
    data: Observations,
    units: Units,
    length_scales: Numbers,
    prior: Prior | None,
    parts: Parted,
    jitter: Numbers,
    noise: Numbers,
) -> Posterior:
    model = parts.whole()
    system = assemble(model, data, units, length_scales, prior, noise)
    if jitter is None:
        fixed, parts = jax.lax.stop_gradient((system, parts))
        solve = parts.whole().solve
        largest = jnp.max(jnp.sum(fixed.data.inputs**2, axis=1)) + 1
        largest = 1 + largest * jnp.max(jnp.diagonal(fixed.prior.covariance))
        rows = jnp.maximum(fixed.live.sum(dtype=float), 1)
        jitter = jax.lax.while_loop(
            lambda tried: (tried < 1) & ~jnp.isfinite(solve(fixed, tried / _JITTER_MARGIN).log_det),
            lambda tried: _JITTER_STEP * tried,
            varying(_LEAST_JITTER * jnp.finfo(real_type()).eps * largest * rows**0.5),
        )
    jitter = jnp.asarray(jitter, float)
    solution = model.solve(system, jitter)
    factor = jnp.linalg.cholesky(solution.basis.prior(system.data.inputs[0])[1])
    return Posterior(
        units=units,
        basis=solution.basis,
        prior=system.prior._replace(
            rate=system.prior.rate * units.size**2, mean=system.prior.mean.at[0].add(units.level)
        ),
        weights=solution.weights,
        whitener=solution.whitener,
        gradient_whitener=jax.scipy.linalg.solve_triangular(
            factor, jnp.eye(len(factor)), lower=True
        ),
        scale=system.scale * units.size,
        log_squares=log_sum_of_squares(system, solution) + 2 * jnp.log(units.size),
        degrees_of_freedom=2 * system.prior.shape + jnp.sum(system.live, dtype=float),
        jitter=jitter,
        least_eigenvalue=jnp.maximum(jitter, 1 / (1 + jnp.sum(solution.whitener**2)))
        if isinstance(model, Exact)
        else jitter,
        independent=model.independent,
        diagonal=(prior is None or prior.covariance is None)
        and model.kernel.aligned
        and isinstance(solution.basis, KernelBasis),
    )


def condition(
    data: Observations,
    length_scales: Numbers,
    *,
    prior: Prior | None = None,
    model: Model = Exact(),
    jitter: Numbers = None,
    noise: Numbers = 0.0,
) -> Posterior:
    """The posterior given `data`, factorised once.

    `length_scales` is one number or one for each coordinate, and `model` is the kernel with the way to condition.

    `prior` is that of the mean and the variance. By default it is the paper's for the data less their mean and over
    their standard deviation, so shifting or scaling x or f changes nothing but the units. `Prior()` is the paper's
    for the data as they are.

    `jitter` is noise, relative to the kernel's variance, that keeps the factorisation stable. By
    default it is the least that works, and `Posterior.jitter` reports it; 0 turns it off. A
    failed factorisation raises, except under `jit`, where it makes the posterior NaN.

    `noise` is the variance of the observations' errors over σ²: one number, or one for each value
    followed by one for each component of each gradient.
    """
    if array_module(length_scales) is np and not (np.asarray(length_scales) > 0).all():
        raise ValueError(f"length_scales must be positive, not {length_scales}")
    data, units = in_units(data, prior, length_scales)
    posterior = _condition(data, units, length_scales, prior, parted(model), jitter, noise)
    weights = posterior.weights
    if not isinstance(weights, jax.core.Tracer) and not np.isfinite(weights).all():
        raise ValueError(
            f"the GP's covariance is singular with jitter {float(posterior.jitter):g}: inputs "
            "repeat, or the length scales are too long. Pass jitter=None to have it chosen."
        )
    return posterior
