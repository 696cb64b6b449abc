"""The exact GP and its approximations, behind one interface.

Reference: Quiñonero-Candela and Rasmussen, J. Machine Learning Research 6, 1939 (2005), for sparse models.
"""

import abc
import dataclasses
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import cho_solve, solve_triangular

from gdp_jax._src.base.checks import MAX_GP_ROWS, check_integer, check_traced_positive, check_type
from gdp_jax._src.base.designs import unit_design
from gdp_jax._src.base.mapping import varying
from gdp_jax._src.base.shapes import Numbers
from gdp_jax._src.bayes.gp.bases import Basis, FourierBasis, KernelBasis, design_matrix
from gdp_jax._src.bayes.gp.data import Observations, Prior
from gdp_jax._src.bayes.gp.kernels import Kernel, Parted, SquaredExponential
from gdp_jax._src.bayes.gp.units import Units


class System(NamedTuple):
    """The observations as a linear system, with one row for each observed number."""

    data: Observations
    length_scales: Array
    prior: Prior
    residuals: Array
    """The observations less their prior mean, divided by `scale` so that squares are finite."""
    scale: Array
    live: Array
    variances: Array
    """The kernel's own variance for each row, to which jitter is relative."""
    noise: Array
    """The variance of each row's own error, over σ²."""

    @property
    def with_gradients(self) -> bool:
        """Whether gradients were observed."""
        return self.data.gradients is not None


class Solution(NamedTuple):
    """With basis φ, the mean is φᵀ`weights` and the variance is the prior's less |`whitener` φ|²."""

    basis: Basis
    weights: Array
    whitener: Array
    quadratic: Array
    log_det: Array


@dataclasses.dataclass(frozen=True)
class Model(abc.ABC):
    """A kernel, and a way to condition on data. Models are hashable, so `jit` takes them as static."""

    kernel: Kernel = SquaredExponential()
    independent: ClassVar[bool] = False
    """Whether the components of the gradient are taken to be uncorrelated."""

    def __post_init__(self) -> None:
        check_type("kernel", self.kernel, Kernel)

    @abc.abstractmethod
    def solve(self, system: System, jitter: Array) -> Solution:
        """Condition on `system`, adding `jitter` times each row's variance as noise."""

    def _basis(self, system: System, centres: Array) -> KernelBasis:
        rows = len(centres) * (1 + centres.shape[1] * system.with_gradients)
        if rows > MAX_GP_ROWS:
            raise ValueError(
                f"the GP would factorise {rows:,} rows, past the limit of {MAX_GP_ROWS:,}: "
                "use gp.FITC with fewer inducing points, or gp.FourierFeatures"
            )
        trend, kernel = system.prior.covariance, Parted.of(self.kernel)
        return KernelBasis(system.length_scales, trend, centres, kernel, system.with_gradients)


def _inverse(factor: Array) -> Array:
    return solve_triangular(factor, jnp.eye(len(factor)), lower=True)


@dataclasses.dataclass(frozen=True)
class Exact(Model):
    """The paper's posterior. Time is cubic in the number of observations."""

    def solve(self, system: System, jitter: Array) -> Solution:
        basis, live = self._basis(system, system.data.inputs), system.live
        gram = design_matrix(basis, system.data.inputs, system.with_gradients)
        diagonal = jnp.where(live, jitter * system.variances + system.noise, 1)
        factor = jnp.linalg.cholesky(jnp.where(live[:, None] & live, gram, 0) + jnp.diag(diagonal))
        white = solve_triangular(factor, system.residuals, lower=True)
        weights = solve_triangular(factor, white, lower=True, trans=1)
        log_det = 2 * jnp.sum(jnp.log(jnp.diagonal(factor)))
        return Solution(basis, weights, _inverse(factor) * live, white @ white, log_det)


@dataclasses.dataclass(frozen=True)
class Factorised(Exact):
    """The exact posterior of each gradient component, with their correlations dropped.

    The density then needs no d × d matrix. The kernel must be separable.
    """

    independent: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.kernel.separable:
            raise ValueError(f"Factorised needs a separable kernel, and {self.kernel} is not one")


def _regress(basis: Basis, rows: Array, noise: Array, system: System) -> Solution:
    """Bayesian linear regression on `rows`, whose coefficients are standard normal a priori."""
    root = jnp.sqrt(jnp.where(system.live, noise + system.noise, 1))
    rows, targets = (
        jnp.where(system.live[:, None], rows, 0) / root[:, None],
        system.residuals / root,
    )
    precision = jnp.eye(rows.shape[1]) + rows.T @ rows
    factor = jnp.linalg.cholesky(precision)
    weights = cho_solve((factor, True), rows.T @ targets)
    spectrum, axes = jnp.linalg.eigh(precision)
    whitener = jnp.sqrt(1 - 1 / jnp.maximum(spectrum, 1))[:, None] * axes.T
    quadratic = jnp.sum((targets - rows @ weights) ** 2) + weights @ weights
    log_det = 2 * (jnp.sum(jnp.log(jnp.diagonal(factor))) + jnp.sum(jnp.log(root)))
    return Solution(basis, weights, whitener, quadratic, log_det)


def _spread_out(data: Observations, length_scales: Array, count: int) -> Array:
    """`count` of the inputs, each the farthest from those before it."""
    scaled = jax.lax.stop_gradient(data.inputs / length_scales)

    def choose(distance: Array, _: None) -> tuple[Array, Array]:
        farthest = jnp.argmax(distance)
        return jnp.minimum(distance, jnp.sum((scaled - scaled[farthest]) ** 2, axis=1)), farthest

    start = jnp.where(data.mask, jnp.inf, -1).astype(scaled.dtype)
    return data.inputs[jax.lax.scan(choose, varying(start), length=count)[1]]


@dataclasses.dataclass(frozen=True)
class FITC(Model):
    """Inducing points, chosen among the inputs. Time is linear in the number of observations."""

    inducing_points: int = 128

    def __post_init__(self) -> None:
        super().__post_init__()
        check_integer("inducing_points", self.inducing_points, 1, MAX_GP_ROWS)

    def solve(self, system: System, jitter: Array) -> Solution:
        inputs = system.data.inputs
        count = min(self.inducing_points, len(inputs))
        basis = self._basis(system, _spread_out(system.data, system.length_scales, count))
        gram = design_matrix(basis, basis.centres, system.with_gradients)
        inverse = _inverse(jnp.linalg.cholesky(gram + jitter * jnp.diag(jnp.diagonal(gram))))
        rows = design_matrix(basis, inputs, system.with_gradients) @ inverse.T
        full = jax.vmap(lambda x: basis.prior(x)[0])(inputs)
        if system.with_gradients:
            slopes = jnp.diagonal(basis.prior(inputs[0])[1])
            full = jnp.concatenate([full, jnp.tile(slopes, len(inputs))])
        noise = jnp.maximum(full - jnp.sum(rows**2, axis=1), 0) + jitter * system.variances
        fit = _regress(basis, rows, noise, system)
        return fit._replace(weights=inverse.T @ fit.weights, whitener=fit.whitener @ inverse)


@dataclasses.dataclass(frozen=True)
class FourierFeatures(Model):
    """Random Fourier features. Time is linear in the number of observations.

    `noise` is the share of the variance left for what the features cannot represent.
    """

    features: int = 256
    noise: float = 1e-8
    seed: int = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_integer("features", self.features, 2, MAX_GP_ROWS)
        check_traced_positive("noise", self.noise)
        check_integer("seed", self.seed, 0)

    def solve(self, system: System, jitter: Array) -> Solution:
        inputs, random = system.data.inputs, np.random.default_rng(self.seed)
        uniform = unit_design("sobol", self.features // 2, inputs.shape[1] + 1, random)
        frequencies = self.kernel.frequencies(uniform.clip(1e-9, 1 - 1e-9)) / system.length_scales
        basis = FourierBasis(jnp.asarray(frequencies), jnp.linalg.cholesky(system.prior.covariance))
        rows = design_matrix(basis, inputs, system.with_gradients)
        return _regress(basis, rows, (self.noise + jitter) * system.variances, system)


def parted(model: Model) -> Parted:
    """The model as an argument for a compiled function."""
    check_type("model", model, Model)
    return Parted.of(model)


def assemble(
    model: Model,
    data: Observations,
    units: Units,
    length_scales: Numbers,
    prior: Prior | None,
    noise: Numbers,
) -> System:
    """Lay out the arguments of a GP for `Model.solve`. The data are in these units already, and the rest are not."""
    data = jax.tree.map(jnp.asarray, data.checked())
    count, dimension = data.inputs.shape
    prior = (Prior() if prior is None else prior).filled(dimension)
    length_scales = jnp.asarray(length_scales, float) / units.spread
    residuals = data.values - prior.mean[0] - data.inputs @ prior.mean[1:]
    live, variances = data.mask, jnp.ones(count)
    if data.gradients is not None:
        slopes = jnp.diagonal(model.kernel.blocks(jnp.zeros(dimension))[2]) / length_scales**2
        residuals = jnp.concatenate([residuals, (data.gradients - prior.mean[1:]).ravel()])
        live = jnp.concatenate([live, (live[:, None] & jnp.isfinite(data.gradients)).ravel()])
        variances = jnp.concatenate([variances, jnp.tile(slopes, count)])
    noise = jnp.asarray(noise, float)
    if noise.shape not in ((), live.shape):
        raise ValueError(f"expected 1 or {len(live)} variances as noise, got {noise.shape}")
    if data.gradients is not None:
        factors = jnp.concatenate([jnp.ones(count), jnp.tile(units.spread, count)])
        noise = noise * factors * factors
    residuals = jnp.where(live, residuals, 0)
    scale = jax.lax.stop_gradient(jnp.max(jnp.abs(residuals)))
    scale = jnp.where(scale > 0, scale, 1)
    return System(data, length_scales, prior, residuals / scale, scale, live, variances, noise)


def log_sum_of_squares(system: System, solution: Solution) -> Array:
    """ln s, where s = 2b + (f - Hβ₀)ᵀ(HΣ₀Hᵀ + Σ₂₂)⁻¹(f - Hβ₀)."""
    quadratic = jnp.maximum(solution.quadratic, jnp.finfo(solution.quadratic.dtype).tiny)
    return jnp.logaddexp(
        jnp.log(2 * system.prior.rate), jnp.log(quadratic) + 2 * jnp.log(system.scale)
    )
