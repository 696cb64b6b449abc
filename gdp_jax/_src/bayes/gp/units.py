"""The data's own units, in which the default prior is the paper's."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gdp_jax._src.base.numerics import array_module, real_type
from gdp_jax._src.base.shapes import Numbers
from gdp_jax._src.bayes.gp.data import Observations, Prior


def _root_mean_square(rows: Numbers, is_live: Numbers) -> Numbers:
    """Along the first axis, with no overflow and with a finite derivative at zero."""
    xp = array_module(rows, is_live)
    rows = xp.where(is_live, rows, 0)
    largest = xp.abs(rows).max(axis=0, initial=0)
    largest = largest if xp is np else jax.lax.stop_gradient(largest)
    squares = ((rows / xp.where(largest > 0, largest, 1)) ** 2).sum(axis=0)
    return largest * xp.sqrt(xp.maximum(squares, 0.5) / xp.maximum(is_live.sum(axis=0), 1))


def _centred(rows: Numbers, is_live: Numbers) -> tuple[Numbers, Numbers]:
    """The mean as a sum of two numbers of JAX's precision, and the rows less that."""
    xp = array_module(rows, is_live)
    first = rows[xp.argmax(is_live)]
    first = xp.where(xp.isfinite(first), first, 0).astype(real_type())
    offsets = xp.where(is_live, rows - first, 0)
    rest = (offsets / xp.maximum(is_live.sum(), 1)).sum(axis=0).astype(first.dtype)
    return xp.stack([first, rest]), offsets - rest


class Units(NamedTuple):
    """The GP sees (x - origin) / `spread`, and (f - `level`) / `size`."""

    origin: Array
    """(2, d): a sum of two parts, so that float32 can hold a timestamp."""
    spread: Array
    level: Array
    size: Array

    def place(self, x: Numbers) -> Array:
        """One point, as the GP sees it."""
        xp = array_module(x, self)
        x, (first, rest), spread = (xp.asarray(a, float) for a in (x, self.origin, self.spread))
        if x.shape != spread.shape:
            raise ValueError(f"expected x of shape {spread.shape}: {x.shape}")
        return jnp.asarray((x - first - rest) / spread, self.spread.dtype)

    def log_jacobian(self, data: Observations) -> Array:
        """What turns the log density of the data as the GP sees them into that of the user's."""
        total = -data.mask.sum() * jnp.log(self.size)
        if data.gradients is None:
            return total
        known = (data.mask[:, None] & jnp.isfinite(data.gradients)).sum(axis=0)
        return total + known @ (jnp.log(self.spread) - jnp.log(self.size))


def in_units(
    data: Observations, prior: Prior | None, length_scales: Numbers
) -> tuple[Observations, Units]:
    """The data less their mean and over their standard deviation, or as they are if a prior speaks of them.

    Data that are not traced are centred in float64. A coordinate that does not vary has its length scale as its unit.
    """
    data, xp = data.checked(), array_module(data, length_scales)
    d, real = data.inputs.shape[1], real_type()
    if (scales := xp.asarray(length_scales, float)).shape not in ((), (d,)):
        raise ValueError(f"expected 1 or {d} length_scales, got {scales.shape}")
    if prior is not None:
        ones = np.ones(d, real)
        return data, Units(np.zeros((2, d), real), ones, 0 * ones[0], ones[0])  # type: ignore[arg-type]

    is_live = data.mask[:, None]
    (origin, x), (level, y) = _centred(data.inputs, is_live), _centred(data.values, data.mask)
    spread = _root_mean_square(x, is_live)
    spread = array_module(spread, scales).where(spread > 0, spread, scales).astype(real)
    rises, is_known = y[:, None], is_live
    if data.gradients is not None:
        is_given = is_live & xp.isfinite(data.gradients)
        slopes = xp.where(is_given, data.gradients, 0) * spread
        rises, is_known = xp.hstack([rises, slopes]), xp.hstack([is_known, is_given])
    size = _root_mean_square(rises.ravel(), is_known.ravel())
    size = xp.where(size > 0, size, 1).astype(real)
    slopes = None if data.gradients is None else xp.where(is_given, slopes / size, np.nan)
    units = Units(origin, spread, level.sum(), size)
    return Observations(x / spread, y / size, slopes, data.mask), units
