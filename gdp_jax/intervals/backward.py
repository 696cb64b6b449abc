"""Carry what is required of a program's output back through its steps, to narrow x.

If z = a + b must lie in Z, then a must lie in Z - B. Each rule below is such an inverse. A step that has
none requires nothing of its operands, which is always safe. An entry with the range (-inf, inf) is not
required to be anything, not even a number, so a rule must pass that on.

Reference: Benhamou, Goualard, Granvilliers and Puget, Revising Hull and Box Consistency, ICLP (1999), for HC4.
"""

import functools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gdp_jax.intervals import arithmetic
from gdp_jax.intervals.bounds import ARITHMETIC, Bounds, Operand, above, as_bounds, below, eps
from gdp_jax.intervals.functions import CURVES
from gdp_jax.programs.program import Block, Step, bind
from gdp_jax.programs.reading import kept_call

_MOST_TERMS = 16
"""In a longer sum, as over rows of data, the other terms leave any one of them free."""


class Ends(NamedTuple):
    """An interval for each entry. It is empty if `low` is above `high`."""

    low: Array
    high: Array


def _ends(x: Operand) -> Ends:
    return Ends(*as_bounds(x)[:2])


def _bounds(x: Ends) -> Bounds:
    return Bounds(x.low, x.high, np.zeros(x.low.shape, x.low.dtype))  # type: ignore[arg-type]


def _only(condition: Array, x: Ends) -> Ends:
    """x where the condition holds, and no requirement elsewhere."""
    return Ends(jnp.where(condition, x.low, -np.inf), jnp.where(condition, x.high, np.inf))


def _is_required(z: Ends) -> Array:
    return (z.low > -np.inf) | (z.high < np.inf)


@kept_call
def _both(a: Ends, b: Ends) -> Ends:
    return Ends(jnp.maximum(a.low, b.low), jnp.minimum(a.high, b.high))


def _either(a: Ends, b: Ends, known: Ends) -> Ends:
    """The hull of those parts of two intervals that lie in a third."""
    misses = [(each.low > known.high) | (each.high < known.low) for each in (a, b)]
    lows = (jnp.where(miss, np.inf, each.low) for miss, each in zip(misses, (a, b), strict=True))
    highs = (jnp.where(miss, -np.inf, each.high) for miss, each in zip(misses, (a, b), strict=True))
    return Ends(jnp.minimum(*lows), jnp.maximum(*highs))


@kept_call
def _negative(z: Ends) -> Ends:
    return Ends(-z.high, -z.low)


@kept_call
def _difference(a: Ends, b: Ends) -> Ends:
    return Ends(below(a.low - b.high), above(a.high - b.low))


@kept_call
def _product(z: Ends, b: Ends) -> Ends:
    return _only(_is_required(z), _ends(arithmetic.multiply(_bounds(z), _bounds(b))))


@kept_call
def _over_constant(z: Ends, b: Ends) -> Ends:
    corners = [p / q for p in z for q in b]
    low, high = functools.reduce(jnp.minimum, corners), functools.reduce(jnp.maximum, corners)
    return _only((b.low > 0) | (b.high < 0), Ends(below(low), above(high)))


@kept_call
def _factor(z: Ends, b: Ends, known: Ends) -> Ends:
    """The a among the `known` for which a b can be in z. If b may be zero and z may not, those are two rays."""
    across, sign = (b.low <= 0) & (b.high >= 0), jnp.where(z.low > 0, 1.0, -1.0)
    least = jnp.maximum(z.low, -z.high)
    rightward, leftward = jnp.where(sign > 0, b.high, -b.low), jnp.where(sign > 0, -b.low, b.high)
    right = Ends(below(least / abs(rightward)), jnp.full_like(least, np.inf))
    left = Ends(-right.high, -below(least / abs(leftward)))
    return _both(_over_constant(z, b), _only(across & (least > 0), _either(left, right, known)))


def _root(size: Array, n: int, side: Callable[..., Array]) -> Array:
    """The nth root of a number that is not negative, rounded to one side."""
    if n <= 2:
        return side(jnp.sqrt(size) if n == 2 else size)
    # The exponent is itself rounded, which matters in proportion to the logarithm.
    return side(size ** (1 / n), 4 * ARITHMETIC + np.finfo(size.dtype).maxexp)


@functools.cache
def _base(n: int, is_even: bool) -> Callable[[Ends, Ends], Ends]:
    """The rule for xⁿ, or for |x|ⁿ if it `is_even`."""

    @kept_call
    def rule(z: Ends, known: Ends) -> Ends:
        def positive(z: Ends) -> Ends:
            low, high = (jnp.maximum(end, 0) for end in z)
            high = jnp.where(z.high < 0, -np.inf, _root(above(high), n, above))
            return Ends(jnp.where(z.high < 0, np.inf, _root(low, n, below)), high)

        return _only(
            _is_required(z),
            _either(positive(z), _negative(positive(z if is_even else _negative(z))), known),
        )

    return rule


_INVERSES = {
    "exp": "log", "log": "exp", "expm1": "log1p", "log1p": "expm1", "sinh": "asinh", "asinh": "sinh",
    "tanh": "atanh", "atanh": "tanh",
}  # fmt: skip


@functools.cache
def _inverse(name: str) -> Callable[[Ends], Ends]:
    return kept_call(lambda z: _only(_is_required(z), _ends(CURVES[_INVERSES[name]](_bounds(z)))))


@functools.cache
def _phase(crest: float) -> Callable[[Ends, Ends], Ends]:
    """The rule for a cosine whose first crest is at this share of a turn. Each end moves in to the nearest allowed angle."""

    @kept_call
    def rule(z: Ends, known: Ends) -> Ends:
        angles = CURVES["acos"](_bounds(Ends(*(jnp.clip(end, -1, 1) for end in z))))
        near, far = angles.low / math.tau, angles.high / math.tau

        def first(start: Array, crest: float) -> Array:
            """In each turn from a crest, the allowed parts are from near to far and from 1 - far to 1 - near."""
            margin = 16 * ARITHMETIC * eps() * (1 + abs(start))
            turns = start / math.tau - crest - margin
            part = turns - (whole := jnp.floor(turns))
            later = jnp.where(part <= 1 - near, jnp.maximum(part, 1 - far), 1 + near)
            part = jnp.where(part <= far, jnp.maximum(part, near), later)
            return below((whole + part + crest - margin) * math.tau)

        return _only(_is_required(z), Ends(first(known.low, crest), -first(-known.high, -crest)))

    return rule


def _term(z: Ends, terms: Bounds, axes: tuple[int, ...]) -> Ends:
    """What a sum requires of each of its terms, given the others."""
    terms = Ends(*terms[:2])
    shape, count = terms.low.shape, math.prod(terms.low.shape[i] for i in axes)
    is_other = ~np.eye(count, dtype=bool)
    last = tuple(range(-len(axes), 0))

    def others(end: Array) -> Array:
        moved = jnp.moveaxis(end, axes, last)
        rows = jnp.where(is_other, moved.reshape(*z.low.shape, 1, count), 0).sum(axis=-1)
        return jnp.moveaxis(rows.reshape(moved.shape), last, axes)

    rest = arithmetic.summed(others, count, _bounds(terms))
    return _difference(Ends(*(jnp.broadcast_to(jnp.expand_dims(e, axes), shape) for e in z)), _ends(rest))


def _of_all_copies(z: Ends, shape: tuple[int, ...]) -> Ends:
    """What is required of an array of this shape, which was broadcast to that of z."""
    if z.low.shape == shape:
        return z
    padded = (1,) * (z.low.ndim - len(shape)) + shape
    axes = tuple(i for i, size in enumerate(padded) if size != z.low.shape[i])
    low, high = z.low.max(axes, initial=-np.inf), z.high.min(axes, initial=np.inf)
    return Ends(low.reshape(shape), high.reshape(shape))


def _unmoved(step: Step, required: list[Ends | None], number: int) -> Ends:
    """What is required of an operand of a step that moves each entry to at most one place."""
    shapes = [jnp.zeros(each.shape, float) for each in step.types[0]]

    def move(operand: Array) -> list[Array]:
        return bind(step, *shapes[:number], operand, *shapes[number + 1 :])

    back = jax.linear_transpose(move, shapes[number])
    free = [Ends(*(jnp.full(each.shape, end, float) for end in (-np.inf, np.inf))) for each in step.types[1]]
    ends = zip(*(z or none for z, none in zip(required, free, strict=True)), strict=True)
    moved = Ends(*(back(list(end))[0] for end in ends))
    if step.name in ("slice", "pad"):
        return _only(back([jnp.ones_like(none.low) for none in free])[0] > 0, moved)
    return moved


_ONE_TO_ONE = (
    "reshape", "squeeze", "expand_dims", "transpose", "rev", "slice", "pad", "concatenate", "stack",
    "split", "unstack",
)  # fmt: skip


def _entrywise(step: Step, z: Ends, operands: list[Operand], number: int) -> Ends | None:
    """What a step that works entry by entry requires of one operand."""
    own, other = _ends(operands[number]), operands[len(operands) - 1 - number]
    match step.name:
        case "copy" | "convert_element_type":
            return z
        case "neg":
            return _negative(z)
        case "add" | "add_any":
            return _difference(z, _ends(other))
        case "sub":
            return _difference(_ends(other), z) if number else _difference(z, _negative(_ends(other)))
        case "square" | "mul" if step.inputs[0] == step.inputs[-1]:
            return _base(2, True)(z, own)
        case "mul" if not isinstance(other, Bounds):
            return _over_constant(z, _ends(other))
        case "mul":
            return _factor(z, _ends(other), own)
        case "div" if number:
            return _only(_is_required(z), _factor(_ends(other), z, own))
        case "div":
            return _product(z, _ends(other))
        case "integer_pow" if step.params["y"] > 0:
            return _base(step.params["y"], step.params["y"] % 2 == 0)(z, own)
        case "abs":
            return _base(1, True)(z, own)
        case "sqrt":
            return _square(z)
        case "cos" | "sin":
            return _phase(0.25 * (step.name == "sin"))(z, own)
        case name if name in _INVERSES:
            return _inverse(name)(z)
        case "select_n" if len(operands) == 3 and not isinstance(operands[0], Bounds):
            return _only(operands[0] == (number == 2), z)
    return None


@kept_call
def _square(z: Ends) -> Ends:
    low, high = (jnp.maximum(end, 0) ** 2 for end in z)
    return _only(_is_required(z), Ends(below(low), above(high)))


def _required_of(
    step: Step, required: list[Ends | None], operands: list[Operand], number: int
) -> Ends | None:
    z, shape = required[0], step.types[0][number].shape
    if step.name in _ONE_TO_ONE:
        return None if step.name == "pad" and number else _unmoved(step, required, number)
    if z is None or step.bodies:
        return None
    if step.name == "broadcast_in_dim":
        kept = dict(zip(step.params["broadcast_dimensions"], shape, strict=True))
        aligned = tuple(kept.get(axis, 1) for axis in range(z.low.ndim))
        return Ends(*(end.reshape(shape) for end in _of_all_copies(z, aligned)))
    if step.name == "reduce_sum":
        is_short = 0 < math.prod(shape[i] for i in step.params["axes"]) <= _MOST_TERMS
        return _term(z, operands[0], tuple(step.params["axes"])) if is_short else None
    wide = _entrywise(step, z, operands, number)
    return wide and _of_all_copies(wide, shape)


def _requirements(
    step: Step, required: list[Ends | None], slots: Mapping[int, Operand], varying: frozenset[int]
) -> Iterator[tuple[int, Ends]]:
    operands = [slots[slot] for slot in step.inputs]
    for slot in varying.intersection(step.inputs):
        if isinstance(x := slots[slot], Bounds) and x.is_real and x.low.size:
            is_square = step.name == "mul" and step.inputs[0] == step.inputs[1]
            for number in np.flatnonzero(np.equal(step.inputs, slot))[: 1 if is_square else None]:
                if ends := _required_of(step, required, operands, int(number)):
                    yield slot, ends


def narrowed(block: Block, slots: Mapping[int, Operand], must_vanish: Array) -> Ends:
    """The part of x's box in which these entries of the block's last output can be zero.

    x is the block's last input, and `slots` holds the bounds on all that was computed from it.
    """
    x, zero = block.inputs[-1], jnp.zeros(must_vanish.shape, float)
    required, varying = {block.outputs[-1]: _only(must_vanish, Ends(zero, zero))}, block.dependents([x])
    for step in reversed(block.steps):
        if any(outputs := [required.get(slot) for slot in step.outputs]):
            for slot, ends in _requirements(step, outputs, slots, varying):
                required[slot] = _both(required[slot], ends) if slot in required else ends
    return _both(_ends(slots[x]), required.get(x, _ends(slots[x])))
