"""What a GP is conditioned on, and its conjugate prior."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from gdp_jax._src.base.numerics import array_module
from gdp_jax._src.base.shapes import Numbers


class Observations(NamedTuple):
    """Values (n,) of f at inputs (n, d), and its gradients (n, d) if they are known.

    Rows where `mask` is false, and numbers that are not finite, are ignored. A data set can
    therefore grow inside arrays of one shape, with no new compilation.
    """

    inputs: Numbers
    values: Numbers
    gradients: Numbers = None
    mask: Numbers = None

    def checked(self) -> "Observations":
        """The same data as arrays, with a mask and with finite inputs."""
        xp = array_module(self)
        inputs, values = xp.asarray(self.inputs, float), xp.asarray(self.values, float)
        if inputs.ndim != 2 or values.shape != inputs.shape[:1]:
            raise ValueError(
                f"expected inputs (n, d) and values (n,), got {inputs.shape} and {values.shape}"
            )
        gradients = None if self.gradients is None else xp.asarray(self.gradients, float)
        if gradients is not None and gradients.shape != inputs.shape:
            raise ValueError(f"expected gradients of shape {inputs.shape}, got {gradients.shape}")
        mask = xp.isfinite(values) & xp.isfinite(inputs).all(axis=1)
        if self.mask is not None:
            mask &= xp.asarray(self.mask, bool)
        return Observations(xp.where(mask[:, None], inputs, 0), values, gradients, mask)


class Prior(NamedTuple):
    """σ⁻² ~ Gamma(`shape`, `rate`) and β ~ N(`mean`, σ² `covariance`): a, b, β₀ and Σ₀.

    β holds the intercept and the d slopes of the linear mean. The defaults are the paper's,
    with β₀ = 0 and Σ₀ = I. They suit only x and f of about unit size.
    """

    shape: Numbers = 0.1
    rate: Numbers = 0.1
    mean: Numbers = None
    covariance: Numbers = None

    def filled(self, dimension: int) -> "Prior":
        """The same prior with its defaults written out."""
        order = dimension + 1
        mean: Array = jnp.zeros(order) if self.mean is None else jnp.asarray(self.mean, float)
        spread = jnp.eye(order) if self.covariance is None else jnp.asarray(self.covariance, float)
        if mean.shape != (order,) or spread.shape != (order, order):
            raise ValueError(
                f"expected a prior mean ({order},) and covariance ({order}, {order}), "
                f"got {mean.shape} and {spread.shape}"
            )
        return Prior(self.shape, self.rate, mean, spread)
