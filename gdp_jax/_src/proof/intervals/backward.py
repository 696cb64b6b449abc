"""Carry what is required of a program's output back through its steps, to narrow x.

If z = a + b must lie in Z, then a must lie in Z - B. Each rule below is such an inverse. A step that has
none requires nothing of its operands, which is always safe. An entry with the range (-inf, inf) is not
required to be anything, not even a number, so a rule must pass that on.

Reference: Benhamou, Goualard, Granvilliers and Puget, Revising Hull and Box Consistency, ICLP (1999), for HC4.
"""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gdp_jax._src.base.numerics import real_type
from gdp_jax._src.model.programs.program import Block, Step, bind
from gdp_jax._src.model.programs.reading import kept_call
from gdp_jax._src.proof.intervals import arithmetic
from gdp_jax._src.proof.intervals.bounds import (
    ARITHMETIC,
    Bounds,
    Operand,
    above,
    below,
    eps,
)
from gdp_jax._src.proof.intervals.functions import CURVES

_MOST_TERMS = 16
"""In a longer sum, as over rows of data, the other terms leave any one of them free."""
_KEPT_MOVES = 1_024
_Shapes = tuple[tuple[int, ...], ...]


class Ends(NamedTuple):
    """An interval for each entry. It is empty if `low` is above `high`."""

    low: Array
    high: Array


def _ends(x: Operand) -> Ends:
    return (
        Ends(*x[:2])
        if isinstance(x, Bounds)
        else Ends(*[x.astype(real_type() if x.dtype != bool else bool)] * 2)
    )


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


@functools.partial(jax.jit, static_argnums=2)
def _term(z: Ends, terms: Ends, axes: tuple[int, ...]) -> Ends:
    """What a sum requires of each of its terms, given the others."""
    shape, count = terms.low.shape, math.prod(terms.low.shape[i] for i in axes)
    is_other = ~np.eye(count, dtype=bool)
    last = tuple(range(-len(axes), 0))

    def others(end: Array) -> Array:
        moved = jnp.moveaxis(end, axes, last)
        rows = jnp.where(is_other, moved.reshape(*z.low.shape, 1, count), 0).sum(axis=-1)
        return jnp.moveaxis(rows.reshape(moved.shape), last, axes)

    rest = arithmetic.summed(others, count, _bounds(terms))
    return _difference(
        Ends(*(jnp.broadcast_to(jnp.expand_dims(e, axes), shape) for e in z)), _ends(rest)
    )


def _of_all_copies(z: Ends, shape: tuple[int, ...]) -> Ends:
    """What is required of an array of this shape, which was broadcast to that of z."""
    if z.low.shape == shape:
        return z
    padded = (1,) * (z.low.ndim - len(shape)) + shape
    axes = tuple(i for i, size in enumerate(padded) if size != z.low.shape[i])
    low, high = z.low.max(axes, initial=-np.inf), z.high.min(axes, initial=np.inf)
    return Ends(low.reshape(shape), high.reshape(shape))


@functools.lru_cache(_KEPT_MOVES)
def _unmoving(
    primitive: Any, params: tuple, operands: _Shapes, results: _Shapes, number: int
) -> Callable[[list[Ends | None]], Ends]:
    """The rule for one operand of a step that moves each entry to at most one place."""

    @kept_call
    def rule(required: list[Ends | None]) -> Ends:
        step, zeros = (
            Step("", (), (), dict(params), primitive),
            [jnp.zeros(s, float) for s in operands],
        )
        back = jax.linear_transpose(
            lambda x: bind(step, *zeros[:number], x, *zeros[number + 1 :]), zeros[number]
        )
        free = [Ends(jnp.full(s, -np.inf, float), jnp.full(s, np.inf, float)) for s in results]
        ends = zip(*(z or none for z, none in zip(required, free, strict=True)), strict=True)
        moved = Ends(*(back(list(end))[0] for end in ends))
        if primitive.name not in ("slice", "pad"):
            return moved
        return _only(back([jnp.ones(s, float) for s in results])[0] > 0, moved)

    return rule


_ONE_TO_ONE = (
    "reshape", "squeeze", "expand_dims", "transpose", "rev", "slice", "pad", "concatenate", "stack",
    "split", "unstack",
)  # fmt: skip
_ENTRYWISE = (
    "copy", "convert_element_type", "neg", "add", "add_any", "sub", "square", "mul", "div", "abs", "sqrt",
    "cos", "sin", *_INVERSES,
)  # fmt: skip


def _entrywise(step: Step, z: Ends, operands: list[Operand], number: int) -> Ends:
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
            return (
                _difference(_ends(other), z) if number else _difference(z, _negative(_ends(other)))
            )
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
        case "integer_pow":
            return _base(step.params["y"], step.params["y"] % 2 == 0)(z, own)
        case "abs":
            return _base(1, True)(z, own)
        case "sqrt":
            return _square(z)
        case "cos" | "sin":
            return _phase(0.25 * (step.name == "sin"))(z, own)
        case "select_n":
            test = _ends(operands[0])
            return _only(test.low if number == 2 else ~test.high, z)
    return _inverse(step.name)(z)


@kept_call
def _square(z: Ends) -> Ends:
    low, high = (jnp.maximum(end, 0) ** 2 for end in z)
    return _only(_is_required(z), Ends(below(low), above(high)))


def _required_of(
    step: Step, required: list[Ends | None], operands: list[Operand], number: int
) -> Ends:
    z, shape = required[0], step.types[0][number].shape
    if step.name in _ONE_TO_ONE:
        shapes = (tuple(each.shape for each in side) for side in step.types)
        return _unmoving(step.primitive, tuple(step.params.items()), *shapes, number)(required)
    assert z is not None
    if step.name == "broadcast_in_dim":
        kept = dict(zip(step.params["broadcast_dimensions"], shape, strict=True))
        aligned = tuple(kept.get(axis, 1) for axis in range(z.low.ndim))
        return Ends(*(end.reshape(shape) for end in _of_all_copies(z, aligned)))
    if step.name == "reduce_sum":
        return _term(z, _ends(operands[0]), tuple(step.params["axes"]))
    return _of_all_copies(_entrywise(step, z, operands, number), shape)


def _invertible(step: Step, varying: frozenset[int]) -> list[int]:
    """The operands that depend on x, and for which the step has a rule."""
    match step.name:
        case "reduce_sum":
            terms = math.prod(step.types[0][0].shape[i] for i in step.params["axes"])
            count = int(0 < terms <= _MOST_TERMS)
        case "integer_pow":
            count = int(step.params["y"] > 0)
        case "select_n":
            count = 3 * (len(step.inputs) == 3 and step.types[0][0].dtype == bool)
        case "pad" | "mul" if step.name == "pad" or step.inputs[0] == step.inputs[1]:
            count = 1
        case name:
            count = len(step.inputs) * (name in (*_ONE_TO_ONE, *_ENTRYWISE, "broadcast_in_dim"))
    return [
        number
        for number, (slot, like) in enumerate(zip(step.inputs[:count], step.types[0], strict=False))
        if slot in varying and jnp.issubdtype(like.dtype, jnp.floating) and like.size
    ]


def _way_back(block: Block) -> list[tuple[Step, int]]:
    """The steps and their operands by which a requirement gets from the last output to the last input."""
    varying, reached, way = block.dependents(block.inputs[-1:]), set(block.outputs[-1:]), []
    for step in reversed(block.steps):
        for number in _invertible(step, varying) if reached.intersection(step.outputs) else ():
            way.append((step, number))
            reached.add(step.inputs[number])
    useful, kept = set(block.inputs[-1:]), []
    for step, number in reversed(way):
        if step.inputs[number] in useful:
            kept.append((step, number))
            useful.update(step.outputs)
    return kept[::-1]


def zero_where(must_vanish: Array) -> Ends:
    """The requirement that these entries be zero."""
    return _only(must_vanish, Ends(*[jnp.zeros(must_vanish.shape, float)] * 2))


def reaches_input(block: Block) -> bool:
    """Whether `narrowed` can do anything."""
    return bool(_way_back(block))


def narrowed(block: Block, slots: Mapping[int, Operand], wanted: Ends) -> Ends:
    """The part of x's box in which the block's last output can be as wanted.

    x is the block's last input, and `slots` holds the bounds on all that was computed from it.
    """
    x, required = block.inputs[-1], {block.outputs[-1]: wanted}
    for step, number in _way_back(block):
        outputs, slot = [required.get(slot) for slot in step.outputs], step.inputs[number]
        ends = _required_of(step, outputs, [slots[slot] for slot in step.inputs], number)
        required[slot] = _both(required[slot], ends) if slot in required else ends
    return _both(_ends(slots[x]), required.get(x, _ends(slots[x])))
