"""Bounds on comparisons, branches, rounding to whole numbers, and arithmetic on integers."""

import functools
import itertools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from gdp_jax._src.base.numerics import real_type
from gdp_jax._src.base.shapes import Numbers
from gdp_jax._src.proof.intervals.arithmetic import add, multiply, negative, subtract
from gdp_jax._src.proof.intervals.bounds import (
    PARTIAL,
    ROUGH,
    SMOOTH,
    VOID,
    Bounds,
    Operand,
    above,
    as_bounds,
    below,
    choose,
    eps,
    hull,
    rearranged,
    state_if,
    tightened,
    unknown,
    whole,
)
from gdp_jax._src.proof.intervals.functions import CURVES
from gdp_jax._src.proof.intervals.powers import divide


class Seam(Bounds):
    """A condition across whose edge the two sides of a choice are known to join."""


class Cases:
    """One way to settle the first few look-ups that a box leaves between two neighbouring rows.

    Mixing the coefficients of two pieces of a spline gives bounds that never shrink. So the program
    is bounded once for each way, and the results are joined.
    """

    def __init__(self, number: Numbers = 0, bits: int = 0) -> None:
        self._number, self._bits = number, bits
        self.looks_up = False
        """Whether the program has any such decision."""
        self.open: Numbers = 0
        """How many of them this box leaves open."""

    @property
    def is_settling(self) -> bool:
        """Whether it makes choices, and so counts the look-ups in turn."""
        return self._bits > 0

    def settle(self, low: Array, high: Array) -> tuple[Array, Array]:
        """The ends of whole numbers, with this case's choice where they are neighbours."""
        self.looks_up = True
        if not self.is_settling:
            return low, high
        is_open = (high > low) & (high - low == 1)
        place = self.open + jnp.cumsum(is_open.ravel()).reshape(is_open.shape) - 1
        self.open += is_open.sum()
        chosen = jnp.where((self._number >> jnp.clip(place, 0, self._bits)) & 1, high, low)
        is_settled = is_open & (place < self._bits)
        return jnp.where(is_settled, chosen, low), jnp.where(is_settled, chosen, high)


def _operands(a: Operand, b: Operand) -> tuple[Bounds, Bounds]:
    """An infinite constant compares like any other number."""
    return tightened(as_bounds(a, SMOOTH)), tightened(as_bounds(b, SMOOTH))


def _unless_nan(surely: Array, possibly: Array, *operands: Bounds) -> Bounds:
    """A comparison, which is false wherever an operand is NaN."""
    worst = functools.reduce(jnp.maximum, [x.state for x in operands])
    return whole(surely & (worst < PARTIAL), possibly & (worst < VOID))


def less(a: Operand, b: Operand, strictly: bool) -> Bounds:
    """a < b, or a ≤ b."""
    (a, b), compare = _operands(a, b), jnp.less if strictly else jnp.less_equal
    return _unless_nan(compare(a.high, b.low), compare(a.low, b.high), a, b)


def equal(a: Operand, b: Operand) -> Bounds:
    """a == b. JAX tests for NaN by comparing an array with itself."""
    if a is b:
        return _unless_nan(*[jnp.ones(a.low.shape, bool)] * 2, a)  # type: ignore[arg-type]
    a, b = _operands(a, b)
    same = (a.low == a.high) & (b.low == b.high) & (a.low == b.low)
    return _unless_nan(same, (a.low <= b.high) & (b.low <= a.high), a, b)


def opposite(x: Bounds) -> Bounds:
    """not x, for booleans; and the complement of an integer's bits."""
    return whole(~x.high, ~x.low)


def is_finite(x: Bounds) -> Bounds:
    """Whether x is neither NaN nor infinite."""
    return _unless_nan(jnp.isfinite(x.low) & jnp.isfinite(x.high), jnp.ones(x.low.shape, bool), x)


def select(which: Operand, *cases: Operand) -> Bounds:
    """`lax.select_n`: any of the cases that `which` allows."""
    options = [as_bounds(case) for case in cases]
    first, last = (jnp.asarray(end, int).clip(0, len(cases) - 1) for end in as_bounds(which)[:2])
    result = options[0]
    for number, option in enumerate(options[1:], 1):
        if isinstance(which, Bounds):
            either = hull(result, option)
            if isinstance(which, Seam):
                worst = jnp.maximum(result.state, option.state)
                either = either._replace(state=jnp.minimum(either.state, worst))
            result = choose(last >= number, either, result)
        result = choose(first >= number, option, result)
    return result


def maximum(a: Operand, b: Operand) -> Bounds:
    """The greater, which is continuous where both are."""
    a, b = _operands(a, b)
    shape = jnp.broadcast_shapes(a.low.shape, b.low.shape)
    a, b = (rearranged(lambda part: jnp.broadcast_to(part, shape), x) for x in (a, b))
    either = choose(a.low >= b.high, a, choose(b.low >= a.high, b, hull(a, b)))
    low, high = jnp.maximum(a.low, b.low), jnp.maximum(a.high, b.high)
    is_infinite = (low == np.inf) | (high == -np.inf)
    state = jnp.maximum(jnp.maximum(a.state, b.state), state_if(is_infinite, PARTIAL))
    return Bounds(low, high, state, either.form)


def minimum(a: Operand, b: Operand) -> Bounds:
    """The lesser."""
    return negative(maximum(*(negative(as_bounds(x, SMOOTH)) for x in (a, b))))


def absolute(x: Bounds) -> Bounds:
    """|x|."""
    size = maximum(x, negative(x))
    return size._replace(low=jnp.maximum(size.low, 0))


def staircase(function: Callable[[Array], Array], x: Bounds, cases: Cases | None = None) -> Bounds:
    """A function that never falls and takes whole values, such as floor or sign."""
    x = tightened(x)
    low, high = function(x.low), function(x.high)
    low, high = cases.settle(low, high) if cases else (low, high)
    state = jnp.where(x.state >= PARTIAL, x.state, state_if(low != high, ROUGH))
    return Bounds(low, high, state)


def remainder(a: Bounds, b: Bounds, cases: Cases) -> Bounds:
    """What is left of real a after division by b, with the sign of a."""
    left = subtract(a, multiply(b, staircase(jnp.trunc, divide(a, b), cases)))
    most = jnp.maximum(-b.low, b.high)
    low, high = jnp.where(a.low >= 0, 0, -most), jnp.where(a.high <= 0, 0, most)
    return left._replace(low=jnp.maximum(left.low, low), high=jnp.minimum(left.high, high))


def angle(y: Bounds, x: Bounds) -> Bounds:
    """atan2, which jumps along the negative x axis."""
    x, y, atan = tightened(x), tightened(y), CURVES["atan"]
    quarter = jnp.where(y.low > 0, np.pi / 2, -np.pi / 2).astype(real_type())
    by_y = add(Bounds(below(quarter), above(quarter), 0 * quarter), negative(atan(divide(x, y))))
    turn, state = jnp.full_like(by_y.low, np.pi), jnp.maximum(jnp.maximum(x.state, y.state), ROUGH)
    anywhere = Bounds(below(-turn), above(turn), state)
    return choose(x.low > 0, atan(divide(y, x)), choose((y.low > 0) | (y.high < 0), by_y, anywhere))


def convert(x: Bounds, dtype: DTypeLike, cases: Cases) -> Bounds:
    """A change of type. Between real types it changes nothing, as bounds are on exact values."""
    if dtype == np.bool_:
        return opposite(equal(x, np.zeros((), x.low.dtype)))
    if jnp.issubdtype(dtype, jnp.floating):
        if x.is_real:
            return x
        low, high = x.low.astype(real_type()), x.high.astype(real_type())
        low = jnp.where(abs(low) * eps() < 1, low, below(low))
        high = jnp.where(abs(high) * eps() < 1, high, above(high))
        return Bounds(low, high, state_if(x.low != x.high, ROUGH))
    x, limits = tightened(x), jnp.iinfo(dtype)
    low, high = x.low.astype(real_type()), x.high.astype(real_type())
    fits = (low > 0.999 * limits.min - 1) & (high < 0.999 * limits.max) & (x.state < PARTIAL)
    ends = x.low.astype(dtype), x.high.astype(dtype)
    ends = cases.settle(*ends) if x.is_real else ends
    return choose(fits, whole(*ends), unknown(x.low.shape, dtype))


_WITHOUT_WRAPPING: dict[str, Callable[..., Array]] = {
    "add": jnp.add,
    "sub": jnp.subtract,
    "mul": jnp.multiply,
    "neg": jnp.negative,
}
_MONOTONE = ("max", "min", "clamp", "sign", "reduce_max", "reduce_min", "cummax", "cummin")
_MONOTONE_IN_BOOLEANS = ("and", "or", "reduce_and", "reduce_or")


def on_integers(
    name: str, function: Callable[..., list[Array]], *operands: Operand
) -> list[Bounds]:
    """Any operation on integers or booleans. If an operand is in doubt, so may be the whole result."""
    ends = [(x.low, x.high) if isinstance(x, Bounds) else (x,) for x in operands]
    lowest = function(*(end[0] for end in ends))
    if name in _MONOTONE or (name in _MONOTONE_IN_BOOLEANS and lowest[0].dtype == np.bool_):
        return [whole(lowest[0], function(*(end[-1] for end in ends))[0])]
    if name in _WITHOUT_WRAPPING or name == "div":
        corners = list(itertools.product(*ends))
        values = jnp.stack([function(*corner)[0] for corner in corners])
        if name == "div":
            holds = (ends[1][0] > 0) & jnp.ones(values.shape[1:], bool)
        else:
            reals = ([jnp.asarray(end, real_type()) for end in corner] for corner in corners)
            true = jnp.stack([_WITHOUT_WRAPPING[name](*corner) for corner in reals])
            limits = jnp.iinfo(values.dtype)
            holds = ((true >= 0.999 * limits.min) & (true <= 0.999 * limits.max)).all(axis=0)
        vague = unknown(values.shape[1:], values.dtype)
        return [choose(holds, whole(values.min(axis=0), values.max(axis=0)), vague)]
    is_known = functools.reduce(jnp.logical_and, [jnp.all(end[0] == end[-1]) for end in ends])
    return [choose(is_known, as_bounds(y), unknown(y.shape, y.dtype)) for y in lowest]


def place_of_maximum(x: Bounds, axis: int, dtype: DTypeLike) -> Bounds:
    """argmax: from the first to the last entry that could be the greatest."""
    x = tightened(x)
    contends = (x.high >= x.low.max(axis, keepdims=True)) | (x.state >= PARTIAL).any(
        axis, keepdims=True
    )
    last = x.low.shape[axis] - 1 - jnp.flip(contends, axis).argmax(axis)
    return whole(contends.argmax(axis).astype(dtype), last.astype(dtype))
