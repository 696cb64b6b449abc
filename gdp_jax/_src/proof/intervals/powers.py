"""Bounds on powers and quotients."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from gdp_jax._src.proof.intervals.arithmetic import multiply
from gdp_jax._src.proof.intervals.bounds import (
    ARITHMETIC,
    PARTIAL,
    VOID,
    Bounds,
    above,
    as_bounds,
    below,
    centre_and_radius,
    choose,
    eps,
    only_where,
    state_if,
    tightened,
    tiny,
)
from gdp_jax._src.proof.intervals.curves import ACCURATE, Arc, chord
from gdp_jax._src.proof.intervals.functions import CURVES


def _positive_zero(x: Array) -> Array:
    return jnp.where(x == 0, 0, x)


def integer_power(x: Bounds, n: int) -> Bounds:
    """xⁿ for an exponent that is part of the program."""
    if n in (0, 1):
        return x if n else as_bounds(np.ones(x.low.shape, x.low.dtype))  # type: ignore[arg-type]
    if n < -1:
        # The inverse goes first, as a power that overflows could have one that is not zero.
        inverse = integer_power(x, -1)
        if n % 2 == 0:
            x = tightened(x)
            least = below(1 / jnp.maximum(-x.low, x.high))
            power = integer_power(inverse, -n)
            return power._replace(low=jnp.maximum(power.low, below(least**-n, ARITHMETIC - n)))
        return integer_power(inverse, -n)
    x, ulps = tightened(x), ARITHMETIC + abs(n)
    left, right = jnp.asarray(x.low), jnp.asarray(x.high)
    if n == -1:
        first, last = 1 / _positive_zero(left), -1 / _positive_zero(-right)
        across, state = (
            (left < 0) & (right > 0) | (left == 0) & (right == 0),
            state_if((left <= 0) & (right >= 0), PARTIAL),
        )
        low, high = jnp.where(across, -np.inf, below(last)), jnp.where(across, np.inf, above(first))
        low = jnp.where((left >= 0) & ~across, jnp.maximum(low, 0), low)
    else:
        first, last, state = left**n, right**n, jnp.asarray(0.0)
        low, high = below(jnp.minimum(first, last), ulps), above(jnp.maximum(first, last), ulps)
        across = (left < 0) & (right > 0) & (n % 2 == 0)
        low = jnp.where(across | (low < 0) & ((left >= 0) | (n % 2 == 0)), 0, low)
    arc = Arc(left, right, first, last, low, high)
    size = 2 * arc.tallest**3 if n == -1 else n * (n - 1) * arc.farthest ** (n - 2)
    bends = (jnp.where(right > 0, size, 0), jnp.where(left < 0, size, 0)) if n % 2 else (size, 0)
    return chord(x, arc, ulps * eps() * arc.tallest, bends, state)


def divide(a: Bounds, b: Bounds) -> Bounds:
    """a / b."""
    return multiply(a, integer_power(b, -1))


def _constant_power(x: Bounds, y: Bounds) -> Bounds:
    """xʸ for an exponent that does not depend on the box, though rounding may have blurred it."""
    is_sharp = y.low == y.high
    centre, blur = centre_and_radius(y.low, y.high)
    power, blur = jnp.where(is_sharp, y.low, centre), jnp.where(is_sharp, 0, blur)
    is_whole = is_sharp & (power == jnp.round(power))
    left, right = (jnp.where(is_whole, end, jnp.maximum(end, 0)) for end in (x.low, x.high))
    left, right = (
        _positive_zero(left),
        jnp.where((right == 0) & (left < 0), -0.0, _positive_zero(right)),
    )
    first, last = left**power, right**power
    # A blur b in the exponent changes the value by a factor of up to exp(b |ln x|).
    logs = sum(jnp.where(end == 0, 0, abs(jnp.log(abs(end)))) for end in (left, right))
    ulps = ACCURATE + jnp.where(is_sharp, 0, 2 * jnp.expm1(blur * logs) / eps())
    low, high = below(jnp.minimum(first, last), ulps), above(jnp.maximum(first, last), ulps)

    has_zero, across = (left <= 0) & (right >= 0), (left < 0) & (right > 0)
    is_even, has_pole = is_whole & (power % 2 == 0), has_zero & (y.low < 0)
    low = jnp.where(across & is_even & (power > 0), 0, low)
    low = jnp.where(
        (left >= 0) | is_even, jnp.maximum(low, 0), jnp.where(across & has_pole, -np.inf, low)
    )
    high = jnp.where(has_pole & (across | (left == 0)), np.inf, high)
    may_be_whole = jnp.ceil(y.low) <= y.high
    is_vague = (
        ~is_sharp & may_be_whole & ((x.low < 0) | (x.low == 0) & (y.low <= 0) & (y.high >= 0))
    )
    is_vague |= (x.low == -np.inf) & ~is_whole & (y.low < 0)  # Such a power of -inf is zero.
    low, high = jnp.where(is_vague, -np.inf, low), jnp.where(is_vague, np.inf, high)
    state = state_if(has_pole | is_vague | (x.low < 0) & ~is_whole, PARTIAL)
    is_void = (x.high < 0) & ~may_be_whole & ~is_vague
    state = jnp.maximum(jnp.maximum(state, y.state), state_if(is_void, VOID))

    arc = Arc(left, right, first, last, low, high)
    factor = (abs(power) + blur) * (abs(power - 1) + blur)
    base = jnp.where(power >= 2, arc.farthest, arc.nearest)
    size = jnp.where(factor == 0, 0, factor * (base ** (power - 2) + tiny()) * (1 + ulps * eps()))
    is_convex = (left >= 0) & ((y.low >= 1) | (y.high <= 0)) | is_even
    is_concave = (left >= 0) & (y.low >= 0) & (y.high <= 1)
    error = jnp.where(
        is_vague | has_zero & ~is_sharp & (y.low < 2), np.inf, ulps * eps() * arc.tallest
    )
    return chord(
        x, arc, error, (jnp.where(is_concave, 0, size), jnp.where(is_convex, 0, size)), state
    )


def _varying_power(x: Bounds, y: Bounds) -> Bounds:
    """xʸ as exp(y ln x). A negative x has a power only where y is whole, and nothing is known of that."""
    general = CURVES["exp"](multiply(y, CURVES["log"](x)))
    is_zero = (x.low == 0) & (x.high == 0) & (y.low > 0)
    zero = jnp.zeros_like(general.low)
    general = choose(is_zero, Bounds(zero, zero, zero + jnp.maximum(x.state, y.state)), general)
    may_be_whole = (jnp.ceil(y.low) <= y.high) | (x.low == -np.inf)
    return only_where(~((x.low < 0) & may_be_whole & (x.state < VOID)), general)


def _holds(x: Bounds, number: float) -> Array:
    return (x.low <= number) & (number <= x.high) & (x.state < VOID)


def power(x: Bounds, y: Bounds, exponent_varies: bool) -> Bounds:
    """xʸ. As in IEEE arithmetic, x⁰ and 1ʸ are 1 even if the other operand is NaN."""
    x, y = tightened(x), tightened(y)
    x = choose((y.low == 0) & (y.high == 0), as_bounds(np.ones(())), x)
    result = _varying_power(x, y) if exponent_varies else _constant_power(x, y)
    may_be_one = (x.state >= PARTIAL) & _holds(y, 0) | (y.state >= PARTIAL) & _holds(x, 1)
    return only_where(~may_be_one, result)
