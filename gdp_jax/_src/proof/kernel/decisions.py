"""Bounds on comparisons, whole numbers, maxima and other operations that are not smooth.

This rule and that for curves read and write one array, `out`. It holds the ends of the operands a and b, and then
the results: for a RANGE, its ends; for a LINE, numbers for which the operation is within ERROR of
VALUE + BY_FIRST (a - AT_FIRST) + BY_SECOND (b - AT_SECOND). For the INVERSE, the ends of a are narrowed to
those for which the result is from LOW to HIGH.
"""

from gdp_jax._src.proof.kernel.native import compiled, floor, least, most, nearest, truncate
from gdp_jax._src.proof.kernel.records import Reals
from gdp_jax._src.proof.kernel.rounding import EPS, INF, TINY
from gdp_jax._src.proof.tape import operations as op
from gdp_jax._src.proof.tape.operations import PARTIAL, ROUGH, SMOOTH, VOID

RANGE, LINE, INVERSE = range(3)
LOW, HIGH, VALUE, ERROR, BY_FIRST, AT_FIRST, BY_SECOND, AT_SECOND = range(4, 12)
_EXACT = 2.0**52
"""Whole numbers up to this are exact."""


@compiled
def _stair(code: int, x: float) -> float:
    if code == op.SIGN:
        return 1.0 if x > 0 else -1.0 if x < 0 else 0.0
    return floor(x) if code == op.FLOOR else truncate(x) if code == op.TRUNCATE else nearest(x)


@compiled
def _truth(code: int, state: int, a: float, b: float, c: float, d: float) -> tuple[bool, bool]:
    """Whether a comparison of [a, b] with [c, d] surely holds, and whether it may. It is false of NaN."""
    surely, possibly = code == op.DEFINED or (a > -INF and b < INF), True
    if code == op.LESS:
        surely, possibly = b < c, a < d
    elif code == op.AT_MOST:
        surely, possibly = b <= c, a <= d
    elif code == op.EQUAL:
        surely, possibly = a == b == c == d, a <= d and c <= b
    return surely and state < PARTIAL, possibly and state < VOID


@compiled
def _range(code: int, state: int, out: Reals) -> tuple[float, float, int]:
    a, b, c, d = out[0], out[1], out[2], out[3]
    if code <= op.FINITE:
        surely, possibly = _truth(code, state, a, b, c, d)
        return 1.0 * surely, 1.0 * possibly, SMOOTH if surely == possibly else ROUGH
    if code <= op.SIGN:
        low, high = _stair(code, a), _stair(code, b)
        return low, high, state if state >= PARTIAL else SMOOTH if low == high else ROUGH
    if code == op.WHOLE:
        first, last = -c - 1 if c > 0 else 0.0, abs(c)
        if state < PARTIAL and most(first, -_EXACT) <= a and b <= least(last, _EXACT):
            return a, b, state
        return first, last, ROUGH
    if code <= op.BITS_XOR:
        if a < b or c < d or most(abs(a), abs(c)) > _EXACT:
            return -INF, INF, ROUGH
        p, q = int(a), int(c)
        bits = float(p & q if code == op.BITS_AND else p | q if code == op.BITS_OR else p ^ q)
        return bits, bits, SMOOTH
    if (
        code == op.HELD
    ):  # A Hessian need not then be the derivative of the gradient, so nothing may rest on it.
        return a, b, most(state, ROUGH)
    if code == op.SHIFT:  # Any constant will do, and this one keeps exponentials from overflowing.
        shift = b if abs(b) < INF and state < VOID else 0.0
        return shift, shift, SMOOTH
    if code == op.LIMITED:  # They can fail to meet only where a is NaN throughout.
        return (most(a, c), least(b, d), state) if a <= d and c <= b else (a, b, state)
    if code == op.MAXIMUM:
        return most(a, c), most(b, d), state
    if code == op.ABSOLUTE:
        return most(most(a, -b), 0.0), most(-a, b), state
    return -INF, INF, PARTIAL


@compiled
def _line(code: int, out: Reals) -> None:
    """max(a, b) is b + max(a - b, 0), and |a| is max(a, -a). Each lies from its chord down to its corner."""
    out[BY_FIRST] = out[BY_SECOND] = out[AT_FIRST] = out[AT_SECOND] = out[VALUE] = 0.0
    out[ERROR] = INF if code < op.HELD or code == op.SHIFT or code == op.UNKNOWN else 0.0
    if code == op.HELD or code == op.LIMITED:
        out[BY_FIRST] = 1.0
    if code != op.MAXIMUM and code != op.ABSOLUTE:
        return
    low, high = (
        (out[0] - out[3], out[1] - out[2]) if code == op.MAXIMUM else (2 * out[0], 2 * out[1])
    )
    share = 1.0 if low >= 0 else 0.0 if high <= 0 else (1 + high / (high - low)) - 1
    if low < 0 < high:  # The share has so few digits that 1 - share and 2 share - 1 are exact.
        out[VALUE] = most(-low * share, high * (1 - share)) * (0.5 + 2 * EPS) + TINY
        out[ERROR] = out[VALUE]
    out[BY_FIRST] = share if code == op.MAXIMUM else 2 * share - 1
    out[BY_SECOND] = 1 - share if code == op.MAXIMUM else 0.0


def rule(task: int, code: int, state: int, memo: Reals, out: Reals) -> int:
    """Do a task for one operation whose operands are at worst in this `state`, and return the result's."""
    if task != INVERSE:
        out[LOW], out[HIGH], state = _range(code, state, out)
        if task == LINE:
            _line(code, out)
        return state
    low, high = out[LOW], out[HIGH]
    if code == op.ABSOLUTE:
        a, b = most(out[0], -high), least(out[1], high)
        out[0], out[1] = most(a, low) if a > -low else a, least(b, -low) if b < low else b
    elif code == op.MAXIMUM:
        out[0] = most(out[0], low) if out[3] < low else out[0]
        out[2] = most(out[2], low) if out[1] < low else out[2]
        out[1], out[3] = least(out[1], high), least(out[3], high)
    elif code == op.HELD or code == op.LIMITED:
        out[0], out[1] = most(out[0], low), least(out[1], high)
    return state
