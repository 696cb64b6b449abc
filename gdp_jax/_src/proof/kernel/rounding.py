"""Arithmetic that rounds outward.

The machine rounds to nearest, so one operation errs by at most EPS / 2 of its result. It may also read
and write subnormal numbers as zero, as it does on XLA's threads, and TINY covers that. A lower bound
is never +inf, nor an upper one -inf: a number beyond HUGE lies in [HUGE, inf].

Reference: Moore, Kearfott and Cloud, Introduction to Interval Analysis (2009).
"""

import sys

from gdp_jax._src.proof.kernel.native import compiled, least, most
from gdp_jax._src.proof.tape import operations

EPS, HUGE, INF, NAN = sys.float_info.epsilon, sys.float_info.max, float("inf"), float("nan")
TINY = operations.TINY


@compiled
def below(x: float, error: float) -> float:
    """A number below x by this share of it; -inf if x is NaN."""
    y = x - (abs(x) * error + TINY)
    return y if y == y else (HUGE * (1 - error) if x > 0 else -INF)


@compiled
def down(x: float) -> float:
    """A number below the true result of up to three operations with no cancellation, which gave x."""
    return below(x, 2 * EPS)


@compiled
def up(x: float) -> float:
    """Likewise above."""
    return -below(-x, 2 * EPS)


@compiled
def product(a: float, b: float, c: float, d: float) -> tuple[float, float]:
    """[a, b] × [c, d]. Padding does not hide a sign that is sure."""
    p, q, r, s = a * c, a * d, b * c, b * d
    if (p + q) + (r + s) != (p + q) + (r + s):
        # Zero times infinity may be any limit. If the zero is only an end, the other corners hold those.
        if a == b == 0 or c == d == 0:
            return -INF, INF
        p, q = p if p == p else 0.0, q if q == q else 0.0
        r, s = r if r == r else 0.0, s if s == s else 0.0
    low, high = down(least(least(p, q), least(r, s))), up(most(most(p, q), most(r, s)))
    if (a >= 0 and c >= 0) or (b <= 0 and d <= 0):
        return most(low, 0.0), high
    if (a >= 0 and d <= 0) or (b <= 0 and c >= 0):
        return low, least(high, 0.0)
    return low, high


@compiled
def middle(low: float, high: float) -> tuple[float, float]:
    """The centre and the radius of a ball that holds an interval. If that has no end, the radius is infinite."""
    centre = low / 2 + high / 2
    if not abs(centre) < INF:
        return 0.0, INF
    return centre, up(most(high - centre, centre - low))
