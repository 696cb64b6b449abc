"""The elementary and special functions: values, slopes, domains and shapes. p is an exponent or an order.

Soundness rests on `value`, `slope`, `domain`, `bend` and `valley`. The two guesses need only be good.
"""

import math

from gdp_jax._src.proof.kernel.native import ceil, compiled, floor, fused, inlined, most, nearest
from gdp_jax._src.proof.kernel.rounding import EPS, INF, NAN
from gdp_jax._src.proof.tape import operations as op

VALUE_ERROR = 32 * EPS
"""The share of a value by which it may err. The C library's functions are within 5 units of the last place in glibc's
manual, and those that are built here from a few of them within 8. `absolute_error` adds to it."""
SLOPE_ERROR = 1e-11
"""The same for a slope, whose formula may amplify the rounding of its argument a thousand times."""
_ASYMPTOTIC = 30.0
"""From here on, the first term that the series for polygamma leaves out is below 1e-17 of it."""
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510)
_BY_PRODUCTS = 8
_TURN = 2 * math.pi
_REST_OF_PI = 1.2246467991473532e-16
"""π less its nearest float, to within 3e-33."""
_SINE_SERIES = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(12))
"""Up to π / 2, the first term that is left out is below 1e-20."""
_MOST_HALF_TURNS, _LEAST_REMAINDER = 1e6, 1e-9
"""Within these, taking off the half turns errs by under 2 units of the remainder's last place."""


@inlined
def wave(code: int, x: float) -> float:
    """The sine or the cosine, by Cody and Waite's reduction. The C library's branches take longer than this series."""
    half = 0.0 if code == op.SIN else 0.5
    whole = nearest(x * (1 / math.pi) + half)
    rest = fused(half - whole, _REST_OF_PI, fused(half - whole, math.pi, x))
    if not (abs(whole) < _MOST_HALF_TURNS and abs(rest) > _LEAST_REMAINDER):
        return math.sin(x) if code == op.SIN else math.cos(x)
    square, even, odd = rest * rest, _SINE_SERIES[10], _SINE_SERIES[11]
    for k in range(8, -1, -2):
        even = fused(even, square * square, _SINE_SERIES[k])
        odd = fused(odd, square * square, _SINE_SERIES[k + 1])
    return (1 - 2 * (int(whole) & 1)) * rest * fused(odd, square, even)


@compiled
def _whole_power(x: float, n: float) -> float:
    if n > _BY_PRODUCTS:
        return x**n
    result = 1.0
    for _ in range(int(n)):
        result *= x
    return result


@compiled
def polygamma(x: float, order: float) -> float:
    """For x ≥ 0, by the recurrence and the asymptotic series (Abramowitz and Stegun, 6.4.6 and 6.4.11)."""
    total, factorial = 0.0, 1.0
    for k in range(2, int(order) + 1):
        factorial *= k
    x = abs(x)
    while x < _ASYMPTOTIC:
        total += _whole_power(1 / x, order + 1)
        x += 1
    inverse = 1 / x
    term = _whole_power(inverse, order)
    total += term * inverse / 2 + (term / order if order else -math.log(x))
    term *= inverse * inverse * (order + 1) / 2
    for k, bernoulli in enumerate(_BERNOULLI):
        total += bernoulli * term
        term *= (
            inverse
            * inverse
            * (order + 2 * k + 2)
            * (order + 2 * k + 3)
            / (2 * k + 3)
            / (2 * k + 4)
        )
    return factorial * total * (1.0 if int(order) % 2 else -1.0)


@compiled
def _logistic(x: float) -> float:
    small = math.exp(-abs(x))
    return (1.0 if x > 0 else small) / (1 + small)


@compiled
def value(code: int, x: float, p: float) -> float:
    """At a pole or at infinity, it is the limit."""
    if code == op.POWER:
        return _whole_power(x, p)
    if code == op.REAL_POWER:
        return abs(x) ** p
    if code == op.RECIPROCAL:
        return 1 / x
    if code == op.SQRT:
        return math.sqrt(x)
    if code == op.CBRT:  # A step of Newton's method takes out the error of the exponent.
        root = math.copysign(abs(x) ** (1 / 3), x)
        return root + (x / (root * root) - root) / 3 if 0 < abs(x) < INF else root
    if code == op.EXP:
        return math.exp(x)
    if code == op.EXPM1:
        return math.expm1(x)
    if code == op.LOG:
        return math.log(x)
    if code == op.LOG1P:
        return math.log1p(x)
    if code == op.X_LOG_X:
        return x * math.log(x) if x else 0.0
    if code == op.SIN or code == op.COS:
        return wave(code, x)
    if code == op.ASIN:
        return math.asin(x)
    if code == op.ATAN:
        return math.atan(x)
    if code == op.SINH:
        return math.sinh(x)
    if code == op.COSH:
        return math.cosh(x)
    if code == op.TANH:
        return math.tanh(x)
    if code == op.ASINH:
        return math.asinh(x)
    if code == op.ACOSH:
        return math.acosh(x)
    if code == op.ATANH:
        return math.atanh(x)
    if code == op.LOGISTIC:
        return _logistic(x)
    if code == op.SOFTPLUS:
        return most(x, 0.0) + math.log1p(math.exp(-abs(x)))
    if code == op.ERF:
        return math.erf(x)
    if code == op.ERFC:
        return math.erfc(x)
    if code == op.LGAMMA:
        return math.lgamma(x)
    return polygamma(x, p)


@compiled
def absolute_error(code: int, p: float) -> float:
    """What does not shrink with the value or the slope, as they pass through zero by cancellation."""
    return 256 * EPS if code == op.LGAMMA or (code == op.POLYGAMMA and p == 0) else 0.0


@compiled
def slope(code: int, x: float, p: float, y: float) -> float:
    """At x, where the value is y. It is not asked of the sine and the cosine."""
    if code == op.POWER:
        return p * _whole_power(x, p - 1)
    if code <= op.CBRT:  # y / x would underflow with y.
        p = (
            p
            if code == op.REAL_POWER
            else -1.0
            if code == op.RECIPROCAL
            else 0.5
            if code == op.SQRT
            else 1 / 3
        )
        return p * y / x if 1e-290 < abs(y) < INF else NAN
    if code <= op.EXPM1:
        return y if code == op.EXP else math.exp(x)
    if code <= op.LOG1P:
        return 1 / (x if code == op.LOG else 1 + x)
    if code == op.X_LOG_X:
        return math.log(x) + 1
    if code == op.ASIN or code == op.ATANH:
        return (1 / math.sqrt((1 - x) * (1 + x))) if code == op.ASIN else 1 / ((1 - x) * (1 + x))
    if code == op.ATAN or code == op.ASINH:
        return 1 / (1 + x * x) if code == op.ATAN else 1 / math.hypot(1.0, x)
    if code == op.SINH or code == op.COSH:
        return math.cosh(x) if code == op.SINH else math.sinh(x)
    if code == op.TANH or code == op.LOGISTIC:
        small = math.exp(-abs(x) * (2 if code == op.TANH else 1))
        return (4 if code == op.TANH else 1) * small / ((1 + small) * (1 + small))
    if code == op.ACOSH:
        return 1 / (math.sqrt(x - 1) * math.sqrt(x + 1))
    if code == op.SOFTPLUS:
        return _logistic(x)
    if code <= op.ERFC:
        return (2 if code == op.ERF else -2) / math.sqrt(math.pi) * math.exp(-x * x)
    return polygamma(x, 0.0 if code == op.LGAMMA else p + 1)


@compiled
def domain(code: int, p: float) -> tuple[float, float, bool]:
    """Its ends, beyond which the function is NaN, and whether it is infinite or NaN at them."""
    if code == op.REAL_POWER or code == op.SQRT:
        return 0.0, INF, code == op.REAL_POWER and p < 0
    if code == op.LOG or code == op.X_LOG_X or code >= op.LGAMMA:
        return 0.0, INF, True
    if code == op.LOG1P:
        return -1.0, INF, True
    if code == op.ASIN or code == op.ATANH:
        return -1.0, 1.0, code == op.ATANH
    return 1.0 if code == op.ACOSH else -INF, INF, False


@compiled
def bend(code: int, p: float) -> tuple[int, int]:
    """The sign of the second derivative below zero, and above it."""
    if code == op.POWER:
        return -1 if int(p) % 2 else 1, 1
    if code == op.REAL_POWER:
        return (-1, -1) if 0 < p < 1 else (1, 1)
    if code == op.POLYGAMMA:
        return (1, 1) if int(p) % 2 else (-1, -1)
    if code in (op.EXP, op.EXPM1, op.X_LOG_X, op.COSH, op.SOFTPLUS, op.LGAMMA):
        return 1, 1
    if code in (op.SQRT, op.LOG, op.LOG1P, op.ACOSH):
        return -1, -1
    return (-1, 1) if code in (op.RECIPROCAL, op.ASIN, op.SINH, op.ATANH, op.ERFC) else (1, -1)


@compiled
def valley(code: int, p: float) -> tuple[float, float, float]:
    """Two places between which it has its one turning point, and a floor under that minimum; NaN if it is monotone."""
    if code == op.COSH or (code == op.POWER and int(p) % 2 == 0):
        return 0.0, 0.0, 1.0 if code == op.COSH else 0.0
    if code == op.X_LOG_X:
        return 0.36787944117144, 0.36787944117145, -0.3678794411714424
    if code == op.LGAMMA:
        return 1.4616321449683, 1.4616321449684, -0.1214862905358497
    return NAN, NAN, NAN


@compiled
def guess_by_slope(code: int, s: float, p: float) -> float:
    """Where the slope is s: the place above zero, if there are two. NaN if there is no formula."""
    if code <= op.REAL_POWER:
        return abs(s / p) ** (1 / (p - 1))
    if code <= op.CBRT:
        return (
            1 / math.sqrt(-s)
            if code == op.RECIPROCAL
            else 0.25 / (s * s)
            if code == op.SQRT
            else (3 * s) ** -1.5
        )
    if code <= op.LOG1P:
        return math.log(s) if code <= op.EXPM1 else 1 / s - (code == op.LOG1P)
    if code == op.X_LOG_X:
        return math.exp(s - 1)
    if code == op.ATAN or code == op.ASINH:
        return math.sqrt(1 / (s if code == op.ATAN else s * s) - 1)
    if code == op.SINH or code == op.COSH:
        return math.acosh(s) if code == op.SINH else math.asinh(s)
    if code == op.TANH or code == op.LOGISTIC:
        return (
            math.acosh(1 / math.sqrt(s)) if code == op.TANH else 2 * math.acosh(0.5 / math.sqrt(s))
        )
    if code == op.SOFTPLUS:
        return math.log(s / (1 - s))
    return (
        math.sqrt(-math.log(abs(s) * math.sqrt(math.pi) / 2)) if op.ERF <= code <= op.ERFC else NAN
    )


@compiled
def guess_by_value(code: int, y: float, p: float, start: float, way: float) -> float:
    """The first place at which the value is y, going this `way` from the `start`. NaN if there is no formula."""
    if code == op.SIN or code == op.COS:
        crest, half = math.pi / 2 if code == op.SIN else 0.0, math.acos(y)
        first, second = crest - half, crest + half
        if way > 0:
            return min(
                first + _TURN * ceil((start - first) / _TURN),
                second + _TURN * ceil((start - second) / _TURN),
            )
        return max(
            first + _TURN * floor((start - first) / _TURN),
            second + _TURN * floor((start - second) / _TURN),
        )
    if code <= op.REAL_POWER or code == op.COSH:
        size = math.acosh(y) if code == op.COSH else abs(y) ** (1 / p)
        if code == op.REAL_POWER or (code == op.POWER and int(p) % 2):
            return math.copysign(size, y)
        return -way * size if way * start < -size else way * size
    if code == op.SQRT or code == op.CBRT:
        return y * y * (y if code == op.CBRT else 1.0)
    if op.EXP <= code <= op.LOG1P:
        return value(code + (2 if code <= op.EXPM1 else -2), y, p)
    if op.SINH <= code <= op.ATANH:
        return value(code + (3 if code <= op.TANH else -3), y, p)
    if code == op.ASIN or code == op.ATAN:
        return math.sin(y) if code == op.ASIN else math.tan(y)
    return math.log(y / (1 - y)) if code == op.LOGISTIC else NAN
