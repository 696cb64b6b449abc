"""The elementary and special functions: each one's domain, turning points and second derivative."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gdp_jax._src.base.shapes import Numbers
from gdp_jax._src.proof.intervals.bounds import (
    ARITHMETIC,
    PARTIAL,
    Bounds,
    eps,
    only_where,
    tightened,
    tiny,
)
from gdp_jax._src.proof.intervals.curves import ACCURATE, SLOPPY, Arc, Bends, Elementary, Extremes


def _odd(size: Array, arc: Arc, sign: int) -> Bends:
    """For a second derivative of at most this size, whose sign is `sign` times the argument's."""
    positive, negative = jnp.where(arc.right > 0, size, 0), jnp.where(arc.left < 0, size, 0)
    return (positive, negative) if sign > 0 else (negative, positive)


def _exp_bends(arc: Arc, rate: float = 1.0) -> Bends:
    """The chord of exp sags no more than a parabola with its mean curvature, which Simpson overstates."""
    simpson = (arc.low + arc.high + 4 * jnp.sqrt(arc.low + 8 * tiny()) * jnp.sqrt(arc.high)) / 6
    return rate * simpson * (1 + 4 * SLOPPY * eps()), 0


def _waves(crest: float) -> Extremes:
    """For a sine or cosine, with its first crest at this share of a turn."""

    def extremes(arc: Arc) -> tuple[Array, Array]:
        margin = 4 * ARITHMETIC * eps() * (1 + arc.farthest)
        start, stop = arc.left / (2 * np.pi) - margin, arc.right / (2 * np.pi) + margin
        misses = [jnp.ceil(start - turn) > stop - turn for turn in (crest + 0.5, crest)]
        return jnp.where(misses[0], arc.low, -1), jnp.where(misses[1], arc.high, 1)

    return extremes


def _valley(place: float, value: float, width: float = 0.0) -> Extremes:
    """For a function whose one turning point is a minimum of at least `value` near `place`."""
    return lambda arc: (
        jnp.where((arc.left <= place + width) & (arc.right >= place - width), value, arc.low),
        arc.high,
    )


def _wave(
    function: Callable[[Array], Array], crest: float, absolute: Callable[[Array], Numbers]
) -> Elementary:
    def bends(arc: Arc) -> Bends:
        return jnp.maximum(-arc.low, 0), jnp.maximum(arc.high, 0)

    return Elementary(function, bends, ACCURATE, absolute, values=(-1, 1), extremes=_waves(crest))


def _erf_bend(arc: Arc) -> Array:
    return jnp.minimum(2.26 * arc.farthest * (jnp.exp(-0.99 * arc.nearest**2) + tiny()), 0.97)


def _asin_bend(arc: Arc) -> Array:
    return arc.farthest * ((1 - arc.farthest) * (1 + arc.farthest)) ** -1.5


def _sigmoid_bend(arc: Arc, rate: float) -> Array:
    return (
        rate**2
        * (jnp.exp(-0.99 * rate * arc.nearest) + tiny())
        * jnp.minimum(arc.farthest * rate, 1)
    )


_POSITIVE, _UNIT = (0, np.inf), (-1, 1)
_QUARTER_TURN = 1.5708
CURVES: dict[str, Elementary] = {
    "exp": Elementary(lax.exp, _exp_bends, ACCURATE, values=_POSITIVE),
    "exp2": Elementary(lax.exp2, functools.partial(_exp_bends, rate=0.4805), values=_POSITIVE),
    "expm1": Elementary(lax.expm1, lambda a: (a.high + 1 + eps(), 0), values=(-1, np.inf)),
    "log": Elementary(
        lax.log, lambda a: (0, a.left**-2), ACCURATE, domain=_POSITIVE, has_poles=True
    ),
    "log2": Elementary(
        jnp.log2, lambda a: (0, 1.443 * a.left**-2), domain=_POSITIVE, has_poles=True
    ),
    "log1p": Elementary(
        lax.log1p, lambda a: (0, (1 + a.left) ** -2), domain=(-1, np.inf), has_poles=True
    ),
    "sqrt": Elementary(
        lax.sqrt,
        lambda a: (0, 0.25 / a.left / a.first),
        ACCURATE,
        domain=_POSITIVE,
        values=_POSITIVE,
    ),
    "rsqrt": Elementary(
        lax.rsqrt,
        lambda a: (0.75 * a.high / a.left / a.left, 0),
        ACCURATE,
        domain=_POSITIVE,
        has_poles=True,
        values=_POSITIVE,
    ),
    "cbrt": Elementary(lax.cbrt, lambda a: _odd(0.223 * a.nearest ** (-5 / 3), a, -1)),
    "sin": _wave(lax.sin, 0.25, lambda x: jnp.minimum(abs(x), 1)),
    "cos": _wave(lax.cos, 0.0, lambda _: 1.0),
    "asin": Elementary(lax.asin, lambda a: _odd(_asin_bend(a), a, 1), domain=_UNIT),
    "acos": Elementary(
        lax.acos, lambda a: _odd(_asin_bend(a), a, -1), domain=_UNIT, values=_POSITIVE
    ),
    "atan": Elementary(
        lax.atan,
        lambda a: _odd(
            jnp.minimum(2 * a.farthest * ((1 + a.nearest**2) ** -2 + tiny()), 0.65), a, -1
        ),
        values=(-_QUARTER_TURN, _QUARTER_TURN),
    ),
    "sinh": Elementary(lax.sinh, lambda a: _odd(a.tallest, a, 1)),
    "cosh": Elementary(lax.cosh, lambda a: (a.high, 0), values=(1, np.inf), extremes=_valley(0, 1)),
    "tanh": Elementary(
        lax.tanh, lambda a: _odd(2 * _sigmoid_bend(a, 2), a, -1), 4 * ACCURATE, values=_UNIT
    ),
    "logistic": Elementary(
        lax.logistic, lambda a: _odd(_sigmoid_bend(a, 1), a, -1), 4 * ACCURATE, values=(0, 1)
    ),
    "asinh": Elementary(lax.asinh, lambda a: _odd(1 / (1 + a.nearest**2), a, -1)),
    "acosh": Elementary(
        lax.acosh,
        lambda a: (0, (a.left - 1) ** -1.5 * (a.left + 1) ** -0.5),
        domain=(1, np.inf),
        values=_POSITIVE,
    ),
    "atanh": Elementary(
        lax.atanh,
        lambda a: _odd(2 * a.farthest / (1 - a.farthest) ** 2, a, 1),
        domain=_UNIT,
        has_poles=True,
    ),
    "erf": Elementary(lax.erf, lambda a: _odd(_erf_bend(a), a, -1), 4 * ACCURATE, values=_UNIT),
    "erfc": Elementary(lax.erfc, lambda a: _odd(_erf_bend(a), a, 1), values=(0, 2)),
}


def tan(x: Bounds) -> Bounds:
    """The tangent, of which nothing is known across a pole."""
    x, curve = (
        tightened(x),
        Elementary(lax.tan, lambda a: _odd_in_value(2 * a.tallest * (1 + a.tallest**2), a)),
    )
    margin = 4 * ARITHMETIC * eps() * (1 + jnp.maximum(-x.low, x.high))
    return only_where(
        jnp.ceil(x.low / np.pi - 0.5 - margin) > x.high / np.pi - 0.5 + margin, curve(x)
    )


def _odd_in_value(size: Array, arc: Arc) -> Bends:
    return jnp.where(arc.high > 0, size, 0), jnp.where(arc.low < 0, size, 0)


def _of_gamma(curve: Elementary) -> Callable[[Bounds], Bounds]:
    """These functions have poles all along the negative axis, and are bounded on the positive one."""

    def rule(x: Bounds) -> Bounds:
        x = tightened(x)
        y = curve(x._replace(low=jnp.maximum(x.low, 0), high=jnp.maximum(x.high, 0)))
        return only_where(
            x.low >= 0, y._replace(state=jnp.minimum(y.state, jnp.maximum(x.state, PARTIAL)))
        )

    return rule


def _positive_half(
    function: Callable[[Array], Array], bends: Callable[..., Bends], **more: Any
) -> Elementary:
    return Elementary(function, bends, domain=_POSITIVE, has_poles=True, **more)


_HIGHEST_POLYGAMMA = 6
_GAMMA_ERROR = 256.0
"""Near their zeros, lgamma and digamma have an error of a fixed size, in rounding units."""
lgamma = _of_gamma(
    _positive_half(
        lax.lgamma,
        lambda a: (1 / a.left + a.left**-2, 0),
        absolute=lambda _: _GAMMA_ERROR,
        extremes=_valley(1.4616, -0.121487, 1e-4),
    )
)
digamma = _of_gamma(
    _positive_half(
        lambda x: jnp.where(x > 0, lax.digamma(x), -np.inf),
        lambda a: (0, a.left**-2 + 2 * a.left**-3),
        absolute=lambda _: _GAMMA_ERROR,
    )
)


def polygamma(order: Array, x: Bounds) -> Bounds:
    """A derivative of digamma, of a constant order."""

    def bends(arc: Arc) -> Bends:
        size = (order + 1) * (order + 2) * arc.tallest / arc.left / arc.left
        return _odd_in_value(size, arc)

    def function(t: Array) -> Array:
        value = lax.polygamma(*jnp.broadcast_arrays(order, t))
        return jnp.where(t > 0, value, jnp.where(order % 2 == 1, np.inf, -np.inf))

    # XLA sums terms in x to the power -1 - order, which underflow long before the value does.
    curve = _positive_half(function, bends, absolute=lambda t: t * (1e3 * tiny() / eps()))
    is_covered = (order >= 1) & (order <= _HIGHEST_POLYGAMMA) & (order == jnp.round(order))
    return only_where(is_covered, _of_gamma(curve)(x))
