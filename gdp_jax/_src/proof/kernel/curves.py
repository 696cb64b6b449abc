"""Bounds on smooth functions of one variable, in the form that `decisions` describes.

The range comes from the values at the ends and at any turning point between them. The line is the chord,
which is Chebyshev's best for a convex function (de Figueiredo and Stolfi, Numerical Algorithms 37, 147, 2004).
"""

import math

from gdp_jax._src.proof.kernel import functions
from gdp_jax._src.proof.kernel.decisions import (
    AT_FIRST,
    AT_SECOND,
    BY_FIRST,
    BY_SECOND,
    ERROR,
    HIGH,
    INVERSE,
    LINE,
    LOW,
    VALUE,
)
from gdp_jax._src.proof.kernel.functions import SLOPE_ERROR, VALUE_ERROR, value, wave
from gdp_jax._src.proof.kernel.native import ceil, compiled, inlined, least, most
from gdp_jax._src.proof.kernel.records import Reals
from gdp_jax._src.proof.kernel.rounding import EPS, INF, TINY, below, down, middle, up
from gdp_jax._src.proof.tape import operations as op
from gdp_jax._src.proof.tape.operations import PARTIAL, SMOOTH, VOID

_CUBIC = 0.0641501
"""1 / (9√3): the most that |t (t² - 1)| / 6 comes to on [-1, 1]."""
_WIDEST_WAVE = 5.0
"""Over more than this, no line holds a sine more closely than its range does."""
_NUDGE = 1e-13
"""A guess falls short by this share, so that its check passes."""
_LARGEST_LOG = 750.0


@compiled
def _blur(code: int, out: Reals) -> float:
    """The relative error of a value. An exponent that is off by r changes a power by a factor of exp(r |ln x|)."""
    return VALUE_ERROR + (_LARGEST_LOG * (out[3] - out[2]) if code == op.REAL_POWER else 0.0)


@inlined
def _wave_between(code: int, a: float, b: float, first: float, last: float) -> tuple[float, float]:
    """As `_between`, for the sine or the cosine."""
    if not b - a < 2 * math.pi:
        return -1.0, 1.0
    low, high = below(least(first, last), VALUE_ERROR), -below(-most(first, last), VALUE_ERROR)
    margin = 4 * EPS * (1 + most(-a, b))
    start = a * (0.5 / math.pi) - (0.25 if code == op.SIN else 0.0) - margin
    stop = b * (0.5 / math.pi) - (0.25 if code == op.SIN else 0.0) + margin
    low = -1.0 if ceil(start - 0.5) <= stop - 0.5 else most(low, -1.0)
    return low, 1.0 if ceil(start) <= stop else least(high, 1.0)


@compiled
def _between(
    code: int, a: float, b: float, first: float, last: float, out: Reals
) -> tuple[float, float]:
    """The range over [a, b], within the domain, given the computed values at those ends."""
    if code == op.SIN or code == op.COS:
        return _wave_between(code, a, b, first, last)
    p, blur = out[2], _blur(code, out)
    more = functions.absolute_error(code, p)
    lowest, highest = least(first, last), most(first, last)
    low, high = below(lowest - more, blur), -below(-highest - more, blur)
    left, right, bottom = functions.valley(code, p)
    if a <= right and b >= left:
        low = bottom
    # Padding must not take a function beyond the values that it can have.
    is_odd = code in (
        op.POWER,
        op.RECIPROCAL,
        op.CBRT,
        op.EXPM1,
        op.LOG1P,
        op.ASIN,
        op.ATAN,
        op.SINH,
        op.TANH,
        op.ASINH,
        op.ATANH,
        op.ERF,
    )
    if (
        (is_odd and a >= 0)
        or bottom >= 0
        or code in (op.REAL_POWER, op.SQRT, op.EXP, op.ACOSH, op.LOGISTIC, op.SOFTPLUS, op.ERFC)
    ):
        low = most(low, 0.0)
    if code in (op.TANH, op.LOGISTIC, op.ERF):
        return most(low, -1.0), least(high, 1.0)
    return low, high


@compiled
def _range(code: int, memo: Reals, out: Reals) -> int:
    """It leaves the ends within the domain in `memo`, with the values there."""
    a, b, p, state = out[0], out[1], out[2], SMOOTH
    start, stop, has_poles = functions.domain(code, p)
    out[LOW], out[HIGH] = -INF, INF
    if code >= op.LGAMMA and (a < 0 or p > op.HIGHEST_POLYGAMMA):  # It has poles all along there.
        return PARTIAL
    if (a == INF or b == -INF) and (code == op.SIN or code == op.COS or code == op.POLYGAMMA):
        return PARTIAL  # JAX gives NaN for an infinite constant.
    if b < start or a > stop:
        # A power of -inf is 0 or inf.
        return PARTIAL if code == op.REAL_POWER and a == -INF else VOID
    if a < start or b > stop or (has_poles and (a == start or b == stop < INF)):
        a, b, state = most(a, start), least(b, stop), PARTIAL
    if code == op.RECIPROCAL and a <= 0 <= b:
        if a < 0 < b or a == b:
            return PARTIAL
        a, b, state = 0.0 if a == 0 else a, -0.0 if b == 0 else b, PARTIAL
    if a != memo[0]:
        memo[0], memo[2] = a, value(code, a, p)
    if b != memo[1]:
        memo[1], memo[3] = b, memo[2] if a == b else value(code, b, p)
    out[LOW], out[HIGH] = _between(code, a, b, memo[2], memo[3], out)
    if code == op.REAL_POWER and out[0] == -INF:
        out[LOW], out[HIGH] = 0.0, INF
    return state


@compiled
def _under_tangent(
    code: int, a: float, b: float, sign: int, s: float, x: float, out: Reals
) -> float:
    """A lower bound on sign (f(t) - s (t - x)) over [a, b], where sign f is convex and so lies above any tangent."""
    t = functions.guess_by_slope(code, s, out[2])
    t = -t if t > b and -t > a and code != op.EXP and b <= 0 else t
    t = -t if t > 0 and s < 0 and code == op.POWER and a < 0 else t
    if not a < t < b:
        t = (
            (b if t >= b else a)
            if t == t and most(-a, b) < 1e3 * (b - a) and code > op.X_LOG_X
            else a / 2 + b / 2
        )
    y = value(code, t, out[2])
    steep = functions.slope(code, t, out[2], y)
    doubt = (SLOPE_ERROR + _blur(code, out)) * (
        abs(steep) + abs(s) + (code == op.X_LOG_X or code >= op.LGAMMA)
    ) + TINY
    tilt = sign * (steep - s)
    fall = least(tilt * (a - t), tilt * (b - t)) - doubt * (b - a)
    return (
        sign * (y - s * (t - x)) + fall - (_blur(code, out) * abs(y) + 4 * EPS * abs(s * (t - x)))
    )


@compiled
def _line(code: int, memo: Reals, out: Reals) -> None:
    """For a function whose range has just been found, and which bends at most once. Its error is infinite if it has no line."""
    a, b, first, last = memo[0], memo[1], memo[2], memo[3]
    x, reach = middle(a, b)
    out[ERROR], out[BY_SECOND], out[AT_SECOND], out[AT_FIRST] = INF, 0.0, 0.0, x
    if not (out[HIGH] - out[LOW] < INF and 0 < b - a < INF):
        return
    s = out[BY_FIRST] = (last - first) / (b - a)
    # The function less the line is these at the ends.
    left, right = first - s * (a - x), last - s * (b - x)
    low, high = least(left, right), most(left, right)
    before, after = functions.bend(code, out[2])
    turns = before != after and a < 0 < b
    if turns:
        there = value(code, 0.0, out[2]) + s * x
        low, high = least(low, there), most(high, there)
    for side in range(1 + turns):
        start, stop = (0.0 if side else a), (0.0 if turns and not side else b)
        sign = before if stop <= 0 else after
        bound = _under_tangent(code, start, stop, sign, s, x, out)
        if bound != bound:
            return
        low, high = (least(low, bound), high) if sign > 0 else (low, most(high, -bound))
    rounding = (_blur(code, out) + 4 * EPS) * (abs(first) + abs(last)) + 8 * EPS * abs(s) * reach
    out[VALUE], spread = middle(low, high)
    out[ERROR] = up(spread + rounding + 2 * functions.absolute_error(code, out[2]))


@inlined
def _wave(task: int, code: int, memo: Reals, out: Reals) -> None:
    """As `_range` and then `_line`, for the sine or the cosine, which are smooth at every number."""
    a, b = out[0], out[1]
    if a != memo[0] or b != memo[1]:
        memo[0], memo[1], memo[2], memo[3] = a, b, wave(code, a), wave(code, b)
    first, last = memo[2], memo[3]
    out[LOW], out[HIGH] = _wave_between(code, a, b, first, last)
    if task == LINE:
        x, reach = middle(a, b)
        out[ERROR], out[BY_SECOND], out[AT_SECOND], out[AT_FIRST] = INF, 0.0, 0.0, x
        if 0 < b - a < _WIDEST_WAVE:
            s = out[BY_FIRST] = (last - first) / (b - a)
            left, right, y = first - s * (a - x), last - s * (b - x), wave(code, x)
            # Less its chord, S cos t + C sin t is S (cos t - cos r) and C times a cubic's remainder.
            sag, ends = y - (first / 2 + last / 2), abs(first) + abs(last)
            rest = (
                least(math.sqrt(1 - y * y + 4 * VALUE_ERROR), 1.0) * _CUBIC * reach * reach * reach
            )
            rest += 4 * EPS * (abs(x) + reach) + 2 * VALUE_ERROR * (abs(y) + ends)
            out[VALUE], spread = middle(
                least(left, right) + least(sag, 0.0) - rest,
                most(left, right) + most(sag, 0.0) + rest,
            )
            out[ERROR] = up(spread + (VALUE_ERROR + 4 * EPS) * ends + 8 * EPS * abs(s) * reach)


@compiled
def _inverse(code: int, memo: Reals, out: Reals) -> None:
    """Each end moves in to a guessed place, if the range up to there shows that nothing is lost."""
    low, high, p = out[LOW], out[HIGH], out[2]
    if _range(code, memo, out) == VOID:
        out[0], out[1] = INF, -INF
    if (
        out[LOW] == -INF
        and out[HIGH] == INF
        and code != op.POWER
        and code != op.LOG
        or code >= op.LGAMMA
        or out[0] > out[1]
    ):
        return
    if code != op.REAL_POWER or out[0] > -INF:
        out[0], out[1] = memo[0], memo[1]
    for side in range(2):
        x, y, way = memo[side], memo[2 + side], 1.0 - 2 * side
        if low <= y <= high or y != y or out[side] != x:
            continue
        aim = (
            low - _NUDGE * abs(low) - 4 * TINY if y < low else high + _NUDGE * abs(high) + 4 * TINY
        )
        t = functions.guess_by_value(code, aim, p, x, way)
        t -= way * 8 * EPS * (abs(t) + (code == op.SIN or code == op.COS))
        if memo[0] < t < memo[1]:
            there = value(code, t, p)
            least_, greatest = _between(code, least(x, t), most(x, t), y, there, out)
            if greatest < low or least_ > high:
                out[side] = t


@compiled
def _log_sum(task: int, memo: Reals, out: Reals) -> None:
    """ln(eᵃ + eᵇ) rises with both, and is b + softplus(a - b)."""
    a, b, c, d = out[0], out[1], out[2], out[3]
    if task == INVERSE:
        out[1], out[3] = least(b, out[HIGH]), least(d, out[HIGH])
        return
    if task == LINE:
        out[0], out[1], out[2], out[3] = down(a - d), up(b - c), 0.0, 0.0
        _range(op.SOFTPLUS, memo, out)
        _line(op.SOFTPLUS, memo, out)
        out[BY_SECOND] = 1 - out[BY_FIRST]
        out[ERROR] += EPS * most(-c, d) * abs(out[BY_SECOND])
    # The difference in the exponent is rounded by less than 750 units where the term does not underflow.
    first, last = math.log1p(math.exp(-abs(a - c))), math.log1p(math.exp(-abs(b - d)))
    out[LOW] = down(most(a, c) + (first * (1 - _LARGEST_LOG * EPS) if first == first else 0.0))
    out[HIGH] = up(most(b, d) + last * (1 + _LARGEST_LOG * EPS))


def rule(task: int, code: int, state: int, memo: Reals, out: Reals) -> int:
    """As `decisions.rule`. `memo` holds the ends of the operand at the last call, and the values there."""
    if code == op.LOG_SUM:
        _log_sum(task, memo, out)
    elif task == INVERSE:
        _inverse(code, memo, out)
    elif (code == op.SIN or code == op.COS) and out[0] < INF and out[1] > -INF:
        _wave(task, code, memo, out)
    else:
        state = most(state, _range(code, memo, out))
        if task == LINE:
            _line(code, memo, out)
    return state
