"""The prior that is uniform on B(ε), and the posterior under it."""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from gdp_jax._src.analyses.paper.options import Settings
from gdp_jax._src.base.shapes import BoolScalar, EitherScalar, EitherVector, Scalar, Vector
from gdp_jax._src.bayes import gp
from gdp_jax._src.bayes.refinement.priors import has_kind
from gdp_jax._src.model.problem import Frame
from gdp_jax._src.model.problem.objective import Differentiable

T = TypeVar("T", jax.Array, np.ndarray)
SAME_START = 1e-3
"""Ends of runs within this share of the box are one start for a chain."""


class Samples(NamedTuple):
    """Realisations, with f and the norm of its gradient at each."""

    x: EitherVector
    value: EitherScalar
    grad_norm: EitherScalar
    gradient: EitherVector = None
    """Kept only if the GP learns gradients."""


def cost(kind: str | int, value: T, grad_norm: T) -> T:
    """What the best sample has the least of: the value for an optimum, and else the gradient."""
    return {"minimum": value, "maximum": -value}.get(str(kind), grad_norm)


def log_density(settings: Settings, posterior: gp.Posterior, x: Vector) -> Scalar:
    """The GP's factor in the posterior of x."""
    height = jnp.asarray(settings.plan.log_density(posterior, x), x.dtype)
    if height.shape:
        raise ValueError(f"log_density must return a scalar, not an array of shape {height.shape}")
    return height


class Target(NamedTuple):
    """The posterior of x, for one f and one kind of point."""

    objective: Differentiable
    kind: str | int
    frame: Frame
    settings: Settings

    def measure(self, x: Vector) -> Samples:
        """One sample."""
        value, gradient = self.objective.gradient(self.frame, x)
        gradient /= self.frame.width
        norm = jnp.where(jnp.isfinite(value), jnp.linalg.norm(gradient), jnp.inf)
        return Samples(x, value, norm, gradient)

    def is_flat(self, x: Vector) -> BoolScalar:
        """Whether x is in the box and in B(ε)."""
        x = jax.lax.stop_gradient(x)
        inside = ((x >= self.frame.walls[0]) & (x <= self.frame.walls[1])).all()
        return inside & (self.measure(x).grad_norm < self.settings.bound)

    def fits(self, x: Vector) -> BoolScalar:
        """Whether the Hessian at x is of the kind."""
        hessian, width = self.objective.derivatives(self.frame, x)[2], self.frame.width
        return has_kind(hessian / jnp.outer(width, width), self.kind, self.settings.flatness)

    def allows(self, x: Vector) -> BoolScalar:
        """Whether the prior does."""
        return self.is_flat(x) & self.fits(x)

    def log_posterior(self, posterior: gp.Posterior, x: Vector) -> Scalar:
        """The log density, before the costly test of the Hessian."""
        return jnp.where(self.is_flat(x), log_density(self.settings, posterior, x), -jnp.inf)
