"""Functions written once for JAX and for Arb, whose balls hold the exact value and derivatives.

An expression is a nested tuple: ("x", i), a number, or an operation's name with its operands.
"""

import jax
import jax.numpy as jnp
import numpy as np
from flint import arb, ctx
from jax.scipy import special

ctx.prec = 300
NAN, ROOT_PI = arb("nan"), arb.pi().sqrt()


class Jet:
    """A value with its gradient and Hessian in two variables."""

    def __init__(self, value, gradient=(0, 0), hessian=((0, 0), (0, 0))):
        self.value = arb(value)
        self.gradient, self.hessian = np.array(gradient, object), np.array(hessian, object)

    def through(self, value, slope, bend):
        outer = np.outer(self.gradient, self.gradient)
        return Jet(value, self.gradient * slope, self.hessian * slope + outer * bend)

    def __add__(self, other):
        return Jet(
            self.value + other.value, self.gradient + other.gradient, self.hessian + other.hessian
        )

    def __mul__(self, other):
        cross = np.outer(self.gradient, other.gradient)
        return Jet(
            self.value * other.value,
            self.gradient * other.value + other.gradient * self.value,
            self.hessian * other.value + other.hessian * self.value + cross + cross.T,
        )


def _tanh(t):
    return t.tanh(), 1 / t.cosh() ** 2, -2 * t.tanh() / t.cosh() ** 2


def _logistic(t):
    p, q = 1 / (1 + (-t).exp()), 1 / (1 + t.exp())
    return p, p * q, p * q * (q - p)


def _erf(t, sign):
    slope = sign * 2 / ROOT_PI * (-t * t).exp()
    return t.erf() if sign > 0 else t.erfc(), slope, -2 * t * slope


def _power(n):
    return lambda t: (t**n, n * t ** (n - 1), n * (n - 1) * t ** (n - 2))


def _polygamma(order, t):
    """Arb is slow far out on the negative axis, where the library claims nothing."""
    if not t > 0:
        return NAN
    return (
        t.digamma()
        if order == 0
        else (-1) ** (order + 1) * arb(order).fac() * arb(order + 1).zeta(t)
    )


def _steps(value):
    return value, 0, 0


UNARY = {
    "neg": (jnp.negative, lambda t: (-t, -1, 0)),
    "exp": (jnp.exp, lambda t: (t.exp(),) * 3),
    "expm1": (jnp.expm1, lambda t: (t.expm1(), t.exp(), t.exp())),
    "log": (jnp.log, lambda t: (t.log(), 1 / t, -1 / t**2)),
    "log1p": (jnp.log1p, lambda t: (t.log1p(), 1 / (1 + t), -1 / (1 + t) ** 2)),
    "sqrt": (jnp.sqrt, lambda t: (t.sqrt(), t.rsqrt() / 2, -t.rsqrt() / t / 4)),
    "rsqrt": (jax.lax.rsqrt, lambda t: (t.rsqrt(), -t.rsqrt() / t / 2, 3 * t.rsqrt() / t / t / 4)),
    "sin": (jnp.sin, lambda t: (t.sin(), t.cos(), -t.sin())),
    "cos": (jnp.cos, lambda t: (t.cos(), -t.sin(), -t.cos())),
    "tan": (jnp.tan, lambda t: (t.tan(), 1 / t.cos() ** 2, 2 * t.tan() / t.cos() ** 2)),
    "asin": (jnp.arcsin, lambda t: (t.asin(), (1 - t * t).rsqrt(), t * (1 - t * t).rsqrt() ** 3)),
    "acos": (jnp.arccos, lambda t: (t.acos(), -(1 - t * t).rsqrt(), -t * (1 - t * t).rsqrt() ** 3)),
    "atan": (jnp.arctan, lambda t: (t.atan(), 1 / (1 + t * t), -2 * t / (1 + t * t) ** 2)),
    "sinh": (jnp.sinh, lambda t: (t.sinh(), t.cosh(), t.sinh())),
    "cosh": (jnp.cosh, lambda t: (t.cosh(), t.sinh(), t.cosh())),
    "tanh": (jnp.tanh, _tanh),
    "asinh": (jnp.arcsinh, lambda t: (t.asinh(), (1 + t * t).rsqrt(), -t * (1 + t * t).rsqrt() ** 3)),
    "acosh": (jnp.arccosh, lambda t: (t.acosh(), (t * t - 1).rsqrt(), -t * (t * t - 1).rsqrt() ** 3)),
    "atanh": (jnp.arctanh, lambda t: (t.atanh(), 1 / (1 - t * t), 2 * t / (1 - t * t) ** 2)),
    "logistic": (jax.nn.sigmoid, _logistic),
    "softplus": (jax.nn.softplus, lambda t: (t.exp().log1p(), *_logistic(t)[:2])),
    "erf": (special.erf, lambda t: _erf(t, 1)),
    "erfc": (special.erfc, lambda t: _erf(t, -1)),
    "lgamma": (special.gammaln, lambda t: (t.lgamma(), _polygamma(0, t), _polygamma(1, t))),
    "digamma": (special.digamma, lambda t: tuple(_polygamma(n, t) for n in range(3))),
    "square": (jnp.square, lambda t: (t * t, 2 * t, 2)),
    "cube": (lambda t: t**3, _power(3)),
    "sixth": (lambda t: t**6, _power(6)),
    "inverse": (lambda t: t**-1, _power(-1)),
    "inverse square": (lambda t: t**-2, _power(-2)),
    "real cube": (lambda t: t**3.0, _power(3)),
    "real inverse square": (lambda t: t**-2.0, _power(-2)),
    "real power": (lambda t: t**2.75, _power(arb(2.75))),
    "blurred power": (lambda t: t ** (2.0**-60), _power(arb(2.0**-60))),
    "negative power": (lambda t: t**-0.75, _power(arb(-0.75))),
    "exp2": (jnp.exp2, lambda t: tuple(2**t * arb(2).log() ** n for n in range(3))),
    "cbrt": (jnp.cbrt, lambda t: tuple(c * t.sgn() * abs(t).root(3) / t**n for n, c in enumerate([1, arb(1) / 3, arb(-2) / 9]))),
    "abs": (jnp.abs, lambda t: (abs(t), t / abs(t), 0)),
    "relu": (jax.nn.relu, lambda t: ((t + abs(t)) / 2, (1 + t / abs(t)) / 2, 0)),
    "floor": (jnp.floor, lambda t: _steps(t.floor())),
    "ceil": (jnp.ceil, lambda t: _steps(t.ceil())),
    "sign": (jnp.sign, lambda t: _steps(t.sgn())),
}  # fmt: skip


def apply(name, a):
    return a.through(*UNARY[name][1](a.value))


def _if_greater(a, b, then, otherwise):
    """Nothing is checked at a tie, or where Arb cannot tell."""
    return then if a.value > b.value else otherwise if a.value < b.value else Jet(NAN)


def _angle(y, x):
    turned = apply("atan", y * apply("inverse", x))
    return Jet(arb.atan2(y.value, x.value), turned.gradient, turned.hessian)


def _minus(a, b):
    return a + apply("neg", b)


def _log_sum(a, b):
    return apply("log", apply("exp", a) + apply("exp", b))


TABLE = np.array([0.5, -2.0, 3.0, 1.25, -0.75])
KNOTS = np.array([-2.0, -0.5, 0.25, 1.5])


def _entry(number):
    return (
        Jet(NAN)
        if not number.is_exact() or not number.is_finite()
        else Jet(TABLE[int(number.unique_fmpz())])
    )


def _pair(a, b):
    return jnp.stack([a, b])


def _looped(a, b):
    return jax.lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, c[1] * b + a), (0, a))[1]


_LOWER = np.array([[2.0, 0.0], [-3.0, 0.5]])
BINARY = {
    "add": (jnp.add, Jet.__add__),
    "subtract": (jnp.subtract, _minus),
    "multiply": (jnp.multiply, Jet.__mul__),
    "divide": (jnp.divide, lambda a, b: a * apply("inverse", b)),
    "power": (jnp.power, lambda a, b: apply("exp", b * apply("log", a))),
    "maximum": (jnp.maximum, lambda a, b: _if_greater(a, b, a, b)),
    "minimum": (jnp.minimum, lambda a, b: _if_greater(a, b, b, a)),
    "atan2": (jnp.arctan2, _angle),
    "remainder": (jnp.mod, lambda a, b: _minus(a, b * apply("floor", a * apply("inverse", b)))),
    "logaddexp": (jnp.logaddexp, _log_sum),
    "logsumexp": (lambda a, b: jax.nn.logsumexp(_pair(a, b)), _log_sum),
    "softmax": (lambda a, b: jax.nn.softmax(_pair(a, b))[0], lambda a, b: apply("logistic", _minus(a, b))),
    "where": (lambda a, b: jnp.where(a > b, a * b, a + b), lambda a, b: _if_greater(a, b, a * b, a + b)),
    "cond": (
        lambda a, b: jax.lax.cond(a > b, jnp.subtract, jnp.multiply, a, b),
        lambda a, b: _if_greater(a, b, _minus(a, b), a * b),
    ),
    "dot": (
        lambda a, b: _pair(a, b) @ jnp.asarray(_LOWER, float) @ _pair(b, a),
        lambda a, b: Jet(2.5) * a * b + Jet(-3) * b * b,
    ),
    "solve": (
        lambda a, b: jax.scipy.linalg.solve_triangular(_LOWER, _pair(a, b), lower=True)[1],
        lambda a, b: Jet(3) * a + Jet(2) * b,
    ),
    "cumsum": (lambda a, b: jnp.cumsum(_pair(a, b)).prod(), lambda a, b: a * (a + b)),
    "greatest": (lambda a, b: _pair(a, b).max(), lambda a, b: _if_greater(a, b, a, b)),
    "argmax": (lambda a, b: _pair(b, a)[_pair(a, b).argmax()], lambda a, b: _if_greater(a, b, b, a)),
    "scatter": (
        lambda a, b: jnp.ones(3).at[np.array([2, 2])].add(_pair(a, b)).at[0].set(b).prod(),
        lambda a, b: b * (Jet(1) + a + b),
    ),
    "scan": (
        lambda a, b: jax.lax.scan(lambda c, t: (c * b + t, c), a, jnp.array([1.0, 2.0]))[0],
        lambda a, b: (a * b + Jet(1)) * b + Jet(2),
    ),
    "while": (_looped, lambda a, b: (a * b + a) * b + a),
    "table": (
        lambda a, b: jnp.asarray(TABLE, float)[jnp.floor(jnp.clip(a, 0.5, 4.5)).astype(int)] * b,
        lambda a, b: _entry(a.value.max(arb(0.5)).min(arb(4.5)).floor()) * b if a.value.is_finite() else a,
    ),
    "searchsorted": (
        lambda a, b: jnp.asarray(TABLE, float)[jnp.searchsorted(jnp.asarray(KNOTS, float), a)] * b,
        lambda a, b: _entry(sum(((a.value - k).sgn() + 1 for k in KNOTS), arb(0)) / 2 if all(a.value != k for k in KNOTS) else NAN) * b,
    ),
}  # fmt: skip


def in_jax(expression, x):
    if not isinstance(expression, tuple):
        return jnp.asarray(expression, float)
    name, *operands = expression
    if name == "x":
        return x[operands[0]]
    return (UNARY | BINARY)[name][0](*(in_jax(operand, x) for operand in operands))


def exactly(expression, x):
    """The jet at a point. Where any part is undefined, so is the whole."""
    if not isinstance(expression, tuple):
        return Jet(expression)
    name, *operands = expression
    if name == "x":
        return Jet(float(x[operands[0]]), np.eye(2, dtype=int)[operands[0]].tolist())
    jets = [exactly(operand, x) for operand in operands]
    if not all(jet.value.is_finite() for jet in jets):
        return Jet(NAN)
    return apply(name, *jets) if name in UNARY else BINARY[name][1](*jets)


def random_expression(random, depth):
    """Every operation in it depends on x, as what does not is taken as computed."""
    if depth == 0:
        return ("x", int(random.integers(2)))
    first = random_expression(random, depth - 1)
    if random.random() < 0.4:
        return (str(random.choice(list(UNARY))), first)
    name = str(random.choice(list(BINARY)[: 4 if random.random() < 0.6 else None]))
    if name in ("add", "subtract", "multiply", "divide", "maximum") and random.random() < 0.3:
        return (name, first, float(np.float32(random.normal() * 10 ** random.uniform(-1, 1))))
    return (name, first, random_expression(random, int(random.integers(depth))))
