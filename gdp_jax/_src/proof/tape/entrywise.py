"""JAX's primitives that work entry by entry, in the tape's operations."""

import functools
from collections.abc import Callable

import numpy as np

from gdp_jax._src.proof.tape import operations as op
from gdp_jax._src.proof.tape.nodes import Nodes

_CURVES = {
    "sqrt": op.SQRT, "cbrt": op.CBRT, "exp": op.EXP, "expm1": op.EXPM1, "log": op.LOG,
    "log1p": op.LOG1P, "sin": op.SIN, "cos": op.COS, "asin": op.ASIN, "atan": op.ATAN,
    "sinh": op.SINH, "cosh": op.COSH, "tanh": op.TANH, "asinh": op.ASINH, "acosh": op.ACOSH,
    "atanh": op.ATANH, "logistic": op.LOGISTIC, "erf": op.ERF, "erfc": op.ERFC,
    "lgamma": op.LGAMMA, "abs": op.ABSOLUTE, "sign": op.SIGN, "floor": op.FLOOR,
    "is_finite": op.FINITE,
}  # fmt: skip
_BEYOND_THE_REALS = float(np.finfo(float).max) / 2


def _rounded(like: Nodes, number: float) -> Nodes:
    return like.recorder.scalar(float(number), is_rounded=True)


def power(x: Nodes, y: Nodes) -> Nodes:
    """xʸ. A negative x has a power only where y is whole, and nothing is known of that unless y is constant.

    As in IEEE arithmetic, x⁰ and 1ʸ are 1 even if the other operand is NaN.
    """
    is_odd = ~(x >= 0) & y.to(op.FLOOR).equals(y) | x.equals(1) & ~y.equals(y)
    is_odd |= x < -_BEYOND_THE_REALS
    general, anything = (y * x.to(op.LOG)).to(op.EXP), x.to(op.UNKNOWN, y)
    of_zero = (y > 0).choose(anything, 0)
    varying = (x.to(op.IS_CONSTANT) & x.equals(0)).choose(is_odd.choose(general, anything), of_zero)
    return y.to(op.IS_CONSTANT).choose(varying, x**y)


def angle(y: Nodes, x: Nodes) -> Nodes:
    """atan2, by the tangent of its half. The two forms of that are equal, and one has no cancellation."""
    length = (x * x + y * y).to(op.SQRT)
    # On the cut itself the sign of a zero decides, which bounds do not follow.
    left = y.equals(0).choose((length - x) / y, y.to(op.UNKNOWN, x))
    return 2 * (x > 0).choose(left, y / (length + x), code=op.SEAM).to(op.ATAN)


def normal_share(x: Nodes) -> Nodes:
    """The normal distribution function."""
    return (x * -_rounded(x, 0.5**0.5)).to(op.ERFC) / 2


def _remainder(a: Nodes, b: Nodes) -> Nodes:
    """By an infinite b it is a itself, which 0 times b would make NaN."""
    is_beyond = b.to(op.ABSOLUTE).equals(np.inf)
    return (b.to(op.IS_CONSTANT) & is_beyond).choose(a - b * (a / b).to(op.TRUNCATE), a)


def _log_beta(a: Nodes, b: Nodes) -> Nodes:
    return a.to(op.LGAMMA) + b.to(op.LGAMMA) - (a + b).to(op.LGAMMA)


SPECIAL: dict[str, Callable[..., Nodes]] = {
    "ndtr": normal_share,
    "log_ndtr": lambda x: normal_share(x).to(op.LOG),
    "_betaln": _log_beta,
    "_gamma_real_impl": lambda x: (x > 0).choose(x.to(op.UNKNOWN, x), x.to(op.LGAMMA).to(op.EXP)),
    "gammasgn": lambda x: (x > 0).choose(x.to(op.UNKNOWN, x), 1),
}
"""The formula of each of `program.SPECIAL_FUNCTIONS`."""

ON_ANY: dict[str, Callable[..., Nodes]] = {
    "lt": Nodes.__lt__,
    "le": Nodes.__le__,
    "gt": Nodes.__gt__,
    "ge": Nodes.__ge__,
    "eq": Nodes.equals,
    "ne": lambda a, b: ~a.equals(b),
    "max": Nodes.maximum,
    "min": Nodes.minimum,
    "clamp": lambda low, x, high: x.maximum(low).minimum(high),
    "neg": Nodes.__neg__,
    "add": Nodes.__add__,
    "add_any": Nodes.__add__,
    "sub": Nodes.__sub__,
    "mul": Nodes.__mul__,
    "square": lambda x: x * x,
    **{name: functools.partial(Nodes.to, code=code) for name, code in _CURVES.items()},
}
"""These mean the same for integers, as long as the result fits its type."""
ON_REALS: dict[str, Callable[..., Nodes]] = {
    **ON_ANY,
    "div": Nodes.__truediv__,
    "rem": _remainder,
    "pow": power,
    "rsqrt": lambda x: x**-0.5,
    "exp2": lambda x: (x * _rounded(x, np.log(2))).to(op.EXP),
    "log2": lambda x: x.to(op.LOG) / _rounded(x, np.log(2)),
    "tan": lambda x: x.to(op.SIN) / x.to(op.COS),
    "acos": lambda x: _rounded(x, np.pi / 2) - x.to(op.ASIN),
    "atan2": angle,
    "ceil": lambda x: -(-x).to(op.FLOOR),
    "digamma": lambda x: x.to(op.POLYGAMMA, 0),
    "polygamma": lambda order, x: x.to(op.POLYGAMMA, order),
    # JAX has these as primitives from version 0.11 or 0.12.
    "fma": lambda a, b, c: a * b + c,
    "fmuladd": lambda a, b, c: a * b + c,
    "polynomial": lambda x, *terms: functools.reduce(lambda sum_, c: sum_ * x + c, terms[::-1]),
    "one_minus_square": lambda x: 1 - x * x,
}


def _quotient(a: Nodes, b: Nodes) -> Nodes:
    """Of whole numbers, towards zero. The half keeps rounding from leaving an exact one in doubt."""
    return ((a + a.to(op.SIGN) / 2) / b).to(op.TRUNCATE)


def _shifted(a: Nodes, bits: Nodes, way: int) -> Nodes:
    scaled = a * power(a.recorder.scalar(2.0), way * bits)
    return ((bits >= 0) & (bits < 32)).choose(a.to(op.UNKNOWN, bits), scaled).to(op.FLOOR)


ON_INTEGERS: dict[str, Callable[..., Nodes]] = {
    **ON_ANY,
    "div": _quotient,
    "rem": lambda a, b: a - b * _quotient(a, b),
    "not": lambda a: -1 - a,
    "and": lambda a, b: a.to(op.BITS_AND, b),
    "or": lambda a, b: a.to(op.BITS_OR, b),
    "xor": lambda a, b: a.to(op.BITS_XOR, b),
    "shift_left": functools.partial(_shifted, way=1),
    "shift_right_arithmetic": functools.partial(_shifted, way=-1),
    "shift_right_logical": lambda a, b: (a >= 0).choose(a.to(op.UNKNOWN, b), _shifted(a, b, -1)),
    **dict.fromkeys(("population_count", "clz"), lambda a: a.to(op.UNKNOWN)),
}
ON_TRUTHS: dict[str, Callable[..., Nodes]] = {
    **{name: ON_ANY[name] for name in ("lt", "le", "gt", "ge", "eq", "ne", "max", "min")},
    "not": Nodes.__invert__,
    "and": Nodes.__and__,
    "or": Nodes.__or__,
    "xor": ON_ANY["ne"],
}


def fitted(x: Nodes, dtype: np.dtype) -> Nodes:
    """A result in its type. An integer that may have wrapped round is any integer."""
    if dtype.kind not in "iu":
        return x
    return x.to(op.WHOLE, float(np.iinfo(dtype).max) * (1 if dtype.kind == "i" else -1))


def converted(x: Nodes, old: np.dtype, new: np.dtype) -> Nodes:
    """A change of type. Between real types it changes nothing, as bounds are on exact values."""
    if new.kind == "b":
        return x if old.kind == "b" else ~x.equals(0)
    return fitted(x.to(op.TRUNCATE) if new.kind in "iu" and old.kind not in "iub" else x, new)


def rounded(x: Nodes, to_even: bool) -> Nodes:
    """The nearest whole number."""
    return x.to(op.NEAREST) if to_even else (x + x.to(op.SIGN) / 2).to(op.TRUNCATE)
