"""What is known of an array over a box, and the padding that keeps it true under rounding.

XLA has no directed rounding, and reads subnormal numbers as zero. So each result is padded by a
share of its size and by the least normal number.

References: Moore, Kearfott and Cloud, Introduction to Interval Analysis (2009); Messine, J. Universal
Computer Science 8, 992 (2002), for affine forms with one slack term.
"""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from gdp_jax._src.base.hardware import Hardware
from gdp_jax._src.base.numerics import real_type
from gdp_jax._src.base.shapes import Numbers

SMOOTH, ROUGH, PARTIAL, VOID = 0.0, 1.0, 2.0**30, 2.0**60
"""Continuous on the box; perhaps not; perhaps undefined in places; NaN everywhere.

They are far apart so that a sum of states still tells the worst of them.
"""
ARITHMETIC = 4.0
"""The padding of one operation, in units of the last place. IEEE rounding needs a half."""


_PLAIN_NAMES = dict.fromkeys(("eig", "eigh"), "eigenvalues") | {"svd": "singular values"}


def no_bound_for(operation: str) -> str:
    """A clause for a message."""
    quoted = f"`{operation}`"
    plain = f"{_PLAIN_NAMES[operation]} ({quoted})" if operation in _PLAIN_NAMES else quoted
    return f"there is no bound for {plain}"


class NoRule(Exception):
    """An operation for which no bound is known. The message names it."""


class Dependence(enum.IntEnum):
    """How an array changes with x."""

    NONE = 0
    STEPWISE = 1
    """Only through decisions, as a count does."""
    GRADUAL = 2


class Form(NamedTuple):
    """centre + slopes · e ± slack, where e in [-1, 1]ᵈ is the place in the box."""

    centre: Array
    slopes: Array | None
    """The last axis has length d. None stands for zero."""
    slack: Array
    size: Array
    """At least |centre| + Σ|slopes|, to which rounding errors are proportional."""


class Bounds(NamedTuple):
    """Wherever it is defined in the box, the array is between `low` and `high` and within `form`.

    Integers and booleans have no form, and their state says nothing.
    """

    low: Array
    high: Array
    state: Array
    form: Form | None = None

    @property
    def is_real(self) -> bool:
        return bool(jnp.issubdtype(self.low.dtype, jnp.floating))


Operand: TypeAlias = Bounds | Numbers
"""The input of a rule: bounds if it depends on x, and else a plain array."""


def why_rounding_is_unknown() -> str:
    """Empty, unless the devices do not round as the padding assumes."""
    if Hardware.current().has_float64:
        return ""
    # In float32 too: by JAX's docs/accuracy.md, a TPU's exp and log err by hundreds of rounding units.
    return "these devices do not round as the bounds assume: use jax.default_device with a CPU"


def eps() -> float:
    """The rounding unit."""
    return float(jnp.finfo(real_type()).eps)


def tiny() -> float:
    """The least normal number."""
    return float(jnp.finfo(real_type()).tiny)


def huge() -> float:
    """The greatest finite number."""
    return float(jnp.finfo(real_type()).max)


@jax.jit
def below(x: Array, ulps: Numbers = ARITHMETIC, error: Numbers = 0.0) -> Array:
    """A number that is surely below the true value of x; -inf if x is NaN."""
    x = jnp.minimum(x, huge())
    x = x - (ulps * eps() * jnp.abs(x) + (error + 4 * tiny()))
    return jnp.where(x > -np.inf, x, -np.inf)


@jax.jit
def above(x: Array, ulps: Numbers = ARITHMETIC, error: Numbers = 0.0) -> Array:
    """A number that is surely above the true value of x; inf if x is NaN."""
    x = jnp.maximum(x, -huge())
    x = x + (ulps * eps() * jnp.abs(x) + (error + 4 * tiny()))
    return jnp.where(x < np.inf, x, np.inf)


def state_if(condition: Numbers, state: float) -> Array:
    """`state` where the condition holds, and `SMOOTH` elsewhere."""
    return jnp.where(condition, np.array(state, real_type()), np.array(SMOOTH, real_type()))


def as_bounds(x: Operand, infinite: float = PARTIAL) -> Bounds:
    """A constant as bounds whose two ends are one object. Arithmetic on infinity can give NaN."""
    if isinstance(x, Bounds):
        return x
    if jnp.issubdtype(x.dtype, jnp.complexfloating) or jnp.issubdtype(x.dtype, jax.dtypes.extended):
        raise NoRule(f"arithmetic in {x.dtype}")
    if not jnp.issubdtype(x.dtype, jnp.floating):
        return whole(x, x)
    xp: Any = np if isinstance(x, np.ndarray) else jnp
    x = xp.asarray(x, real_type())
    state = xp.where(xp.isnan(x), VOID, xp.where(xp.isinf(x), infinite, SMOOTH))
    return Bounds(x, x, state.astype(x.dtype))


def whole(low: Array, high: Array) -> Bounds:
    """Bounds on integers or booleans."""
    return Bounds(low, high, np.zeros(low.shape, real_type()))  # type: ignore[arg-type]


def unknown(shape: tuple[int, ...], dtype: DTypeLike) -> Bounds:
    """Bounds that hold for any array."""
    if jnp.issubdtype(dtype, jnp.floating):
        low, high, state = (jnp.full(shape, end, real_type()) for end in (-np.inf, np.inf, PARTIAL))
        return Bounds(low, high, state)
    least, most = (
        (False, True) if dtype == np.bool_ else (jnp.iinfo(dtype).min, jnp.iinfo(dtype).max)
    )
    return whole(jnp.full(shape, least, dtype), jnp.full(shape, most, dtype))


def only_where(holds: Array, y: Bounds) -> Bounds:
    """y where a condition holds, and no knowledge elsewhere."""
    low, high = jnp.where(holds, y.low, -np.inf), jnp.where(holds, y.high, np.inf)
    form = y.form and y.form._replace(slack=jnp.where(holds, y.form.slack, np.inf))
    return Bounds(low, high, jnp.where(holds, y.state, PARTIAL), form)


def of_box(lower: Array, upper: Array, linear: bool) -> Bounds:
    """x itself. With `linear`, all that is computed from it keeps a form."""
    state = jnp.zeros_like(lower)
    if not linear:
        return Bounds(lower, upper, state)
    centre, radius = centre_and_radius(lower, upper)
    return Bounds(lower, upper, state, Form(centre, jnp.diag(radius), state, abs(centre) + radius))


@jax.jit
def centre_and_radius(low: Array, high: Array) -> tuple[Array, Array]:
    """A ball that holds an interval."""
    centre = low / 2 + high / 2
    return centre, above(jnp.maximum(high - centre, centre - low))


def form_of(x: Bounds) -> Form:
    """The form of x, or the one that its ends give."""
    if x.form is not None:
        return x.form
    if x.low is x.high:
        return Form(x.low, None, np.zeros(x.low.shape, x.low.dtype), abs(x.low))  # type: ignore[arg-type]
    centre, radius = centre_and_radius(x.low, x.high)
    return Form(centre, None, radius, jnp.abs(centre))


def spread(form: Form) -> Numbers:
    """At least Σ|slopes|."""
    if form.slopes is None:
        return 0.0
    return jnp.abs(form.slopes).sum(axis=-1) * (1 + 2 * form.slopes.shape[-1] * eps())


@jax.jit
def padded(
    centre: Array, slopes: Numbers, slack: Array, size: Array, ulps: float = ARITHMETIC
) -> Form:
    """A form whose slack also covers the rounding of its own computation."""
    floor = 8 * (slopes.shape[-1] + ulps) * tiny()
    slopes = jnp.broadcast_to(slopes, centre.shape + slopes.shape[-1:])
    return Form(centre, slopes, slack + (ulps * eps() * (slack + size) + floor), size)


def tightened(x: Bounds) -> Bounds:
    """x with its ends brought in to those of its form. A form that has overflowed is NaN."""
    if x.form is None:
        return x
    reach = above(spread(x.form) + x.form.slack)
    low, high = below(x.form.centre - reach), above(x.form.centre + reach)
    return x._replace(low=jnp.maximum(x.low, low), high=jnp.minimum(x.high, high))


@jax.jit
def best_form(x: Bounds) -> Bounds:
    """x, with its form replaced by its plain ends where they are closer than the slack."""
    form, (centre, radius) = form_of(x), centre_and_radius(x.low, x.high)
    keep = form.slack < radius
    slopes = None if form.slopes is None else jnp.where(keep[..., None], form.slopes, 0)
    others = zip((form.centre, form.slack, form.size), (centre, radius, abs(centre)), strict=True)
    centre, slack, size = (jnp.where(keep, own, plain) for own, plain in others)
    return x._replace(form=Form(centre, slopes, slack, size))


def dimension_of(*operands: Operand) -> int | None:
    """d, if any operand has a form."""
    forms = (x.form for x in operands if isinstance(x, Bounds) and x.form is not None)
    return next((form.slopes.shape[-1] for form in forms if form.slopes is not None), None)


def with_form(x: Operand, d: int | None) -> Bounds:
    """x with a whole form if d is given, so that it has the structure of other bounds."""
    x = as_bounds(x)
    if d is None or not x.is_real or x.form is not None:
        return x
    return x._replace(form=form_of(x)._replace(slopes=jnp.zeros((*x.low.shape, d), x.low.dtype)))


def rearranged(function: Callable[..., Numbers], *operands: Operand) -> Bounds:
    """The result of a function that only moves, copies or drops the entries of its operands."""
    d = dimension_of(*operands)
    parts = [with_form(x, d) for x in operands]
    low, high = (function(*ends) for ends in zip(*(x[:2] for x in parts), strict=True))
    if not parts[0].is_real:
        return whole(low, high)
    if all(x.low is x.high for x in parts):
        high = low
    state = function(*(x.state for x in parts))
    if d is None:
        return Bounds(low, high, state)
    centres, slopes, slacks, sizes = zip(*(form_of(x) for x in parts), strict=True)
    moved = jax.vmap(function, -1, -1)(*slopes)
    return Bounds(
        low, high, state, Form(function(*centres), moved, function(*slacks), function(*sizes))
    )


def choose(condition: Array, a: Bounds, b: Bounds) -> Bounds:
    """a where a condition that does not vary over the box holds, and b elsewhere."""
    return rearranged(lambda first, second: jnp.where(condition, first, second), a, b)


def hull(a: Bounds, b: Bounds) -> Bounds:
    """Bounds on an array that equals a in some parts of the box and b in the rest."""
    if not a.is_real:
        return whole(jnp.minimum(a.low, b.low), jnp.maximum(a.high, b.high))
    both_void = jnp.minimum(a.state, b.state) >= VOID
    state = jnp.where(both_void, VOID, jnp.clip(jnp.maximum(a.state, b.state), ROUGH, PARTIAL))
    a, b = choose(a.state >= VOID, b, a), choose(b.state >= VOID, a, b)
    low, high = jnp.minimum(a.low, b.low), jnp.maximum(a.high, b.high)
    if a.form is None or b.form is None:
        return Bounds(low, high, state)
    first, second = a.form, b.form
    gap = jax.tree.map(lambda p, q: p / 2 - q / 2, first, second)
    mean = jax.tree.map(lambda p, q: p / 2 + q / 2, first, second)
    slack = jnp.maximum(first.slack, second.slack) + jnp.abs(gap.centre) + spread(gap)
    return best_form(Bounds(low, high, state, padded(mean.centre, mean.slopes, slack, mean.size)))
