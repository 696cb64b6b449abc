"""The box as the whole of space, by a logit in each coordinate, so that no face cuts a mode."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from gdp_jax._src.base.shapes import Rows, Scalar, Vector
from gdp_jax._src.model.problem import Box, Frame


def to_open(box: Box, x: Rows) -> Rows:
    """The open coordinates of rows of x. A periodic coordinate is only scaled."""
    unit, eps = box.to_unit(x), np.finfo(box.lower.dtype).eps
    return np.where(box.open, unit, special.logit(unit.clip(eps**2, 1 - eps)))


def to_box(frame: Frame, u: Vector) -> tuple[Vector, Scalar]:
    """The inverse for one point, in JAX, and the log of its Jacobian in units of the box."""
    is_periodic = jnp.isinf(frame.walls[0])
    from_face = frame.width * jax.nn.sigmoid(-jnp.abs(u))
    walled: Array = jnp.where(u < 0, frame.lower + from_face, frame.upper - from_face)
    slopes = jnp.where(is_periodic, 0, -jnp.abs(u) - 2 * jax.nn.softplus(-jnp.abs(u)))
    return jnp.where(is_periodic, frame.lower + frame.width * u, walled), slopes.sum()
