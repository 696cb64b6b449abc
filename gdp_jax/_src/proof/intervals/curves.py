"""Bounds on functions of one variable.

The range comes from the ends of the argument and any turning point between them. The form is the
chord, with a slack from bounds on the second derivative.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gdp_jax._src.base.shapes import Numbers
from gdp_jax._src.proof.intervals.bounds import (
    PARTIAL,
    VOID,
    Bounds,
    above,
    below,
    best_form,
    eps,
    padded,
    spread,
    state_if,
    tightened,
    tiny,
)

ACCURATE, SLOPPY = 16.0, 4096.0
"""Errors that XLA's functions are trusted to stay within, in units of the last place.

On a CPU the first kind were measured at up to 1.3, and the second at up to 700.
"""
_BEND_MARGIN = 1.001
"""This covers the rounding of the bounds on second derivatives."""


class Arc(NamedTuple):
    """A function over an interval: the ends, its computed values there, and bounds between them."""

    left: Array
    right: Array
    first: Array
    last: Array
    low: Array
    high: Array

    @property
    def nearest(self) -> Array:
        """The least size of the argument."""
        return jnp.maximum(jnp.maximum(self.left, -self.right), 0)

    @property
    def farthest(self) -> Array:
        """The greatest size of the argument."""
        return jnp.maximum(-self.left, self.right)

    @property
    def tallest(self) -> Array:
        """The greatest size of the value."""
        return jnp.maximum(-self.low, self.high)


Bends = tuple[Numbers, Numbers]
"""Upper bounds on the second derivative and on minus it. Neither is negative."""


@jax.jit
def chord(x: Bounds, arc: Arc, error: Array, bends: Bends, state: Array) -> Bounds:
    """Bounds on a function of x, given its arc and the error of the computed values."""
    plain = Bounds(arc.low, arc.high, jnp.maximum(x.state, state))
    if x.form is None or x.form.slopes is None:
        return plain
    middle = arc.left / 2 + arc.right / 2
    reach = jnp.maximum(arc.right - middle, middle - arc.left) + tiny()
    slope = jnp.where(arc.right > arc.left, (arc.last - arc.first) / (arc.right - arc.left), 0)
    first, last = arc.first - slope * (arc.left - middle), arc.last - slope * (arc.right - middle)
    sag, bulge = ((bend + 64 * tiny()) * reach * reach * (_BEND_MARGIN / 2) for bend in bends)
    offset, steepness = x.form.centre - middle, jnp.abs(slope)
    centre = slope * offset + (first / 2 + last / 2) + (bulge - sag) / 2
    slack = steepness * (x.form.slack + 4 * tiny()) + abs(first - last) / 2 + (bulge + sag) / 2
    size = steepness * (abs(offset) + spread(x.form) + reach) + abs(arc.first) + abs(arc.last)
    form = padded(centre, slope[..., None] * x.form.slopes, slack + error, size + bulge + sag)
    return best_form(plain._replace(form=form))


Extremes = Callable[[Arc], tuple[Array, Array]]


@dataclasses.dataclass(frozen=True)
class Elementary:
    """A function that is monotone on its domain, but for the turning points that `extremes` adds."""

    function: Callable[[Array], Array]
    bends: Callable[[Arc], Bends]
    ulps: Numbers = SLOPPY
    absolute: Callable[[Array], Numbers] = lambda _: 0.0
    """An error in rounding units, at an argument, that does not shrink with the value."""
    domain: tuple[float, float] = (-np.inf, np.inf)
    """Outside it the function is NaN."""
    has_poles: bool = False
    """Whether it is infinite at the finite ends of its domain."""
    values: tuple[float, float] = (-np.inf, np.inf)
    extremes: Extremes | None = None

    def __call__(self, x: Bounds) -> Bounds:
        x = tightened(x)
        left, right, state = self._within_domain(x)
        first, last = self.function(left), self.function(right)
        errors = [eps() * self.absolute(end) for end in (left, right)]
        ends = list(zip((first, last), errors, strict=True))
        low = jnp.minimum(*(below(value, self.ulps, error) for value, error in ends))
        high = jnp.maximum(*(above(value, self.ulps, error) for value, error in ends))
        if self.extremes:
            low, high = self.extremes(Arc(left, right, first, last, low, high))
        low = jnp.maximum(low, self.values[0]) if self.values[0] > -np.inf else low
        high = jnp.minimum(high, self.values[1]) if self.values[1] < np.inf else high
        arc = Arc(left, right, first, last, low, high)
        error = self.ulps * eps() * jnp.maximum(abs(first), abs(last)) + errors[0] + errors[1]
        return chord(x, arc, error, self.bends(arc) if x.form else (0, 0), state)

    def _within_domain(self, x: Bounds) -> tuple[Array, Array, Numbers]:
        left, right, state = jnp.asarray(x.low), jnp.asarray(x.high), jnp.asarray(0.0)
        for sign, edge in zip((1, -1), self.domain, strict=True):
            if np.isfinite(edge):
                near, far = (sign * (end - edge) for end in (x.low, x.high)[::sign])
                leaves = near <= 0 if self.has_poles else near < 0
                state = jnp.maximum(state, state_if(leaves, PARTIAL) + state_if(far < 0, VOID))
                left, right = (jnp.where(sign * (e - edge) > 0, e, edge) for e in (left, right))
        return left, right, state
