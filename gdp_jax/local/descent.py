"""L-BFGS descent for one point: the cheap way down when Hessians are large."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from gdp_jax.numerics import peak, select
from gdp_jax.problem import Frame

_MEMORY = 8
_PATIENCE = 8
"""A descent ends after this many trials that gain next to nothing."""
_ARMIJO = 1e-4
"""A step must gain this share of what its slope promised."""
_BACKTRACK = 4
_FIRST_STEP = 1 / 8
"""Of the trust radius, for a step that knows nothing of the curvature."""
_SLOPE_IN_KNEE = 1e-3
"""This share of the gradient gives f a size, should it be zero at the start."""
_GAIN = 0.7
"""A step gains next to nothing if it lowers the height by less than this power of the rounding unit."""


class _Walk(NamedTuple):
    x: Array
    height: Array
    slope: Array
    memory: optax.OptState
    direction: Array
    share: Array
    idle: Array
    evaluations: Array


def descend(
    value_and_gradient: Callable[[Array], tuple[Array, Array]],
    start: Array,
    frame: Frame,
    radius: Array,
    iterations: Array,
) -> tuple[Array, Array, Array]:
    """The end of a descent within the box, the value there, and the number of evaluations that it took.

    It works on asinh(f / c), which has the minima of f and turns exponential walls into slopes.
    """
    (lower, upper), width = frame.walls, frame.width
    optimiser = optax.scale_by_lbfgs(memory_size=_MEMORY)
    info = jnp.finfo(start.dtype)
    value, gradient = value_and_gradient(start)
    knee = jnp.clip(jnp.abs(value) + _SLOPE_IN_KNEE * peak(gradient), info.tiny, info.max)

    def iterate(carry: tuple[_Walk, Array]) -> tuple[_Walk, Array]:
        walk, knee = carry
        x = jnp.clip(walk.x + walk.share * walk.direction * width, lower, upper)
        value, gradient = value_and_gradient(x)
        height, slope = jnp.arcsinh(value / knee), gradient / jnp.hypot(value, knee)
        held = ((x <= lower) & (slope > 0)) | ((x >= upper) & (slope < 0))
        slope = jnp.where(held, 0, slope)
        enough = walk.height + _ARMIJO * jnp.minimum(walk.slope @ ((x - walk.x) / width), 0)
        accepted = (height < enough) & jnp.isfinite(height) & jnp.isfinite(slope).all()
        scaled, memory = optimiser.update(slope, walk.memory, (x - start) / width)
        direction = jnp.where(held, 0, -jnp.asarray(scaled))
        # Negative curvature spoils the memory: forget it, and go straight down.
        spoilt = ~(direction @ slope < 0) | (walk.evaluations == 0)
        memory = select(spoilt & (walk.evaluations > 0), optimiser.init(x), memory)
        direction = jnp.where(spoilt, -slope / peak(slope) * radius * _FIRST_STEP, direction)
        direction *= jnp.minimum(1, radius / peak(direction))
        idle = jnp.where(accepted & (walk.height - height > info.eps**_GAIN), 0, walk.idle + 1)
        onward = _Walk(
            x, height, slope, memory, direction, jnp.ones_like(height), idle, walk.evaluations
        )
        walk = select(accepted, onward, walk._replace(share=walk.share / _BACKTRACK, idle=idle))
        return walk._replace(evaluations=walk.evaluations + 1), knee

    zero, none = jnp.zeros_like(start), jnp.zeros((), jnp.int32)
    walk = _Walk(
        start, jnp.full_like(value, jnp.inf), zero, optimiser.init(start), zero, zero[0], none, none
    )
    knee = jnp.maximum(knee * info.eps**0.5, info.tiny)
    walk, _ = jax.lax.while_loop(
        lambda c: (c[0].idle < _PATIENCE) & (c[0].evaluations < iterations), iterate, (walk, knee)
    )
    return walk.x, knee * jnp.sinh(walk.height), walk.evaluations + 1
