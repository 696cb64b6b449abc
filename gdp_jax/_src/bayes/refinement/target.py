"""The density that the particles follow.

At tolerance η the target is |det ∇²f(x)| N(∇f(x); 0, η²S²) times the GP's factor, where S holds
the gradient's scales. By the Kac–Rice formula every regular stationary point then has the same
mass, and the integral tends to their number as η falls. `inverse_temperature` takes the first two factors from
the power 0, where the target is uniform, to 1.

While η is wide, the determinant alone would favour steep points and walls. So it is damped by the
size of each gradient component. The damping tends to 1 at a point, and counts divide it out.

Reference: Adler and Taylor, Random Fields and Geometry (2007), chapter 11, for the Kac–Rice formula.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from gdp_jax._src.base.numerics import log_norm, take
from gdp_jax._src.base.shapes import EitherMatrix, EitherScalar, EitherVector, Vector
from gdp_jax._src.base.weights import reweight
from gdp_jax._src.bayes.refinement.guide import Factor
from gdp_jax._src.model.problem import Frame
from gdp_jax._src.model.problem.evaluator import Derivatives

LEAST_INVERSE_TEMPERATURE = 1e-6
_KNEE, _STEEPEST = 0.2, 1e15
"""A gradient component is damped from this share of its scale, up to a multiple whose square is finite."""
_TAIL = 8
"""This many tolerances beyond the typical gradient, the normal law gives way to a power."""
_INDEX_PENALTY = 12.0
"""The log density lost for each step from the wanted Morse index."""


class Particles(NamedTuple):
    """Positions, with what the target needs to know of each."""

    x: EitherVector
    value: EitherScalar
    log_gradient: EitherScalar
    """ln |∇f / S|; infinite where f is undefined."""
    log_prior: EitherScalar
    """ln |det(∇²f / S)|, damped, less a penalty for each step from the wanted Morse index."""
    log_guide: EitherScalar
    log_damping: EitherScalar
    log_width: EitherScalar
    """ln of the geometric mean of 1 / |eigenvalue of ∇²f / S|."""


class Level(NamedTuple):
    """A place on the way from the uniform law to the stationary points."""

    inverse_temperature: EitherScalar
    log_tolerance: EitherScalar

    @property
    def tolerance(self) -> EitherScalar:
        """The standard deviation of the target's gradient, in units of its scales."""
        xp = self.inverse_temperature.__array_namespace__()
        return xp.exp(self.log_tolerance) / xp.sqrt(
            xp.maximum(self.inverse_temperature, LEAST_INVERSE_TEMPERATURE)
        )


class Target(NamedTuple):
    """The numbers that define the target and size the moves."""

    level: Level
    scale: EitherVector
    indices: EitherScalar
    determinant: EitherScalar
    factor: Factor | None
    shortest: EitherScalar
    """The shortest TMCMC step, as a share of the box."""
    moves: EitherScalar
    clock: EitherScalar
    """The number of moves before these, which gives each move its own random numbers."""
    bins: EitherMatrix
    """(2, d, bins + 1): the proposal of a `redraw`, for each half of the particles."""
    newtonian: EitherScalar
    """The share of the moves that are Newton-shaped."""
    onward: Level
    """The levels that the next stage may choose from."""


class ParticleState(NamedTuple):
    """A particle with its derivatives, in units of the gradient's scales."""

    particle: Particles
    gradient: Vector
    hessian: EitherMatrix
    inverse: EitherMatrix
    """Both are None where Hessians are too costly."""

    @classmethod
    def blank(cls, x: EitherVector, hessians: bool) -> "ParticleState":
        """A state of the right shapes before any evaluation, or one for each column of x."""
        xp = x.__array_namespace__()
        square = xp.zeros((len(x), *x.shape), x.dtype) if hessians else None
        numbers = [xp.zeros_like(x[0])] * (len(Particles._fields) - 1)
        return cls(Particles(x, *numbers), xp.zeros_like(x), square, square)


@np.errstate(all="ignore")
def log_target(level: Level, particle: Particles, d: int) -> EitherScalar:
    """The log density in d dimensions. Levels and particles broadcast, as NumPy or JAX arrays."""
    xp = particle.x.__array_namespace__()
    log_radius, edge = particle.log_gradient - level.log_tolerance, d**0.5 + _TAIL
    # Far out the normal's square gives way to a logarithm, so huge gradients stay comparable.
    inside = xp.exp(2 * xp.minimum(log_radius, math.log(edge))) / 2
    energy = inside + edge**2 * xp.maximum(log_radius - math.log(edge), 0)
    kac_rice = particle.log_prior - energy - d * (level.log_tolerance + math.log(2 * math.pi) / 2)
    return xp.where(
        xp.isfinite(kac_rice), level.inverse_temperature * kac_rice + particle.log_guide, -xp.inf
    )


def onward_weights(target: Target, particles: Particles) -> EitherScalar:
    """The log weights that take a particle, or each of several, to each of the onward levels."""
    d, particles = particles.x.shape[-1], take(particles, (..., None))
    new, old = (log_target(level, particles, d) for level in (target.onward, target.level))
    return reweight(0 * target.onward.log_tolerance, new, old)


def state_at(frame: Frame, target: Target, derivatives: Derivatives) -> ParticleState:
    """All that the target and the moves need of f at one place."""
    x, value, gradient, hessian = derivatives[:4]
    log_det = penalty = jnp.zeros((), x.dtype)
    inverse = None
    if hessian is not None:
        inverse, pivots = frame.field.inverse(hessian, target.scale)
        hessian = hessian / target.scale[:, None]
        log_det, index = jnp.sum(jnp.log(jnp.abs(pivots))), jnp.sum(pivots < 0)
        penalty = _INDEX_PENALTY * jnp.abs(index - jnp.clip(index, *target.indices))
    gradient = gradient / target.scale
    defined = jnp.isfinite(value) & jnp.isfinite(gradient).all()
    unit = (x - frame.lower) / frame.width
    damping = jnp.sum(jnp.log1p(jnp.minimum(jnp.abs(gradient) / _KNEE, _STEEPEST) ** 2)) / 2
    damping = jnp.where(target.determinant, damping, 0)
    particle = Particles(
        x=x,
        value=value,
        log_gradient=jnp.where(defined, log_norm(gradient), jnp.inf),
        log_prior=jnp.where(target.determinant, log_det, 0) - damping - penalty,
        log_guide=jnp.zeros_like(value) if target.factor is None else target.factor.log(unit),
        log_damping=-damping,
        log_width=-log_det / len(x),
    )
    return ParticleState(particle, gradient, hessian, inverse)
