"""Projected L-BFGS with Armijo backtracking: the cheap way down when Hessians are costly.

It works on asinh(f / c), which has the minima of f and turns exponential walls into slopes.
Reference: Nocedal and Wright, Numerical Optimization (2006), algorithms 3.1 and 7.5.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from gdp_jax._src.base.numerics import max_abs, select
from gdp_jax._src.base.shapes import EitherScalar, EitherVector, IntScalar, Scalar, Vector
from gdp_jax._src.base.tolerances import Tolerances
from gdp_jax._src.model.problem import Frame
from gdp_jax._src.model.problem.evaluator import Derivatives, Evaluator, Query
from gdp_jax._src.points.solvers.stepping import Stepper

_MEMORY = 8
NUMBERS_PER_COORDINATE = 2 * _MEMORY + 9
"""About so many are in a state."""
_PATIENCE = 8
"""A descent ends after this many trials that gain next to nothing."""
_HASTE = 3
"""Trials that hardly move use up that patience this many times as fast."""
_ARMIJO = 1e-4
"""A step must gain this share of what its slope promised."""
_BACKTRACK = 4
FIRST_STEP = 1 / 8
"""Of the trust radius, for a step that knows nothing of the curvature."""
_WIDEST_RADIUS = 0.1
"""A trust radius that holds back a descent whose steps succeed is doubled, up to this share of the box."""
_SLOPE_IN_KNEE = 1e-3
"""This share of the gradient gives f a size, should it be zero at the start."""
_OPTIMISER = optax.scale_by_lbfgs(memory_size=_MEMORY)


class Descent(NamedTuple):
    """The state of one descent on `sign * f`."""

    trial: EitherVector
    start: EitherVector
    sign: EitherScalar
    radius: EitherScalar
    knee: EitherScalar
    """The c of asinh(f / c)."""
    x: EitherVector
    height: EitherScalar
    slope: EitherVector
    memory: optax.OptState
    direction: EitherVector
    share: EitherScalar
    """Of the direction, for the next trial."""
    idle: EitherScalar
    evaluations: EitherScalar

    @property
    def value(self) -> EitherScalar:
        """`sign * f` at x."""
        return self.knee * self.x.__array_namespace__().sinh(self.height)


def begin(x: EitherVector, sign: EitherScalar, radius: EitherScalar) -> Descent:
    """A descent that has made no evaluation, or one for each column of x."""
    xp, one = x.__array_namespace__(), jax.ShapeDtypeStruct(x.shape[:1], x.dtype)
    shapes = jax.eval_shape(_OPTIMISER.init, one)
    memory = jax.tree.map(lambda a: xp.zeros(a.shape + sign.shape, a.dtype), shapes)
    zero, flat, none = xp.zeros_like(radius), xp.zeros_like(x), xp.zeros(sign.shape, np.int32)
    return Descent(
        x, x, sign, radius, zero + 1, x, zero + xp.inf, flat, memory, flat, zero, none, none
    )


def _query(state: Descent) -> Query:
    return Query.at(state.trial)._replace(sign=state.sign)


def _step(shared: tuple[Frame, IntScalar], state: Descent, derivatives: Derivatives) -> Descent:
    (frame, _), x, is_first = shared, state.trial, state.evaluations == 0
    (lower, upper), width, info = frame.walls, frame.width, jnp.finfo(x.dtype)
    value, gradient = derivatives.value, derivatives.gradient
    size = jnp.clip(jnp.abs(value) + _SLOPE_IN_KNEE * max_abs(gradient), info.tiny, info.max)
    knee = jnp.where(
        is_first, jnp.maximum(size * Tolerances(info.eps).half_precision, info.tiny), state.knee
    )

    height, slope = jnp.arcsinh(value / knee), gradient / jnp.hypot(value, knee)
    held = ((x <= lower) & (slope > 0)) | ((x >= upper) & (slope < 0))
    slope = jnp.where(held, 0, slope)
    enough = state.height + _ARMIJO * jnp.minimum(state.slope @ ((x - state.x) / width), 0)
    accepted = (height < enough) & jnp.isfinite(height) & jnp.isfinite(slope).all()

    scaled, memory = _OPTIMISER.update(slope, state.memory, (x - state.start) / width)
    direction = jnp.where(held, 0, -jnp.asarray(scaled))
    # Negative curvature spoils the memory: forget it, and go straight down.
    spoilt = ~(direction @ slope < 0) | is_first
    memory = select(spoilt & ~is_first, _OPTIMISER.init(x), memory)
    direction = jnp.where(spoilt, -slope / max_abs(slope) * state.radius * FIRST_STEP, direction)
    is_cramped = (max_abs(direction) > state.radius) & (state.share == 1)
    radius = jnp.where(is_cramped, jnp.minimum(2 * state.radius, _WIDEST_RADIUS), 0)
    radius = jnp.maximum(radius, state.radius)
    direction *= jnp.minimum(1, radius / max_abs(direction))

    wear = jnp.where(state.share * max_abs(state.direction) < frame.tolerances.distinct, _HASTE, 1)
    idle = jnp.where(
        accepted & (state.height - height > Tolerances(info.eps).agreement),
        0,
        state.idle + jnp.where(is_first, 1, wear),
    )
    onward = state._replace(
        radius=radius,
        x=x,
        height=height,
        slope=slope,
        memory=memory,
        direction=direction,
        share=jnp.ones_like(height),
    )
    state = select(accepted, onward, state._replace(share=state.share / _BACKTRACK))
    trial = jnp.clip(state.x + state.share * state.direction * width, lower, upper)
    return state._replace(trial=trial, knee=knee, idle=idle, evaluations=state.evaluations + 1)


def _has_ended(shared: tuple[Frame, IntScalar], state: Descent) -> EitherScalar:
    return (state.idle >= _PATIENCE) | (state.evaluations >= shared[1])


STEPPER = Stepper(1, _query, jax.vmap(_step, (None, -1, -1), -1), _has_ended)
"""All runs share the box, and the most steps for each."""


def descend(
    evaluator: Evaluator, frame: Frame, iterations: IntScalar, start: tuple[Vector, Scalar, Scalar]
) -> tuple[Vector, Scalar, IntScalar]:
    """One descent as a loop on the device: its end, the value there, and its evaluations."""
    shared = frame, iterations
    end = jax.lax.while_loop(
        lambda state: ~_has_ended(shared, state),
        lambda state: _step(shared, state, evaluator.evaluate(frame, _query(state), 1)),
        begin(*start),
    )
    return end.x, end.value, end.evaluations
