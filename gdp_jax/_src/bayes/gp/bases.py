"""The functions of which a posterior mean is a weighted sum.

The linear mean is integrated out, so each basis belongs to the covariance c(x, y) + h(x)ᵀΣ₀h(y),
with h(x) = (1, x).
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from gdp_jax._src.bayes.gp.kernels import Parted


def regressors(x: Array) -> Array:
    """h(x) in the first row, and its derivative by each coordinate below."""
    return jnp.eye(len(x) + 1, dtype=x.dtype).at[0, 1:].set(x)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class KernelBasis:
    """Covariances with the values, and perhaps the gradients, at a set of centres."""

    length_scales: Array
    trend: Array
    centres: Array
    kernel: Parted
    with_gradients: bool = dataclasses.field(metadata={"static": True})

    def _blocks(self, x: Array, y: Array) -> tuple[Array, Array, Array]:
        scales = self.length_scales
        value, slope, curvature = self.kernel.whole().blocks((x - y) / scales)
        return value, slope / scales, curvature / jnp.outer(scales, scales)

    def features(self, x: Array) -> tuple[Array, Array]:
        """The basis functions (m,) at x, and their gradients (d, m)."""
        value, slope, curvature = jax.vmap(self._blocks, (None, 0))(x, self.centres)
        loads = self.trend[:, :1] + self.trend[:, 1:] @ self.centres.T
        values, slopes = value + loads[0] + x @ loads[1:], slope.T + loads[1:]
        if not self.with_gradients:
            return values, slopes
        by_slope = self.trend[0, 1:] + x @ self.trend[1:, 1:] - slope
        by_both = jnp.moveaxis(curvature + self.trend[1:, 1:], 0, 1).reshape(len(x), -1)
        return jnp.concatenate([values, by_slope.ravel()]), jnp.hstack([slopes, by_both])

    def prior(self, x: Array) -> tuple[Array, Array]:
        """The prior variance of the value at x, and covariance of the gradient, over σ²."""
        origin = jnp.zeros_like(self.length_scales)
        value, _, curvature = self._blocks(origin, origin)
        h = regressors(x)[0]
        return value + h @ self.trend @ h, curvature + self.trend[1:, 1:]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class FourierBasis:
    """Cosines and sines whose products average to the kernel, and the linear trend."""

    frequencies: Array
    trend_factor: Array

    def features(self, x: Array) -> tuple[Array, Array]:
        """The basis functions (m,) at x, and their gradients (d, m)."""
        phase, norm = self.frequencies @ x, len(self.frequencies) ** -0.5
        cosine, sine = norm * jnp.cos(phase), norm * jnp.sin(phase)
        linear = regressors(x) @ self.trend_factor
        slopes = [-sine * self.frequencies.T, cosine * self.frequencies.T, linear[1:]]
        return jnp.concatenate([cosine, sine, linear[0]]), jnp.hstack(slopes)

    def prior(self, x: Array) -> tuple[Array, Array]:
        """The prior variance of the value at x, and covariance of the gradient, over σ²."""
        linear = regressors(x) @ self.trend_factor
        waves = self.frequencies.T @ self.frequencies / len(self.frequencies)
        return 1 + linear[0] @ linear[0], waves + linear[1:] @ linear[1:].T


Basis = KernelBasis | FourierBasis


def design_matrix(basis: Basis, inputs: Array, with_gradients: bool) -> Array:
    """The basis at each observation: all values first, then the gradients point by point."""
    values, slopes = jax.vmap(basis.features)(inputs)
    return jnp.vstack([values, slopes.reshape(-1, values.shape[1])]) if with_gradients else values
