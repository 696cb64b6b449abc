"""Random JAX programs over every operation that has a bound.

A program is a few steps, written as users write them. Each makes a vector of three numbers from two
earlier ones, a and b, and from its own constants c. The steps are the program's *form*. Its constants
are drawn apart: exponents, indices, data, and the values of fixed coordinates.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy import special

SIZE = 3
SIMPLE = [0, 1, -1, 2, -2, 3, 0.5]
SEAMS = [8, 5, -10, -20]
"""Where JAX's special functions change formula."""


class Constants(NamedTuple):
    """The numbers that one step may use."""

    data: np.ndarray
    """Now and then one is missing or infinite."""
    simple: np.ndarray
    exponents: np.ndarray
    whole: np.ndarray
    """Whole numbers of 2 or more, as floats."""
    indices: np.ndarray
    """In range, negative, or beyond either end."""
    matrix: np.ndarray
    knots: np.ndarray

    @classmethod
    def random(cls, random):
        simple = random.choice(SIMPLE, SIZE)
        data = np.where(random.random(SIZE) < 0.4, simple[::-1], random.normal(0, 2, SIZE))
        gaps = random.choice([np.nan, np.nan, np.nan, np.inf, -np.inf], SIZE)
        return cls(
            data=np.where(random.random(SIZE) < 0.12, gaps, data),
            simple=simple,
            exponents=random.choice([*SIMPLE, -3, -0.5, 1.5], SIZE),
            whole=random.integers(2, 6, SIZE).astype(float),
            indices=random.integers(-SIZE - 1, SIZE + 2, SIZE),
            matrix=random.normal(size=(SIZE, SIZE)).round(1) + 4 * np.eye(SIZE),
            knots=np.sort(random.normal(0, 2, SIZE)),
        )


def _whole(a):
    return jnp.floor(a).astype(int)


def _counted(exponent):
    """A polynomial whose exponents come from a loop's counter."""

    def series(a, b, c):
        return lax.fori_loop(0, 3, lambda i, s: s + jnp.asarray(c.simple)[i] * a ** exponent(i), b)

    return series


def _carried(first):
    """An alternating series whose counter is carried, as an integer or a float."""

    def series(a, b, c):
        def term(carry, weight):
            k, total = carry
            return (k + 1, total + weight * (-1.0) ** k * jnp.sin(k * a) / k), None

        return lax.scan(term, (first, b), c.simple)[0][1]

    return series


def _plain(function, arity):
    return [lambda a, b, c: function(*(a, b)[:arity])]


def _unary(module, names):
    return {name: _plain(getattr(module, name), 1) for name in names.split()}


def _binary(module, names):
    return {name: _plain(getattr(module, name), 2) for name in names.split()}


def _look_ups(mode):
    return [
        lambda a, b, c: a.at[c.indices].get(mode=mode),
        lambda a, b, c: a.at[_whole(b)].get(mode=mode),
        lambda a, b, c: jnp.outer(a, b).at[c.indices, c.indices[::-1]].get(mode=mode),
        lambda a, b, c: jnp.take_along_axis(a, jnp.asarray(c.indices), 0, mode=mode),
    ]


def _updates(mode):
    return [
        lambda a, b, c: a.at[c.indices].add(b, mode=mode),
        lambda a, b, c: a.at[c.indices[:1]].set(b[:1], mode=mode),
        lambda a, b, c: a.at[_whole(b[0])].set(b[1], mode=mode),
        lambda a, b, c: a.at[_whole(b)].add(b, mode=mode),
    ]


def _comparisons(name):
    test = getattr(jnp, name)
    return [
        lambda a, b, c: jnp.where(test(a, b), a, 2 * b),
        lambda a, b, c: jnp.where(test(a, 1) & ~test(b, 0) | (a > 2) ^ (b < 0), a, 1 - b),
        lambda a, b, c: jnp.where(test(a, b).any(), a, b) + test(a, c.simple).all(),
        lambda a, b, c: a * test(a, b).sum() + b.astype(bool),
    ]


def _on_integers(name):
    return lambda a, b, c: b * getattr(jnp, name)(_whole(a.clip(-50, 50)), c.indices)


def _joined(make, choices):
    return [function for choice in choices for function in make(choice)]


SMOOTH_STEPS = {
    **_unary(jnp, "negative square sin cos tanh arctan cumsum flip copy"),
    **_binary(jnp, "add subtract multiply"),
    "whole power": [
        *(lambda a, b, c, n=n: a**n for n in (2, 3, 4)),
        lambda a, b, c: a ** c.whole[0],
        lambda a, b, c: a**c.whole,
        lambda a, b, c: a ** c.whole.astype(int),
    ],
    "series": [
        *map(_counted, [lambda i: i, lambda i: i + 2.0, lambda i: 2 * i.astype(float) + 3]),
        *map(_carried, [1, 1.0]),
    ],
    "matrix": [lambda a, b, c: c.matrix @ a + jnp.einsum("i,ij,j->j", a, c.matrix, b)],
    "sum": [lambda a, b, c: a.sum() * b],
    "product": [lambda a, b, c: a.prod() + b],
    "move": [
        lambda a, b, c: jnp.roll(a, 1) - jnp.pad(b[::2], (1, 0)),
        lambda a, b, c: jnp.stack([a, b]).T.reshape(2, SIZE)[1],
        lambda a, b, c: jnp.split(jnp.tile(jnp.concatenate([a[1:], b[:1]]), 2), 2)[1],
        lambda a, b, c: jnp.unstack(a)[1] * lax.optimization_barrier(b),
    ],
}
"""Each name has a few variants. These are smooth wherever their inputs are, and bounds must say so."""
STEPS = {
    **SMOOTH_STEPS,
    **_unary(jnp, "exp exp2 expm1 log log2 log1p sqrt cbrt tan arcsin arccos sinh cosh arcsinh"),
    **_unary(jnp, "arccosh arctanh abs sign floor ceil round nan_to_num"),
    **_unary(lax, "rsqrt cummax cummin cumprod cumlogsumexp"),
    **_unary(special, "erf erfc gammaln digamma ndtr log_ndtr"),
    **_unary(jax.nn, "sigmoid softplus relu softmax log_softmax"),
    **_binary(jnp, "divide remainder fmod arctan2 maximum minimum"),
    **_binary(special, "xlogy betaln"),
    "power": [
        *(lambda a, b, c, n=n: a**n for n in (0, -1, -2, -3)),
        lambda a, b, c: a ** c.exponents[0],
        lambda a, b, c: a**c.exponents,
        lambda a, b, c: a**c.indices,
        lambda a, b, c: jnp.sqrt(a) ** c.exponents,
        lambda a, b, c: a**b,
        lambda a, b, c: a[::-1] ** a,
        lambda a, b, c: a[0] ** a[1] + b,
        lambda a, b, c: c.simple**a,
        lambda a, b, c: a ** _whole(b),
    ],
    "look-up": [
        *_joined(_look_ups, [None, None, "clip", "fill"]),
        lambda a, b, c: a[c.indices[0]] * b,
        lambda a, b, c: jnp.append(lax.dynamic_slice(a, [_whole(b[0])], [2]), b[2]),
    ],
    "update": [
        *_joined(_updates, [None, "clip", "promise_in_bounds"]),
        *(lambda a, b, c, how=how: getattr(a.at[c.indices], how)(b) for how in ("min", "max", "subtract")),
        lambda a, b, c: a.at[1].multiply(b[0]),
        lambda a, b, c: jax.ops.segment_sum(a, c.indices, SIZE),
        lambda a, b, c: lax.dynamic_update_slice(a, b[:2], [c.indices[0]]),
    ],
    "comparison": [
        *_joined(_comparisons, ["less", "less_equal", "greater", "greater_equal", "equal", "not_equal"]),
        lambda a, b, c: jnp.where(jnp.isfinite(a), a, b),
    ],
    "integers": [*map(_on_integers, ["add", "multiply", "floor_divide", "remainder", "maximum", "bitwise_and"])],
    "table": [
        lambda a, b, c: jnp.interp(a, c.knots, c.data),
        lambda a, b, c: b * jnp.searchsorted(c.knots, a, "right"),
    ],
    "solve": [
        lambda a, b, c: jax.scipy.linalg.solve_triangular(c.matrix, a, lower=True),
        lambda a, b, c: jax.scipy.linalg.solve_triangular(c.matrix, a, trans=1),
        lambda a, b, c: jnp.linalg.solve(c.matrix, a),
    ],
    "extreme": [
        lambda a, b, c: a.max() * b + b.min(),
        lambda a, b, c: jnp.nanmax(a) + jnp.nansum(b) * np.arange(SIZE),
        lambda a, b, c: b[jnp.argmax(a)] + jnp.argmin(a) * np.arange(SIZE),
        # JAX's derivative of it is wrongly zero where its limits cross, or one is its operand.
        lambda a, b, c: lax.clamp(-1.0, a, b * b + 0.3),
    ],
    "sort": [
        lambda a, b, c: jnp.sort(a),
        lambda a, b, c: jnp.sort(a - c.data, descending=True),
        lambda a, b, c: b[jnp.argsort(a)],
        lambda a, b, c: jnp.nanmedian(abs(c.data - a)) * b,
        lambda a, b, c: jnp.median(jnp.append(a, b[0])) * b,
    ],
    "logsumexp": [lambda a, b, c: special.logsumexp(a) * b],
    "polygamma": [lambda a, b, c: special.polygamma(1, a)],
    "held": [lambda a, b, c: a * lax.stop_gradient(b)],
}  # fmt: skip


def _scans(body, other):
    def scan(a, b, c, reverse):
        return lax.scan(lambda last, y: (body(last, y * b, c), last.sum()), a, b, reverse=reverse)

    return [lambda a, b, c: scan(a, b, c, False)[0], lambda a, b, c: scan(a, b, c, True)[1]]


def _whiles(body, other):
    def loop(a, b, c):
        def onward(carry):
            i, this, last = carry
            return i + 1, body(this, last, c) + b[i], this

        return lax.while_loop(lambda carry: carry[0] < c.indices[0], onward, (0, a, b))[1]

    return [loop]


def _branches(body, other):
    return [
        lambda a, b, c: lax.cond(a[0] > c.simple[0], body, other, a, b, c),
        lambda a, b, c: lax.switch(_whole(b[1]), [body, other, lambda a, b, c: a], a, b, c),
        lambda a, b, c: jnp.where(a < c.simple, body(a, b, c), b),
        lambda a, b, c: jax.checkpoint(body)(a, b, c),
    ]


NESTING_STEPS = {"scan": _scans, "while": _whiles, "branch": _branches}
"""These run other steps."""
_SHARES = {"power": 10, "look-up": 6, "update": 4, "comparison": 4, "sort": 4, "branch": 4}
_SHARES |= {"scan": 3, "series": 3, "whole power": 3, "extreme": 3, "move": 3, "table": 2}


def _name(random, names):
    shares = np.array([_SHARES.get(name, 1) for name in names])
    return names[random.choice(len(names), p=shares / shares.sum())]


def _step(random, name):
    """The function of a random variant of a step, and words for it."""
    inner = []
    if name in NESTING_STEPS:
        inner = [_step(random, _name(random, list(STEPS))) for _ in range(2)]
    variants = NESTING_STEPS[name](*(f for f, _ in inner)) if inner else STEPS[name]
    number = random.integers(len(variants))
    return variants[number], f"{name} {number}" + f" of {[words for _, words in inner]}" * bool(
        inner
    )


class Form(NamedTuple):
    """A program but for its constants."""

    steps: list
    """The function, the numbers of its inputs (0 is x, 1 the data, 2 the first step), and words."""
    is_smooth: bool
    """Whether it is smooth everywhere by the way that it was made, if its data are finite."""
    adds_data: bool
    """Whether the data are added to x, so that some of what varies may be NaN."""
    entries: np.ndarray
    """Those of the last step that are summed. The others may be NaN without f being so."""
    is_free: np.ndarray

    @classmethod
    def random(cls, random, first=None):
        """One to three steps, each of which reads the one before. `first` may name the first."""
        length = 1 + random.choice(3, p=[0.25, 0.5, 0.25])
        names = [_name(random, [*STEPS, *NESTING_STEPS]) for _ in range(length)]
        names[0], steps = first or names[0], []
        for number, name in enumerate(names):
            function, words = _step(random, name)
            inputs = number + bool(number), int(random.integers(number + 2))
            steps.append((function, inputs, words))
        is_free = (random.random(SIZE) > 0.25) | (random.integers(SIZE) == np.arange(SIZE))
        entries = random.permutation(SIZE)[: random.integers(1, SIZE + 1)]
        return cls(steps, set(names) <= set(SMOOTH_STEPS), random.random() < 0.25, entries, is_free)

    def constants(self, random):
        """Those of x and the data, and then those of each step."""
        return [Constants.random(random) for _ in range(1 + len(self.steps))]

    def values(self, x, constants, after_each=lambda value: value):
        """x, the data, and the result of each step."""
        data = jnp.asarray(constants[0].data)
        values = [x + data if self.adds_data else x, data]
        for (function, inputs, _), own in zip(self.steps, constants[1:], strict=True):
            values.append(after_each(function(*(values[number] for number in inputs), own)))
        return values

    def __call__(self, x, constants, *after_each):
        last = self.values(x, constants, *after_each)[-1]
        return sum((1 + entry) * last[entry] for entry in self.entries.tolist())

    def __str__(self):
        steps = ", ".join(f"{words} on {inputs}" for _, inputs, words in self.steps)
        return (
            f"{'x + data, ' * self.adds_data}{steps}; entries {self.entries}, free {self.is_free}"
        )
